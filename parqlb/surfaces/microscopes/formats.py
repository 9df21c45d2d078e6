"""Which microscope wrote a file, by its content. This needs no library."""

import re
from collections.abc import Callable
from typing import NamedTuple

from parqlb.surfaces.microscopes import gwyddion, instruments
from parqlb.surfaces.microscopes.channel import Channel
from parqlb.surfaces.options import SurfaceFile


class Format(NamedTuple):
    name: str
    signature: bytes
    read: Callable[[bytes], list[Channel]]


_BRUKER = Format("a Bruker file", rb"\\\*(EC )?File list", instruments.read_bruker)
_PARK = Format("a Park TIFF file", rb"II\*\0", instruments.read_park)
_FORMATS = (
    _BRUKER,
    _PARK,
    Format("a Nanonis .sxm file", rb":NANONIS_VERSION:", instruments.read_nanonis),
    Format("a WSxM file", rb"WSxM file copyright.*\nSxM Image file", instruments.read_wsxm),
    # Igor's only mark is its version, in either byte order. Eight reserved bytes end its header.
    Format("an Asylum .ibw file", rb"(?s)(\x05\0|\0\x05).{54}\0{8}", instruments.read_asylum),
    Format("a Nanosurf .nid file", rb"\[DataSet\]\r\n", instruments.read_nanosurf),
    Format("a Gwyddion .gwy file", rb"GWY[OP]GwyContainer", gwyddion.read_gwy),
    Format("a Gwyddion .gsf file", rb"Gwyddion Simple Field 1\.0\n", gwyddion.read_gsf),
)
_NO_IMAGE = {
    "a Bruker file of force curves": (
        rb"(?s)\\\*(Force file list|File list.*?\\(Operating mode: Force|Start context: FOL)\r)"
    ),
    "a Nanonis grid of spectra": rb"Grid dim=",
    "a Nanonis spectrum": rb"(?s)Experiment\t.*\n\[DATA\]",
    "a WSxM file of spectra": rb"WSxM file copyright.*\n((IV|FZ|ZV|IZ) curve|CITS Image) file",
}
_HEAD_BYTES = 2**18  # more than the longest header


def microscope_format(source: SurfaceFile) -> Format | None:
    """None if no microscope that we know wrote the file, or if it is one's export as text."""
    head = source.head(_HEAD_BYTES)
    if name := _match(_NO_IMAGE, head):
        raise source.error(f"it is {name}, not an image; give the scan of the topography")
    found = next((known for known in _FORMATS if re.match(known.signature, head)), None)
    if found is _PARK and instruments.PARK_TAG not in instruments.tiff_tags(source.head()):
        return None
    # An export has the same header, whose lines start with a backslash, and then lines of numbers.
    if found is _BRUKER and b"\0" not in head and re.search(rb"\n[ \t]*-?\d", head):
        return None
    return found


def _match(signatures: dict[str, bytes], head: bytes) -> str | None:
    return next((name for name, start in signatures.items() if re.match(start, head)), None)

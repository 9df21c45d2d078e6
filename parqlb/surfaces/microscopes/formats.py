"""Which microscope wrote a file, by its content. This needs no library."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from parqlb.errors import InputError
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
_NOT_READ = {
    "a TIFF file without Park's data, such as a picture or a JPK scan": rb"II\*\0|MM\0\*",
    "a picture, whose colours are no heights": rb"\x89PNG|\xff\xd8\xff|GIF8",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d",
    "a WSxM movie": rb"WSxM file copyright.*\nMovie",
    "an Asylum force map": rb"(?s).{8}ARDF",
    "an NT-MDT file": rb"\x01\xb0\x93\xff",
    "an Omicron Matrix file": rb"ONTMATRX",
    "an RHK file": rb"(?s)..S\0T\0i\0M\0a\0g\0e",
    "a Createc file": rb"\[Param(co\d\d|et32|eter)\]",
}
_WIDE_TEXT = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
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


@contextmanager
def naming_binary_files(source: SurfaceFile) -> Iterator[None]:
    """Around reading a file as text: if that fails on a binary file, say which ones we read."""
    try:
        yield
    except InputError:
        head = source.head(_HEAD_BYTES)
        name = _match(_NOT_READ, head)
        if name is None and not _is_binary(head):
            raise
        raise source.error(
            f"it is {name or 'not a text file, and in no binary format that we know'}. The binary "
            "files that can be read are .npy and whole scans from Bruker, Nanonis (.sxm), WSxM, "
            "Asylum (.ibw), Park (.tiff), Nanosurf (.nid) and Gwyddion (.gwy, .gsf). Gwyddion "
            "opens most other scans, and saves them as .gwy"
        ) from None


def _is_binary(head: bytes) -> bool:
    """Text that a crash has left with a run of zeros is not."""
    if head.startswith(_WIDE_TEXT):
        return False
    odd = len(re.findall(rb"[^\0\s -~]", head))
    return odd > (len(head) - head.count(0)) / 50 or len(re.findall(rb"\0+", head)) > 3


def _match(signatures: dict[str, bytes], head: bytes) -> str | None:
    return next((name for name, start in signatures.items() if re.match(start, head)), None)

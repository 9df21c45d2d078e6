"""Recognise each microscope's file format, and read its images.

The libraries of the `microscopes` extra do the reading, and each function here mends what its
library gets wrong. Recognising a format needs no library.
"""

import io
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from parqlb.surfaces.lengths import nanometres
from parqlb.surfaces.libraries import temporary_file, topographies
from parqlb.surfaces.options import SurfaceFile

# The first bytes of files that hold spectra or curves.
_NO_IMAGE = {
    "a Bruker file of force curves": (
        rb"(?s)\\\*(Force file list|File list.*?\\(Operating mode: Force|Start context: FOL)\r)"
    ),
    "a Nanonis grid of spectra": rb"Grid dim=",
    "a Nanonis spectrum": rb"(?s)Experiment\t.*\n\[DATA\]",
    "a WSxM file of spectra": rb"WSxM file copyright.*\n((IV|FZ|ZV|IZ) curve|CITS Image) file",
}
_HEAD_BYTES = 2**18  # more than the longest header

# These numbers are fixed by the file formats.
_PARK_TAG, _PARK_HEADER_TAG = 50432, 50435  # the TIFF tags of Park's mark and of its header
_PARK_UNIT = slice(244, 260)  # the bytes of that header that name the unit
# An Asylum file states one unit for all channels, so a channel's own follows from its name.
_ASYLUM_UNITS = {
    "Height|ZSensor|Deflection|Amplitude": "m",
    "Phase": "deg",
    "Current": "A",
    "Frequency": "Hz",
}

# A .gwy file marks the type of each value by a letter or, if it is old, by a number.
_VALUE_BYTES = {"b": 1, "c": 1, "i": 4, "q": 8, "d": 8}
_OLD_TYPES = {16: "c", 20: "b", 24: "i", 40: "q", 60: "d", 64: "s", 80: "o"}  # GLib's numbers


@dataclass(frozen=True)
class Channel:
    """One image of a scan, such as the height or the current.

    `picture` is as Gwyddion shows it, with the first row at the top and NaN for a missing pixel.
    `size` is its width and height in nm. `unit` is that of its values, spelled as in the file.
    `aliases` are other names for it, such as its name without the direction of the scan.
    """

    name: str
    picture: np.ndarray
    unit: str | None
    size: tuple[float, float] | None
    aliases: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Format(NamedTuple):
    """A file format: its name in messages, the pattern of its first bytes, and its reader."""

    name: str
    signature: bytes
    read: Callable[[bytes], list[Channel]]


def microscope_format(source: SurfaceFile) -> Format | None:
    """Return the file's format, or None if it is unknown or is a microscope's text export."""
    head = source.head(_HEAD_BYTES)
    for name, signature in _NO_IMAGE.items():
        if re.match(signature, head):
            raise source.error(f"it is {name}, not an image; give the scan of the topography")
    found = next((known for known in _FORMATS if re.match(known.signature, head)), None)
    if found is _PARK and _PARK_TAG not in _tiff_tags(source.head()):
        return None
    # An export has the same header, whose lines start with a backslash, and then lines of numbers.
    if found is _BRUKER and b"\0" not in head and re.search(rb"\n[ \t]*-?\d", head):
        return None
    return found


def read_bruker(content: bytes) -> list[Channel]:
    if not re.search(rb"(?i)\\\*File list end", content):
        raise EOFError("its header has no end")
    channels = []
    for found, picture in topographies(content, "di"):
        header = found.info["raw_metadata"]
        if found.height_scale_factor is None:  # the library leaves all but lengths as integers
            xy_unit = found.unit[0]
            span, _, unit = _bruker_value(header, "z scale").strip().partition(" ")
            picture = picture * float(span) / 256 ** int(header.get("bytes/pixel", 2))
        else:
            xy_unit = unit = found.unit
        width, height = found.physical_sizes
        if width == height:  # older versions give the width twice, whatever the scan's shape
            across, _, along = header.get("aspect ratio", "1:1").partition(":")
            if float(across) > 0:
                height *= float(along or 1) / float(across)
        title = _bruker_value(header, "image data").strip(' "') or found.name
        direction = header.get("line direction", "").lower()
        aliases = (title, found.name, f"{found.name} {direction}")
        size = _size_in_nm((width, height), xy_unit, xy_unit)
        name = f"{title} {direction}".strip()
        channels.append(Channel(name, picture, unit.replace("~m", "µm") or None, size, aliases))
    return channels


def _bruker_value(header: dict[str, str], key: str) -> str:
    """Return the last value in a line such as `@2:Z scale: V [Sens. Zsens] (1 V/LSB) 24 V`."""
    line = next((header[f"@{n}:{key}"] for n in (4, 2, 3) if f"@{n}:{key}" in header), "")
    return re.sub(r"^\w\s*(\[.*?\])?\s*(\(.*?/LSB\))?", "", line)


def read_nanonis(content: bytes) -> list[Channel]:
    """Return the images of a Nanonis .sxm file, in each direction that was recorded."""
    from nanonispy2.read import Scan

    class Header(Scan):
        def _load_data(self) -> None:
            """Skip the data, since the library expects both directions of every channel."""

    text, _, data = content.partition(b"\x1a\x04")
    with temporary_file(text.replace(b"\r\n", b"\n"), "scan.sxm") as path:
        header = Header(path).header
    columns, rows = header["scan_pixels"][:: -1 if header["nanonis_version"] == "1" else 1]
    table = header["data_info"]
    recorded = [
        (name.replace("_", " "), unit, direction)
        for name, unit, ways in zip(table["Name"], table["Unit"], table["Direction"], strict=True)
        for direction in (("forward", "backward") if ways == "both" else (ways,))
    ]
    pictures = np.frombuffer(data, ">f4").reshape(len(recorded), rows, columns)
    if header["scan_dir"] == "up":
        pictures = pictures[:, ::-1]
    is_off = re.search(rb":Z-CONTROLLER:\s+Name\ton\b.*\n\t[^\t]*\t0\t", text)
    off = "its feedback was off, so Z is the path of a tip at constant height and no topography"
    warnings = (f"{off}; give a scan that was made with the feedback on",) if is_off else ()
    return [
        Channel(
            f"{name} {direction}",
            picture[:, ::-1] if direction == "backward" else picture,
            unit or None,
            _size_in_nm(header["scan_range"], "m", "m"),
            (name,),
            warnings if name == "Z" else (),
        )
        for (name, unit, direction), picture in zip(recorded, pictures, strict=True)
    ]


def read_wsxm(content: bytes) -> list[Channel]:
    """Return the one image of a WSxM file, scaled to the range that its header states."""
    text, end, data = content.partition(b"[Header end]")
    stated = re.search(rb"(?m)^\s*Z Amplitude: *(\S+) *(.*?)\s*?$", text)
    if stated is None:
        raise ValueError("its header gives no Z Amplitude")
    # The library takes only lengths, so it is told that the values are in nm.
    text = text.replace(stated[0], stated[0][: stated.end(1) - stated.start()] + b" nm")
    [(found, picture)] = topographies(text + end + data, "wsxm")
    general = found.info["raw_metadata"]["General Info"]
    unit, span, spread = _decoded(stated[2]), float(stated[1]), float(np.ptp(picture))
    warnings = []
    if spread and abs(spread - span) > 1e-2 * spread:
        if general["Image Data Type"] in ("float", "double"):
            warnings.append(
                f"its values span {spread:.4g} {unit} but its header says {span:.4g} {unit}, and "
                "the header was believed; set file_z_unit if the heights are wrong"
            )
        picture = picture * (span / spread)
    name = general.get("Acquisition channel") or "image"
    size = _size_in_nm(found.physical_sizes, found.unit, found.unit)
    return [Channel(name, picture, unit or None, size, warnings=tuple(warnings))]


def read_asylum(content: bytes) -> list[Channel]:
    """Return the images of an Asylum file, which is an Igor binary wave."""
    from igor2.binarywave import load

    # The library would take minutes to look for as much as a damaged header announces.
    order = "<" if content[0] else ">"
    length = 64 + sum(struct.unpack_from(f"{order}13I", content, 4))
    if max(length, *struct.unpack_from(f"{order}I", content, 76)) > len(content):
        raise EOFError("it is shorter than its header says")
    wave = load(io.BytesIO(content))["wave"]
    header, values = wave["wave_header"], wave["wData"]
    x_unit, y_unit = (_decoded(unit.tobytes()) for unit in header["dimUnits"][:2])
    (dx, dy), shape = header["sfA"][:2], values.shape
    if values.ndim not in (2, 3) or np.iscomplexobj(values):
        return []
    size = _size_in_nm((dx * shape[0], dy * shape[1]), x_unit, y_unit)
    if size is None and (x_unit or y_unit or _igor_labels(content, wave["bin_header"], 1)):
        return []  # curves, in columns
    # The wave is indexed [x, y, channel].
    pictures = np.atleast_3d(values)[:: -1 if dx < 0 else 1, :: 1 if dy < 0 else -1].T
    note = dict(re.findall(r"([^\r\n:]+): *([^\r\n]*)", _decoded(wave["note"])))
    labels = _igor_labels(content, wave["bin_header"], 2)
    channels = []
    for n, picture in enumerate(pictures):
        name = labels[n] if n < len(labels) and labels[n] else f"layer {n + 1}"
        quantity = re.sub(r"(Trace|Retrace)?(Mod\d*)?$", "", name)
        unit = _decoded(header["dataUnits"].tobytes())
        if labels:
            known = (u for start, u in _ASYLUM_UNITS.items() if re.match(f"(Nap)?({start})", name))
            other = "V" if note or len(pictures) > 1 else unit
            unit = note.get(f"{quantity}Unit") or next(known, other)
        channels.append(Channel(name, picture, unit or None, size, (quantity,)))
    return channels


def _igor_labels(content: bytes, sizes: dict, dimension: int) -> list[str]:
    """Return one dimension's labels, without the stray bytes that the library would append."""
    start = 64 + sum(sizes[f"{part}Size"] for part in ("wfm", "formula", "note", "dataEUnits"))
    start += sum(sizes["dimEUnitsSize"]) + sum(sizes["dimLabelsSize"][:dimension])
    end = start + sizes["dimLabelsSize"][dimension]
    room = 32  # bytes for each label, of which the first is that of the dimension itself
    return [_decoded(content[at : at + room]) for at in range(start + room, end, room)]


def read_park(content: bytes) -> list[Channel]:
    # The library takes only lengths, so it is told that the values are in µm, as the sides are.
    mended = bytearray(content)
    header = memoryview(mended)[_tiff_tags(content)[_PARK_HEADER_TAG] :]
    if struct.unpack_from("<I", header) == (1,):  # a line profile
        return []
    unit = bytes(header[_PARK_UNIT]).decode("utf-16-le", "replace").partition("\0")[0] or "um"
    header[_PARK_UNIT] = "um".ljust(8, "\0").encode("utf-16-le")
    [(found, picture)] = topographies(bytes(mended), "ps")
    size = _size_in_nm(found.physical_sizes, "um", "um")
    return [Channel(found.name or "image", picture, unit, size)]


def _tiff_tags(content: bytes) -> dict[int, int]:
    """Return each tag's value or offset in a little-endian TIFF, even if it is cut short."""
    start = int.from_bytes(content[4:8], "little")
    count = int.from_bytes(content[start : start + 2], "little")
    entries = content[start + 2 : start + 2 + 12 * count]
    return dict(struct.iter_unpack("<H6xI", entries[: len(entries) // 12 * 12]))


def read_nanosurf(content: bytes) -> list[Channel]:
    # The library skips channels that are no length, takes amperes for ångströms, and fails on the
    # spectra beside an image. So it is told that all is in m, and the true units are set aside.
    text, start, data = content.partition(b"\n#!")
    text = re.sub(rb"(?m)^(Dim[012]Unit=)", rb"\1m\r\nStated\1", text)
    channels = []
    for found, picture in topographies(text + start + data, "ezd"):
        header = found.info["raw_metadata"]
        x_unit, y_unit, unit = (
            _decoded(header.get(f"StatedDim{n}Unit", "").encode("latin-1")) for n in range(3)
        )
        if nanometres(x_unit) and nanometres(y_unit) and not header["Frame"].startswith("Spec"):
            quantity, direction = header["Dim2Name"], header["Frame"].removeprefix("Scan ")
            size = _size_in_nm(found.physical_sizes, x_unit, y_unit)
            name = f"{quantity} {direction}"
            channels.append(Channel(name, picture, unit or None, size, (quantity,)))
    return channels


def read_gsf(content: bytes) -> list[Channel]:
    import gsffile

    # The library fails on a second "=" in a line, as in a title.
    text, zero, data = content.partition(b"\0")
    text = re.sub(rb"(?m)(?<==).*$", lambda value: value[0].replace(b"=", b":"), text)
    with temporary_file(text + zero + data, "scan.gsf") as path:
        picture, header = gsffile.read_gsf(path)
    sides = header.get("XReal", 0), header.get("YReal", 0)
    units = header.get("XYUnits", ""), header.get("ZUnits", "")
    return [_gwyddion_channel(header.get("Title") or "image", picture, sides, *units)]


def read_gwy(content: bytes) -> list[Channel]:
    """Return the images of a Gwyddion .gwy file, of the present or of the old generation."""
    from gwyfile.objects import GwyObject

    def field(key: str) -> Any:
        return GwyObject.frombuffer(items[key].replace(b"unitstr\0s\xb5", b"unitstr\0su"))

    is_old = content.startswith(b"GWYO")
    items = dict(_gwy_items(content, is_old))
    channels = []
    for n in sorted(int(key.split("/")[1]) for key in items if re.fullmatch(r"/\d+/data", key)):
        image = field(f"/{n}/data")
        units = [image.get(f"si_unit_{axes}", {}).get("unitstr", "") for axes in ("xy", "z")]
        if is_old:  # the prefix was only for display
            units = ["m" if nanometres(unit) else unit for unit in units]
        title = items.get(f"/{n}/data/title", b"").rstrip(b"\0").decode(errors="replace")
        sides = image.get("xreal", 0), image.get("yreal", 0)
        channel = _gwyddion_channel(title or f"image {n + 1}", image.data, sides, *units)
        if f"/{n}/mask" in items:
            channel = _masked(channel, field(f"/{n}/mask").data > 0)
        channels.append(channel)
    return channels


def _gwy_items(content: bytes, is_old: bool) -> Iterator[tuple[str, bytes]]:
    """Yield the keys of a .gwy container, each with the bytes of its value.

    The library cannot open an old container, nor one with a file's name that is not UTF-8.
    """
    at = content.index(b"\0") + 5
    end = at + struct.unpack_from("<I", content, at - 4)[0]
    if end > len(content):
        raise EOFError(f"it has {len(content)} of its {end} bytes")
    while at < end:
        name = at + 4 * is_old
        after = content.index(b"\0", name)
        if is_old:
            kind, start = _OLD_TYPES[struct.unpack_from("<I", content, at)[0]], after + 1
        else:
            kind, start = chr(content[after + 1]), after + 2
        at = start + _VALUE_BYTES[kind] if kind not in "so" else content.index(b"\0", start) + 1
        if kind == "o":  # the name of its type is followed by its size
            at += 4 + struct.unpack_from("<I", content, at)[0]
        yield content[name:after].decode("latin-1"), content[start:at]


def _gwyddion_channel(
    name: str, picture: np.ndarray, sides: tuple[float, float], xy_unit: str, z_unit: str
) -> Channel:
    """Return a channel, with a warning if Gwyddion would read its units differently."""
    warnings = tuple(
        f"its {what} taken to be in {unit}, as it says, but Gwyddion would read them as m; set "
        f"{key} if that is meant"
        for what, unit, key in (
            ("sides are", xy_unit, "file_size"),
            ("values are", z_unit, "file_z_unit"),
        )
        if nanometres(unit) not in (None, nanometres("m"))
    )
    size = _size_in_nm(sides, xy_unit, xy_unit)
    aliases = (re.sub(r"(?i)\W*\b(forward|backward)\W*$", "", name),)
    return Channel(name, picture, z_unit or None, size, aliases, warnings)


def _masked(channel: Channel, mask: np.ndarray) -> Channel:
    """Treat masked pixels as missing if all hold one placeholder, and otherwise warn.

    A mask may mark bad pixels, but it may also mark the very bubble that is wanted.
    """
    hidden = channel.picture[mask]
    hidden = hidden[np.isfinite(hidden)]
    if np.unique(hidden).size <= 1:
        return replace(channel, picture=np.where(mask, np.nan, channel.picture))
    warning = (
        f"the {hidden.size} pixels under its mask are used as they are; if they are bad, apply "
        "Gwyddion's Interpolate Data Under Mask, and in either case remove the mask"
    )
    return replace(channel, warnings=(*channel.warnings, warning))


def _size_in_nm(sides: Sequence[float], x_unit: str, y_unit: str) -> tuple[float, float] | None:
    """Return an image's width and height in nm, or None unless both are lengths."""
    width = abs(float(sides[0])) * (nanometres(x_unit) or 0)
    height = abs(float(sides[1])) * (nanometres(y_unit) or 0)
    return (width, height) if 0 < width * height < np.inf else None


def _decoded(text: bytes) -> str:
    """Decode a text up to its first zero, as UTF-8 or, from older software, as Latin-1."""
    text = text.partition(b"\0")[0]
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


# The table stands last because it names the readers above.
_BRUKER = Format("a Bruker file", rb"\\\*(EC )?File list", read_bruker)
_PARK = Format("a Park TIFF file", rb"II\*\0", read_park)
_FORMATS = (
    _BRUKER,
    _PARK,
    Format("a Nanonis .sxm file", rb":NANONIS_VERSION:", read_nanonis),
    Format("a WSxM file", rb"WSxM file copyright.*\nSxM Image file", read_wsxm),
    # Igor's only mark is its version, in either byte order. Eight reserved bytes end its header.
    Format("an Asylum .ibw file", rb"(?s)(\x05\0|\0\x05).{54}\0{8}", read_asylum),
    Format("a Nanosurf .nid file", rb"\[DataSet\]\r\n", read_nanosurf),
    Format("a Gwyddion .gwy file", rb"GWY[OP]GwyContainer", read_gwy),
    Format("a Gwyddion .gsf file", rb"Gwyddion Simple Field 1\.0\n", read_gsf),
)

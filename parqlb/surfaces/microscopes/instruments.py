"""Each maker's file as channels. A library reads it, and we mend what that library gets wrong."""

import io
import re
import struct

import numpy as np

from parqlb.surfaces.lengths import nanometres
from parqlb.surfaces.microscopes.channel import Channel, size_in_nm
from parqlb.surfaces.microscopes.libraries import as_file, topographies

PARK_TAG = 50432
_PARK_HEADER_TAG = 50435
_PARK_UNIT = slice(244, 260)  # in the header
_IGOR_LABEL_BYTES = 32
# An Asylum file states one unit for all channels, so a channel's own follows from its name.
_ASYLUM_UNITS = {
    "Height|ZSensor|Deflection|Amplitude": "m",
    "Phase": "deg",
    "Current": "A",
    "Frequency": "Hz",
}


def read_bruker(content: bytes) -> list[Channel]:
    if not re.search(rb"(?i)\\\*File list end", content):
        raise EOFError("its header has no end")
    channels = []
    for found, picture in topographies(content, "di"):
        header = found.info["raw_metadata"]
        if found.height_scale_factor is None:  # no length, and the library left it as integers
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
        size = size_in_nm((width, height), xy_unit, xy_unit)
        name = f"{title} {direction}".strip()
        channels.append(Channel(name, picture, unit.replace("~m", "µm") or None, size, aliases))
    return channels


def _bruker_value(header: dict[str, str], key: str) -> str:
    """What follows the scales in a line such as `@2:Z scale: V [Sens. Zsens] (1 V/LSB) 24 V`."""
    line = next((header[f"@{n}:{key}"] for n in (4, 2, 3) if f"@{n}:{key}" in header), "")
    return re.sub(r"^\w\s*(\[.*?\])?\s*(\(.*?/LSB\))?", "", line)


def read_nanonis(content: bytes) -> list[Channel]:
    from nanonispy2.read import Scan

    class Header(Scan):
        def _load_data(self) -> None:
            """The library would expect both directions of every channel."""

    text, _, data = content.partition(b"\x1a\x04")
    with as_file(text.replace(b"\r\n", b"\n"), "scan.sxm") as path:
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
            size_in_nm(header["scan_range"], "m", "m"),
            (name,),
            warnings if name == "Z" else (),
        )
        for (name, unit, direction), picture in zip(recorded, pictures, strict=True)
    ]


def read_wsxm(content: bytes) -> list[Channel]:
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
    size = size_in_nm(found.physical_sizes, found.unit, found.unit)
    return [Channel(name, picture, unit or None, size, warnings=tuple(warnings))]


def read_asylum(content: bytes) -> list[Channel]:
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
    size = size_in_nm((dx * shape[0], dy * shape[1]), x_unit, y_unit)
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
    """The library would add to a label whatever lies in the bytes after its end."""
    start = 64 + sum(sizes[f"{part}Size"] for part in ("wfm", "formula", "note", "dataEUnits"))
    start += sum(sizes["dimEUnitsSize"]) + sum(sizes["dimLabelsSize"][:dimension])
    end = start + sizes["dimLabelsSize"][dimension]
    # The first label is that of the dimension itself.
    places = range(start + _IGOR_LABEL_BYTES, end, _IGOR_LABEL_BYTES)
    return [_decoded(content[at : at + _IGOR_LABEL_BYTES]) for at in places]


def read_park(content: bytes) -> list[Channel]:
    # The library takes only lengths, so it is told that the values are in µm, as the sides are.
    mended = bytearray(content)
    header = memoryview(mended)[tiff_tags(content)[_PARK_HEADER_TAG] :]
    if struct.unpack_from("<I", header) == (1,):  # a line profile
        return []
    unit = bytes(header[_PARK_UNIT]).decode("utf-16-le", "replace").partition("\0")[0] or "um"
    header[_PARK_UNIT] = "um".ljust(8, "\0").encode("utf-16-le")
    [(found, picture)] = topographies(bytes(mended), "ps")
    size = size_in_nm(found.physical_sizes, "um", "um")
    return [Channel(found.name or "image", picture, unit, size)]


def tiff_tags(content: bytes) -> dict[int, int]:
    """The value or offset of each tag of a little-endian TIFF's first image, as far as it goes."""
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
            size = size_in_nm(found.physical_sizes, x_unit, y_unit)
            name = f"{quantity} {direction}"
            channels.append(Channel(name, picture, unit or None, size, (quantity,)))
    return channels


def _decoded(text: bytes) -> str:
    """Up to its first zero. A µ is in UTF-8 or in Latin-1, by the age of the software."""
    text = text.partition(b"\0")[0]
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")

"""Small files in the formats of microscopes, laid out as each instrument lays them out.

A writer takes pictures, whose first row is at the top, and returns the file's bytes. Gwyddion 2.62
reads each file of `FILES` as `PICTURE` on `SIZE`.
"""

import struct

import numpy as np

SIZE = (120.0, 50.0)  # nm, so that not even the pixels are square
QUANTUM = 1 / 256  # nm, of the formats that store integers
PICTURE = np.random.default_rng(2).integers(-500, 500, (5, 6)) * QUANTUM
OTHER = np.random.default_rng(3).integers(-500, 500, (5, 6)) * QUANTUM


def counts(picture, dtype="<i2"):
    return np.rint(picture / QUANTUM).astype(dtype).tobytes()


def lines(*rows):
    return "".join(f"{row}\r\n" for row in rows).encode("latin-1")


BRUKER_HEIGHT = '[ZSensor] "Height Sensor"', "[Sens. Zsens] (0.0002 V/LSB) 12.8 V"
BRUKER_PHASE = '[Phase] "Phase"', "[Sens. Phase] (0.0039 º/LSB) 256 º"


def bruker(*channels, size="0.12 0.05 ~m", aspect="1:1", version="0x09010201", mode="Image"):
    """Each channel is (kind, direction, picture). From version 9.2 the data have 32 bits."""
    rows, columns = channels[0][2].shape
    header = lines(
        *(r"\*File list", rf"\Version: {version}", r"\Start context: OL2", r"\Data length: 2048"),
        *(r"\*Scanner list", r"\@Sens. Zsens: V 20 nm/V", r"\@Sens. Phase: V 1"),
        *(r"\*Ciao scan list", rf"\Operating mode: {mode}", r"\Scan Size: 120 nm"),
        *(rf"\Samps/line: {columns}", rf"\Lines: {rows}", rf"\Aspect Ratio: {aspect}"),
    )
    data = b""
    for (name, z_scale), direction, picture in channels:
        block = counts(picture[::-1], "<i4" if version >= "0x092" else "<i2")
        header += lines(
            *(r"\*Ciao image list", rf"\Data offset: {2048 + len(data)}"),
            *(rf"\Data length: {len(block)}", r"\Bytes/pixel: 2", rf"\Samps/line: {columns}"),
            *(rf"\Number of lines: {rows}", rf"\Aspect Ratio: {aspect}", rf"\Scan Size: {size}"),
            *(rf"\Line Direction: {direction}", rf"\@2:Image Data: S {name}"),
            rf"\@2:Z scale: V {z_scale}",
        )
        data += block
    return (header + lines(r"\*File list end") + b"\x1a").ljust(2048, b"\0") + data


def nanonis(*channels, scan="down", version=2):
    """Each channel is (name, unit, pictures by direction), in units of 1e-9."""
    table, data = "", b""
    for n, (name, unit, pictures) in enumerate(channels):
        ways = "both" if len(pictures) == 2 else next(iter(pictures))
        table += f"\t{n}\t{name}\t{unit}\t{ways}\t1.000E-9\t0.000E+0\n"
        for direction, picture in pictures.items():
            as_scanned = picture[
                :: -1 if scan == "up" else 1, :: 1 if direction == "forward" else -1
            ]
            data += (as_scanned * 1e-9).astype(">f4").tobytes()
    header = {
        "NANONIS_VERSION": version,
        "SCANIT_TYPE": "              FLOAT            MSBFIRST",
        "ACQ_TIME": "      44.5",
        "SCAN_PIXELS": "       {}       {}".format(*picture.shape[:: 1 if version == 1 else -1]),
        "SCAN_TIME": "             9.923E+0             9.923E+0",
        "SCAN_RANGE": f"           {SIZE[0] * 1e-9:E}           {SIZE[1] * 1e-9:E}",
        "SCAN_OFFSET": "             -3.196416E-7         -1.834589E-7",
        "SCAN_DIR": scan,
        "BIAS": "            4.500E-2",
        "DATA_INFO": f"\tChannel\tName\tUnit\tDirection\tCalibration\tOffset\n{table}",
        "SCANIT_END": "\n",
    }
    text = "".join(f":{key}:\n{value}\n" for key, value in header.items())
    return text.encode() + b"\x1a\x04" + data


def wsxm(picture, kind="double", unit="nm", name="Topography", width="120 nm", span=None):
    stored = np.rint(picture / QUANTUM) if kind == "short" else picture
    header = lines(
        *("", "[Control]", "", f"    X Amplitude: {width}", "    Y Amplitude: 50 nm", ""),
        *("[General Info]", "", f"    Acquisition channel: {name}", f"    Image Data Type: {kind}"),
        f"    Number of columns: {picture.shape[1]}",
        f"    Number of rows: {picture.shape[0]}",
        *(f"    Z Amplitude: {span or np.ptp(picture)} {unit}", "", "[Miscellaneous]", ""),
        *(f"    Maximum: {stored.max()}", f"    Minimum: {stored.min()}", "", "[Header end]"),
    )
    start = "WSxM file copyright UAM", "SxM Image file"
    length = len(lines(*start, "Image header size: 000") + header)
    data = stored[::-1, ::-1].astype({"short": "<i2", "float": "<f4", "double": "<f8"}[kind])
    return lines(*start, f"Image header size: {length}") + header + data.tobytes()


def igor(values, labels=(), steps=(1, 1), units=(b"m", b"m"), note=b"", order="<"):
    """A binary wave of version 5. The labels are those of its last dimension."""
    data = values.astype(f"{order}f4").tobytes("F")
    # Igor does not clear what follows a label's end.
    names = b"".join((name + b"\0").ljust(31, b"e") + b"\0" for name in labels)
    names = bytes(32) + names if labels else b""
    label_sizes = [len(names) * (n == values.ndim - 1) for n in range(4)]
    sizes = 320 + len(data), 0, len(note), 0, 0, 0, 0, 0, *label_sizes, 0, 0, 0
    header = bytearray(struct.pack(f"{order}hh15i", 5, 0, *sizes) + bytes(320))
    struct.pack_into(f"{order}ih", header, 76, values.size, 2)
    struct.pack_into(f"{order}h32s", header, 90, 1, b"scan")
    struct.pack_into(f"{order}4i4d", header, 132, *(*values.shape, 0, 0, 0)[:4], *steps, 1, 1)
    struct.pack_into("4s4s4s", header, 212, b"m", *units)
    checksum = -int(np.frombuffer(header, f"{order}u2").sum()) % 2**16
    struct.pack_into(f"{order}H", header, 2, checksum)
    return bytes(header) + data + note + names


def asylum(order="<", **pictures):
    values = np.stack([picture[::-1].T * 1e-9 for picture in pictures.values()], axis=2)
    steps = np.array(SIZE) * 1e-9 / values.shape[:2]
    note = b"ScanSize: 1.2e-07\rScanRate: 1\rUserIn0Unit: V\r"
    return igor(values, [name.encode() for name in pictures], steps, note=note, order=order)


def park(picture, name="Z Height", unit="um", kind=0):
    """The gain is negative, as it is in real files. The TIFF's own image is only a preview."""
    header = bytearray(580)
    struct.pack_into("<I64s", header, 0, kind, name.encode("utf-16-le"))
    struct.pack_into("<2I", header, 100, *picture.shape[::-1])
    struct.pack_into("<2d", header, 140, SIZE[0] / 1e3, SIZE[1] / 1e3)
    struct.pack_into("<3d16s", header, 220, -QUANTUM / 1e3, 1, 0, unit.encode("utf-16-le"))
    data = counts(-picture[::-1])
    short, long, raw = 3, 4, 1
    preview = {256: 1, 257: 1, 258: 8, 259: 1, 262: 1, 273: 200, 278: 1, 279: 1}
    tags = [(tag, short, 1, value) for tag, value in preview.items()]
    tags += [(50432, long, 1, 0x0E031301), (50433, long, 1, 0x1000002)]
    tags += [(50434, raw, len(data), 202 + len(header)), (50435, raw, len(header), 202)]
    directory = b"".join(struct.pack("<HHII", *tag) for tag in tags)
    return (
        (b"II*\0" + struct.pack("<IH", 8, len(tags)) + directory).ljust(202, b"\0") + header + data
    )


def nanosurf(*channels):
    """Each channel is (frame, name, unit, picture), in units of 1e-9."""
    index, sections, data = ["[DataSet]", "Version=2", f"GroupCount={len(channels)}"], [], b""
    for n, (frame, name, unit, picture) in enumerate(channels):
        index += [f"Gr{n}-Name={frame}", f"Gr{n}-Count=2", f"Gr{n}-Ch1=DataSet-{n}:1"]
        sections += ["", f"[DataSet-{n}:1]", "Version=2", f"Points={picture.shape[1]}"]
        sections += [f"Lines={len(picture)}", f"Frame={frame}"]
        is_scan = frame.startswith("Scan")
        axes = ("X*", "m", SIZE[0]), ("Y*", "m" if is_scan else "Unit0", SIZE[1]), (name, unit, 256)
        for k, (axis, axis_unit, span) in enumerate(axes):
            sections += [f"Dim{k}Name={axis}", f"Dim{k}Unit={axis_unit}"]
            sections += [f"Dim{k}Range={span * 1e-9}", f"Dim{k}Min={-span * 0.5e-9}"]
        sections += ["SaveMode=Binary", "SaveBits=16", "SaveSign=Signed", "SaveOrder=Intel"]
        data += counts(picture[::-1])
    info = "", "[DataSet-Info]", "Date=01-02-2020", "Time=12:00:00"
    return lines(*index, *info, *sections, "", "") + b"#!" + data


def gsf(picture, **fields):
    header = {"XRes": picture.shape[1], "YRes": len(picture), "XYUnits": "m", "ZUnits": "m"}
    header |= {"XReal": SIZE[0] * 1e-9, "YReal": SIZE[1] * 1e-9, "Title": "At V=1"} | fields
    text = "".join(f"{key} = {value}\n" for key, value in header.items() if value is not None)
    start = f"Gwyddion Simple Field 1.0\n{text}".encode()
    return start + bytes(4 - len(start) % 4) + (picture * 1e-9).astype("<f4").tobytes()


def gwy(*channels, old=False, mask=None):
    """Each channel is (title, unit, picture), in units of 1e-9. The mask is on the first."""

    def packed(kind, *parts):
        return kind + b"\0" + struct.pack("<I", sum(map(len, parts))) + b"".join(parts)

    def field(values, unit):
        # The old generation holds metres too, whatever prefix it names.
        xy, z = (b"\xb5m", b"n" + unit) if old else (b"m", unit)
        return packed(
            b"GwyDataField",
            struct.pack("<6si6si", b"xres\0i", values.shape[1], b"yres\0i", len(values)),
            struct.pack("<7sd7sd", b"xreal\0d", SIZE[0] * 1e-9, b"yreal\0d", SIZE[1] * 1e-9),
            b"si_unit_xy\0o" + packed(b"GwySIUnit", b"unitstr\0s" + xy + b"\0"),
            b"si_unit_z\0o" + packed(b"GwySIUnit", b"unitstr\0s" + z + b"\0"),
            b"data\0D" + struct.pack("<I", values.size) + values.astype("<f8").tobytes(),
        )

    items = [("/filename", "s", b"h\xf6he.gwy\0"), ("/0/data/visible", "b", b"\1")]
    for n, (title, unit, picture) in reversed(list(enumerate(channels))):
        items += [(f"/{n}/data", "o", field(picture * 1e-9, unit.encode()))]
        items += [(f"/{n}/data/title", "s", title.encode() + b"\0")]
    if mask is not None:
        items += [("/0/mask", "o", field(mask, b""))]
    old_types = {"b": 20, "s": 64, "o": 80}
    parts = [
        struct.pack("<I", old_types[kind]) + f"{key}\0".encode() + value
        if old
        else f"{key}\0{kind}".encode() + value
        for key, kind, value in items
    ]
    return (b"GWYO" if old else b"GWYP") + packed(b"GwyContainer", *parts)


# Where a format has channels, the height is not the first, and its second direction is `OTHER`.
_BRUKER = (
    (BRUKER_PHASE, "Trace", -OTHER),
    (BRUKER_HEIGHT, "Trace", PICTURE),
    (BRUKER_HEIGHT, "Retrace", OTHER),
)
_NANONIS = (
    ("Current", "A", {"forward": -OTHER, "backward": -PICTURE}),
    ("Z", "m", {"forward": PICTURE, "backward": OTHER}),
)
_ASYLUM = {"AmplitudeTrace": -PICTURE, "PhaseTrace": -OTHER}
_ASYLUM |= {"HeightTrace": PICTURE, "HeightRetrace": OTHER}
_GWYDDION = ("Deflection", "m", -OTHER), ("Z (Forward)", "m", PICTURE), ("Z (Backward)", "m", OTHER)
FILES = {
    "Bruker": bruker(*_BRUKER),
    "Bruker of 32 bits": bruker(*_BRUKER, version="0x09400202"),
    "Nanonis": nanonis(*_NANONIS),
    "Nanonis upwards": nanonis(*_NANONIS, scan="up"),
    "Nanonis of version 1": nanonis(*_NANONIS, version=1),
    "Nanonis only backward": nanonis(("Z", "m", {"backward": PICTURE})),
    "WSxM": wsxm(PICTURE),
    "WSxM of integers": wsxm(PICTURE, "short"),
    "Asylum": asylum(**_ASYLUM),
    "Asylum big-endian": asylum(">", **_ASYLUM),
    "Park": park(PICTURE),
    "Nanosurf": nanosurf(
        ("Spec forward", "Z-Axis Sensor", "m", OTHER[:2]),
        ("Scan forward", "Tip Current", "A", -OTHER),
        ("Scan forward", "Deflection", "m", -PICTURE),
        ("Scan forward", "Z-Axis", "m", PICTURE),
        ("Scan backward", "Z-Axis", "m", OTHER),
    ),
    "Gwyddion .gwy": gwy(*_GWYDDION),
    "Gwyddion .gwy of the old kind": gwy(*_GWYDDION, old=True),
    "Gwyddion .gsf": gsf(PICTURE),
}

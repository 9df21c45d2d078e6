"""Formats that are not read. Each is recognised, so that the error can say how to convert it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from parqlb.errors import InputError
from parqlb.surfaces.options import FILE_KEY, SurfaceFile
from parqlb.textfile import wide_encoding

_GWYDDION = "Gwyddion opens most other scans, and saves them as .gwy"
_READABLE = (
    "The binary files that can be read are .npy and whole scans from Bruker, Nanonis (.sxm), WSxM, "
    "Asylum (.ibw), Park (.tiff), Nanosurf (.nid) and Gwyddion (.gwy, .gsf)"
)
_PICTURE = (
    "its colours are no heights, so give the scan itself. If its shades of grey are heights, "
    f"Gwyddion can scale them and save them as .gwy. {_READABLE}"
)

# Each piece of advice has its formats, with their first bytes and suffixes. The first match counts.
_FORMATS: dict[str, tuple[tuple[str, bytes, str], ...]] = {
    f"open it in Gwyddion, and save it as .gwy. {_READABLE}": (
        ("a JPK scan", b"", "jpk jpk-qi-image jpk-qi-data jpk-force jpk-force-map"),
        ("a WSxM movie", rb"WSxM file copyright.*\nMovie", ""),
        ("an Asylum force map", rb".{8}ARDF", "ardf"),
        ("an Asylum Ergo scan", b"", "aris"),
        ("an NT-MDT file", rb"\x01\xb0\x93\xff", "mdt"),
        ("an Omicron Matrix file", rb"ONTMATRX", "mtrx z_mtrx i_mtrx"),
        ("an Omicron flat file", rb"FLAT0100", "z_flat"),
        ("an Omicron SCALA file", b"", "tf0 tb0 tf1 tb1"),
        ("an RHK file", rb"..S\0T\0i\0M\0a\0g\0e|STiMage", "sm2 sm3 sm4"),
        ("a Createc file", rb"\[Param(co\d\d|et32|eter)\]", ""),
        ("a Keysight (Agilent) scan", rb"fileType +Image", "mi"),
        ("a Nanosurf Studio file", b"", "nhf"),
        ("a Hitachi (Seiko) scan", rb"SPIZ000", "xqd xqt"),
        ("an Anasys scan", b"", "axd axz"),
        ("a Park PS-PPT file", rb"PS-PPT", "ps-ppt"),
        ("a BCR file of SPIP", rb"fileformat = bcr|f\0i\0l\0e\0f\0o\0r\0m\0", "bcr bcrf"),
        ("a Digital Surf file", rb"DIGITAL SURF|DSCOMPRESSED", "sur mnt"),
        ("an ISO 25178 surface file", rb"[ab](ISO|BCR)-\d", "x3p"),
        ("a Keyence scan", rb"VK[3467]|KPK[01]", "vk3 vk4 vk6 vk7 zon"),
        ("a Zygo scan", rb"\x88\x1b\x03[\x6f-\x71]", "datx"),
        ("a Wyko or Dektak scan", rb"VCA DATA|\x01\0Directory", "opd opdx"),
        ("a Sensofar scan", b"", "plu plux"),
        ("an Olympus scan", rb"OLYMPUSRAWFORMAT", "lext oir poir"),
        ("an Alicona scan", rb"AliconaImaging", "al3d"),
        ("a MicroProf scan", rb"FRTM_GLIDERV", "frt"),
        ("a Gatan DigitalMicrograph file", b"", "dm3 dm4"),
        ("a Gwyddion XYZ field", rb"Gwyddion XYZ Field", "gxyzf"),
        ("a TIFF file without Park's data, such as a picture", rb"II[*+]\0|MM\0[*+]", ""),
    ),
    _PICTURE: (
        ("a picture (PNG)", rb"\x89PNG", ""),
        ("a picture (JPEG)", rb"\xff\xd8\xff|.{4}jP  ", ""),
        ("a picture (GIF)", rb"GIF8", ""),
        ("a picture (BMP)", rb"BM.{4}\0{4}", ""),
        ("a picture (WebP)", rb"RIFF.{4}WEBP", ""),
        ("a picture (PGM or PPM)", rb"P[1-6]\s+[#\d]", ""),
        ("a picture or a film", rb".{4}ftyp|RIFF.{4}AVI |8BPS", "exr tga ico"),
        ("a drawing (SVG)", rb"(<\?xml.{0,400})?<svg", ""),
        ("a PDF or PostScript document", rb"%PDF-|%!PS", ""),
    ),
    "save the frame as extended XYZ, a LAMMPS text dump or data file, .gro or .pdb": (
        ("a LAMMPS restart file", rb"LammpS RestartT", ""),
        ("a binary LAMMPS dump", rb".{8}DUMP(ATOM|CUSTOM)", ""),
        ("an ASE trajectory", rb"- of UlmASE-Trajectory", ""),
        ("a DCD trajectory", rb"(T\0\0\0|\0\0\0T)CORD", "dcd"),
        ("a GROMACS trajectory", rb"\0\0\x07[\xc9\xcb]", "xtc trr tpr"),
        ("a HOOMD trajectory", b"", "gsd"),
    ),
    "save one array with numpy.save": (
        ("a NumPy .npz archive", rb"PK\x03\x04.{26}[^\0]{1,100}?\.npy", "npz"),
    ),
    f"save the heights as CSV or with numpy.save. {_READABLE}. {_GWYDDION}": (
        ("a document of a word processor", b"", "doc docx odt pages"),
        ("a presentation", b"", "ppt pptx odp"),
        ("a spreadsheet", rb"PK\x03\x04.*(xl/|opendocument\.spread)", "xls xlsx xlsm ods numbers"),
        ("a spreadsheet or other office file", rb"PK\x03\x04.*\[Content_T|\xd0\xcf\x11\xe0", ""),
        ("an RTF document", rb"\{\\rtf", ""),
        ("a MATLAB file", rb"MATLAB \d", "mat"),
        ("an HDF5 file", rb"\x89HDF", "h5 hdf5"),
        ("an HDF4 file", rb"\x0e\x03\x13\x01", "hdf"),
        ("a NetCDF file", rb"CDF[\x01\x02\x05]", "nc"),
        ("an Origin project", rb"CPYU?A ", "opj opju"),
        ("an Igor experiment", b"", "pxp"),
        ("a FITS file", rb"SIMPLE  =", ""),
        ("a Python pickle", rb"\x80[\x04\x05]\x95", "pkl pickle"),
        ("a Parquet file", rb"PAR1", ""),
        ("an SQLite database", rb"SQLite format 3", ""),
        ("a mesh", rb"solid\b.*facet|ply\r?\nformat|# vtk DataFile", "stl"),
        ("an XML or HTML file", rb"(?i:\s*<(\?xml|!doctype html|html))", ""),
        ("a JSON file", rb'\s*(\{\s*"|\[\s*[\[{])', ""),
    ),
    f"extract the surface's file from it. {_GWYDDION}": (
        ("a zip archive", rb"PK(\x03\x04|\x05\x06)", ""),
        ("a tar archive", rb".{257}ustar(\0| +\0)", ""),
        ("a 7z archive", rb"7z\xbc\xaf\x27\x1c", ""),
        ("a RAR archive", rb"Rar!\x1a\x07", ""),
    ),
    "unpack it, or compress it with gzip, bzip2 or xz": (
        ("compressed with zstd", rb"\x28\xb5\x2f\xfd", ""),
        ("compressed with lz4", rb"\x04\x22\x4d\x18", ""),
        ("compressed with lzip or lzma", rb"LZIP|\x5d\0\0", ""),
        ("compressed as .Z", rb"\x1f\x9d", ""),
    ),
    "fetch the file itself with `git lfs pull`": (
        ("a pointer of Git LFS", rb"version https://git-lfs", ""),
    ),
}

_NUMBER = r"[ \t]+[-+]?[\d.][-+\d.eE]*"
_VECTOR = rf"(?:{_NUMBER}){{3}}"
# Each format of atoms is recognised by a line that no other has.
_ATOM_FORMATS = {
    "an XSF file": r"PRIMCOORD[ \t]*$",
    "an AtomEye CFG file": r"Number of particles[ \t]*=[ \t]*\d+\s+(A[ \t]*=|H0\()",
    "a Quantum ESPRESSO file": r"ATOMIC_POSITIONS\b",
    "an FHI-aims geometry": rf"atom(_frac)?{_VECTOR}[ \t]+[A-Z]",
    "a CASTEP or SIESTA file": r"(?i:%block[ \t]+(positions_|AtomicCoordinates))",
    "a MOL2 file": r"@<TRIPOS>",
    "a MOL or SDF file": r"\d[ \d]+V[23]000[ \t]*$",
    "an mmCIF": r"_atom_site\.\w",
    "a GROMOS file": r"POSITION(RED)?[ \t]*\n[ \t]*[-\d]",
    "a DFTB+ geometry": rf"\d+[ \t]+[CSF][ \t]*\n[ \tA-Za-z]+\n[ \t]*1[ \t]+\d+{_VECTOR}",
    "a Gaussian cube file": rf"(^[ \t]*-?\d+{_VECTOR}\s*\n){{4}}[ \t]*\d+{_NUMBER}{_VECTOR}",
    "a LAMMPS molecule file": rf"Coords[ \t]*\n\s*\d+{_VECTOR}",
    "a Materials Studio file": r"(!BIOSYM archive|<!DOCTYPE XSD)",
    "a VASP OUTCAR or vasprun.xml": r"(vasp\.\d\.\d|<modeling>)",
}
_NAMED_ROW = re.compile(r"\d*[ \t]*([A-Za-z]\w*[ \t]+){1,3}(\d+[ \t]+)?(-?\d+\.\d+\b[ \t]*){3}")
_ID_ROW = re.compile(rf"([1-9]\d*)[ \t]+[1-9](?:{_NUMBER}){{3,8}}")
_FEWEST_ROWS = 16  # chosen so that a few lines of a header are not taken for atoms


@contextmanager
def naming_other_formats(source: SurfaceFile) -> Iterator[None]:
    """Wrap the reading of a text, so that a failure names the file's true format."""
    try:
        yield
    except InputError as error:
        head = source.head(2**18)  # a binary file may open with a long header of text
        if _is_binary(head) or error.key == FILE_KEY:
            _refuse_known(head, source)
        if not _is_binary(head):
            raise
        raise source.error(
            f"it is not a text file, and in no binary format that we know. {_READABLE}. {_GWYDDION}"
        ) from None


def _refuse_known(head: bytes, source: SurfaceFile) -> None:
    """Refuse a file in a listed format. The suffix of a text is ignored: it may be anything."""
    name = re.sub(r"\.(gz|bz2|xz)$", "", source.path.name.lower())
    suffix = name.rpartition(".")[2] if "." in name and _is_binary(head) else None
    for cure, formats in _FORMATS.items():
        for what, start, suffixes in formats:
            has_start = start and re.match(start, head[:512], re.S)
            if has_start or suffix in suffixes.split():
                raise source.error(f"it is {what}, which is not read; {cure}") from None


def _is_binary(head: bytes) -> bool:
    """Tell whether these bytes are binary data. A text with one run of zeros is still a text."""
    if wide_encoding(head):
        return False
    # Text has under 1% of control characters.
    odd = len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f\x7f]", head))
    return odd > (len(head) - head.count(0)) / 100 or len(re.findall(rb"\0+", head)) > 3


def refuse_other_atom_files(head: str, source: SurfaceFile) -> None:
    """Refuse atoms in a format that is not read, lest they be taken for a matrix."""
    for what, line in _ATOM_FORMATS.items():
        if re.search(rf"^[ \t]*{line}", head[:20_000], re.M):
            raise source.error(
                f"it is {what}, which is not read; convert it to extended XYZ, as with "
                f"`ase convert {source.path.name} sheet.extxyz` or OVITO"
            )
    if _lists_bare_atoms(head):
        raise source.error(
            "its lines look like atoms, with a name or a number and a type before x y z, but it "
            "lacks the header of a known format; give the whole file, or save it as extended XYZ"
        )


def _lists_bare_atoms(head: str) -> bool:
    """Tell whether the lines look like atoms, with neither a header nor a table's titles."""
    rows = [row.strip() for row in head.split("\n")[:-1] if row.strip()]
    if len(rows) < _FEWEST_ROWS:
        return False
    if sum(bool(_NAMED_ROW.fullmatch(row)) for row in rows) >= _FEWEST_ROWS:
        return not re.search(r"(?i)(?<![a-z])[xy](?![a-z])", head)
    ids = {match[1] for row in rows if "." in row and (match := _ID_ROW.fullmatch(row))}
    whole = {match[1] for row in rows if "." not in row and (match := _ID_ROW.fullmatch(row))}
    return len(ids) > len(whole) and len(ids | whole) == len(rows)

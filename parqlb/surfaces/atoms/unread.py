"""Files of atoms that are not read. They are named, so that none is taken for a matrix."""

import re

from parqlb.surfaces.options import SurfaceFile

_NUMBER = r"[ \t]+[-+]?[\d.][-+\d.eE]*"
_VECTOR = rf"(?:{_NUMBER}){{3}}"
# A line that only this format has.
_FORMATS = {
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
_FEWEST_ROWS = 16


def refuse_other_atom_files(head: str, source: SurfaceFile) -> None:
    for what, line in _FORMATS.items():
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
    """With titles above their columns, such lines are a table instead."""
    rows = [row.strip() for row in head.split("\n")[:-1] if row.strip()]
    if len(rows) < _FEWEST_ROWS:
        return False
    if sum(bool(_NAMED_ROW.fullmatch(row)) for row in rows) >= _FEWEST_ROWS:
        return not re.search(r"(?i)(?<![a-z])[xy](?![a-z])", head)
    ids = {match[1] for row in rows if "." in row and (match := _ID_ROW.fullmatch(row))}
    whole = {match[1] for row in rows if "." not in row and (match := _ID_ROW.fullmatch(row))}
    return len(ids) > len(whole) and len(ids | whole) == len(rows)

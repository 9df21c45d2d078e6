"""Frames of atoms from simulations, and the choice of a reader by the text's content.

A reader returns a `Frame`. `bonds` joins its atoms, `layers` picks the sheet among them, and
`hoppings` turns that sheet's bonds into smooth fields.
"""

import re

from parqlb.surfaces.atoms.frames import Frame
from parqlb.surfaces.atoms.gro_pdb import is_gro, is_pdb, read_gro, read_pdb
from parqlb.surfaces.atoms.lammps import is_data, is_dump, read_data, read_dump
from parqlb.surfaces.atoms.vasp_cif import is_cif, is_vasp, read_cif, read_vasp
from parqlb.surfaces.atoms.xyz import is_xyz, read_extxyz
from parqlb.surfaces.limits import require_memory
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.text.numbers import plain
from parqlb.surfaces.unsupported import refuse_other_atom_files

_HEAD = 200_000  # characters: a PDB file or a CIF may say much before its atoms
# Each format has its value of `file_format`, a test of a text's beginning, and a reader.
_FORMATS = (
    ("lammps", is_dump, read_dump),
    ("extxyz", is_xyz, read_extxyz),
    ("lammps", is_data, read_data),
    ("vasp", is_vasp, read_vasp),
    ("cif", is_cif, read_cif),
    ("pdb", is_pdb, read_pdb),
    ("gro", is_gro, read_gro),
)


def holds_atoms(head: str) -> bool:
    """Tell whether a text with this beginning is in a format of atoms."""
    return any(is_format(head) for _, is_format, _ in _FORMATS)


def read_atoms(text: str, source: SurfaceFile) -> Frame | None:
    """Return the frame that the deck asks for, or None if the text does not hold atoms."""
    head, asked = plain(text[:_HEAD]), source.file_format
    if asked == "table" and is_dump(head) and not re.search("(?i)BOX BOUNDS", head):
        return None  # columns cut from a dump, under their title
    found = next((row for row in _FORMATS if row[1](head)), None)
    found = found or next((row for row in _FORMATS if row[0] == asked), None)
    if found is None:
        if asked == "auto":
            refuse_other_atom_files(head, source)
        return None
    name, _, read = found
    if asked not in ("auto", name):
        raise source.error(
            f"it holds atoms in the format {name}, not {asked}; remove file_format", "file_format"
        )
    source.refuse_keys_not_for(name)
    if read is not read_dump:  # the reader of dumps splits only one frame into lines
        lines = text.count("\n")
        # Python needs these bytes beside a line's characters: as a string in a list, or as a Line.
        each = 65 if name in ("extxyz", "cif") else 160
        require_memory(2 * len(text) + each * lines, f"reading its {lines} lines", source)
    return read(plain(text), source)

"""One frame of atoms from a text, whose content tells its format."""

import re

from parqlb.surfaces.atoms.cif import is_cif, read_cif
from parqlb.surfaces.atoms.columns import is_gro, is_pdb, read_gro, read_pdb
from parqlb.surfaces.atoms.data import is_data, read_data
from parqlb.surfaces.atoms.dump import is_dump, read_lammps
from parqlb.surfaces.atoms.frames import Frame
from parqlb.surfaces.atoms.unread import refuse_other_atom_files
from parqlb.surfaces.atoms.vasp import is_vasp, read_vasp
from parqlb.surfaces.atoms.xyz import is_xyz, read_extxyz
from parqlb.surfaces.limits import require_memory
from parqlb.surfaces.numbers import plain
from parqlb.surfaces.options import SurfaceFile

__all__ = ["Frame", "holds_atoms", "read_atoms"]

_HEAD = 200_000  # characters: a PDB file or a CIF may say much before its atoms
# What Python needs beside the characters of a line: as a string in a list, or also with its number.
_PLAIN_LINE_BYTES, _NUMBERED_LINE_BYTES = 65, 160
# The value of `file_format`, the test of a text's head, and the reader.
_FORMATS = (
    ("lammps", is_dump, read_lammps),
    ("extxyz", is_xyz, read_extxyz),
    ("lammps", is_data, read_data),
    ("vasp", is_vasp, read_vasp),
    ("cif", is_cif, read_cif),
    ("pdb", is_pdb, read_pdb),
    ("gro", is_gro, read_gro),
)


def holds_atoms(head: str) -> bool:
    """Say whether a text that starts so is in a format of atoms."""
    return any(is_format(head) for _, is_format, _ in _FORMATS)


def read_atoms(text: str, source: SurfaceFile) -> Frame | None:
    """The frame that the deck asks for, or None if the text holds something else than atoms."""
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
    if read is not read_lammps:  # which takes only one frame apart
        lines = text.count("\n")
        each = _PLAIN_LINE_BYTES if name in ("extxyz", "cif") else _NUMBERED_LINE_BYTES
        require_memory(2 * len(text) + each * lines, f"reading its {lines} lines", source)
    return read(plain(text), source)

"""A crystallographic information file, through ASE. Each block with atoms is a frame."""

import io
import re
import warnings

import numpy as np

from parqlb.surfaces.atoms.frames import Frame, ase_reader, carbon_by_name, choose_frame
from parqlb.surfaces.lengths import ANGSTROM
from parqlb.surfaces.options import SurfaceFile

_WHAT = "a CIF"
_TAG = re.compile(r"^[ \t]*_(cell_length_a|atom_site_(fract|cartn)_x)\b", re.I | re.M)


def is_cif(head: str) -> bool:
    return bool(_TAG.search(head))


def read_cif(text: str, source: SurfaceFile) -> Frame:
    first = re.search(r"^[ \t]*data_", text, re.I | re.M)
    text = text[first.start() :] if first else f"data_\n{text}"
    with ase_reader("cif", _WHAT, source) as cif:
        warnings.filterwarnings("error", "Wrong number")  # of columns: ASE would drop the atom
        file = io.BytesIO(re.sub(r"\n\s*\n", "\n", text).encode("latin1", "replace"))
        blocks = [block for block in cif.parse_cif(file) if block.has_structure()]
        block, description = choose_frame(blocks, _WHAT, source)
        # ASE's search for equivalent sites takes a time that grows as their number squared.
        has_symmetry = block.get_spacegroup(True).nsymop > 1
        atoms = block.get_atoms() if has_symmetry else block.get_unsymmetrized_structure()
    carbon = carbon_by_name(atoms.get_chemical_symbols())
    place = atoms.positions, atoms.cell.array, np.zeros(3), atoms.cell.array.any(axis=1)
    return Frame(*place, ANGSTROM, description, carbon, rounding=1e-4)

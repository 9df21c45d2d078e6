"""A crystallographic information file, through ASE. Each block with atoms is a frame."""

import io
import re
import warnings

import numpy as np

from parqlb.surfaces.atoms.elements import elements_of
from parqlb.surfaces.atoms.frames import Frame, ase_reader, choose_frame
from parqlb.surfaces.lengths import ANGSTROM
from parqlb.surfaces.options import SurfaceFile

_WHAT = "a CIF"
_MOST_SITES = 100_000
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
        atoms, copies = block.get_unsymmetrized_structure(), block.get_spacegroup(True).nsymop
        if copies > 1:
            if len(atoms) * copies > _MOST_SITES:
                raise source.error(
                    f"its symmetry makes up to {len(atoms) * copies} sites, and the limit is "
                    f"{_MOST_SITES}; save it in the space group P 1, or as extended XYZ"
                )
            atoms = block.get_atoms()
    elements = elements_of(atoms.get_chemical_symbols())
    place = atoms.positions, atoms.cell.array, np.zeros(3), atoms.cell.array.any(axis=1)
    return Frame(*place, ANGSTROM, description, *elements, rounding=1e-4)

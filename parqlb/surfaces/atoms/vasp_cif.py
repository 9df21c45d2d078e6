"""Read crystal structures through ASE: VASP's POSCAR, CONTCAR and XDATCAR, and CIF.

Of a VASP file, ASE is given one frame at a time, as a POSCAR without elements or velocities. It
would search other files for elements that are not named, and it fails on an XDATCAR that is being
written.
"""

import io
import re
import warnings
from typing import NamedTuple

import numpy as np

from parqlb.surfaces.atoms.frames import Frame, check_count, choose_frame, elements_of
from parqlb.surfaces.lengths import ANGSTROM
from parqlb.surfaces.libraries import as_file, ase_reader
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.text.numbers import Line, filled_lines, three_numbers, to_float

_VASP = "a VASP file"
_TITLE_LINES = 10  # at most; VASP writes one, and the rest is a chosen tolerance
_MODE = re.compile(r"\s*(direct|cartesian|selective dynamics)\s*(configuration\s*=.*)?", re.I)
_LAST_SYMBOL = re.compile(r"[\s!#]([A-Z][a-z]?)\d*\s*$")
_NEXT_FRAME = re.compile(r"(configuration|konfig)\s*=", re.I)

_CIF = "a CIF"
_MOST_SITES = 100_000  # a chosen limit, as ASE's time to apply a symmetry grows as their square
_CIF_TAG = re.compile(r"^[ \t]*_(cell_length_a|atom_site_(fract|cartn)_x)\b", re.I | re.M)


class _VaspHeader(NamedTuple):
    """A VASP header. `box` holds the scale and three vectors, and `end` indexes the next line."""

    box: list[list[float]]
    species: list[str]
    counts: list[int]
    end: int


def is_vasp(head: str) -> bool:
    """Tell whether a text is VASP's, even with a damaged header, which the reader will report."""
    lines = filled_lines(head)[: _TITLE_LINES + 8]
    has_mode = any(_MODE.fullmatch(line.text) for line in lines[4:])
    if has_mode and sum(len(_numbers(line)) == 3 for line in lines[1:6]) >= 2:
        return any(len(_numbers(line)) == 1 for line in lines[:8])
    return any(_header_at(lines, start) for start in range(_TITLE_LINES))


def read_vasp(text: str, source: SurfaceFile) -> Frame:
    with ase_reader("vasp", _VASP, source) as vasp:
        blocks = _blocks(filled_lines(text), source)
        (header, mode, rows), description = choose_frame(blocks, _VASP, source)
        check_count(len(rows), sum(header.counts), description, source)
        positions = [three_numbers(_words(row)[:3], row.number, source) for row in rows]
        box, rest = ([" ".join(map(repr, row)) for row in part] for part in (header.box, positions))
        atoms = vasp.read_vasp(as_file(["", *box, "X", str(len(rows)), mode, *rest]))
    elements = elements_of(_names(header, rows))
    return Frame(atoms.positions, atoms.cell.array, atoms.pbc, ANGSTROM, description, *elements)


def _names(header: _VaspHeader, rows: list[Line]) -> list[str]:
    """Name each atom by the header, or by the symbol that some programs put behind its position."""
    if header.species:
        return np.repeat(header.species, header.counts).tolist()
    symbols = [match[1] for row in rows if (match := _LAST_SYMBOL.search(row.text))]
    return symbols if len(symbols) == len(rows) and not set(symbols) <= {"T", "F"} else []


def _words(line: Line) -> list[str]:
    return line.text.partition("!")[0].partition("#")[0].split()


def _numbers(line: Line) -> list[float]:
    """Return the numbers that a line starts with. VASP ignores the rest of it."""
    numbers = []
    for word in _words(line)[:4]:
        try:
            numbers.append(to_float(word))
        except ValueError:
            break
    return numbers


def _is_worded(line: Line) -> bool:
    return line.text.lstrip()[0].isalpha()


def _header_at(lines: list[Line], start: int) -> _VaspHeader | None:
    """Return the header whose scale factor is on the line `start`, or None if there is none."""
    if start + 6 > len(lines):
        return None
    end = start + 4
    species = _words(lines[end]) if _is_worded(lines[end]) else []
    end += bool(species)
    words = _words(lines[end])
    words = words[: next((n for n, word in enumerate(words) if word[0].isalpha()), len(words))]
    if not words or not all(word.isdecimal() for word in words):
        return None
    box = [_numbers(line) for line in lines[start : start + 4]]
    if len(box[0]) not in (1, 3) or any(len(vector) != 3 for vector in box[1:]):
        return None
    has_mode = end + 1 < len(lines) and _is_worded(lines[end + 1])
    if len(words) == 3 and not (has_mode and lines[end + 1].text.lstrip()[0] in "CDKScdks"):
        return None  # rows of a table
    if not species and not has_mode and len(box[0]) == 3:
        return None
    if not species and start > 0:  # VASP 4 has the elements in the title, if anywhere
        title = lines[start - 1].text.split()
        if len(title) == len(words) and all(re.fullmatch(r"[A-Z][a-z]?\d*", w) for w in title):
            species = title
    if species and len(species) < len(words):
        return None
    return _VaspHeader(box, species[: len(words)], list(map(int, words)), end + 1)


def _blocks(lines: list[Line], source: SurfaceFile) -> list[tuple[_VaspHeader, str, list[Line]]]:
    """Return each frame's header, mode and positions, without velocities or whatever follows."""
    blocks = []
    header, index, has_modes = None, 0, True
    while index < len(lines):
        if found := _header_at(lines, index) or _header_at(lines, index + 1):
            header, index = found, found.end
            has_modes = index < len(lines) and _is_worded(lines[index])
        elif header is None or (has_modes and not _NEXT_FRAME.search(lines[index].text)):
            index += 1
            continue
        mode = "d"  # direct coordinates, which an empty line means too
        while index < len(lines) and _is_worded(lines[index]):
            mode, index = lines[index].text.lstrip()[0].lower(), index + 1
            if mode != "s":
                break
        rows = lines[index : index + sum(header.counts)]
        rows = rows[: next((n for n, r in enumerate(rows) if _NEXT_FRAME.search(r.text)), None)]
        blocks.append((header, "Cartesian" if mode in "ck" else "Direct", rows))
        index += len(rows)
        if not rows:
            break
        if index < len(lines) and (after := lines[index]).number == rows[-1].number + 1:
            is_next = _header_at(lines, index) or _header_at(lines, index + 1)
            if len(_numbers(after)) == 3 and not is_next:
                raise source.error(f"more positions than its {len(rows)} atoms", line=after.number)
    if not blocks:
        raise source.error(
            f"its header is not that of {_VASP}: a title, the scale, three vectors of three "
            "numbers, the elements, a count for each, and Direct or Cartesian"
        )
    return blocks


def is_cif(head: str) -> bool:
    return bool(_CIF_TAG.search(head))


def read_cif(text: str, source: SurfaceFile) -> Frame:
    """Return one frame of a CIF, in which each block with atoms counts as a frame."""
    first = re.search(r"^[ \t]*data_", text, re.I | re.M)
    text = text[first.start() :] if first else f"data_\n{text}"
    with ase_reader("cif", _CIF, source) as cif:
        warnings.filterwarnings("error", "Wrong number")  # ASE would drop a row of the wrong length
        file = io.BytesIO(re.sub(r"\n\s*\n", "\n", text).encode("latin1", "replace"))
        blocks = [block for block in cif.parse_cif(file) if block.has_structure()]
        block, description = choose_frame(blocks, _CIF, source)
        atoms, copies = block.get_unsymmetrized_structure(), block.get_spacegroup(True).nsymop
        if copies > 1:
            if len(atoms) * copies > _MOST_SITES:
                raise source.error(
                    f"its symmetry makes up to {len(atoms) * copies} sites, and the limit is "
                    f"{_MOST_SITES}; save it in the space group P 1, or as extended XYZ"
                )
            atoms = block.get_atoms()
    elements = elements_of(atoms.get_chemical_symbols())
    cell, periodic = atoms.cell.array, atoms.cell.array.any(axis=1)
    return Frame(atoms.positions, cell, periodic, ANGSTROM, description, *elements, rounding=1e-4)

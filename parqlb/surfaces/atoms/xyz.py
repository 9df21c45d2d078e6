"""Read XYZ and extended XYZ files through ASE.

ASE is given the cell and the positions alone. It takes no label but an element's symbol, fails on
arrays in brackets, and ignores the origin that OVITO writes.
"""

import re
from dataclasses import replace
from itertools import accumulate

import numpy as np

from parqlb.surfaces.atoms.frames import Frame, check_count, choose_frame, elements_of
from parqlb.surfaces.lengths import ANGSTROM
from parqlb.surfaces.libraries import as_file, ase_reader
from parqlb.surfaces.limits import require_atoms
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.text.numbers import FORTRAN_EXPONENT, is_number, to_float

_WHAT = "an XYZ file"
_COUNT = r"^[ \t]*\d+[ \t]*\n(\s*\n)?"
_XYZ_START = re.compile(
    _COUNT + r"(.*(lattice|properties)\"?\s*=.*\n|.*\n\s*[a-z]{1,2}([ \t]+\S+){3})", re.I | re.M
)
# Atoms with labels such as C12, or with numbers, as LAMMPS writes its types.
_LABELLED_START = re.compile(
    _COUNT + r"(.*[a-z].*|[ \t]*)\n(\s*([a-z]\w*|[1-9]\d?)([ \t]+[-+]?[\d.][-+\d.e]*){3}\s*\n){2}",
    re.I | re.M,
)
# A value is quoted, or an array in brackets or braces, or one word.
_PAIR = re.compile(
    r"""(?<![\w-])"?([\w-]+)"?\s*=\s*"""
    r"""("(?:\\.|[^"\\])*"|'[^']*'|\{[^}]*\}|\[(?:[^][]|\[[^][]*\])*\]|\S+)"""
)
_NAME_COLUMNS = ("species", "element", "elements", "symbols", "z", "numbers", "type")


def is_xyz(head: str) -> bool:
    starts = (pattern.search(head[:10_000]) for pattern in (_XYZ_START, _LABELLED_START))
    return any(s and not re.search(r"^[ \t]*[-+.\d]", head[: s.start()], re.M) for s in starts)


def read_extxyz(text: str, source: SurfaceFile) -> Frame:
    """Return one frame of an XYZ file, with its cell if the comment line gives one."""
    with ase_reader("extxyz", _WHAT, source) as extxyz:
        lines, description = choose_frame(_xyz_frames(text, source), _WHAT, source)
        check_count(max(0, len(lines) - 2), int(lines[0]), description, source)
        stated = {
            key.lower(): re.findall(r"""[^][{}"',\s]+""", value)
            for key, value in _PAIR.findall(lines[1])
        }
        columns = _columns("".join(stated.get("properties", ["species:S:1:pos:R:3"])))
        rows = [line.split() for line in lines[2:]]
        if (at := columns.get("pos", columns.get("positions"))) is None:
            raise source.error("its Properties name no column pos")
        if any(len(row) < at + 3 for row in rows):
            raise source.error(f"an atom of {description} lacks a part of its position")
        kept = [" ".join(["X", *row[at : at + 3]]) for row in rows]
        (atoms,) = extxyz.read_xyz(as_file([lines[0], _cell_for_ase(stated), *kept]))

        def column(*names: str) -> list[str]:
            places = [columns[name] for name in names if name in columns]
            return [row[places[0]] for row in rows] if places else []

        elements = elements_of(column(*_NAME_COLUMNS), column("masses", "mass"))
    words = (stated.get("origin") or stated.get("cell_origin")) if "lattice" in stated else None
    if words and not (len(words) == 3 and all(map(is_number, words))):
        raise source.error("its Origin is not three numbers")
    origin = np.array([to_float(word) for word in words or "000"])
    frame = Frame(atoms.positions, atoms.cell.array, atoms.pbc, ANGSTROM, description, *elements)
    return replace(frame, origin=origin, states_periodic=True, hashes_origin=bool(origin.any()))


def _columns(properties: str) -> dict[str, int]:
    """Find the first column of each property in a list such as species:S:1:pos:R:3."""
    parts = properties.lower().split(":")
    return dict(zip(parts[::3], accumulate(map(int, parts[2::3]), initial=0), strict=False))


def _cell_for_ase(stated: dict[str, list[str]]) -> str:
    """Spell Lattice and pbc in quotes. A Lattice of three numbers is the diagonal of the cell."""
    numbers = [FORTRAN_EXPONENT.sub("e", word) for word in stated.get("lattice", [])]
    lattice = (" 0 0 0 " if len(numbers) == 3 else " ").join(numbers)
    flags = " ".join("T" if flag[0] in "Tt1" else "F" for flag in stated.get("pbc", []))
    return " ".join(f'{k}="{v}"' for k, v in (("Lattice", lattice), ("pbc", flags)) if v)


def _xyz_frames(text: str, source: SurfaceFile) -> list[list[str]]:
    """Return each frame's lines without titles, empty rows, comments or decimal commas."""
    frames: list[list[str]] = []
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        content = line.partition("#")[0].strip()
        frame = frames[-1] if frames else None
        if frame is not None and (len(frame) == 1 or (frame[1:3] == [""] and "=" in content)):
            frame[1:] = [line.strip()]
        elif content.isdecimal():
            require_atoms(min(int(content), len(lines) - number), source)
            frames.append([content])
        elif content and frame is not None:
            if len(frame) - 2 == int(frame[0]):
                raise source.error(f"more lines than the frame's {frame[0]} atoms", line=number)
            frame.append(FORTRAN_EXPONENT.sub("e", content.replace(",", ".")))
    return frames

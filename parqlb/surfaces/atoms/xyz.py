"""XYZ and extended XYZ, through ASE."""

import re

import numpy as np

from parqlb.surfaces.atoms.frames import (
    Frame,
    as_file,
    ase_reader,
    carbon_by_name,
    check_count,
    choose_frame,
)
from parqlb.surfaces.lengths import ANGSTROM
from parqlb.surfaces.numbers import FORTRAN_EXPONENT
from parqlb.surfaces.options import SurfaceFile

_WHAT = "an XYZ file"
_HEAD = 10_000
_COUNT = r"^[ \t]*\d+[ \t]*\n(\s*\n)?"
_XYZ_START = re.compile(
    _COUNT + r"(.*(lattice|properties)\s*=.*\n|.*\n\s*[a-z]{1,2}([ \t]+\S+){3})", re.I | re.M
)
# Atoms with labels such as C12, or with numbers, as LAMMPS writes its types.
_LABELLED_START = re.compile(
    _COUNT + r"(.*[a-z].*|[ \t]*)\n(\s*([a-z]\w*|[1-9]\d?)([ \t]+[-+]?[\d.][-+\d.e]*){3}\s*\n){2}",
    re.I | re.M,
)


def is_xyz(head: str) -> bool:
    starts = (pattern.search(head[:_HEAD]) for pattern in (_XYZ_START, _LABELLED_START))
    return any(s and not re.search(r"^[ \t]*[-+.\d]", head[: s.start()], re.M) for s in starts)


def read_extxyz(text: str, source: SurfaceFile) -> Frame:
    with ase_reader("extxyz", _WHAT, source) as extxyz:
        lines, description = choose_frame(_xyz_frames(text, source), _WHAT, source)
        check_count(max(0, len(lines) - 2), int(lines[0]), description, source)
        rows, labels = [line.split() for line in lines[2:]], []
        if (column := _species_column(lines[1])) is not None:
            for row in rows:  # ASE takes no label but an element's symbol
                labels.append(row[column])
                row[column] = "X"
        (atoms,) = extxyz.read_xyz(as_file([*lines[:2], *map(" ".join, rows)]))
    carbon = _carbon(labels or list(map(str, atoms.numbers)))
    place = atoms.positions, atoms.cell.array, np.zeros(3), atoms.pbc
    return Frame(*place, ANGSTROM, description, carbon, states_periodic=True)


def _species_column(comment: str) -> int | None:
    if "Properties=" not in comment:
        return 0
    before = re.search(r"""Properties=["']?((?:[^\s:]+:\w:\d+:)*?)species:S:1""", comment)
    return sum(map(int, before[1].split(":")[2::3])) if before else None


def _carbon(labels: list[str]) -> np.ndarray | None:
    if not all(label.isdecimal() for label in labels):
        return carbon_by_name(labels)
    # Types are counted from 1 without a gap, and atomic numbers are not.
    numbers = np.array(labels, dtype=float)
    return numbers == 6 if 6 in numbers and np.unique(numbers).size < numbers.max() else None


def _xyz_frames(text: str, source: SurfaceFile) -> list[list[str]]:
    """Each frame's lines as ASE wants them: no titles, empty rows, comments or decimal commas."""
    frames: list[list[str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        content = line.partition("#")[0].strip()
        frame = frames[-1] if frames else None
        if frame is not None and (len(frame) == 1 or (frame[1:3] == [""] and "=" in content)):
            frame[1:] = [_spelled_for_ase(line.strip())]
        elif content.isdecimal():
            frames.append([content])
        elif content and frame is not None:
            if len(frame) - 2 == int(frame[0]):
                raise source.error(f"more lines than the frame's {frame[0]} atoms", line=number)
            frame.append(FORTRAN_EXPONENT.sub("e", content.replace(",", ".")))
    return frames


def _spelled_for_ase(comment: str) -> str:
    for key in ("Lattice", "Properties", "pbc"):
        comment = re.sub(rf"(?i)\b{key}\s*=\s*", f"{key}=", comment)
    comment = re.sub(r"(?i):[sril]:(?=\d)", lambda kind: kind[0].upper(), comment)
    return re.sub(r"(?i)\b(species|pos):", lambda name: name[0].lower(), comment)

"""A LAMMPS text dump.

ASE's reader is not used. It fails on boundary flags that stand before "xy xz yz", and ignores
ITEM: UNITS; and a dump must be readable without ASE.
"""

import re
from itertools import islice

import numpy as np

from parqlb.errors import InputError
from parqlb.surfaces.atoms.elements import Elements, elements_of
from parqlb.surfaces.atoms.frames import (
    Frame,
    check_count,
    choose_frame,
    require_room,
    three_numbers,
)
from parqlb.surfaces.lengths import ANGSTROM
from parqlb.surfaces.numbers import parse_block
from parqlb.surfaces.options import SurfaceFile

_LAMMPS_UNITS = {"metal": ANGSTROM, "real": ANGSTROM, "nano": "nm", "si": "m", "cgs": "cm"}
_LAMMPS_ITEM = re.compile(r"^[ \t]*ITEM:[ \t]*(.*)\n", re.I | re.M)
# A pattern that starts with a plain character is found ten times faster in a long trajectory.
_ITEM_COLON = re.compile(r":(?<=[Ii][Tt][Ee][Mm]:)")
_HEAD = 10_000
_MOST_ITEMS = 4_000_000  # a frame has four
_THICKEST_2D_BOX = 0.1  # of its width; LAMMPS asks only that it enclose z = 0


def is_dump(head: str) -> bool:
    return bool(_LAMMPS_ITEM.search(head[:_HEAD]))


def length_unit(style: str) -> str:
    """That of one of LAMMPS's styles of units."""
    return _LAMMPS_UNITS.get(style, f"LAMMPS {style} units")


def read_lammps(text: str, source: SurfaceFile) -> Frame:
    if not text.endswith("\n"):
        text += "\n"
    colons = [colon.start() for colon in islice(_ITEM_COLON.finditer(text), _MOST_ITEMS + 1)]
    if len(colons) > _MOST_ITEMS:
        raise source.error(f"it has over {_MOST_ITEMS // 4} frames, the limit; keep fewer of them")
    starts = dict.fromkeys(text.rfind("\n", max(0, at - _HEAD), at) + 1 for at in colons)
    items = [item for start in starts if (item := _LAMMPS_ITEM.match(text, start))]
    frames, unit = [], ANGSTROM
    pending: dict[str, tuple[list[str], slice]] = {}
    for item, end in zip(items, [*(item.start() for item in items[1:]), len(text)], strict=False):
        name, *words = item[1].partition("#")[0].lower().split() or [""]
        pending[name] = (words, slice(item.end(), end))
        if name == "units":
            unit = length_unit(text[item.end() : end].strip().lower())
        elif name == "atoms":
            frames.append(pending)
            pending = {}
    if pending:
        frames.append(pending)
    frame, description = choose_frame(frames, "a LAMMPS dump", source)
    if not frame.keys() >= {"number", "box", "atoms"}:
        raise source.error(f"{description} lacks its count, box or atoms; choose another", "frame")

    def lines_above(name: str) -> int:
        return text.count("\n", 0, frame[name][1].start)

    def numbers(name: str) -> np.ndarray:
        try:
            return parse_block(text[frame[name][1]], source).values
        except InputError as error:  # whose lines count from the item
            above = lines_above(name)
            message = re.sub(r"(?<= line )\d+", lambda n: str(int(n[0]) + above), error.message)
            raise InputError(message, error.key) from None

    names, span = frame["atoms"]
    require_room(text.count("\n", span.start, span.stop), source)
    positions, suffix, elements = _atoms(text[span], names, lines_above("atoms") + 1, source)
    if not float(count := numbers("number")[0, 0]).is_integer():
        raise source.error(f"{description} gives {count} as its number of atoms")
    check_count(len(positions), int(count), description, source)
    box_words = frame["box"][0]
    cell, origin = _lammps_box(numbers("box"), "abc" in box_words, source)
    if "s" in suffix:
        positions = origin + np.einsum("nk,km->nm", positions, cell)
    if "z" + suffix not in names:
        if not origin[2] < 0 < origin[2] + cell[2, 2] < _THICKEST_2D_BOX * cell[0, 0]:
            raise source.error("it has no column of z, and its box is not a 2D simulation's")
        positions[:, 2] = 0
    flags = [word == "pp" for word in box_words if re.fullmatch("[pfsm]{2}", word)]
    periodic = np.array(flags if len(flags) == 3 else [True] * 3)  # LAMMPS's default
    place = positions, cell, origin, periodic
    return Frame(*place, unit, description, *elements, states_periodic=True)


def _atoms(
    text: str, names: list[str], first_line: int, source: SurfaceFile
) -> tuple[np.ndarray, str, Elements]:
    """Return the positions, the suffix of their columns' names, and the elements."""
    choices = [(axes, s) for axes in ("xyz", "xy") for s in ("", "u", "s", "su")]
    axes, suffix = next((c for c in choices if {a + c[1] for a in c[0]} <= set(names)), ("", ""))
    if not axes:
        raise source.error("it has no columns x y z, xu yu zu, xs ys zs or xsu ysu zsu")
    columns = [names.index(axis + suffix) for axis in axes]
    rows, positions = [], []
    for number, line in enumerate(text.split("\n"), first_line):
        if not (words := line.partition("#")[0].split()):
            continue
        if len(words) != len(names):
            raise source.error(f"{len(words)} values for {len(names)} columns", line=number)
        position = [*(words[column] for column in columns), "0"][:3]
        positions.append(three_numbers(position, number, source))
        rows.append(words)
    return np.array(positions).reshape(-1, 3), suffix, _elements(names, rows)


def _elements(names: list[str], rows: list[list[str]]) -> Elements:
    def column(name: str) -> list[str]:
        return [row[names.index(name)] for row in rows] if name in names else []

    worded = (column(name) for name in ("element", "typelabel", "type"))
    labels = next((c for c in worded if c and not any(map(str.isdecimal, c))), [])
    return elements_of(labels, column("mass"), [] if labels == column("type") else column("type"))


def _lammps_box(
    bounds: np.ndarray, is_general: bool, source: SurfaceFile
) -> tuple[np.ndarray, np.ndarray]:
    if bounds.shape not in ([(3, 4)] if is_general else [(3, 2), (3, 3)]):
        raise source.error("its BOX BOUNDS are not those of a LAMMPS box")
    if is_general:
        return bounds[:, :3], bounds[:, 3]
    # A tilted cell is given by the box that encloses it.
    xy, xz, yz = bounds[:, 2] if bounds.shape[1] == 3 else (0.0, 0.0, 0.0)
    low = bounds[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = bounds[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return np.diag(high - low) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]), low

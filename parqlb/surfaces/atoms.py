"""One frame of atom positions from a LAMMPS dump or an extended XYZ file."""

import io
import re
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from parqlb.surfaces.lengths import ANGSTROM
from parqlb.surfaces.numbers import parse_block, plain, to_float
from parqlb.surfaces.options import SurfaceFile

T = TypeVar("T")

_LAMMPS_UNITS = {"metal": ANGSTROM, "real": ANGSTROM, "nano": "nm", "si": "m", "cgs": "cm"}
_LAMMPS_ITEM = re.compile(r"^[ \t]*ITEM:[ \t]*(.*)\n", re.I | re.M)
_XYZ_START = re.compile(
    r"^[ \t]*\d+[ \t]*\n(\s*\n)?(.*(lattice|properties)\s*=.*\n|.*\n\s*[a-z]{1,2}([ \t]+\S+){3})",
    re.I | re.M,
)
_HEAD = 10_000


@dataclass(frozen=True)
class Frame:
    """Positions (n, 3) and the cell's three vectors from `origin`, all in `unit`."""

    positions: np.ndarray
    cell: np.ndarray
    origin: np.ndarray
    periodic: np.ndarray
    unit: str
    description: str


def atom_format(text: str) -> str | None:
    head = text[:_HEAD]
    if _LAMMPS_ITEM.search(head):
        return "lammps"
    start = _XYZ_START.search(head)
    is_first = start and not re.search(r"^[ \t]*[-+.\d]", head[: start.start()], re.M)
    return "extxyz" if is_first else None


def read_lammps(text: str, source: SurfaceFile) -> Frame:
    """ASE is not used: it misreads boundary flags that stand before "xy xz yz"."""
    text = plain(text) + "\n"
    items = list(_LAMMPS_ITEM.finditer(text))
    frames, unit = [], ANGSTROM
    pending: dict[str, tuple[list[str], slice]] = {}
    for item, end in zip(items, [*(item.start() for item in items[1:]), len(text)], strict=False):
        name, *words = item[1].partition("#")[0].lower().split() or [""]
        pending[name] = (words, slice(item.end(), end))
        if name == "units":
            style = text[item.end() : end].strip().lower()
            unit = _LAMMPS_UNITS.get(style, f"LAMMPS {style} units")
        elif name == "atoms":
            frames.append(pending)
            pending = {}
    if pending:
        frames.append(pending)
    frame, description = _choose(frames, source)
    if not frame.keys() >= {"number", "box", "atoms"}:
        raise source.error(f"{description} lacks its count, box or atoms; choose another", "frame")

    def numbers(name: str, columns: list[int] | None = None) -> np.ndarray:
        span = frame[name][1]
        lines = [line.partition("#")[0].split() for line in text[span].split("\n")]
        first_line = text.count("\n", 0, span.start) + 1
        if columns is not None:
            return _columns(lines, columns, len(frame[name][0]), source, first_line)
        return parse_block("\n" * (first_line - 1) + text[span], source).values

    names = frame["atoms"][0]
    suffix = next((s for s in ("", "u", "s", "su") if {a + s for a in "xyz"} <= set(names)), None)
    if suffix is None:
        raise source.error("it has no columns x y z, xu yu zu, xs ys zs or xsu ysu zsu")
    positions = numbers("atoms", [names.index(axis + suffix) for axis in "xyz"])
    if len(positions) != (count := numbers("number")[0, 0]):
        raise source.error(
            f"{description} holds {len(positions)} of its {count:.0f} atoms; choose another",
            "frame",
        )
    box_words = frame["box"][0]
    cell, origin = _lammps_box(numbers("box"), "abc" in box_words, source)
    if "s" in suffix:
        positions = origin + np.einsum("nk,km->nm", positions, cell)
    flags = [word == "pp" for word in box_words if re.fullmatch("[pfsm]{2}", word)]
    periodic = np.array(flags if len(flags) == 3 else [True] * 3)  # LAMMPS's default
    return Frame(positions, cell, origin, periodic, unit, f"{description} of a LAMMPS dump")


def _columns(
    lines: list[list[str]], columns: list[int], width: int, source: SurfaceFile, first_line: int
) -> np.ndarray:
    positions = []
    for number, words in enumerate(lines, first_line):
        if not words:
            continue
        if len(words) != width:
            raise source.error(f"{len(words)} values for {width} columns", line=number)
        try:
            positions.append([to_float(words[column]) for column in columns])
        except ValueError:
            raise source.error("the position is not three numbers", line=number) from None
    return np.array(positions).reshape(-1, 3)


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


def read_extxyz(text: str, source: SurfaceFile) -> Frame:
    try:
        from ase.io import extxyz  # ase.io.read would look for MPI, and warn when it finds it
    except ImportError:
        message = "reading atoms from XYZ needs ASE; install it with pip install 'parqlb[atoms]'"
        raise source.error(message) from None
    lines, description = _choose(_xyz_frames(plain(text), source), source)
    if len(lines) - 2 != int(lines[0]):
        raise source.error(
            f"{description} holds {max(0, len(lines) - 2)} of its {lines[0]} atoms; choose another",
            "frame",
        )
    try:
        (atoms,) = extxyz.read_xyz(io.StringIO("\n".join(lines) + "\n"))
    except Exception as error:  # ASE raises errors of many types for a malformed file
        raise source.error(f"{description} is not valid extended XYZ ({error!r})") from None
    description += " of an XYZ file"
    return Frame(atoms.positions, atoms.cell.array, np.zeros(3), atoms.pbc, ANGSTROM, description)


def _xyz_frames(text: str, source: SurfaceFile) -> list[list[str]]:
    """Each frame's lines as ASE wants them: no titles, empty rows, comments or decimal commas."""
    frames: list[list[str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        content = line.partition("#")[0].strip()
        frame = frames[-1] if frames else None
        if frame is not None and (
            len(frame) == 1 or (len(frame) == 2 and not frame[1] and "=" in content)
        ):
            frame[1:] = [_spelled_for_ase(line.strip())]
        elif content.isdecimal():
            frames.append([content])
        elif content and frame is not None:
            if len(frame) - 2 == int(frame[0]):
                raise source.error(f"more lines than the frame's {frame[0]} atoms", line=number)
            frame.append(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", content.replace(",", ".")))
    return frames


def _spelled_for_ase(comment: str) -> str:
    for key in ("Lattice", "Properties", "pbc"):
        comment = re.sub(rf"(?i)\b{key}\s*=\s*", f"{key}=", comment)
    comment = re.sub(r"(?i):[sril]:(?=\d)", lambda kind: kind[0].upper(), comment)
    return re.sub(r"(?i)\b(species|pos):", lambda name: name[0].lower(), comment)


def _choose(frames: list[T], source: SurfaceFile) -> tuple[T, str]:
    count = len(frames)
    if count == 0:
        raise source.error("it holds no frame of atoms")
    if not -count <= source.frame < count:
        raise source.error(f"it has frames 0 to {count - 1}, and no frame {source.frame}", "frame")
    return frames[source.frame], f"frame {source.frame % count} (of 0 to {count - 1})"

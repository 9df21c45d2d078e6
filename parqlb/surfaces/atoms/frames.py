"""A frame of atoms, and what the readers of all formats share."""

import importlib
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

import numpy as np

from parqlb.errors import InputError
from parqlb.surfaces.limits import require_memory
from parqlb.surfaces.numbers import Line, to_float
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.quiet import quietly

T = TypeVar("T")

_MOST_ATOMS = 10**8  # a sheet of 1.6 µm × 1.6 µm
_ATOM_BYTES = 800


@dataclass(frozen=True)
class Frame:
    """Positions (n, 3) and the cell's three vectors from `origin`, all in `unit`.

    `carbon` marks the carbon atoms, and `kinds` gives each atom's element or type, if the file
    tells. A format that always has a cell leaves `states_periodic` false: there `periodic` only
    allows an axis to repeat, and the atoms decide. `rounding` is the relative error of the cell's
    numbers. `hashes_origin` makes the origin a part of the digest.
    """

    positions: np.ndarray
    cell: np.ndarray
    origin: np.ndarray
    periodic: np.ndarray
    unit: str
    description: str
    carbon: np.ndarray | None = None
    kinds: Sequence[str] | None = None
    states_periodic: bool = False
    rounding: float = 1e-5
    hashes_origin: bool = False


def filled_lines(text: str) -> list[Line]:
    return [Line(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]


def as_file(lines: Iterable[str]) -> io.StringIO:
    return io.StringIO("\n".join(lines) + "\n")


def three_numbers(words: Sequence[str], line: int, source: SurfaceFile) -> list[float]:
    try:
        x, y, z = map(to_float, words)
    except ValueError:
        raise source.error("the position is not three numbers", line=line) from None
    return [x, y, z]


def choose_frame(frames: Sequence[T], what: str, source: SurfaceFile) -> tuple[T, str]:
    """The frame that the deck asks for, and a phrase for it. `what` is such as "a PDB file"."""
    count = len(frames)
    if count == 0:
        raise source.error(f"it holds no frame of atoms, read as {what}")
    if not -count <= source.frame < count:
        raise source.error(f"it has frames 0 to {count - 1}, and no frame {source.frame}", "frame")
    return frames[source.frame], f"frame {source.frame % count} (of 0 to {count - 1}) of {what}"


def require_room(count: int, source: SurfaceFile) -> None:
    """Refuse a frame with more atoms than the limit, or than the memory can sort into layers."""
    if count > _MOST_ATOMS:
        raise source.error(f"its frame has {count} atoms, and the limit is {_MOST_ATOMS}")
    require_memory(_ATOM_BYTES * count, f"a frame of {count} atoms", source)


def check_count(found: int, stated: int, description: str, source: SurfaceFile) -> None:
    require_room(found, source)
    if found != stated:
        raise source.error(
            f"{description} holds {found} of its {stated} atoms; mend the file, or choose another "
            "frame",
            "frame",
        )


@contextmanager
def ase_reader(module: str, what: str, source: SurfaceFile) -> Iterator[ModuleType]:
    """One of ASE's format modules, silenced, and with its failures as InputError.

    Never use ase.io.read: it broadcasts over MPI, where the other ranks do not take part.
    """
    with quietly():
        try:
            importlib.import_module("ase.io")
            reader = importlib.import_module(f"ase.io.{module}")
        except ImportError:
            raise source.error(
                f"reading {what} needs ASE; install it with pip install 'parqlb[atoms]'"
            ) from None
        try:
            yield reader
        except (InputError, MemoryError):
            raise
        except Exception as error:  # ASE raises errors of many types for a malformed file
            cause = str(error).strip()[:200] or "it ends early, or lacks a part"
            raise source.error(f"it is not valid as {what} ({cause})") from None

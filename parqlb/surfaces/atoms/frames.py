"""A frame of atoms, and what the readers of all formats share."""

import importlib
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import TypeVar

import numpy as np

from parqlb.errors import InputError
from parqlb.surfaces.numbers import Line, to_float
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.quiet import quietly

T = TypeVar("T")

_NAME = re.compile(r"\d*([A-Za-z]*)")
_CARBON_MASS = (11.9, 13.1)  # with carbon-13
_ELEMENTS_WITH_C = {"Ca", "Cd", "Ce", "Cl", "Co", "Cr", "Cs", "Cu"}


@dataclass(frozen=True)
class Frame:
    """Positions (n, 3) and the cell's three vectors from `origin`, all in `unit`.

    `carbon` marks the carbon atoms, if the file tells. A format that always has a cell leaves
    `states_periodic` false: there `periodic` only allows an axis to repeat, and the atoms decide.
    `rounding` is the relative error of the cell's numbers.
    """

    positions: np.ndarray
    cell: np.ndarray
    origin: np.ndarray
    periodic: np.ndarray
    unit: str
    description: str
    carbon: np.ndarray | None = None
    states_periodic: bool = False
    rounding: float = 1e-5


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


def check_count(found: int, stated: int, description: str, source: SurfaceFile) -> None:
    if found != stated:
        raise source.error(
            f"{description} holds {found} of its {stated} atoms; mend the file, or choose another "
            "frame",
            "frame",
        )


def carbon_by_name(names: Iterable[str], residues: Iterable[str] | None = None) -> np.ndarray:
    """From symbols, or a force field's names: C12 and CA are carbon, but Ca, CU and CL are not."""
    names = list(names)
    pairs = list(zip(names, [""] * len(names) if residues is None else residues, strict=True))
    verdicts = {pair: _names_carbon(*pair) for pair in set(pairs)}
    return np.array([verdicts[pair] for pair in pairs], dtype=bool)


def _names_carbon(name: str, residue: str) -> bool:
    letters = _NAME.findall(name.strip())[0]
    if letters.capitalize() in _ELEMENTS_WITH_C:
        is_ion = letters == residue.strip()
        return letters.isupper() and letters not in ("CU", "CL") and not is_ion
    return letters[:1] in ("C", "c")


def carbon_by_mass(masses: np.ndarray) -> np.ndarray | None:
    """None if no mass is carbon's, since masses may be in any unit."""
    carbon = (_CARBON_MASS[0] < masses) & (masses < _CARBON_MASS[1])
    return carbon if carbon.any() else None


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
        except InputError:
            raise
        except Exception as error:  # ASE raises errors of many types for a malformed file
            cause = str(error).strip()[:200] or "it ends early, or lacks a part"
            raise source.error(f"it is not valid as {what} ({cause})") from None

"""A frame of atoms, the steps that all its readers share, and the rule for which are carbon."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from parqlb.surfaces.limits import require_atoms
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.text.numbers import is_number, to_float

T = TypeVar("T")
#: The fields `carbon` and `kinds` of a `Frame`.
Elements = tuple[np.ndarray | None, list[str] | None]

_LETTERS = re.compile(r"\d*([A-Za-z]*)")
_CARBON_MASS = (11.9, 13.1)  # atomic mass units; the range holds carbon-12 and carbon-13
# The atomic mass unit in LAMMPS's units: itself, attograms, picograms, grams and kilograms.
_DALTON = (1.0, 1.6605e-6, 1.6605e-12, 1.6605e-24, 1.6605e-27)
_SYMBOLS_WITH_C = {"Ca", "Cd", "Ce", "Cl", "Co", "Cr", "Cs", "Cu"}
_NAMES_WITH_C = re.compile("cadmium|calcium|ca?esium|cerium|chlor|chrom|cobalt|copper", re.I)


@dataclass(frozen=True)
class Frame:
    """One snapshot of atoms: positions (n, 3), and a cell's vectors from `origin`, in `unit`.

    `carbon` marks the carbon atoms, and `kinds` gives each atom's element or type, if the file
    tells. A format that always has a cell leaves `states_periodic` false: there `periodic` only
    allows an axis to repeat, and the atoms decide. `rounding` is the relative error of the cell's
    numbers. `hashes_origin` makes the origin a part of the digest.
    """

    positions: np.ndarray
    cell: np.ndarray
    periodic: np.ndarray
    unit: str
    description: str
    carbon: np.ndarray | None = None
    kinds: Sequence[str] | None = None
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    states_periodic: bool = False
    rounding: float = 1e-5
    hashes_origin: bool = False


def choose_frame(frames: Sequence[T], what: str, source: SurfaceFile) -> tuple[T, str]:
    """Return the frame that the deck asks for, and a phrase for it. `what` names the format."""
    count = len(frames)
    if count == 0:
        raise source.error(f"it holds no frame of atoms, read as {what}")
    if not -count <= source.frame < count:
        raise source.error(f"it has frames 0 to {count - 1}, and no frame {source.frame}", "frame")
    return frames[source.frame], f"frame {source.frame % count} (of 0 to {count - 1}) of {what}"


def check_count(found: int, stated: int, description: str, source: SurfaceFile) -> None:
    """Refuse a frame that is too large, or whose atoms are not as many as it states."""
    require_atoms(found, source)
    if found != stated:
        raise source.error(
            f"{description} holds {found} of its {stated} atoms; mend the file, or choose another "
            "frame",
            "frame",
        )


def elements_of(
    names: Sequence[str] = (),
    masses: Sequence[str] = (),
    types: Sequence[str] = (),
    residues: Sequence[str] = (),
) -> Elements:
    """Return which atoms are carbon and what each is called, from a file's columns of words.

    Masses come first, since LAMMPS calls every element C unless it is told their names. A name is
    a symbol, an atomic number, or a force field's label.
    """
    columns = names, masses, types, residues
    if not (count := max(map(len, columns))):
        return None, None
    # Most atoms are alike, so each distinct row is judged only once.
    numbers: dict[tuple[str, ...], int] = {}
    rows = zip(*(column or [""] * count for column in columns), strict=True)
    index = [numbers.setdefault(row, len(numbers)) for row in rows]
    names, masses, types, residues = ([w.strip() for w in c] for c in zip(*numbers, strict=True))
    carbon = _by_mass(masses) or _by_name(names, residues)
    kinds = list(map(_kind, names, masses, types))
    return (
        np.array(carbon)[index] if carbon else None,
        [kinds[n] for n in index] if all(kinds) else None,
    )


def _by_mass(words: Sequence[str]) -> list[bool]:
    """Mark the masses that are carbon's in one of LAMMPS's units. Return [] if none is."""
    if not all(map(is_number, words)):
        return []
    masses = np.array([to_float(word) for word in words])
    for dalton in _DALTON:
        carbon = (_CARBON_MASS[0] * dalton < masses) & (masses < _CARBON_MASS[1] * dalton)
        if carbon.any():
            return list(carbon)
    return []


def _by_name(names: Sequence[str], residues: Sequence[str]) -> list[bool]:
    """Mark the names that are carbon's. Return [] if the names do not tell the elements."""
    if not any(names):
        return []
    if not all(name.isdecimal() for name in names):
        return list(map(_names_carbon, names, residues))
    # Types are counted from 1 without a gap, and atomic numbers are not.
    numbers = set(map(int, names))
    are_atomic_numbers = 6 in numbers and len(numbers) < max(numbers)
    return [int(name) == 6 for name in names] if are_atomic_numbers else []


def _names_carbon(name: str, residue: str) -> bool:
    """Tell whether a name is carbon's: C12, CA and ca are, but Ca, CU and CL are not."""
    letters = _LETTERS.findall(name)[0]
    if letters.capitalize() in _SYMBOLS_WITH_C:
        is_ion = letters == residue
        return not (letters.istitle() or letters.upper() in ("CU", "CL") or is_ion)
    return letters[:1] in ("C", "c") and not _NAMES_WITH_C.match(letters)


def _kind(name: str, mass: str, number: str) -> str:
    """Describe an atom as in "C", "C (type 1)", "type 1 (mass 12.011)" or "type 1"."""
    name = f"type {name}" if name.isdecimal() else _LETTERS.findall(name)[0]
    mass = f"mass {to_float(mass):.4g}" if is_number(mass) else ""
    facts = [name, number and f"type {number}", mass]
    first, second, *_ = [*dict.fromkeys(filter(None, facts)), "", ""]
    return f"{first} ({second})" if second else first

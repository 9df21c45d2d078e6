"""Which atoms are carbon, by one rule for whatever a format says of their elements."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parqlb.surfaces.numbers import is_number, to_float

_LETTERS = re.compile(r"\d*([A-Za-z]*)")
_CARBON_MASS = (11.9, 13.1)  # with carbon-13
# The atomic mass unit in LAMMPS's units: itself, attograms, picograms, grams and kilograms.
_DALTON = (1.0, 1.6605e-6, 1.6605e-12, 1.6605e-24, 1.6605e-27)
_SYMBOLS_WITH_C = {"Ca", "Cd", "Ce", "Cl", "Co", "Cr", "Cs", "Cu"}
_NAMES_WITH_C = re.compile("cadmium|calcium|ca?esium|cerium|chlor|chrom|cobalt|copper", re.I)


class Elements(NamedTuple):
    """The fields `carbon` and `kinds` of a `Frame`."""

    carbon: np.ndarray | None
    kinds: list[str] | None


def elements_of(
    names: Sequence[str] = (),
    masses: Sequence[str] = (),
    types: Sequence[str] = (),
    residues: Sequence[str] = (),
) -> Elements:
    """Tell the carbon from the columns that a file has, each with a word for every atom.

    Masses come first, since LAMMPS calls every element C unless it is told their names. A name is
    a symbol, an atomic number, or a force field's label.
    """
    columns = names, masses, types, residues
    if not (count := max(map(len, columns))):
        return Elements(None, None)
    numbers: dict[tuple[str, ...], int] = {}
    rows = zip(*(column or [""] * count for column in columns), strict=True)
    index = [numbers.setdefault(row, len(numbers)) for row in rows]
    names, masses, types, residues = ([w.strip() for w in c] for c in zip(*numbers, strict=True))
    carbon = _by_mass(masses) or _by_name(names, residues)
    kinds = list(map(_kind, names, masses, types))
    return Elements(
        np.array(carbon)[index] if carbon else None,
        [kinds[n] for n in index] if all(kinds) else None,
    )


def _by_mass(words: Sequence[str]) -> list[bool]:
    """Return nothing if no mass is carbon's, since masses may be in any unit."""
    if not all(map(is_number, words)):
        return []
    masses = np.array([to_float(word) for word in words])
    for dalton in _DALTON:
        carbon = (_CARBON_MASS[0] * dalton < masses) & (masses < _CARBON_MASS[1] * dalton)
        if carbon.any():
            return list(carbon)
    return []


def _by_name(names: Sequence[str], residues: Sequence[str]) -> list[bool]:
    if not any(names):
        return []
    if not all(name.isdecimal() for name in names):
        return list(map(_names_carbon, names, residues))
    # Types are counted from 1 without a gap, and atomic numbers are not.
    numbers = set(map(int, names))
    return (
        [int(name) == 6 for name in names] if 6 in numbers and len(numbers) < max(numbers) else []
    )


def _names_carbon(name: str, residue: str) -> bool:
    """Say whether a name is carbon's: C12, CA and ca are, but Ca, CU and CL are not."""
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

"""Numbers that were meant as meV and T are recognised where they are about to be read as natural.

An energy E asks for the wave number |E| / ħv_F, and a field for that of its first Landau level,
√(2eB/ħ). Lab numbers that are read with ħ = v_F = e = 1 make those 658 and 26 times too large. So
the question is asked if the shortest wave is too short for the grid as the numbers stand, while in
lab units it would be a wave of graphene: longer than a bond, and no longer than the box.
"""

import math
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from parqlb.arguments import MOST_VALUES
from parqlb.errors import InputError, Notice
from parqlb.model.fields import sample
from parqlb.model.lattice import PROVISIONAL_SITES, Lattice, points_between_sites
from parqlb.model.units import GRAPHENE_BOND_LENGTH, NATURAL, Units, physical
from parqlb.notices import warn_once

# The radians by which a wave may advance from one grid point to the next. Beyond this, the lattice
# Boltzmann schemes warn of a coarse grid (diagnostics/resolution.py).
_RESOLVED = 0.5
_ENERGIES = "disorder_rms", "energy_range", "energies", "map_energies"
_SAMPLES = 64  # along each side; a choice, which finds a barrier that fills a fiftieth of the box


def lab_number(lattice: Lattice, values: Mapping[str, Any]) -> str | None:
    """Return the key whose value only makes sense in lab units, if the values suggest those.

    The keys may have their sections in front. Those that hold no energy or field are ignored.
    """
    natural, lab = (_wave_numbers(lattice, values, units) for units in (NATURAL, physical()))
    if not natural:
        return None
    side = max(lattice.lx, lattice.ly if lattice.ny > 1 else 0)
    # A grid that is left out counts as twice as fine as the one on which the sheet is first seen.
    cell = side / (2 * PROVISIONAL_SITES) if "nx" in lattice.left_out else lattice.dx
    # A coarse grid alone is no sign of lab units: 1 meV or 0.5 T, read as natural, gives k = 1.
    key = max(natural, key=natural.__getitem__)
    is_unresolved = natural[key] * min(cell, _RESOLVED) >= _RESOLVED
    fits_in_lab = 1 / side <= max(lab.values()) < 1 / GRAPHENE_BOND_LENGTH
    return key if is_unresolved and fits_in_lab else None


def lab_units_question(key: str, lab: str, natural: str) -> str:
    """Return the warning about a key, with the words that would choose each of the units."""
    return (
        f"{key} looks like a number in lab units, but no units are given, so it is read in natural "
        "ones (hbar = v_F = e = 1), where its waves are far too short for this box and grid. For "
        f"nm, fs, meV and T, add {lab}. If natural units are meant, say so with {natural}"
    )


def asks_about_units(lattice: Lattice, values: Mapping[str, Any]) -> bool:
    """Warn a script whose sheet has no units if these values look like lab units, and say so."""
    if key := lab_number(lattice, values):
        question = lab_units_question(key, 'units="physical" to the Sheet', 'units="natural"')
        warn_once([question], Notice)
    return key is not None


def _wave_numbers(lattice: Lattice, values: Mapping[str, Any], units: Units) -> dict[str, float]:
    """Return the wave number that each key asks for, if its value is read in these units."""
    found = {}
    for key, value in values.items():
        name = key.rpartition(".")[2]
        try:
            if name == "b":
                found[key] = math.sqrt(2 * abs(value) / units.field_scale)
            elif energy := _energy(name, value, lattice):
                found[key] = energy / units.energy_scale
        except (InputError, TypeError, ValueError):  # the value is refused where it is used
            continue
    return {key: float(k) for key, k in found.items() if math.isfinite(k)}


def _energy(name: str, value: Any, lattice: Lattice) -> float:
    """Return the size of the energy that a key holds, or 0 if it holds none."""
    if value is None:
        return 0.0
    if name in ("potential", "mass"):
        x, y = lattice.cartesian(*points_between_sites(lattice, _SAMPLES))
        sizes = np.abs(sample(value, x, y))
        # A mass is often made huge as a wall, which no wave enters. Only the least one is a gap.
        return sizes.min() if name == "mass" else sizes.max()
    if name == "broadening":
        return 3 * value  # the reach of a Gaussian
    is_endless = isinstance(value, Sized) and len(value) > MOST_VALUES  # as a range can be
    return np.abs(value).max(initial=0) if name in _ENERGIES and not is_endless else 0.0

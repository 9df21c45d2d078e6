"""The checks of the carrier density that is asked for, which is easily given in another unit."""

from typing import Any

import numpy as np

from parqlb.arguments import require_real
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.conductivity.plan import RANGE_KEY
from parqlb.kinds.conductivity.torus import flux_density
from parqlb.model.sheet import Sheet
from parqlb.words import RANGE_ADVICE

_KEY = "conductivity.density"
_ATOMS = 38.2  # per nm² of graphene: two in a cell of 3√3 a²/2, with a = 0.142 nm
# The unit in which a number below each limit was most likely meant, and its size in 1/nm². Real
# samples have 1e9 to 1e14 carriers per cm².
_OTHER_UNITS = (1e6, "× 10¹² cm⁻²", 1e-2), (1e15, "cm⁻²", 1e-14), (np.inf, "m⁻²", 1e-18)
_MARGIN = 2.0  # a choice: how far an estimate of the states may be too low


def require_density(density: Any) -> None:
    """Refuse what is not one number."""
    if isinstance(density, list | tuple | range | np.ndarray) and np.size(density) > 1:
        raise InputError(f"takes one value, not a list. {RANGE_ADVICE[_KEY]}", _KEY)
    require_real(density, _KEY)


def foreseen_miss(density: float, window: EnergyWindow, ends: tuple[float, float]) -> list[Finding]:
    """Return a finding if the chemical potentials between the `ends` surely miss the density."""
    sheet, potential = window.sheet, window.patch.energy
    # These energies hold the range and the neutral point.
    states = window.states(min(ends[0], potential.min()), max(ends[1], potential.max()))
    of_a_cone = states / sheet.lattice.area + flux_density(sheet)
    cones = 4 if sheet.further_terms else 2  # such a term may add the spin
    if abs(density) <= _MARGIN * cones * of_a_cone:
        return []
    return [not_reached(density, "what the range can reach", sheet)]


def not_reached(density: float, reached: str, sheet: Sheet) -> Finding:
    """Return the finding that the density is not within what is `reached`."""
    text = f"conductivity.density = {density:g} is not within {reached}, so it has no values"
    if not sheet.units.length or abs(density) <= _ATOMS:
        text += f": move or widen {RANGE_KEY}"
    if sheet.units.length:
        unit, factor = next(each[1:] for each in _OTHER_UNITS if abs(density) < each[0])
        text += f". It is in 1/nm², so for {density:g} {unit} write {density * factor:g}"
    return Finding("density_not_reached", text, {RANGE_KEY: None})

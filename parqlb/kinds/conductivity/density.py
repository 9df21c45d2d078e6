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
_MARGIN = 2.0  # a choice: how far an estimate of the states may be too low


def require_density(density: Any, sheet: Sheet) -> None:
    """Refuse what is not one number, and more carriers than there are atoms."""
    if isinstance(density, list | tuple | range | np.ndarray) and np.size(density) > 1:
        raise InputError(f"takes one value, not a list. {RANGE_ADVICE[_KEY]}", _KEY)
    require_real(density, _KEY)
    if sheet.units.length and abs(density) > _ATOMS:
        unit, factor = ("cm⁻²", 1e-14) if abs(density) < 1e15 else ("m⁻²", 1e-18)
        if abs(density) < 1e6:
            unit, factor = "× 10¹² cm⁻²", 1e-2
        raise InputError(
            f"is in 1/nm² and without spin, so {density:g} is more than one carrier for each atom. "
            f"For {density:g} {unit}, write {density * factor:g}",
            _KEY,
        )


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
    text = (
        f"conductivity.density = {density:g} is not within {reached}, so there are no values at "
        f"it: move or widen {RANGE_KEY}"
    )
    if sheet.units.length:
        text += f". It is in 1/nm², so for {density:g} × 10¹² cm⁻² write {density / 100:g}"
    return Finding("density_not_reached", text, {RANGE_KEY: None})

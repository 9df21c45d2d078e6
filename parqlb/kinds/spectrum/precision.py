"""What single precision means for a spectrum: a small shift of its levels, and one exception."""

import copy
from dataclasses import replace

from parqlb.kinds.spectrum.schedule import MapMethod
from parqlb.kinds.static_setup import StaticSetup
from parqlb.operators.rounding import ENERGY_SHIFT
from parqlb.operators.stencil import DOUBLE, SINGLE


def level_shift(setup: StaticSetup, radius: float) -> float:
    """Return the most by which rounding shifts a level, in the unit of the spectrum's radius."""
    return ENERGY_SHIFT * radius if setup.stencil.precision == SINGLE else 0.0


def fit_for(method: MapMethod, setup: StaticSetup) -> StaticSetup:
    """Return the set-up in double precision if the maps come from eigenstates.

    Their search divides by pivots down to 1e-7 of a state, and ends when these are below 1e-6 in a
    gap. In single precision, round-off would pass for states, and the search might never end.
    """
    if not method.is_by_eigenstates or setup.stencil.precision == DOUBLE:
        return setup
    other = copy.copy(setup)
    other.stencil = replace(setup.stencil, precision=DOUBLE)
    other.hamiltonians = [replace(each, stencil=other.stencil) for each in setup.hamiltonians]
    return other

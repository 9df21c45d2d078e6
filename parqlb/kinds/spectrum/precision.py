"""The digits that a spectrum needs decide the length of its series, and limit its precision."""

import copy
import math
from dataclasses import replace

from parqlb.kinds.spectrum.schedule import MapMethod
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.moments import REACH
from parqlb.operators.rounding import ENERGY_SHIFT
from parqlb.operators.stencil import DOUBLE, SINGLE

# The share of the accuracy that the end of a series may take. It is a choice: the ripples of two
# trials must not pass for an error of the grid.
_FOR_TRUNCATION = 0.03


def reach_for(setup: StaticSetup, accuracy: float, has_only_noisy_results: bool) -> float:
    """Return the number of moments, times the broadening over the spectrum's radius.

    Only the results of random vectors take fewer than `REACH`, and only on a grid that is chosen or
    tried. An LDOS without noise is read far below its peaks, where the ripples would show.
    """
    if not (has_only_noisy_results and (setup.request.chooses_grid or setup.is_trial)):
        return REACH
    reaches, allowed = (n / 20 for n in range(round(20 * REACH))), _FOR_TRUNCATION * accuracy
    return next((each for each in reaches if math.erfc(each / math.sqrt(2)) <= allowed), REACH)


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

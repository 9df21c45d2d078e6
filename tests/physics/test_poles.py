"""A Coulomb impurity may lie anywhere but on a point that the scheme uses."""

import numpy as np
import pytest

from parqlb import Gaussian, InputError, Lattice, Sheet, Simulation, landau_levels

LENGTH, STRENGTH = 8.0, 0.02  # the magnetic length, and α in α / r


def impurity(key, x0, y0, scheme):
    field = {key: lambda x, y: STRENGTH / np.hypot(x - x0, y - y0)}
    sheet = Sheet(Lattice(96, 96, 96.0), b=LENGTH**-2, **field)
    return Simulation(sheet, Gaussian(LENGTH, sublattice="B"), scheme=scheme)


@pytest.mark.filterwarnings("ignore:the grid is too coarse")
@pytest.mark.parametrize("scheme", ["unitary", "paper"])
@pytest.mark.parametrize("key", ["potential", "scalar_potential"])
@pytest.mark.parametrize("place", [(0.0, 0.5), (0.25, 0.0)])
def test_a_pole_between_the_sites_shifts_the_zeroth_level(scheme, key, place):
    simulation = impurity(key, *place, scheme)
    simulation.advance(time=3000)
    peak = max(landau_levels(simulation).peaks, key=lambda peak: peak.weight)
    shift = STRENGTH * np.sqrt(np.pi / 2) / LENGTH  # ⟨α / r⟩ in the state n = m = 0
    assert abs(peak.energy - shift) < peak.error < shift


@pytest.mark.parametrize("key", ["potential", "scalar_potential"])
@pytest.mark.parametrize(("scheme", "x0"), [("unitary", 0.5), ("paper", 0.0)])
def test_a_pole_that_the_scheme_meets_is_refused(key, scheme, x0):
    with pytest.raises(InputError, match=f"fields.{key}: is not finite at x = {x0:g}, y = 0"):
        impurity(key, x0, 0.0, scheme)

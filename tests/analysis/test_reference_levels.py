"""The stated errors, against exact levels, for signals from the solver."""

import numpy as np
import pytest
from exact_levels import RIPPLES, ripple
from launch import INPUTS

from parqlb import landau_levels, read_deck
from parqlb.analysis.run import as_run

LAST_DIGIT = 5e-9  # of the exact levels
QUICK = [(0, 2), (5, 5), (5, 6)]
CASES = [
    pytest.param(
        case, id=f"{case.a0}-{case.k0}", marks=() if case[:2] in QUICK else pytest.mark.slow
    )
    for case in RIPPLES
]


def two_resolutions(case, *overrides):
    runs = []
    for nx in (512, 1024):
        changes = [f"parameters.a0={case.a0}", f"parameters.k0={case.k0}", *overrides]
        deck = read_deck(INPUTS / "ripple.ini", [f"lattice.nx={nx}", "lattice.ny=1", *changes])
        simulation = deck.simulation()
        simulation.advance(time=1000)
        runs.append(as_run(simulation))
    return runs


def assert_honest(found, exact, most_times):
    miss = np.abs(found.energies - exact[found.n - 1])
    assert np.all(miss <= found.errors)
    assert np.all(found.errors < most_times * np.maximum(miss, LAST_DIGIT))


@pytest.mark.parametrize("case", CASES)
def test_extrapolated_levels_and_their_errors(case):
    coarse, fine = two_resolutions(case)
    found = landau_levels(coarse, fine)
    assert found.n.tolist() == list(range(1, 11))
    assert found.energies == pytest.approx(case.levels, rel=1e-5)
    assert abs(found.xi - case.xi) < min(found.xi_error, 2e-5)
    assert_honest(found, case.levels, most_times=100)
    assert_honest(landau_levels(coarse), case.levels, most_times=10)


def test_the_levels_of_the_papers_scheme_converge_at_second_order():
    runs = two_resolutions(ripple(), "model.scheme=paper")
    found = landau_levels(*runs, probe=0, component=1)
    assert found.n.tolist() == [1, 3, 5, 7, 9]
    assert found.energies == pytest.approx(ripple().levels[::2], rel=1e-5)
    assert np.all(np.abs(found.energies - ripple().levels[::2]) < found.errors)
    assert_honest(landau_levels(runs[0], probe=0, component=1), ripple().levels, most_times=20)


@pytest.mark.slow
def test_a_mass_and_both_potentials():
    fields = ["model.mass=0.1", "fields.scalar_potential=0.04", "fields.potential=-0.2"]
    found = landau_levels(*two_resolutions(ripple(0, 2), *fields))
    exact = -0.2 + np.sqrt(0.06**2 + 0.02 * np.arange(1, 11))
    assert np.all(np.abs(found.energies - exact) < found.errors)
    assert (found.offset, found.gap, found.xi) == pytest.approx((-0.2, 0.06, 1), abs=1e-6)

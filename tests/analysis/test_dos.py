import json

import numpy as np
import pytest
from synthetic import SCALE, ladder, run_of

from parqlb import Lattice, Sheet, Simulation
from parqlb.analysis.dos import density_of_states
from parqlb.analysis.levels import landau_levels
from parqlb.analysis.run import as_run
from parqlb.errors import InputError
from parqlb.states.spectroscopy import PointState, RandomState

RANDOM = {"initial_kind": "random", "spectral_weight": 62.0}


@pytest.mark.parametrize("broadening", [None, 0.004, 0.05])
def test_one_line_keeps_its_weight_and_gets_the_broadening(broadening):
    """Negative lobes, had they been cut off, would show as extra weight."""
    dos = density_of_states(run_of([0.3], **RANDOM), broadening)
    assert dos.states_between() == pytest.approx(62, rel=1e-12)
    assert dos.density.min() >= 0
    width = np.sqrt(np.average((dos.energy - 0.3) ** 2, weights=dos.density))
    assert width == pytest.approx(broadening or np.pi / 1000, rel=2e-3)


def test_runs_are_averaged_with_a_standard_error():
    runs = [run_of([0.1, 0.4], [share, 1 - share], **RANDOM) for share in (0.25, 0.75)]
    dos = density_of_states(runs)
    assert dos.states_between(0, 0.25) == pytest.approx(31, rel=1e-4)
    summit = dos.density.argmax()
    assert dos.error[summit] == pytest.approx(dos.density[summit] / 2, rel=1e-4)


def test_states_are_counted_level_by_level():
    run = run_of(ladder(np.arange(16), offset=0.05), **RANDOM)
    n, states, _ = zip(*density_of_states(run).states_per_level(landau_levels(run)), strict=True)
    assert n == tuple(range(11))
    assert states == pytest.approx([2] * 11, rel=2e-3)


@pytest.mark.parametrize(
    ("runs", "broadening", "message"),
    [
        ([{}], None, "needs initial.kind = random"),
        ([RANDOM], 0.001, r"needs run\.time = 3142"),
        ([RANDOM], float("nan"), "positive and finite"),
        ([RANDOM, {**RANDOM, "initial_kind": "point"}], None, "cannot be averaged"),
        ([RANDOM, {**RANDOM, "b": 0.02}], None, "not runs of the same problem"),
        ([], None, "at least one run"),
    ],
)
def test_refusals_name_the_cause(runs, broadening, message):
    with pytest.raises(InputError, match=message):
        density_of_states([run_of([0.3], **attributes) for attributes in runs], broadening)


def test_seeds_may_differ_between_the_runs():
    decks = [{"initial.seed": seed, "surface.ripple_seed": seed} for seed in "12"]
    runs = [run_of([0.3], physics=json.dumps(deck), **RANDOM) for deck in decks]
    assert density_of_states(runs).states_between() == pytest.approx(62)


def evolved(initial, quanta=4):
    side = np.sqrt(2 * np.pi * quanta / 0.01)
    lattice = Lattice(40, 40, side, boundary_x="magnetic", boundary_y="magnetic")
    simulation = Simulation(Sheet(lattice, b=0.01), initial)
    simulation.advance(time=600)
    return as_run(simulation)


def test_each_level_holds_one_state_for_each_flux_quantum_and_valley():
    runs = [evolved(RandomState(seed, "both")) for seed in range(12)]
    for valley, expected in ((None, 8), ("Kp", 4)):
        dos = density_of_states(runs, valley=valley)
        rows = dos.states_per_level(landau_levels(runs[0], max_n=4, valley=valley))
        assert len(rows) == 5
        for _, states, error in rows:
            assert abs(states - expected) < 3 * error < 0.7 * expected


def test_the_local_density_of_a_level_is_that_of_the_flux_quanta():
    """B/2π on both sublattices together, and the zero level of one valley lies on one of them."""
    # With only 4 quanta on the torus, the first level's density would vary by 9% over the box.
    local = [density_of_states(evolved(PointState(sublattice=name), quanta=7)) for name in "AB"]
    first = [dos.states_between(0.5 * SCALE, 1.2 * SCALE) for dos in local]
    zero = sorted(dos.states_between(-0.5 * SCALE, 0.5 * SCALE) for dos in local)
    assert np.array(first + zero) * 2 * np.pi / 0.01 == pytest.approx([0.5, 0.5, 0, 1], abs=0.02)

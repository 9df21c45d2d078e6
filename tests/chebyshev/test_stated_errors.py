"""The stated errors of levels and of Ψ cover the true ones."""

import numpy as np
import pytest
import shooting
from launch import INPUTS
from round_dot import dot_levels
from seeded_stencils import judge_levels, judge_psi

from parqlb import Gaussian, InputError, Lattice, Sheet, Simulation, landau_levels, read_deck

slow = pytest.mark.slow
CASES = INPUTS.parent / "tests" / "cases"
HBAR_V = 658.2119569  # meV nm


def run(deck, *changes):
    deck = read_deck(deck, ["model.scheme=chebyshev", *changes])
    simulation = deck.simulation()
    simulation.advance(time=deck.settings.run.time)
    return simulation


@slow
def test_levels_on_seeded_columns():
    for way, tally in judge_levels(range(4000, 4006), orders=(8, 12)).items():
        assert not tally.wrong and min(tally.ratios) >= 1, way


@slow
def test_psi_on_seeded_columns():
    ratios = judge_psi(range(4000, 4012), orders=(8, 12))
    assert ratios.min() >= 1 and np.median(ratios) < 20


def step(x):
    return 0.05 * (x > 3.3) * (x < 17.7)


def kink(x):
    return 0.1 * np.exp(-abs(x - 3.3) / 5)


@pytest.mark.parametrize(
    "energy", [step, kink, lambda x: kink(x) + 0.05 * (x > 90)], ids=["step", "kink", "both"]
)
@pytest.mark.slow
def test_what_the_sites_miss_of_a_potential(energy):
    """The state hardly shows it, since it makes next to no short waves."""
    sheet = Sheet(Lattice(512, 1, 200.0), b=0.01, potential=lambda x, y: energy(x))
    simulation = Simulation(sheet, Gaussian(3, kx=0.2), scheme="chebyshev")
    simulation.advance(time=1500)
    found = landau_levels(simulation, max_n=5)
    exact = shooting.levels(
        lambda x: (1 + 0 * x, energy(x), -0.01 * x, 0), 100, found.n, edges=[3.3, 17.7, 90]
    )
    assert len(found.n) == 5
    assert np.all(np.abs(found.energies - exact.energy) < found.errors)
    assert found.errors.max() < 1e-3


@slow
def test_a_dot_with_edges_on_the_sites():
    exact = HBAR_V * dot_levels(20, 1000 / HBAR_V, 0.2)
    lowest = exact[exact > 0][0]
    sizes = ([f"lattice.nx={n}", f"lattice.ny={n}"] for n in (64, 128))
    coarse, fine = (run(CASES / "dot.ini", "run.time=1000", *size) for size in sizes)
    assert coarse.warnings and not fine.warnings
    for runs, most in (([coarse], 0.2), ([fine], 0.1), ([coarse, fine], 0.05)):
        peak = min(landau_levels(*runs).peaks, key=lambda peak: abs(peak.energy - lowest))
        assert abs(peak.energy - lowest) < peak.error < most * lowest


def test_a_short_run_from_a_point_has_errors_of_some_use():
    changes = ["lattice.ny=1", "lattice.nx=128", "initial.kind=point", "initial.x0=12.5"]
    found = landau_levels(
        run(INPUTS / "ripple.ini", *changes, "initial.sublattice=B", "run.time=180")
    )
    peak = min(found.peaks, key=lambda peak: abs(peak.energy))
    assert abs(peak.energy) < peak.error < 0.01


def test_a_coarser_run_with_fitted_taps_tightens_no_error():
    """Its own error has zeros within the band, near which it equals the finer run's."""
    column = INPUTS / "ripple.ini", "lattice.ny=1", "run.time=600"
    taylor, fitted = (run(*column, "lattice.nx=96", f"model.k_max={k}") for k in (0, 0.2))
    fine = run(*column, "lattice.nx=128")
    alone = landau_levels(fine).errors
    assert np.any(landau_levels(taylor, fine).errors < alone)
    assert np.array_equal(landau_levels(fitted, fine).errors, alone)


def test_two_runs_of_which_neither_is_the_better_are_refused():
    same = [run(INPUTS / "ripple.ini", "lattice.ny=1", "lattice.nx=128") for _ in range(2)]
    with pytest.raises(InputError, match="finer cells or a higher order"):
        landau_levels(*same)

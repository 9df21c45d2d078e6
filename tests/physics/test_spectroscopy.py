"""Densities of states against the counts that the continuum gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parqlb import Gaussian, Lattice, PointState, RandomState, Sheet, Simulation, physical
from parqlb.analysis.dos import density_of_states

QUANTA = 24
TORUS = Lattice(96, 96, 48.0, boundary_x="magnetic", boundary_y="magnetic")
FIELD = 2 * np.pi * QUANTA / 48**2


def run(sheet, state, time):
    simulation = Simulation(sheet, state)
    simulation.advance(time=time)
    return simulation


def states_in_levels(dos, levels):
    """Counted halfway to the neighbours."""

    def energy(n):
        return np.sign(n) * np.sqrt(2 * FIELD * abs(n))

    bounds = [((energy(n - 1) + energy(n)) / 2, (energy(n) + energy(n + 1)) / 2) for n in levels]
    return np.array([dos.states_between(*pair) for pair in bounds])


def test_each_level_holds_one_state_for_each_flux_quantum():
    sheet, seeds = Sheet(TORUS, b=FIELD), range(8)
    dos = density_of_states([run(sheet, RandomState(seed, "both"), 200) for seed in seeds])
    counts = states_in_levels(dos, range(-3, 4)) / 2
    noise = 1 / np.sqrt(QUANTA * 2 * len(seeds))  # a level's share of a random state is a χ²
    assert_allclose(counts, QUANTA, rtol=3.5 * noise)
    assert counts.mean() == pytest.approx(QUANTA, rel=3.5 * noise / np.sqrt(7))
    assert dos.density.min() >= 0
    assert dos.states_between() == pytest.approx(2 * 2 * 96 * 96 / 4, rel=1e-6)


@pytest.mark.parametrize(("valley", "empty"), [("K", "A"), ("Kp", "B")])
@pytest.mark.parametrize("sublattice", ["A", "B"])
def test_local_density_on_the_seam_is_that_of_the_landau_levels(valley, empty, sublattice):
    """B/2π states per area: n = 0 has them all on one sublattice, the others half on each."""
    state = PointState(23.5, -24, sublattice, valley)
    dos = density_of_states(run(Sheet(TORUS, b=FIELD), state, 200))
    zero = 0 if sublattice == empty else 1
    counts = states_in_levels(dos, range(-2, 3)) / (FIELD / (2 * np.pi))
    assert_allclose(counts, [0.5, 0.5, zero, 0.5, 0.5], atol=0.01)


def test_local_density_of_a_strained_sheet_is_one_cone():
    """E² / 8π det v states per area below E, on one sublattice. A doubler would add to them."""
    sheet = Sheet(Lattice(192, 192, 96.0), beta=3, uy=lambda x, y: 0.1 * y)
    dos = density_of_states(run(sheet, PointState(), 90))
    count = dos.states_between(0.2, 0.5)
    assert count == pytest.approx((0.5**2 - 0.2**2) / (8 * np.pi * 0.8), rel=0.02)


def test_the_filter_keeps_a_quarter_of_the_states_and_all_long_waves():
    lattice = Lattice(64, 64, 64.0)
    x, y = lattice.x(range(64)), lattice.y(range(64))
    spike, _ = PointState().spinor(Sheet(lattice), +1, x, y)
    passed = np.abs(np.fft.fft2(spike)) ** 2
    assert_allclose(passed.reshape(2, 32, 2, 32).sum(axis=(0, 2)), 1, atol=1e-4)
    assert passed[:4, :4].min() > 0.997


def test_seeds_valleys_and_sublattices_are_independent():
    sheet = Sheet(Lattice(128, 128, 64.0))
    x, y = sheet.lattice.x(range(128)), sheet.lattice.y(range(128))
    states = [RandomState(seed).spinor(sheet, v, x, y) for seed in (0, 1) for v in (1, -1)]
    parts = np.reshape(states, (8, -1))
    overlaps = parts.conj() @ parts.T / (128 * 128 / 4)
    assert_allclose(overlaps, np.eye(8), atol=0.05)


def test_natural_and_physical_units_give_the_same_spectrum():
    """In nm, with ħ v_F = 592.39 meV nm and ħ/e = 658.21 T nm²."""
    energy, field = 0.9 * 658.2119569509, 658.2119569509
    lattice = Lattice(64, 48, 32.0, 0, "absorbing")

    def fields(energy, field):
        return {
            "height": lambda x, y: 0.5 * np.cos(np.pi * x / 8) * np.cos(np.pi * y / 12),
            "mass": 0.05 * energy,
            "b": 0.04 * field,
            "ax": lambda x, y: 0.1 * field * np.sin(np.pi * y / 12) + 0 * x,
            "potential": lambda x, y: 0.1 * energy * np.exp(-(x**2 + y**2) / 20),
            "scalar_potential": lambda x, y: 0.02 * energy * np.cos(x / 4) + 0 * y,
        }

    packet = Gaussian(2, x0=1, kx=0.2, valley="both")
    natural = run(Sheet(lattice, beta=3.37, bond_length=0.142, **fields(1, 1)), packet, 45)
    in_lab = run(Sheet(lattice, units=physical(9e5), **fields(energy, field)), packet, 50)
    one, other = natural.series(), in_lab.series()
    assert_allclose(other["time"] * 0.9, one["time"])
    assert_allclose(other["valley_autocorrelation"], one["valley_autocorrelation"], 0, atol=1e-10)

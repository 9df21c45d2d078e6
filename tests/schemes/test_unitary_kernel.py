"""The unitary scheme against its plain numpy twin, and the bits that its passes must keep."""

import numpy as np
import pytest
from plain_unitary import evolve
from sheets import STATE, sheet

from parqlb import Gaussian, Lattice, Sheet, Simulation, landau_levels
from parqlb.model.sector import COMPONENTS
from parqlb.qlb.unitary import passes
from parqlb.qlb.unitary.propagator import UnitaryPropagator

NAMES = ["ripple", "column", "eggbox", "general", "curved", "magnetic", "absorbing"]
PROBES = [(0, 0), (-10, 5), (9.4, -5), (0, 2), (0, 0)]  # some share a row, or a site


@pytest.mark.parametrize("name", NAMES)
def test_kernel_and_its_samples_match_plain_numpy(name):
    simulation = Simulation(sheet(name), STATE, probes=PROBES, sample_every=6)
    start = simulation.psi()
    simulation.advance(18)

    expected = np.empty_like(start)
    for valley, components in COMPONENTS.items():
        expected[components] = evolve(
            simulation.sheet, valley, simulation.dt, start[components], 18
        )
    np.testing.assert_allclose(simulation.psi(), expected, rtol=0, atol=1e-13)

    lattice, series = simulation.sheet.lattice, simulation.series()
    points = lattice.x(range(lattice.nx)), lattice.y(range(lattice.ny))
    area = simulation.sheet.amplitude_weight(*points) ** 2 * lattice.cell_area
    assert series["step"].tolist() == [0, 6, 12, 18]
    for sample, psi in ((0, start), (-1, expected)):
        assert series["norm"][sample] == pytest.approx((abs(psi) ** 2 * area).sum(), abs=1e-13)
        overlap = (start.conj() * psi * area).sum()
        assert series["autocorrelation"][sample] == pytest.approx(overlap, abs=1e-13)
        probed = [psi[(slice(None), *lattice.nearest_site(*probe))] for probe in PROBES]
        np.testing.assert_allclose(series["probes"][sample], probed, rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", ["ripple", "magnetic", "absorbing"])
def test_bits_do_not_depend_on_halo_tile_or_cuts(name, monkeypatch):
    def run(halo_steps, tile, stretches):
        monkeypatch.setattr(passes, "choose_tile", lambda *_: tile)
        simulation = Simulation(sheet(name), STATE, halo_steps=halo_steps, probes=PROBES)
        for steps in stretches:
            simulation.advance(steps)
        return simulation.psi(), simulation.series()

    psi, series = run(1, 1024, [44])
    for choice in [(1, 8, [44]), (2, 16, [2, 42]), (3, 8, [44]), (7, 24, [10, 34]), (40, 16, [44])]:
        other_psi, other_series = run(*choice)
        assert other_psi.tobytes() == psi.tobytes(), choice
        for key, values in series.items():
            np.testing.assert_allclose(other_series[key], values, rtol=0, atol=1e-14)


def test_what_the_edges_absorb_is_what_the_norm_loses():
    simulation = Simulation(sheet("absorbing"), STATE, sample_every=10)
    for steps in (4, 22, 14):
        simulation.advance(steps)
    series = simulation.series()
    assert (series["absorbed"][-1] > 1e-3).all()
    kept_and_lost = series["valley_norm"] + series["absorbed"].sum(axis=2)
    np.testing.assert_allclose(kept_and_lost - series["valley_norm"][0], 0, atol=1e-14)


@pytest.mark.parametrize(("name", "tables"), [("ripple", 0), ("eggbox", 3), ("general", 8)])
def test_only_fields_that_vary_in_both_directions_get_a_table_of_sites(name, tables):
    assert UnitaryPropagator.bytes_per_site(sheet(name)) == 64 + 16 * tables


def test_kernel_leaves_denormals_as_it_found_them():
    Simulation(sheet("ripple"), STATE).advance(2)
    assert np.float64(1e-310) * np.float64(2) > 0


def test_short_ripple_converges_evenly_at_the_longest_step():
    """Cusps in the rotation angles at its crests would shift each level in its own way."""
    lx, slope = 200, 0.25
    # Far below the magnetic length, a ripple acts through the harmonic mean of the velocity.
    xi = (1 - 3.37 * slope**2 / 2) ** 0.25

    def levels(nx):
        simulation = Simulation(
            Sheet(
                Lattice(nx, 1, lx),
                beta=3.37,
                b=0.015,
                height=lambda x, y: slope * 10 / (2 * np.pi) * np.cos(2 * np.pi * x / 10),
            ),
            Gaussian(width=2, kx=0.1, sublattice="A"),
        )
        simulation.advance(time=1000)
        return landau_levels(simulation, max_n=6).energies

    coarse, middle, fine = levels(256), levels(512), levels(1024)
    np.testing.assert_allclose(fine, xi * np.sqrt(0.03 * np.arange(1, 7)), rtol=1e-3)
    np.testing.assert_allclose((middle - coarse) / (fine - middle), 4, rtol=0.1)

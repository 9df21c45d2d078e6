"""Observables, absorbers, maps and counts of states, against closed forms."""

import bump
import numpy as np
import pytest
import sheets
from launch import INPUTS
from small_run import command

from parqlb import (
    Gaussian,
    Lattice,
    PointState,
    RandomState,
    Sheet,
    Simulation,
    Spinor,
    density_of_states,
    hamiltonian,
    open_run,
)
from parqlb.analysis.saved_states import strided_densities
from parqlb.cli import gather, levels, plot, spectroscopy
from parqlb.kinds.evolution.observables import NAMES

HBAR_V = 658.2119569  # meV nm


def test_every_observable_of_a_packet_on_coarse_cells(tmp_path):
    """At 0.8 radians in a cell, a difference of fourth order would lose 1.3% of the momentum."""
    deck = tmp_path / "packet.ini"
    deck.write_text(
        "[model]\nscheme = chebyshev\nunits = physical\n[lattice]\nnx = 200\nny = 1\nlx = 400\n"
        "[initial]\nkind = gaussian\nwidth = 15\nx0 = -40\nkx = 0.4\nvalley = both\n"
        f"[run]\ntime = 77.7\n[output]\nobservables = {', '.join(NAMES)}\n"
    )
    assert not command(deck, "-o", tmp_path / "run").stderr
    run = open_run(tmp_path / "run")
    series, rtol = run.series, 5e-4  # the velocity's error at that wave, with room for its spread
    assert series["time"][-1] == pytest.approx(77.7)
    np.testing.assert_allclose(series["position"][:, 0] + 40, series["time"], rtol, atol=1e-6)
    np.testing.assert_allclose(series["spread"], 15, rtol)
    np.testing.assert_allclose(series["momentum"][:, 0], 0.4, rtol)
    np.testing.assert_allclose(series["energy"], 0.4 * HBAR_V, rtol)
    np.testing.assert_allclose(series["component_norm"], 0.25, rtol)
    overlaps = series["component_autocorrelation"].sum(axis=1)
    np.testing.assert_allclose(overlaps, series["autocorrelation"], rtol=0, atol=1e-12)
    drawn = strided_densities(run.deck().sheet(), run.final, (1, 1))
    assert drawn.energy.sum() / drawn.probability.sum() == pytest.approx(0.4 * HBAR_V, rel=rtol)


def test_the_energy_on_the_bump_is_the_spectral_solvers():
    shape = 80, 64
    exact = bump.solver("curved", +1, shape)
    start = np.stack([bump.upper(exact.x, exact.y), bump.lower(exact.x, exact.y)]) * exact.weight
    energy = (np.vdot(start, exact.hamiltonian(start)) / np.vdot(start, start)).real
    state = Spinor(psi1=bump.upper, psi4=bump.lower)
    simulation = Simulation(
        bump.sheet("curved", shape), state, scheme="chebyshev", observables="energy"
    )
    simulation.advance(time=2)
    np.testing.assert_allclose(simulation.series()["energy"], energy, rtol=1e-6)


@pytest.mark.parametrize("sample_every", [None, 1, 50])
def test_each_edge_takes_the_waves_that_move_towards_it(sample_every):
    """On a massless column those are (ψ1 ± ψ4) / √2, here 9 to 1. A layer lets 8e-7 through."""

    def packet(x, y):
        return np.exp(-(x**2) / 200 + 0.8j * x)

    sheet = Sheet(Lattice(300, 1, 200.0, boundary_x="absorbing"))
    start = Spinor(psi1=packet, psi4=lambda x, y: packet(x, y) / 2)
    simulation = Simulation(sheet, start, scheme="chebyshev", sample_every=sample_every)
    simulation.advance(time=160)
    series = simulation.series()
    np.testing.assert_allclose(series["norm"] + series["absorbed"].sum((1, 2)), 1, 0, 1e-12)
    np.testing.assert_allclose(series["absorbed"][-1, 0], [0.1, 0.9, 0, 0], rtol=0, atol=1e-5)


@pytest.mark.slow
def test_four_edges_share_a_packet_as_with_unitary():
    def absorbed(scheme, sites):
        lattice = Lattice(sites, sites, 60.0, 60.0, "absorbing", "absorbing", 12.0)
        sheet = Sheet(lattice, **sheets.EVERY_FIELD | {"b": 0.01, "mass": 0.05})
        start = Gaussian(2.5, 3, -2, kx=0.5, ky=0.3, sublattice="A")
        simulation = Simulation(sheet, start, scheme=scheme)
        simulation.advance(time=120)
        return simulation.series()["absorbed"][-1, 0]

    found = absorbed("chebyshev", 96)
    coarse, fine = absorbed("unitary", 192), absorbed("unitary", 384)
    assert found.min() > 0.03
    assert np.abs(found - fine).max() < np.abs(coarse - fine).max()


def test_a_map_is_the_starts_part_in_an_eigenstate():
    sheet, start = sheets.sheet("column", 64), Spinor(psi1=sheets.STATE.psi1)
    energies, states = np.linalg.eigh(hamiltonian(sheet).toarray())
    level = energies.searchsorted(0.2)
    room = np.diff(energies)[level - 1 : level + 1].min()
    simulation = Simulation(
        sheet,
        start,
        scheme="chebyshev",
        sample_every=1,
        map_energies=[energies[level]],
        map_time=1234.5,
    )
    part = states[:, level] * np.vdot(states[:, level], (first := simulation.psi()[[0, 3]]))
    simulation.advance(time=1234.5)
    leak = 2 / (np.pi * (room * 1234.5 / (2 * np.pi)) ** 3)  # of a Hann window, with a factor 2
    assert leak < 0.01 * np.linalg.norm(part) / np.linalg.norm(first)
    assert np.linalg.norm(simulation.maps()[0, [0, 3]].ravel() - part) < leak * np.linalg.norm(
        first
    )


def test_a_point_counts_each_state_once():
    """One sublattice of a flat column has 1/2π states per energy and length, and a site has 1."""
    simulation = Simulation(Sheet(Lattice(400, 1, 200.0)), PointState(), scheme="chebyshev")
    simulation.advance(time=100)
    ldos = density_of_states(simulation)
    assert ldos.states_between(-1, 1) == pytest.approx(1 / np.pi, rel=1e-3)
    assert ldos.states_between() == pytest.approx(2)


def test_a_random_state_counts_a_state_for_each_flux_quantum():
    quanta, length = 60, 80.0
    b = 2 * np.pi * quanta / length**2

    def faint(x, y):
        return 0.01 * np.cos(2 * np.pi * x / length) * np.sin(2 * np.pi * y / length)

    fields = dict.fromkeys(("height", "ax", "ay", "potential"), faint)
    sheet = Sheet(Lattice(56, 56, length, length, "magnetic", "magnetic"), b=b, **fields)
    runs = [Simulation(sheet, RandomState(seed, "both"), scheme="chebyshev") for seed in range(4)]
    for run in runs:
        run.advance(time=100)
    dos, half = density_of_states(runs), np.sqrt(2 * b) / 2
    assert abs(dos.states_between(-half, half) - 2 * quanta) < 3 * np.sqrt(2 * quanta / 4)
    assert dos.states_between() == pytest.approx(4 * 56**2)


def test_every_command_reads_a_run(tmp_path, capsys):
    column = [INPUTS / "ripple.ini", "model.scheme=chebyshev", "lattice.ny=1", "initial.kind=point"]
    coarse, fine = tmp_path / "coarse", tmp_path / "fine"
    command(*column, "lattice.nx=192", "initial.x0=12.5", "-o", coarse)
    command(*column, "lattice.nx=256", "initial.x0=12.5", "-o", fine)
    for tool, arguments in (
        (levels, [fine]),
        (levels, [coarse, fine]),
        (spectroscopy, [fine]),
        (gather, [coarse, fine, "-o", tmp_path / "all.csv"]),
    ):
        assert tool.main(list(map(str, arguments))) == 0
        assert "0.13042" in capsys.readouterr().out  # the first level
    assert plot.main([str(fine), "series", "-o", str(tmp_path / "series.png")]) == 0
    assert (tmp_path / "series.png").exists()

"""The published scheme: its kernel against plain numpy, and its known behaviour."""

from dataclasses import replace

import bump
import exact_levels
import h5py
import numpy as np
import pytest
from launch import INPUTS, parqlb

from parqlb.analysis.levels import landau_levels
from parqlb.deck import read_deck
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.model.lattice import Lattice
from parqlb.model.sheet import Sheet
from parqlb.model.units import physical
from parqlb.states.initial import Spinor
from parqlb.states.packets import Gaussian
from tools.benchmarks.plain_paper import PlainPaper


def on(lattice, kind="graphene", **changes):
    return replace(bump.sheet(kind, lattice.shape), lattice=lattice, **changes)


BOX = bump.LX, bump.LY
SHEETS = {
    "graphene": on(Lattice(21, 19, *BOX)),
    "curved": on(Lattice(20, 16, *BOX), "curved"),
    "magnetic": on(Lattice(17, 22, *BOX, "magnetic", "magnetic"), b=6 * np.pi / (40 * 32)),
    "absorbing": on(Lattice(30, 27, *BOX, "absorbing", "absorbing", 9.0), "curved"),
    "one column": on(Lattice(33, 1, bump.LX), b=0.02),
    "one row": on(Lattice(1, 14, 2.0, bump.LY)),
    "ripple along y": Sheet(Lattice(9, 23, *BOX), height=lambda x, y: np.sin(bump.KY * y)),
    "lab units": Sheet(Lattice(12, 10, *BOX), units=physical(), b=5, mass=30, potential=20),
}
NOISE = Spinor(*(lambda x, y, n=n: np.exp(1j * (n * x * x + (x + n) * y)) for n in range(1, 5)))


def shipped(name, *overrides):
    return read_deck(INPUTS / f"{name}.ini", ["model.scheme=paper", *overrides]).simulation()


@pytest.mark.parametrize("sheet", SHEETS.values(), ids=SHEETS)
def test_the_kernel_is_the_plain_version(sheet):
    simulation = Simulation(sheet, NOISE, scheme="paper", courant=0.9, sample_every=4)
    start = simulation.psi()
    simulation.advance(2)
    simulation.advance(6)
    expected = np.empty_like(start)
    for valley, components in bump.COMPONENTS.items():
        plain = PlainPaper(sheet, valley, simulation.dt / sheet.units.time_scale)
        expected[components] = plain.advance(start[components], 8)
    assert abs(simulation.psi() - expected).max() < 1e-13 * abs(start).max()

    lattice, series = sheet.lattice, simulation.series()
    weight = sheet.amplitude_weight(lattice.x(range(lattice.nx)), lattice.y(range(lattice.ny)))
    weighted = expected * weight**2 * lattice.cell_area
    assert list(series["step"]) == [0, 4, 8]
    assert series["norm"][-1] == pytest.approx(np.vdot(expected, weighted).real, abs=1e-13)
    assert series["autocorrelation"][-1] == pytest.approx(np.vdot(start, weighted), abs=1e-13)
    i, j = lattice.nearest_site(0, 0)
    assert series["probes"][-1, 0] == pytest.approx(expected[:, i, j], abs=1e-13)


def test_a_flat_sheet_keeps_the_norm_to_round_off():
    sheet = Sheet(Lattice(40, 32, *BOX), **bump.FIELDS)
    simulation = Simulation(sheet, bump.PACKET, scheme="paper")
    simulation.advance(2000)
    assert abs(simulation.series()["norm"] - 1).max() < 1e-12


@pytest.mark.parametrize(("nx", "percent"), [(256, 0.62), (512, 0.31), (1024, 0.15)])
def test_the_curved_plane_wave_loses_norm_at_first_order(nx, percent):
    simulation = shipped("curved_wave", f"lattice.nx={nx}", "output.observables=")
    simulation.advance(time=100)
    assert 100 * (1 - simulation.series()["norm"][-1]) == pytest.approx(percent, abs=0.006)


def test_psi1_at_the_centre_shows_the_odd_levels_of_the_ripple():
    simulation = shipped("ripple", "lattice.ny=1")
    simulation.advance(time=1000)
    found = landau_levels(simulation, probe=0, component=1)
    assert list(found.n) == [1, 3, 5, 7, 9]
    assert found.energies == pytest.approx(exact_levels.ripple().levels[::2], rel=1e-3)
    assert simulation.series()["norm"][-1] == pytest.approx(0.27, abs=0.005)


def test_a_uniform_potential_only_turns_the_phase():
    finals = []
    for potential in (0.0, 0.7):
        sheet = bump.sheet("graphene", (24, 20), potential=potential)
        simulation = Simulation(sheet, bump.PACKET, scheme="paper")
        simulation.advance(20)
        finals.append(simulation.psi() * np.exp(1j * potential * simulation.time))
    assert abs(finals[0] - finals[1]).max() < 1e-14


@pytest.mark.parametrize(("edge", "kx", "ky"), [(0, -1, 0), (1, 1, 0), (2, 0, -1), (3, 0, 1)])
def test_the_edge_that_a_packet_runs_into_books_it(edge, kx, ky):
    sheet = Sheet(Lattice(160, 160, 80, 80, "absorbing", "absorbing", 15.0))
    simulation = Simulation(sheet, Gaussian(4, kx=kx, ky=ky), scheme="paper", sample_every=6)
    simulation.advance(time=60)
    series = simulation.series()
    assert series["absorbed"][-1, 0, edge] > 0.98
    assert series["norm"] + series["absorbed"].sum(axis=(1, 2)) == pytest.approx(1, abs=1e-12)


@pytest.mark.slow
def test_a_magnetic_seam_converges_to_the_unitary_scheme():
    def difference(n):
        sheet = Sheet(Lattice(n, n, 20, 20, "magnetic", "magnetic"), b=4 * np.pi / 400)
        finals = []
        for scheme in ("paper", "unitary"):
            simulation = Simulation(sheet, Gaussian(1.2, x0=7, y0=6, kx=1, ky=0.5), scheme=scheme)
            simulation.advance(time=10)
            finals.append(simulation.psi())
        return np.linalg.norm(finals[0] - finals[1]) / np.linalg.norm(finals[1])

    coarse, fine = difference(128), difference(256)
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.1)


GENERAL_DECK = """
[lattice]
nx = 23
ny = 31
lx = 40
ly = 32
boundary = {boundary}
[model]
scheme = paper
kind = {kind}
mass = 0.2
[surface]
height = 3 * exp(-(x**2 + x*y + 2*y**2) / 60)
[fields]
b = 4 * pi / (lx * ly)
ax = 0.1 * sin(x / 5 + y / 3)
potential = 0.2 * cos(x * y / 50)
[initial]
psi1 = exp(-(x**2 + y**2) / 30) * (x > -6)
psi3 = 1j * (abs(y) < 3)
[run]
steps = 12
[output]
observables = position, spread, energy, momentum
"""


@pytest.mark.parametrize(
    ("kind", "boundary", "ranks"),
    [
        ("graphene", "magnetic", (4, 1)),
        pytest.param("curved", "absorbing", (6, 3), marks=pytest.mark.slow),
        pytest.param("graphene", "periodic", (2, 6), marks=pytest.mark.slow),
    ],
)
def test_any_rank_count_and_a_resume_give_the_same_bits(tmp_path, kind, boundary, ranks):
    deck = tmp_path / "general.ini"
    deck.write_text(GENERAL_DECK.format(kind=kind, boundary=boundary))
    alone = read_deck(deck).simulation()
    alone.advance(12)
    parqlb(deck, "run.steps=6", "-o", tmp_path / "run", ranks=ranks[0])
    parqlb(deck, "--resume", "-o", tmp_path / "run", ranks=ranks[1])
    with h5py.File(tmp_path / "run/final.h5") as final:
        assert final["psi"][...].tobytes() == alone.psi().tobytes()
    with h5py.File(tmp_path / "run/series.h5") as series:
        for name, values in alone.series().items():
            assert series[name][...] == pytest.approx(values, abs=1e-12), name

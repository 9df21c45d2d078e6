"""What the scheme is for: the paper's levels on a few sites, a packet, the norm and the gauge."""

import bump
import numpy as np
import pytest
import sheets
import spectral
from launch import INPUTS
from small_run import command

from parqlb import Simulation, Spinor, landau_levels


def test_the_papers_levels_from_one_run_on_256_sites(tmp_path):
    changes = ["lattice.nx=256", "lattice.ny=1", "model.scheme=chebyshev", "run.time=2000"]
    assert not command(INPUTS / "ripple.ini", *changes, "-o", tmp_path).stderr
    k = np.pi / 20
    problem = spectral.Problem(
        200, 1, slope=lambda x, y: (-5 * k * np.sin(k * x), 0), ay=lambda x, y: 0.01 * x
    )
    energies = spectral.Solver(problem, (255, 1)).energies()
    found = landau_levels(tmp_path)
    # The seam adds levels of its own to the spectral solver's.
    miss = np.abs(found.energies[:, None] - energies).min(axis=1)
    assert found.n.tolist() == list(range(1, 11))
    assert miss.max() < 1e-8 and np.all(miss < found.errors)


@pytest.mark.parametrize("kind", ["graphene", pytest.param("curved", marks=pytest.mark.slow)])
def test_a_packet_crosses_the_bump_within_its_stated_error(kind):
    found = []
    for shape in ((80, 64), (120, 96)):
        simulation = Simulation(bump.sheet(kind, shape), bump.PACKET, scheme="chebyshev")
        found.append(bump.errors(simulation))
        assert found[-1].max() < simulation.series()["psi_error"][-1]
    # On cells so coarse the slope is still short of 11, and on finer ones the reference limits it.
    assert np.all(found[0] / found[1] > 1.5**8)


def test_the_norm_holds_in_a_long_run():
    simulation = Simulation(sheets.sheet("column", 64), sheets.STATE, scheme="chebyshev")
    simulation.advance(50_000)
    measured = np.sum(np.abs(simulation.psi()) ** 2) * simulation.sheet.lattice.cell_area
    assert abs(measured - 1) < 1e-12
    assert np.abs(simulation.series()["norm"] - 1).max() < 1e-12


def test_a_gauge_transformation_changes_no_density():
    kx, ky = bump.KX, 2 * bump.KY

    def angle(x, y):
        return 3 * np.sin(kx * x + ky * y)

    def shifted(name, k):
        return lambda x, y: bump.FIELDS[name](x, y) + 3 * k * np.cos(kx * x + ky * y)

    def turned(field):
        return lambda x, y: field(x, y) * np.exp(-1j * angle(x, y))  # the charge is −1

    upper, lower = turned(bump.upper), turned(bump.lower)
    gauged = bump.sheet("graphene", (40, 32), ax=shifted("ax", kx), ay=shifted("ay", ky))
    densities = []
    for sheet, start in (
        (bump.sheet("graphene", (40, 32)), bump.PACKET),
        (gauged, Spinor(upper, upper, lower, lower)),
    ):
        simulation = Simulation(sheet, start, scheme="chebyshev")
        simulation.advance(time=20)
        densities.append(np.abs(simulation.psi()) ** 2)
    assert np.abs(densities[0] - densities[1]).max() < 1e-10 * densities[0].max()

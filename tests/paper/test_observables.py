"""Densities and their integrals, against the spectral solver and closed forms."""

import bump
import numpy as np
import pytest
from launch import python

from parqlb.errors import InputError
from parqlb.kinds.evolution import observables
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.model.lattice import Lattice
from parqlb.model.sheet import Sheet
from parqlb.model.units import physical
from parqlb.states.densities import densities
from parqlb.states.packets import Gaussian
from parqlb.states.plane_wave import PlaneWave


def observed(sheet, state, time=0.0, scheme="paper"):  # which has one kernel for all sheets
    simulation = Simulation(sheet, state, scheme=scheme, observables=observables.NAMES)
    simulation.advance(time=time)
    return simulation.series()


def density_errors(kind, valley, shape):
    solver = bump.solver(kind, valley, shape)
    spinor = np.stack([bump.upper(solver.x, solver.y), bump.lower(solver.x, solver.y)])
    psi = np.zeros((4, *shape), complex)
    psi[bump.COMPONENTS[valley]] = spinor
    phi = solver.weight * spinor

    def local(applied):
        return (phi.conj() * applied).real.sum(axis=0) / solver.weight**2

    momentum = np.stack([local(solver.kinetic_momentum(phi, axis)) for axis in (0, 1)])
    if kind == "curved":
        momentum = np.einsum("xyai,ixy->axy", solver.v, momentum)
    current = np.stack([local(solver.velocity(phi, axis)) for axis in (0, 1)])
    expected = local(phi), current, local(solver.hamiltonian(phi)), momentum
    found = densities(bump.sheet(kind, shape), psi)
    return [abs(a - b).max() / abs(b).max() for a, b in zip(found, expected, strict=True)]


@pytest.mark.parametrize("valley", [+1, -1])
@pytest.mark.parametrize("kind", ["graphene", "curved"])
def test_densities_on_the_bump_are_exact_or_fourth_order(kind, valley):
    coarse, fine = (np.array(density_errors(kind, valley, (n, n * 7 // 8))) for n in (96, 192))
    assert fine[:2].max() < 1e-9
    assert np.log2(coarse[2:] / fine[2:]) == pytest.approx(4, abs=0.1)


def test_densities_refuse_a_state_of_another_lattice():
    with pytest.raises(InputError, match=r"\(4, 8, 6\)"):
        densities(Sheet(Lattice(8, 6, 1.0)), np.zeros((4, 6, 8), complex))


@pytest.mark.parametrize("x0", [0, 30], ids=["centre", "seam"])
def test_momentum_and_energy_do_not_see_the_gauge_or_a_magnetic_seam(x0):
    sheet = Sheet(Lattice(120, 100, 60, 60, "magnetic", "magnetic"), b=40 * np.pi / 3600, mass=0.3)
    series = observed(sheet, Gaussian(3, x0=x0, y0=x0 * 0.9, kx=0.3, ky=-0.4))
    assert series["momentum"][0] == pytest.approx([0.3, -0.4], rel=1e-3)
    assert series["energy"][0] == pytest.approx(np.sqrt(0.3**2 + 0.4**2 + 0.3**2), rel=1e-3)


def test_a_packet_in_lab_units_has_its_given_moments():
    sheet = Sheet(Lattice(420, 330, 200, 180), units=physical(1e6), potential=15)
    series = observed(sheet, Gaussian(6, x0=-20, y0=11, kx=0.12, ky=0.16, width_y=8, valley="both"))
    assert series["position"][0] == pytest.approx([-20, 11])
    assert series["spread"][0] == pytest.approx(np.sqrt((6**2 + 8**2) / 2))
    assert series["momentum"][0] == pytest.approx([0.12, 0.16], rel=1e-4)
    assert series["energy"][0] == pytest.approx(658.212 * 0.2 + 15, rel=1e-4)  # ħ v_F in meV nm


def test_the_current_of_a_massless_wave_moves_at_the_fermi_velocity():
    sheet = Sheet(Lattice(16, 4, 50), units=physical(8e5))
    found = densities(sheet, Simulation(sheet, PlaneWave(n_x=-1), scheme="paper").psi())
    assert found.current[0] == pytest.approx(-0.8 * found.probability)  # nm/fs


def test_one_column_has_its_ky_and_a_spread_along_x():
    series = observed(Sheet(Lattice(400, 1, 100), b=0.05), Gaussian(4, x0=5, kx=0.3, ky=0.4))
    assert series["spread"][0] == pytest.approx(4)
    assert series["momentum"][0] == pytest.approx([0.3, 0.4], rel=1e-4)
    assert series["energy"][0] == pytest.approx(0.5, rel=1e-4)


def test_the_energy_on_the_bump_is_conserved_at_second_order():
    def drift(nx):
        sheet = bump.sheet("curved", (nx, nx * 5 // 8))
        energy = observed(sheet, bump.PACKET, time=5, scheme="unitary")["energy"]
        return abs(energy - energy[0]).max()

    assert np.log2(drift(64) / drift(128)) > 1.8


THIN_BLOCKS = """
import bump, numpy as np
from parqlb.states.densities import densities
from parqlb.kinds.evolution import observables, valley
from parqlb.kinds.evolution.simulation import Simulation
valley._SLAB_SITES = 3
for shape in (5, 1), (1, 6), (3, 3), (11, 9):
    sheet = bump.sheet("graphene", shape)
    simulation = Simulation(sheet, bump.PACKET, scheme="paper", observables=observables.NAMES)
    simulation.advance(2)
    series, whole = simulation.series(), densities(sheet, simulation.psi())
    total = whole.probability.sum()
    assert np.allclose(series["energy"][-1], whole.energy.sum() / total, 1e-11), shape
    assert np.allclose(series["momentum"][-1], whole.momentum.sum(axis=(1, 2)) / total, 1e-11)
"""


@pytest.mark.slow
def test_thin_blocks_and_slabs_add_up_to_the_whole_sheet():
    python("-m", "mpi4py", "-c", THIN_BLOCKS, ranks=4)

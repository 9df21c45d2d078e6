"""Steps in U and M are averaged over their cells, and nothing else is."""

import numpy as np
import pytest
from decks import deck
from launch import python

from parqlb import Gaussian, Lattice, Sheet, Simulation, Spinor
from parqlb.model.cells import CellFields, has_steps

LATTICE = Lattice(40, 30, 20.0, 18.0)
ROWS, COLUMNS = np.arange(40), np.arange(30)


def averaged(potential, offset=0.0, lattice=LATTICE):
    rows, columns = np.arange(lattice.nx), np.arange(lattice.ny)
    cells = CellFields(Sheet(lattice, potential=potential), offset).averaged(rows, columns)
    return cells.energy(rows, columns)


def share(centres, cell, low, high):
    """The part of each cell that lies between `low` and `high`."""
    return (
        np.clip(np.minimum(centres + cell / 2, high) - np.maximum(centres - cell / 2, low), 0, cell)
        / cell
    )


@pytest.mark.parametrize("offset", [0.0, 0.5])
@pytest.mark.parametrize(("low", "high"), [(-3.21, 4.077), (0.0, 2.25), (1.06, 1.13), (1.3, 1.9)])
def test_a_barrier_fills_its_share_of_each_cell(offset, low, high):
    expected = 3 * share(LATTICE.x(ROWS, offset), 0.5, low, high)
    found = averaged(lambda x, y: 1.5 * (np.sign(x - low) - np.sign(x - high)), offset)
    assert found.shape == (40, 1)
    np.testing.assert_allclose(found, expected, atol=3 / 2**14)  # half a sample at each edge


def test_a_step_on_a_slope_and_one_along_y():
    y = LATTICE.y(COLUMNS)
    found = averaged(lambda x, y: y + 0.2 * (y > 1.1))
    expected = y + 0.2 * share(y, 0.6, 1.1, 99)
    np.testing.assert_allclose(found[:, 1:], expected[:, 1:], atol=1e-5)


def test_a_rectangle_and_a_disc_keep_their_areas():
    x, y = LATTICE.x(ROWS), LATTICE.y(COLUMNS)
    box = averaged(lambda x, y: (abs(x - 0.1) < 3.3) & (abs(y) < 2.2))
    expected = share(x, 0.5, -3.2, 3.4) * share(y, 0.6, -2.2, 2.2)
    np.testing.assert_allclose(box, expected, atol=1 / 64)
    disc = averaged(lambda x, y: np.hypot(x - 0.13, y) < 5.2)
    assert disc.sum() * LATTICE.cell_area == pytest.approx(np.pi * 5.2**2, rel=3e-4)


@pytest.mark.parametrize(
    "smooth",
    [
        lambda x, y: np.cos(3 * x) * np.sin(2 * y),
        lambda x, y: x**3 + y**5,
        lambda x, y: 9 * x,  # which jumps at the seam
        lambda x, y: np.exp(-8 * (x**2 + y**2)),
        lambda x, y: np.tanh((x - 0.1) / 0.15),
        lambda x, y: np.maximum(x - 0.2499, 0),
        lambda x, y: -1 / np.maximum(np.hypot(x, y), 0.3),
        lambda x, y: np.sqrt(np.maximum(25 - x**2 - y**2, 0)),
        lambda x, y: np.maximum(25.001 - x**2 - y**2, 0) ** 2,
    ],
)
def test_a_continuous_field_has_no_steps(smooth):
    assert not has_steps(Sheet(LATTICE, potential=smooth))


def test_a_rise_far_narrower_than_a_cell_is_a_step():
    found = averaged(lambda x, y: np.tanh((x - 0.1) / 0.005))
    assert found[20, 0] == pytest.approx(-0.4, abs=1e-6)


def test_a_step_under_disorder_is_found():
    disorder = ["fields.disorder_rms=1", "fields.disorder_length=1", "lattice.ny=16"]
    rows, columns = np.arange(1000), np.arange(16)
    found = [
        CellFields(deck(*disorder, f"fields.potential={height}*(x > 0.05)").sheet())
        .averaged(rows, columns)
        .energy(rows, columns)
        for height in (0.01, 0)
    ]
    np.testing.assert_allclose((found[0] - found[1])[500], 0.0025, rtol=1e-3)


@pytest.mark.parametrize("scheme", ["unitary", "paper"])
@pytest.mark.parametrize("thickness", [3.3, 0.4])
def test_a_barrier_off_the_grid_gives_its_exact_phase(scheme, thickness):
    """Head on, a massless packet passes whole and gains the phase −∫U dx."""

    def after(potential):
        sheet = Sheet(Lattice(200, 1, 200.0), potential=potential)
        simulation = Simulation(sheet, Gaussian(4, x0=-40, kx=0.3), scheme=scheme)
        simulation.advance(80)
        return simulation.psi()

    overlap = np.vdot(after(None), after(lambda x, y: 0.2 * (abs(x - 0.27) < thickness / 2)))
    assert overlap == pytest.approx(np.exp(-0.2j * thickness), abs=1e-4)


@pytest.mark.parametrize("scheme", ["unitary", "paper"])
def test_a_mass_barrier_off_the_grid_passes_its_closed_form(scheme):
    """A barrier that is sampled at points is 3 or 4 cells thick, and misses by 0.04 or more."""
    mass, thickness, energy = 0.2, 3.5, 0.1
    lattice = Lattice(2400, 1, 2400.0, boundary_x="absorbing")
    sheet = Sheet(lattice, scalar_potential=lambda x, y: -mass * (abs(x - 0.1) < thickness / 2))
    simulation = Simulation(sheet, Gaussian(80, x0=-450, kx=energy), scheme=scheme)
    simulation.advance(2200)
    decay = np.sqrt(mass**2 - energy**2)
    expected = 1 / (1 + (mass * np.sinh(decay * thickness) / decay) ** 2)
    assert simulation.series()["absorbed"][-1, 0, 1] == pytest.approx(expected, abs=mass**2 / 6)


@pytest.mark.parametrize("scheme", ["unitary", "paper"])
def test_a_smooth_field_that_jumps_at_the_seam_is_taken_at_points(scheme):
    simulation = Simulation(
        Sheet(LATTICE, potential=lambda x, y: 0.01 * y), Spinor(1), scheme=scheme
    )
    simulation.advance(2)
    assert not simulation.attributes()["has_steps"]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["unitary", "paper"])
def test_steps_keep_the_bits_on_any_rank_count(scheme):
    script = f"""
import hashlib, numpy as np
from parqlb import *
sheet = Sheet(
    Lattice(23, 37, 9.0, 12.0),
    potential=lambda x, y: 0.3 * (x > 3.1) + 0.1 * np.cos(y),
    scalar_potential=lambda x, y: 0.5 * (np.hypot(x + 2, y + 3) < 1.7),
)
simulation = Simulation(sheet, Gaussian(2, kx=0.4), scheme={scheme!r})
simulation.advance(40)
psi = simulation.psi()
if simulation.world.is_root:
    print(hashlib.sha256(psi.tobytes()).hexdigest())
"""
    assert len({python("-c", script, ranks=ranks).stdout for ranks in (1, 2, 6)}) == 1

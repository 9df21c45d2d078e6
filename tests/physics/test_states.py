"""The named initial states, by what they are and by where they go."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import eval_hermite
from sheets import sheet as sample_sheet

from parqlb import (
    Gaussian,
    InputError,
    Lattice,
    Oscillator,
    PlaneWave,
    PointState,
    RandomState,
    Sheet,
    Simulation,
    physical,
)


def on_lattice(state, sheet, valley=+1):
    lattice = sheet.lattice
    x, y = lattice.x(range(lattice.nx)), lattice.y(range(lattice.ny))
    parts = state.spinor(state.adapt(sheet), valley, x, y)
    return np.array([np.broadcast_to(part, lattice.shape) for part in parts])


@pytest.mark.parametrize(
    "state", [Gaussian(2, 9, 6, 1, -1), RandomState(5), PointState(-9.5, 6.5, "B")], ids=repr
)
def test_a_state_has_the_same_bits_in_any_piece_of_the_lattice(state):
    sheet = sample_sheet("magnetic")
    whole = on_lattice(state, sheet, -1)
    for rows, columns in [(range(0, 1), range(28, 29)), (range(30, 37), range(0, 13))]:
        x, y = sheet.lattice.x(rows), sheet.lattice.y(columns)
        for part, expected in zip(state.spinor(sheet, -1, x, y), whole, strict=True):
            assert_array_equal(part + 0 * x * y, expected[np.ix_(rows, columns)])
    assert whole[:, 30:, :13].any()


@pytest.mark.parametrize(("charge", "valley"), [(-1, "K"), (-1, "Kp"), (+1, "K")])
def test_a_packet_circles_as_the_lorentz_force_says(charge, valley):
    """q v × B turns an electron to the left, on a circle of radius k / |qB|."""
    k, b, start = 1.0, 0.04, np.array([20.0, -10.0])
    sheet = Sheet(Lattice(256, 256, 128.0), charge=charge, b=b)
    simulation = Simulation(sheet, Gaussian(4, *start, kx=k, valley=valley))
    simulation.advance(time=np.pi / 2 * k / b)
    density = (np.abs(simulation.psi()) ** 2).sum(0) * sheet.lattice.cell_area
    x, y = sheet.lattice.x(range(256)), sheet.lattice.y(range(256))
    moved = np.array([(density * x).sum(), (density * y).sum()]) - start
    assert_allclose(moved, np.array([1, -charge]) * k / b, rtol=0.05)


@pytest.mark.parametrize(("band", "sign"), [("positive", 1), ("negative", -1)])
def test_a_packet_on_one_column_has_the_energy_of_its_kinetic_momentum(band, sign):
    """Strain, a constant A and a mass, in both valleys: E = ±√((v k)² + m²)."""
    stretch, kx, ky, mass = 0.05, 0.3, 0.2, 0.1
    sheet = Sheet(
        Lattice(1024, 1, 300.0),
        mass=mass,
        beta=3,
        bond_length=0.5,
        zigzag_angle=10,
        ux=lambda x, y: stretch * x,
        ay=0.4,
    )
    packet = Gaussian(20, x0=140, kx=kx, ky=ky, band=band, valley="both")
    simulation = Simulation(sheet, packet)
    simulation.advance(2)
    overlap = 2 * simulation.series()["valley_autocorrelation"][1]
    energy = sign * np.sqrt(((1 - 2 * stretch) * kx) ** 2 + ky**2 + mass**2)
    assert_allclose(-np.angle(overlap) / simulation.time, energy, rtol=5e-3)


def test_width_is_the_spread_of_the_density_even_across_a_seam():
    sheet = Sheet(Lattice(80, 60, 40.0))
    packet = Gaussian(2, x0=-20, y0=-15, width_y=1.5, sublattice="B")
    up, down = np.roll(on_lattice(packet, sheet), (40, 30), (1, 2))
    x, y = sheet.lattice.x(range(80)), sheet.lattice.y(range(60))
    density = np.abs(down) ** 2 / np.sum(np.abs(down) ** 2)
    assert not up.any()
    assert_allclose([np.sum(density * x**2), np.sum(density * y**2)], [4, 2.25])


@pytest.mark.parametrize(("kind", "ny"), [("graphene", 1), ("curved", 1), ("graphene", 64)])
def test_a_plane_wave_is_stationary_on_a_ripple(kind, ny):
    lattice = Lattice(256, ny, 200.0, 100.0)
    sheet = Sheet(lattice, kind, mass=0.05, height=lambda x, y: 10 * np.cos(np.pi * x / 50))
    ky = 2 * np.pi / 100
    wave = PlaneWave(-2, valley="both", **({"ky": ky} if ny == 1 else {"n_y": 1}))
    slope = np.pi / 5 * np.sin(np.linspace(0, 2 * np.pi, 100, endpoint=False))
    slowness = np.sqrt(1 + slope**2) if kind == "curved" else 1 / (1 - slope**2 / 2)
    energy = np.sqrt((4 * np.pi / (200 * slowness.mean())) ** 2 + ky**2 + 0.05**2)
    simulation = Simulation(sheet, wave)
    simulation.advance(time=30)
    series = simulation.series()
    assert_allclose(series["autocorrelation"], np.exp(-1j * energy * series["time"]), atol=3e-3)


def test_an_oscillator_state_is_the_hermite_function_in_physical_units():
    sheet = Sheet(Lattice(64, 64, 200.0), units=physical(), mass=100)
    up, down = on_lattice(Oscillator(omega=0.02, n_x=3, n_y=2), sheet)
    beta = np.sqrt(100 * 0.02 / 658.2119569)  # m ω / ħ, with m = 100 meV / (1 nm/fs)²
    x, y = beta * sheet.lattice.x(range(64)), beta * sheet.lattice.y(range(64))
    expected = eval_hermite(3, x) * eval_hermite(2, y) * np.exp(-(x**2 + y**2) / 2)
    assert_allclose(up, expected / np.sqrt(2**5 * 6 * 2), atol=1e-9)
    assert not down.any()


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: Gaussian(0), "initial.width"),
        (lambda: Gaussian(1, x0=11), "initial.x0"),
        (lambda: Gaussian(1, valley="K'"), "initial.valley"),
        (lambda: Gaussian(1, band="negative", sublattice="A"), "initial.sublattice"),
        (lambda: Oscillator(1), "model.mass"),
        (lambda: Oscillator(1, n_x=-1), "initial.n_x"),
        (lambda: PlaneWave(1.5), "initial.n_x"),
        (lambda: PlaneWave(ky=0.1), "initial.ky"),
        (lambda: PlaneWave(), "initial.kind"),
        (lambda: PointState(y0=-8), "initial.y0"),
        (lambda: RandomState(-1), "initial.seed"),
    ],
)
def test_a_state_that_cannot_be_made_is_refused_by_name(make, key):
    with pytest.raises(InputError) as refusal:
        on_lattice(make(), sample_sheet("eggbox"))
    assert refusal.value.key == key

"""Magnetic seams and absorbing layers."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from parqlb import Gaussian, InputError, Lattice, Sheet, Simulation, landau_levels, physical

TORUS = Lattice(72, 60, 36.0, boundary_x="magnetic", boundary_y="magnetic")
QUANTUM = 2 * np.pi / (36 * 30)
HBAR_V = 658.2119569  # meV nm


@pytest.mark.parametrize(("quanta", "charge"), [(7, -1), (-3, -1), (5, 1), (3, 2), (1, -0.5)])
def test_every_plaquette_carries_the_same_flux(quanta, charge):
    sheet = Sheet(TORUS, b=-quanta * QUANTUM / charge, charge=charge)
    x, y = TORUS.x(range(72)), TORUS.y(range(60))
    along_x, along_y = (sheet.link_phase(axis, x, y, 0.5, +1) + 0 * x * y for axis in (0, 1))
    along_x[-1:] += sheet.seam_phase(y)
    loop = along_x + np.roll(along_y, -1, 0) - np.roll(along_x, -1, 1) - along_y
    assert_allclose(np.exp(1j * loop), np.exp(-2j * np.pi * quanta / (72 * 60)), atol=1e-12)


@pytest.mark.parametrize("b", [10, -10, 0.3, 1234.5])
def test_a_fractional_flux_is_refused_naming_two_fields_that_fit(b):
    with pytest.raises(InputError, match="whole number of flux quanta") as refusal:
        Sheet(TORUS, units=physical(), b=b)
    assert refusal.value.key == "fields.b"
    named = [float(text) for text in re.findall(r"b = (\S+) T", str(refusal.value))]
    used = [Sheet(TORUS, units=physical(), b=field).b for field in named]
    quanta = np.array(used) * 36 * 30 / 4135.667696923859  # h/e in T nm²
    assert named[0] < b < named[1]
    assert_allclose(quanta, round(quanta[0]) + np.arange(2), rtol=1e-13)


def test_an_open_edge_along_y_lets_any_flux_through():
    strip = Lattice(72, 60, 36.0, boundary_x="magnetic", boundary_y="absorbing")
    assert Sheet(strip, b=0.0123).b == 0.0123


def test_a_packet_on_the_seams_has_the_levels_of_one_at_the_centre():
    sheet, signals = Sheet(TORUS, b=12 * QUANTUM), []
    for x0, y0 in [
        (0, 0),
        (-18, 0),
        (18, 15),
    ]:  # shifts by whole twelfths are symmetries of the torus
        simulation = Simulation(sheet, Gaussian(1.3, x0, y0, kx=0.3))
        simulation.advance(time=400)
        signals.append(simulation.series()["autocorrelation"])
        exact = np.sqrt(2 * sheet.b * np.arange(1, 5))
        assert_allclose(landau_levels(simulation, max_n=4).energies, exact, rtol=5e-3)
        assert not simulation.warnings
    assert_allclose(signals[1:], [signals[0]] * 2, atol=1e-9)


@pytest.mark.parametrize("charge", [2, -0.5])
def test_a_flat_sheet_has_xi_1_for_any_charge(charge):
    simulation = Simulation(
        Sheet(Lattice(512, 1, 200.0), b=0.02, charge=charge), Gaussian(2, kx=0.1)
    )
    simulation.advance(time=500)
    found = landau_levels(simulation, max_n=3)
    assert_allclose(found.energies, np.sqrt(0.04 * abs(charge) * np.arange(1, 4)), rtol=2e-3)
    assert abs(found.xi - 1) < found.xi_error < 5e-3
    assert abs(found.effective_field - 0.02) < found.effective_field_error


def absorbed(sheet, packet, time):
    simulation = Simulation(sheet, packet, sample_every=32)
    simulation.advance(time=time)
    series = simulation.series()
    assert_allclose(series["absorbed"].sum(axis=(1, 2)) + series["norm"], 1, atol=1e-11)
    return series["absorbed"][-1]


@pytest.mark.parametrize("mass", [0, 0.3])
def test_the_absorber_reflects_less_than_1e_4(mass):
    """Without a mass nothing can turn back head on, so that case tests what leaks through."""
    sheet = Sheet(Lattice(1000, 1, 400.0, boundary_x="absorbing"), mass=mass)
    edges = absorbed(sheet, Gaussian(30, kx=0.6, valley="Kp"), 450)
    assert not edges[0].any()
    assert 1 - edges[1, 1] < 1e-4


def test_each_edge_records_what_comes_its_way():
    sheet = Sheet(Lattice(96, 96, 48.0, 0, "absorbing", "absorbing", absorber_width=8))
    for edge, (kx, ky) in enumerate([(-1, 0), (1, 0), (0, -1), (0, 1)]):
        assert absorbed(sheet, Gaussian(3, kx=kx, ky=ky), 40)[0, edge] > 0.97


def barrier_transmission(kx, ky, height=200 / HBAR_V, length=110):
    """Katsnelson, Novoselov and Geim's closed form for a square barrier."""
    q = np.sqrt((height - np.hypot(kx, ky)) ** 2 - ky**2)
    return 1 / (1 + (height * ky * np.sin(q * length) / (kx * q)) ** 2)


@pytest.mark.parametrize(
    "degrees", [0, 25, 50, *(pytest.param(n, marks=pytest.mark.slow) for n in (10, 20, 30, 40))]
)
def test_klein_tunnelling_follows_the_closed_form(degrees):
    """The closed form is averaged over the momenta of this short packet."""
    angle, width = np.radians(degrees), 60
    kx, ky = 80 / HBAR_V * np.cos(angle), 80 / HBAR_V * np.sin(angle)
    sheet = Sheet(
        Lattice(2000, 1, 1000.0, boundary_x="absorbing"),
        units=physical(),
        potential=lambda x, y: 200 * (np.abs(x - 100) < 55),
    )
    edges = absorbed(sheet, Gaussian(width, x0=-180, kx=kx, ky=ky), 1300 / np.cos(angle))
    spread = np.linspace(-4, 4, 81)
    closed_form = barrier_transmission(kx + spread / (2 * width), ky)
    expected = np.average(closed_form, weights=np.exp(-(spread**2) / 2))
    assert edges[0, 1] == pytest.approx(expected, abs=1e-2)


@pytest.mark.parametrize(
    ("layer", "key"),
    [({"absorber_width": 5}, "absorber_width"), ({"absorber_strength": -1}, "absorber_strength")],
)
def test_a_layer_that_cannot_absorb_is_refused(layer, key):
    with pytest.raises(InputError) as refusal:
        Sheet(Lattice(20, 20, 10.0, boundary_y="absorbing", **layer))
    assert refusal.value.key == f"lattice.{key}"

"""Drives whose outcome is known exactly. The charge is −1, so the kinetic momentum is p + A."""

import numpy as np
import pytest

from parqlb import Gaussian, Lattice, Sheet, Simulation, Spinor

BOUND = 1e-4
POINT = Lattice(8, 1, 1)  # for a state that is the same everywhere


def run(sheet, start, time, **options):
    simulation = Simulation(sheet, start, scheme="chebyshev", **options)
    simulation.advance(time=time)
    assert np.abs(simulation.series()["norm"] - 1).max() < 1e-10
    return simulation


@pytest.mark.parametrize(("amplitude", "omega"), [(0.05, 0.2), (0.4, 3.0)])
def test_circular_light_opens_a_gap(amplitude, omega):
    sheet = Sheet(
        POINT,
        ax=lambda x, y, t: amplitude * np.cos(omega * t),
        ay=lambda x, y, t: amplitude * np.sin(omega * t),
    )
    period = 2 * np.pi / omega
    # One period is an SU(2) matrix, whose trace is twice the real part of this entry.
    overlap = run(sheet, Spinor(psi1=1), period).series()["autocorrelation"][-1]
    gap = 2 * np.arccos(overlap.real) / period
    assert gap == pytest.approx(np.hypot(omega, 2 * amplitude) - omega, rel=BOUND)


def test_an_electric_field_changes_the_band_as_landau_and_zener_say():
    force, ky, far = 0.05, 0.1, 4.0  # ending at `far` costs about force ky / 2 far³ = 4e-5
    sheet = Sheet(POINT, ax=lambda x, y, t: far - force * t, ay=ky)

    def upper_band(kx):
        return np.array([1, (kx + 1j * ky) / np.hypot(kx, ky)]) / np.sqrt(2)

    up, down = upper_band(far)
    psi = run(sheet, Spinor(psi1=up, psi4=down), 2 * far / force).psi()[[0, 3], 0, 0]
    changed = 1 - abs(np.vdot(upper_band(-far), psi) / np.linalg.norm(psi)) ** 2
    assert changed == pytest.approx(np.exp(-np.pi * ky**2 / force), abs=BOUND)


@pytest.mark.slow
def test_that_field_as_a_static_potential_gives_the_same_density():
    lattice, force = Lattice(400, 1, 160), 0.03
    start, kept = Gaussian(4, x0=-10, kx=0.5, ky=0.1), ["position", "current", "momentum"]
    lit = run(Sheet(lattice, ax=lambda x, y, t: -force * t), start, 32, observables=kept)
    still = run(Sheet(lattice, potential=lambda x, y: force * x), start, 32, observables=kept)
    density, expected = (np.sum(abs(each.psi()) ** 2, axis=0) for each in (lit, still))
    assert np.abs(density - expected).max() < BOUND * expected.max()
    for name in kept:
        assert lit.series()[name][-1] == pytest.approx(still.series()[name][-1], abs=BOUND)


@pytest.mark.parametrize("units", ["natural", "physical"])
def test_a_travelling_ripple_keeps_the_energy_of_its_own_frame(units):
    """In physical units it has a pseudo-field, so p is taken from Ψ and not from the series."""
    speed, k, lattice = 0.4, 2 * np.pi / 40, Lattice(192, 1, 80)
    size = {"natural": 3.0, "physical": 0.8}[units]
    crystal = {"zigzag_angle": 17} if units == "physical" else {}
    sheet = Sheet(
        lattice, units=units, height=lambda x, y, t: size * np.cos(k * (x - speed * t)), **crystal
    )
    start = Gaussian(4, kx=0.3, ky=0.2)
    simulation = Simulation(sheet, start, scheme="chebyshev", observables="energy")
    energies, momenta = [], []
    for _ in range(4):
        weights = np.sum(abs(np.fft.fft(simulation.psi()[:, :, 0])) ** 2, axis=0)
        momenta.append(weights @ np.fft.fftfreq(192, lattice.dx / 2 / np.pi) / weights.sum())
        energies.append(simulation.series()["energy"][-1] / sheet.units.energy_scale)
        simulation.advance(8 * simulation.sample_every)
    assert np.ptp(energies) > 30 * BOUND * energies[0]
    assert np.ptp(np.subtract(energies, speed * np.array(momenta))) < BOUND * energies[0]


def test_the_current_is_the_rate_of_the_position():
    sheet = Sheet(
        Lattice(256, 1, 128),
        kind="curved",
        units="physical",
        height=lambda x, y, t: 4 * np.cos(2 * np.pi * x / 64 - 0.05 * t),
    )
    options = {"observables": "position current", "sample_every": 1}
    simulation = run(sheet, Gaussian(4, kx=0.3, ky=0.2), 12, **options)
    series = simulation.series()
    x, current = series["position"][:, 0], series["current"][:, 0]
    simpson = (current[:-2] + 4 * current[1:-1] + current[2:]) / 3 * simulation.dt
    assert x[2:] - x[:-2] == pytest.approx(simpson, rel=BOUND)

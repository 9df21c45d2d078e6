"""Scatterers that mix the modes, against an ODE solver: noise, valleys and the slices' order."""

import functools
import math
from itertools import pairwise

import numpy as np
import pytest
from numpy import cos, pi, sin
from scipy.integrate import solve_ivp

from parqlb import Lattice, Sheet, transmission
from parqlb.methods.slicing.cross_sections import LOWER_EDGE, CrossSections
from parqlb.methods.slicing.landauer import Conductor

ENERGY, LENGTH, WAVES = 1.4, 3.0, 15  # with a width of 2π, the modes m = −1, 0 and 1 are open


def window(x):
    return cos(pi * x / LENGTH) ** 4


def fields(across, magnetic):
    """U, V and A, no two of which commute or have the same shape. `across` scales their y."""
    return {
        "potential": lambda x, y: window(x) * (2 + x + across * cos(y - x)),
        "scalar_potential": lambda x, y: window(x) * (0.4 - 1.5 * x + across * sin(y + 0.3)),
        "ax": lambda x, y: window(x) * magnetic * across * sin(y) / 2,
        "ay": lambda x, y: window(x) * magnetic * (0.3 + x + across * cos(y + 1) / 2),
    }


def sheet(across, magnetic):
    given = {name: f for name, f in fields(across, magnetic).items() if magnetic or name[0] != "a"}
    return Sheet(Lattice(16, WAVES if across else 1, LENGTH, 2 * pi), charge=1, **given)


@functools.cache
def amplitudes(across, magnetic, valley):
    """The matrix t of the open modes, for H = σx (p_x − A_x) + τσy (p_y − A_y) + U − σz V."""
    m, given = np.arange(WAVES) - WAVES // 2, fields(across, magnetic).values()
    y, ky, unit = 2 * pi * np.arange(4) / 4, np.diag(m), np.eye(WAVES)
    distance = m[:, None] - m  # the fields have only the harmonics 0 and ±1
    to_matrix = np.exp(-1j * distance[..., None] * y) / 4 * (abs(distance) < 2)[..., None]

    def slope(x, flat):
        u, v, ax, ay = (to_matrix @ field(x, y) for field in given)
        a, b = flat.reshape(2, WAVES, WAVES)
        kinetic, turning = ENERGY * unit - u, valley * (ky - ay)
        of_a = (1j * ax + turning) @ a + 1j * (kinetic - v) @ b
        return np.ravel([of_a, 1j * (kinetic + v) @ a + (1j * ax - turning) @ b])

    kx = np.sqrt(ENERGY**2 - m**2 + 0j)
    forth, back = (np.vstack([ENERGY * unit, np.diag(s * kx + 1j * valley * m)]) for s in (1, -1))
    solutions, t, ends = forth, unit, np.linspace(LENGTH / 2, -LENGTH / 2, 5)
    for span in pairwise(ends):  # in parts, as the closed modes grow quickly
        end = solve_ivp(slope, span, solutions.ravel(), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
        solutions = end.reshape(-1, WAVES)
        to_unit = np.linalg.inv(np.linalg.solve(np.hstack([forth, back]), solutions)[:WAVES])
        solutions, t = solutions @ to_unit, t @ to_unit
    is_open = abs(m) < ENERGY
    root = np.sqrt(kx[is_open].real)
    return root[:, None] * t[np.ix_(is_open, is_open)] / root


def miss(found, index, t):
    is_open = np.isfinite(found.angle[index, 0])
    return abs(found.transmission[index, 0, is_open] - np.sum(abs(t) ** 2, axis=0)).max()


@pytest.mark.parametrize("magnetic", [0, 1], ids=["time reversal", "magnetic field"])
def test_each_valley_has_the_transmissions_and_the_fano_factor_of_an_ode_solver(magnetic):
    """The noise is that of the eigenvalues of t†t, and not of the modes' own transmissions."""
    tolerance = 1e-5
    found = transmission(sheet(1, magnetic), energies=[ENERGY], tolerance=tolerance)
    for index, valley in enumerate((1, -1)):
        t = amplitudes(1, magnetic, valley)
        assert miss(found, index, t) < found.transmission_error[index, 0] < tolerance
        channels, modes = np.linalg.svd(t, compute_uv=False) ** 2, np.sum(abs(t) ** 2, axis=0)
        assert abs(found.conductance[index, 0] - channels.sum()) < found.conductance_error[index, 0]
        fano, of_modes = (1 - each @ each / each.sum() for each in (channels, modes))
        assert of_modes - fano > 0.01
        assert found.fano[index, 0] == pytest.approx(fano, abs=10 * tolerance)


@pytest.mark.parametrize("across", [0, 1], ids=["separate modes", "coupled modes"])
def test_the_error_falls_as_the_fourth_power_of_the_slices_length(monkeypatch, across):
    """Refinement would hide a lower order, so the slices are fixed."""
    misses, slices = [], []
    for level in (1, 2):
        monkeypatch.setattr(Conductor, "levels", lambda *_, level=level: (level, level))
        found = transmission(sheet(across, 1), energies=[ENERGY], tolerance=1e-9, valley="K")
        misses.append(miss(found, 0, amplitudes(across, 1, 1)))
        slices.append(found.slices.item())
    assert slices[1] == 2 * slices[0]
    assert math.log2(misses[0] / misses[1]) == pytest.approx(4, abs=0.3)


def test_a_shear_of_the_coordinates_between_two_scatterers_changes_nothing():
    """The sheet is flat in (x, y + shift). Where it is sheared, nothing varies along y."""

    def shift(x):
        return 0.9 * np.clip(x + 0.5, 0, 1)

    def potential(x, y):
        return (abs(abs(x) - 1) < 0.4) * (1 + cos(y))

    lattice, options = Lattice(16, WAVES, LENGTH, 2 * pi), {"energies": [ENERGY], "tolerance": 1e-6}
    sheared = Sheet(
        lattice,
        kind="curved",
        gxx=lambda x, y: 1 + 0.81 * (abs(x) < 0.5),
        gxy=lambda x, y: 0.9 * (abs(x) < 0.5),
        gyy=lambda x, y: 1 + 0 * x,
        potential=lambda x, y: potential(x, y + shift(x)),
    )
    found = transmission(sheared, **options)
    expected = transmission(Sheet(lattice, potential=potential), **options)
    errors = found.transmission_error + expected.transmission_error
    assert np.all(abs(found.transmission - expected.transmission).max(axis=-1) < errors)
    assert errors.max() < 1e-4


def test_the_stated_unitarity_bounds_the_current_that_is_lost():
    """K′ is K's matrix read backwards, so the two sums differ only by the trace of what is lost."""
    found = transmission(sheet(1, 0), energies=[ENERGY], tolerance=0.1)
    assert 1e-13 < np.ptp(found.conductance) <= 3 * 3 * found.unitarity.max()


def test_ripples_that_look_like_steps_are_cleared_in_few_calls_and_left_as_they_are():
    """With under three samples in a wave, thousands of cells are suspected of a step."""
    calls = []

    def ripples(x, y):
        calls.append(y.size)
        return sin(23 * y + x)

    sheet = Sheet(Lattice(8, 8, LENGTH, 2 * pi), potential=ripples, units="natural")
    sections, x = CrossSections(sheet, 1, 64), np.linspace(-1, 1, 200)
    found = sections.at(x)[LOWER_EDGE]
    assert sum(size % 17 == 0 for size in calls) in range(1, 65)  # at most one for each cell
    np.testing.assert_allclose(found, ripples(x[:, None], sections.y), 0, 1e-14)

"""The sparse Hamiltonian against closed forms and the spectral solver. Nothing here compiles."""

import math

import bump
import numpy as np
import pytest
import sheets
import spectral
from scipy.sparse.linalg import expm_multiply

from parqlb import InputError, Lattice, Sheet, hamiltonian
from parqlb.model.sector import Sector
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.stencil import ORDERS, Stencil

VALLEYS = {"K": +1, "Kp": -1}
NAMES = "ripple", "column", "eggbox", "general", "curved", "magnetic", "absorbing"


def symbols(order, k, cell):
    p, factorial = order // 2, math.factorial
    taps = [
        (-1) ** (m + 1) * factorial(p) ** 2 / (m * factorial(p - m) * factorial(p + m))
        for m in range(1, p + 1)
    ]
    momentum = 2 * sum(c * np.sin(m * k * cell) for m, c in enumerate(taps, 1))
    return momentum / cell, 1.5 * np.sin(k * cell / 2) ** order / cell


@pytest.mark.parametrize("valley", VALLEYS)
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("shape", [(9, 7), (2, 3), (1, 5)])
def test_a_plane_wave_on_a_flat_sheet_has_the_closed_form_symbol(shape, order, valley):
    lattice = Lattice(*shape, 5.0, 3.0)
    sheet = Sheet(lattice, mass=0.3, potential=0.1, ax=0.2, ay=-0.4, charge=1)
    matrix, spinor = hamiltonian(sheet, valley, order), np.array([0.6, 0.3 - 0.7j])
    x, y = lattice.x(range(shape[0])), lattice.y(range(shape[1]))
    for i, j in np.ndindex(shape):
        kx, ky = 2 * np.pi * i / 5, 2 * np.pi * j / 3
        (px, wx), (py, wy) = (
            symbols(order, kx - 0.2, lattice.dx),
            symbols(order, ky + 0.4, 3 / shape[1]),
        )
        gap, lower = 0.3 + wx + wy, px + 1j * VALLEYS[valley] * py
        symbol = np.array([[0.1 + gap, lower.conjugate()], [lower, 0.1 - gap]])
        wave = np.exp(1j * (kx * x + ky * y)).ravel()
        np.testing.assert_allclose(
            matrix @ np.kron(spinor, wave), np.kron(symbol @ spinor, wave), rtol=0, atol=1e-13
        )


@pytest.mark.parametrize(("valley", "order"), [("K", 4), ("Kp", 16)])
@pytest.mark.parametrize("name", NAMES)
def test_it_is_hermitian_and_its_spectrum_lies_within_the_bound(name, valley, order):
    sheet = sheets.sheet(name, 11, 9)
    matrix = hamiltonian(sheet, valley, order).toarray()
    assert np.array_equal(matrix, matrix.conj().T)
    centre, radius, _ = Hamiltonian(Sector(sheet, VALLEYS[valley]), Stencil(order)).bounds()
    assert radius / 2 < np.abs(np.linalg.eigvalsh(matrix) - centre).max() <= radius


@pytest.mark.parametrize("order", ORDERS)
def test_the_closer_bound_of_a_plain_sheet_holds_for_every_wave(order):
    sheet = Sheet(Lattice(8, 8, 8.0, 5.0), mass=0.4)
    radius = Hamiltonian(Sector(sheet, +1), Stencil(order)).bounds(is_flat=True).radius
    angles = np.linspace(0, np.pi, 1001)
    (px, wx), (py, wy) = symbols(order, angles[:, None], 1), symbols(order, angles * 1.6, 0.625)
    assert np.sqrt(px**2 + py**2 + (0.4 + wx + wy) ** 2).max() <= radius


def error_on_the_bump(kind, valley, order, shape, time=0.5):
    exact, sheet = bump.solver(kind, VALLEYS[valley], shape), bump.sheet(kind, shape)
    start = np.stack([bump.upper(exact.x, exact.y), bump.lower(exact.x, exact.y)])
    moved = expm_multiply(
        -1j * time * hamiltonian(sheet, valley, order), (exact.weight * start).ravel()
    )
    expected = exact.weight * exact.evolve(start, time)
    return np.linalg.norm(moved - expected.ravel()) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("kind", "valley", "order"),
    [
        pytest.param(kind, valley, order, marks=[pytest.mark.slow] * (order != quick))
        for kind, valley, quick in (
            ("graphene", "K", 4),
            ("graphene", "Kp", 8),
            ("curved", "K", 8),
            ("curved", "Kp", 4),
        )
        for order in (4, 8, 12)
    ],
)
def test_the_error_on_the_bump_falls_like_wilsons_term(kind, valley, order):
    """W ~ sin(kΔx/2)^order / Δx outweighs the error of Π, so the slope nears order − 1."""
    coarse, fine = (error_on_the_bump(kind, valley, order, s) for s in ((100, 80), (150, 120)))
    assert math.log(coarse / fine, 1.5) == pytest.approx(order - 1, rel=0.1)


def test_a_valley_has_one_cone():
    """A flat column has the spectral solver's low levels, each once."""
    found = np.linalg.eigvalsh(hamiltonian(Sheet(Lattice(65, 1, 65.0), mass=0.1)).toarray())
    exact = spectral.Solver(spectral.Problem(65, 1, mass=0.1), (65, 1)).energies()
    np.testing.assert_allclose(found[abs(found) < 0.55], exact[abs(exact) < 0.55], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "key"), [(("K", 7), "order"), (("K", 18), "order"), (("both",), "valley")]
)
def test_bad_arguments_are_refused(arguments, key):
    with pytest.raises(InputError, match=key):
        hamiltonian(sheets.sheet("column"), *arguments)

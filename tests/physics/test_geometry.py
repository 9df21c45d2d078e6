"""The metric, tetrad and spin connection against closed forms."""

import numpy as np
from numpy.testing import assert_allclose

from parqlb import Lattice, Sheet, effective_metric, induced_metric, spin_connection, tetrad
from parqlb.model.fields import derivative

X, Y = np.linspace(-1.5, 2, 5)[:, None], np.linspace(-1, 1.7, 4)[None]
BOX = Lattice(64, 64, 8.0)


def matrices(tensor):
    xx, xy, yy = np.broadcast_arrays(*tensor, X + Y)[:3]
    return np.moveaxis(np.array([[xx, xy], [xy, yy]]), (0, 1), (2, 3))


def test_tetrad_is_orthonormal_in_the_metric_of_a_surface():
    hx, hy = np.cos(X + Y), X * Y
    tangents = np.stack(np.broadcast_arrays(1, 0, hx, 0, 1, hy), -1).reshape(5, 4, 2, 3)
    g = induced_metric(hx, hy)
    assert_allclose(matrices(g), tangents @ tangents.swapaxes(2, 3))
    e = matrices(tetrad(g))
    assert_allclose(e @ matrices(g) @ e - np.eye(2), 0, atol=1e-14)


def test_effective_metric_gives_back_the_velocity():
    velocity = 1 - 0.1 * X, 0.1 * X * Y, 0.9 + 0.1 * Y
    g = effective_metric(velocity)
    root = np.sqrt(np.linalg.det(matrices(g)))[..., None, None]
    assert_allclose(root * matrices(tetrad(g)), matrices(velocity), atol=1e-14)


def test_spin_connection_of_a_sphere_has_its_curvature():
    radius = 4.0
    sheet = Sheet(BOX, "curved", height=lambda x, y: np.sqrt(radius**2 - x**2 - y**2))

    def component(index):
        return lambda x, y: spin_connection(sheet.metric, x, y)[index]

    curl = derivative(component(1), 0, X, Y, 0.02) - derivative(component(0), 1, X, Y, 0.02)
    area = radius / np.sqrt(radius**2 - X**2 - Y**2)
    assert_allclose(curl, area / radius**2, rtol=1e-5)


def test_spin_connection_of_a_graphene_ripple_is_the_papers():
    """σ^a e_a^i Γ_i = −σx f′ / 2(1 − f), for f = h′² / 2."""
    sheet = Sheet(BOX, height=lambda x, y: 0.8 * np.sin(x))
    f, slope = 0.32 * np.cos(X) ** 2, -0.32 * np.sin(2 * X)
    sigma = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
    omega = np.stack(np.broadcast_arrays(*spin_connection(sheet.metric, X, Y), X + Y)[:2], -1)
    e = matrices(tetrad(sheet.metric(X, Y)))
    term = np.einsum("amn,xyai,xyi->xymn", sigma, e, omega) @ np.diag([0.5j, -0.5j])
    expected = (-slope / (2 * (1 - f)))[..., None, None] * sigma[0]
    assert_allclose(term - expected, 0, atol=1e-7)

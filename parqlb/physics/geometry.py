"""The geometry of a static surface: metric, tetrad and spin connection.

A symmetric tensor is the tuple of arrays (xx, xy, yy).
"""

from collections.abc import Callable

import numpy as np

from parqlb.physics.fields import ZERO, Tensor, Vector, derivative, is_zero, plus, times


def determinant(tensor: Tensor) -> np.ndarray:
    xx, xy, yy = tensor
    return plus(xx * yy, -xy * xy)


def solve(tensor: Tensor, vector: Vector) -> Vector:
    """T⁻¹ times a vector."""
    (xx, xy, yy), (along_x, along_y) = tensor, vector
    scale = 1 / determinant(tensor)
    return (
        times(plus(times(yy, along_x), -times(xy, along_y)), scale),
        times(plus(times(xx, along_y), -times(xy, along_x)), scale),
    )


def induced_metric(hx: np.ndarray, hy: np.ndarray) -> Tensor:
    """g = 1 + ∇h ∇h, the metric of the surface z = h(x, y), from its slopes."""
    return 1 + hx * hx, times(hx, hy), 1 + hy * hy


def tetrad(metric: Tensor) -> Tensor:
    """The symmetric frame e_a^i = g^(−1/2), for which e_a^i g_ij e_b^j = δ_ab."""
    gxx, gxy, gyy = metric
    diagonal_x, diagonal_y = 1 / np.sqrt(gxx), 1 / np.sqrt(gyy)
    if is_zero(gxy):
        return diagonal_x, ZERO, diagonal_y
    root = np.sqrt(determinant(metric))
    scale = 1 / (root * np.sqrt(gxx + gyy + 2 * root))
    # Where gxy happens to vanish, round as the short cut above does.
    return (
        np.where(gxy == 0, diagonal_x, (gyy + root) * scale),
        -gxy * scale,
        np.where(gxy == 0, diagonal_y, (gxx + root) * scale),
    )


def effective_metric(velocity: Tensor) -> Tensor:
    """The metric whose Dirac Hamiltonian is strained graphene's: √g = det v, e = v / det v."""
    vxx, vxy, vyy = velocity
    return vyy * vyy + vxy * vxy, -times(vxy, vxx + vyy), vxx * vxx + vxy * vxy


def spin_connection(
    metric: Callable[[np.ndarray, np.ndarray], Tensor],
    x: np.ndarray,
    y: np.ndarray,
    step: float = 1e-2,
) -> Vector:
    """ω_i = e_1 · ∇_i e_2 for the frame of `tetrad`, by differences over `step`.

    `metric` is a function of (x, y), such as `Sheet.metric`. The covariant derivative of a valley's
    spinor is ∂_i + Γ_i with Γ_i = (i/2) τ σz ω_i, and ∂_x ω_y − ∂_y ω_x is √g times the Gaussian
    curvature. In two dimensions ω(e_1) = div e_2 and ω(e_2) = −div e_1.
    """

    def flux(component: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        def values(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            g = metric(x, y)
            return times(tetrad(g)[component], np.sqrt(determinant(g)))

        return values

    g = metric(x, y)
    root = np.sqrt(determinant(g))
    div_1, div_2 = (
        (derivative(flux(a), 0, x, y, step) + derivative(flux(a + 1), 1, x, y, step)) / root
        for a in (0, 1)
    )
    return solve(tetrad(g), (div_2, -div_1))

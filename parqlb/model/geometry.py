"""The metric, tetrad and spin connection of a surface. A symmetric tensor is (xx, xy, yy)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from parqlb.model.fields import ZERO, Tensor, Vector, derivative, dot, is_zero, plus, times


def determinant(tensor: Tensor) -> np.ndarray:
    """Return the determinant of a symmetric tensor."""
    xx, xy, yy = tensor
    return plus(xx * yy, -xy * xy)


def not_positive(tensor: Tensor) -> np.ndarray | None:
    """Return where the tensor is not positive definite, or None if it is so everywhere."""
    xx, xy, yy = tensor
    checks = (xx, yy) if is_zero(xy) else (xx, determinant(tensor))
    failed = [values for values in checks if not values.min() > 0]
    return ~(failed[0] > 0) if failed else None


def product(tensor: Tensor, vector: Vector) -> Vector:
    """Return a symmetric tensor times a vector."""
    xx, xy, yy = tensor
    return dot(vector, (xx, xy)), dot(vector, (xy, yy))


def solve(tensor: Tensor, vector: Vector) -> Vector:
    """Return the inverse of a symmetric tensor times a vector."""
    (xx, xy, yy), scale = tensor, 1 / determinant(tensor)
    return times(dot(vector, (yy, -xy)), scale), times(dot(vector, (-xy, xx)), scale)


def induced_metric(hx: np.ndarray, hy: np.ndarray) -> Tensor:
    """Return the metric g = 1 + ∇h ∇h of the surface z = h(x, y); Debus et al., below eq. (18).

    Parameters
    ----------
    hx, hy : ndarray
        The slopes ∂h/∂x and ∂h/∂y, as arrays that broadcast against each other.

    Returns
    -------
    gxx, gxy, gyy : ndarray
        Without a unit.

    Examples
    --------
    >>> import numpy as np, parqlb
    >>> metric = parqlb.induced_metric(np.array([[0.5]]), np.array([[2.0]]))
    >>> [g.item() for g in metric]
    [1.25, 1.0, 5.0]
    """
    return 1 + hx * hx, times(hx, hy), 1 + hy * hy


def tetrad(metric: Tensor) -> Tensor:
    """Return the symmetric frame e = g^(−1/2), for which ``e_a^i g_ij e_b^j = δ_ab``.

    It is the inverse of eq. (3) of Debus et al., which has the frame with a lower index i.

    Parameters
    ----------
    metric : tuple of ndarray
        (gxx, gxy, gyy) of a positive definite metric.

    Returns
    -------
    exx, exy, eyy : ndarray
        Without a unit. In a curved space this is the velocity tensor, in units of v_F.

    Examples
    --------
    On a slope of 3/4, a path of length 1 advances by 4/5 along x.

    >>> import numpy as np, parqlb
    >>> metric = parqlb.induced_metric(np.array([[0.75]]), np.array([[0.0]]))
    >>> [e.item() for e in parqlb.tetrad(metric)]
    [0.8, 0.0, 1.0]
    """
    gxx, gxy, gyy = metric
    diagonal_x, diagonal_y = 1 / np.sqrt(gxx), 1 / np.sqrt(gyy)
    if is_zero(gxy):
        return diagonal_x, ZERO, diagonal_y
    # The inverse of (g + √g) / √(tr g + 2√g), which is Debus et al., eq. (3).
    root = np.sqrt(determinant(metric))
    scale = 1 / (root * np.sqrt(gxx + gyy + 2 * root))
    # Where gxy happens to vanish, round as the short cut above does.
    return (
        np.where(gxy == 0, diagonal_x, (gyy + root) * scale),
        -gxy * scale,
        np.where(gxy == 0, diagonal_y, (gxx + root) * scale),
    )


def effective_metric(velocity: Tensor) -> Tensor:
    """Return the metric whose Dirac Hamiltonian is that of strained graphene.

    It solves v = √g e, which is eq. (9) of Debus et al. So √g = det v, and the tetrad is v / det v.

    Parameters
    ----------
    velocity : tuple of ndarray
        (vxx, vxy, vyy) in units of v_F, as ``Sheet.velocity`` gives it.

    Returns
    -------
    gxx, gxy, gyy : ndarray
        Without a unit.

    Examples
    --------
    A ripple with v_xx = 1 − f has g = diag(1, (1 − f)²), as in eq. (24). Here f = 1/4.

    >>> import numpy as np, parqlb
    >>> velocity = np.array([[0.75]]), np.array([[0.0]]), np.array([[1.0]])
    >>> gxx, gxy, gyy = parqlb.effective_metric(velocity)
    >>> gxx.item(), gyy.item()
    (1.0, 0.5625)
    """
    vxx, vxy, vyy = velocity
    # Debus et al., eq. (9): g = (det v)² v⁻².
    return vyy * vyy + vxy * vxy, -times(vxy, vxx + vyy), vxx * vxx + vxy * vxy


def spin_connection(
    metric: Callable[[np.ndarray, np.ndarray], Tensor],
    x: np.ndarray,
    y: np.ndarray,
    step: float = 1e-2,
) -> Vector:
    """Return the spin connection ``ω_i = e_1 · ∇_i e_2`` of the frame that ``tetrad`` gives.

    The covariant derivative of a valley's spinor is ∂_i + Γ_i with Γ_i = (i/2) τ σz ω_i, which is
    eq. (4) of Debus et al. in two dimensions. ∂_x ω_y − ∂_y ω_x is √g times the Gaussian curvature.

    Parameters
    ----------
    metric : callable
        Takes (x, y) and returns (gxx, gxy, gyy) as arrays with two axes, as ``Sheet.metric`` does.
    x, y : ndarray of shapes (n, 1) and (1, m)
        The points, in nm in physical units.
    step : float, optional
        The length over which derivatives are taken, at fourth order. Keep it well below the
        lengths over which the metric varies.

    Returns
    -------
    omega_x, omega_y : ndarray
        Inverse lengths: 1/nm in physical units. Each broadcasts to (n, m).

    Examples
    --------
    A unit sphere, with x its polar angle and y its azimuth, has ω_y = −cos x.

    >>> import numpy as np, parqlb
    >>> def sphere(x, y):
    ...     return np.ones((1, 1)), np.zeros((1, 1)), np.sin(x) ** 2
    >>> x, y = np.array([[np.pi / 3]]), np.array([[0.0]])
    >>> omega_x, omega_y = parqlb.spin_connection(sphere, x, y)
    >>> round(omega_y.item(), 6)
    -0.5
    """

    def flux(component: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        g = metric(x, y)
        return times(tetrad(g)[component], np.sqrt(determinant(g)))

    # The ω of Debus et al., eq. (4). In two dimensions ω(e_1) = div e_2 and ω(e_2) = −div e_1.
    g = metric(x, y)
    root = np.sqrt(determinant(g))
    xx, xy, yy = (partial(flux, component) for component in range(3))
    div_1 = (derivative(xx, 0, x, y, step) + derivative(xy, 1, x, y, step)) / root
    div_2 = (derivative(xy, 0, x, y, step) + derivative(yy, 1, x, y, step)) / root
    return solve(tetrad(g), (div_2, -div_1))

"""The finite differences of high order, from which the Hamiltonian on the grid is built.

At order 2p, and with S the shift by one cell, the momentum and Wilson's term are

    Π = −(i/Δx) Σ_m c_m (S^m − S^−m)        W = (r/Δx) ((2 − S − S⁻¹)/4)^p

A central difference vanishes at the shortest wave too, which would give the grid three spurious
Dirac cones. W gives those a mass of r/Δx or more, and leaves long waves alone.
"""

import functools
import math
from numbers import Integral

import numpy as np

from parqlb.errors import InputError

ORDERS, DEFAULT_ORDER = range(4, 17, 2), 12
#: Wilson's r. The spurious cones then lie above all the waves that the stencil resolves.
WILSON = 1.5
_WAVES = np.linspace(0, math.pi, 129)  # radians per cell; `flat_norm` allows for the gaps


def require_order(order: object, key: str = "model.order") -> None:
    """Refuse an order that the stencil does not have."""
    if not (isinstance(order, Integral) and int(order) in ORDERS):
        raise InputError(f"must be even, from {ORDERS[0]} to {ORDERS[-1]}, not {order!r:.60}", key)


@functools.cache
def taps(order: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the weights of W at the distances 0 to p, and the c_m, for a cell of 1."""
    p = order // 2
    rows = [(-1) ** m * math.comb(order, p + m) for m in range(p + 1)]
    wilson = tuple(WILSON * entry / 4**p for entry in rows)
    return wilson, tuple(-rows[m] / (m * rows[0]) for m in range(1, p + 1))


def symbols(order: int, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of Π and W for a wave of k radians per cell, for a cell of 1."""
    momentum = 2 * sum(c * np.sin(m * k) for m, c in enumerate(taps(order)[1], 1))
    return np.asarray(momentum), WILSON * np.sin(k / 2) ** order


@functools.cache
def shortest_wave(order: int, error: float) -> float:
    """Return the most radians per cell at which Π has no more than this relative error."""
    k = _WAVES[1:]
    return float(np.interp(error, np.maximum.accumulate(1 - symbols(order, k)[0] / k), k))


@functools.lru_cache(maxsize=64)
def flat_norm(order: int, along_x: float, along_y: float, cosine: float = 0.0) -> float:
    """Return a bound on the kinetic term of a sheet with no field, for these |w_i| / Δx_i.

    `cosine` is that of the angle between the sides of its box.
    """
    momentum, wilson = symbols(order, _WAVES)
    squares = np.add.outer((along_x * momentum) ** 2, (along_y * momentum) ** 2)
    squares += 2 * abs(cosine) * np.outer(along_x * momentum, along_y * momentum)
    squares += np.add.outer(along_x * wilson, along_y * wilson) ** 2
    # Bernstein's inequality bounds a trigonometric polynomial between the waves that were tried.
    between = order / 2 * _WAVES[1] / 2 * ((along_x > 0) + (along_y > 0))
    return math.sqrt(squares.max()) / math.cos(between)

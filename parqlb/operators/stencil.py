"""The finite differences of high order, from which the Hamiltonian on the grid is built.

At order 2p, with S the shift by one cell and s = (2 − S − S⁻¹)/4, the momentum and Wilson's term
are

    Π = −(i/Δx) Σ_m c_m (S^m − S^−m)        W = (r/Δx) s^p

A central difference vanishes at the shortest wave too, which would give the grid three spurious
Dirac cones. W gives those a mass of r/Δx or more, and leaves long waves alone.

Taylor's taps make both exact for the longest waves. Fitted taps spread the same number of exact
waves over a band |k| ≤ k_max, and so serve waves that are about 1.6 times as short.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from parqlb.arguments import real_rows, require_real
from parqlb.errors import InputError

ORDERS, DEFAULT_ORDER = range(4, 17, 2), 12
#: Wilson's r with Taylor's taps. The spurious cones then lie above all the waves that they resolve.
WILSON = 1.5
DOUBLE, SINGLE = "double", "single"
#: The widest band that taps are fitted to, in radians per cell. There even order 16 is 5% off.
WIDEST_BAND = 2.7
_WEAKEST, _STRONGEST = 0.01, 100.0  # limits of r, far beyond those that could serve
_DIGITS = 16  # of a double
_WAVES = np.linspace(0, math.pi, 129)  # radians per cell; `flat_norm` allows for the gaps


def require_order(order: object, key: str = "model.order") -> None:
    """Refuse an order that the stencil does not have."""
    if not (isinstance(order, Integral) and int(order) in ORDERS):
        raise InputError(f"must be even, from {ORDERS[0]} to {ORDERS[-1]}, not {order!r:.60}", key)


def checked_k_max(value: Any, key: str = "model.k_max") -> tuple[float, float]:
    """Return the wave numbers along x and y that a key gives, or refuse them."""
    wanted = "one wave number from 0 up, or one for each of x and y"
    numbers = real_rows(value, 1, wanted, key)[:, 0].tolist()
    if len(numbers) not in (1, 2) or min(numbers) < 0:
        raise InputError(f"must be {wanted}, not {value!r:.60}", key)
    return numbers[0], numbers[-1]


def require_wilson(value: Any, key: str = "model.wilson") -> None:
    """Refuse a strength of Wilson's term that cannot serve."""
    require_real(value, key, positive=True)
    if not _WEAKEST <= value <= _STRONGEST:
        usual = f"from {_WEAKEST:g} to {_STRONGEST:g}, and is usually {WILSON:g}"
        raise InputError(f"must be {usual}, not {value:g}", key)


class Taps(NamedTuple):
    """The weights of W at the distances 0 to p, and the c_m, for a cell of 1."""

    wilson: tuple[float, ...]
    momentum: tuple[float, ...]

    def symbols(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of Π and W for a wave of k radians per cell."""
        momentum = 2 * sum(c * np.sin(m * k) for m, c in enumerate(self.momentum, 1))
        # W vanishes at k = 0, so its sum of cosines is one of sines, which loses fewer digits.
        wilson = -4 * sum(w * np.sin(m * k / 2) ** 2 for m, w in enumerate(self.wilson[1:], 1))
        return np.asarray(momentum), np.asarray(wilson)


@dataclass(frozen=True)
class Stencil:
    """The way in which H is put on the grid: its taps, and the precision of its products."""

    order: int = DEFAULT_ORDER
    #: The wave numbers along x and y up to which the taps are fitted. With 0 they are Taylor's.
    k_max: tuple[float, float] = (0.0, 0.0)
    wilson: float = WILSON
    precision: str = DOUBLE

    def taps(self, axis: int, cell: float) -> Taps:
        """Return the taps along an axis whose cells have this length."""
        return taps(self.order, min(self.k_max[axis] * cell, WIDEST_BAND), self.wilson)

    def interpolation(self, axis: int, cell: float, offsets: np.ndarray) -> np.ndarray:
        """Return the weights of the points −p to p for places that lie `offsets` cells from 0.

        They are Lagrange's, corrected so as to be exact for the waves for which Π is.
        """
        p = self.order // 2
        points, is_other = np.arange(-p, p + 1), ~np.eye(2 * p + 1, dtype=bool)
        distances = np.where(is_other, np.subtract.outer(offsets, points)[..., None, :], 1)
        weights = distances.prod(-1) / np.where(is_other, points[:, None] - points, 1.0).prod(-1)
        if band := min(self.k_max[axis] * cell, WIDEST_BAND):
            k = 2 * np.arcsin(np.sqrt(_nodes(p, band)))
            k = np.concatenate([-k, [0], k])
            waves = np.exp(1j * np.outer(points, k))
            missed = np.exp(1j * np.multiply.outer(offsets, k)) - weights @ waves
            # In a narrow band the waves are all but alike, and there is nothing to correct.
            weights += (missed @ np.linalg.pinv(waves, 1e-8)).real
        return weights

    def require_band(self, cells: tuple[float, ...]) -> None:
        """Refuse a band that holds waves too short for these cells."""
        for name, k_max, cell in zip("xy", self.k_max, cells, strict=False):
            if k_max * cell > WIDEST_BAND:
                most = f"{WIDEST_BAND:g} / d{name} = {WIDEST_BAND / cell:.3g}"
                message = f"can be at most {most} on this grid, not {k_max:g}"
                raise InputError(f"{message}. Lower it, or use a larger n{name}", "model.k_max")

    def attributes(self) -> dict[str, Any]:
        """Return what a file records of it beside the order."""
        return {"k_max": np.array(self.k_max), "wilson": self.wilson, "precision": self.precision}

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> "Stencil":
        """Return that of a file. One that is older than the keys had Taylor's taps."""
        k_x, k_y = map(float, attributes.get("k_max", (0, 0)))
        order, wilson = attributes.get("order", DEFAULT_ORDER), attributes.get("wilson", WILSON)
        return cls(int(order), (k_x, k_y), float(wilson), attributes.get("precision", DOUBLE))

    @property
    def text(self) -> str:
        """The words for what sets it apart from the usual stencil of its order, if anything."""
        parts = {
            "fitted up to k_max = {:g}, {:g}".format(*self.k_max): any(self.k_max),
            f"wilson = {self.wilson:g}": self.wilson != WILSON,
            f"{SINGLE} precision": self.precision == SINGLE,
        }
        return "; ".join(text for text, applies in parts.items() if applies)


@functools.lru_cache(maxsize=256)
def taps(order: int, band: float = 0.0, wilson: float = WILSON) -> Taps:
    """Return the taps for a `band` in radians per cell. With none, they are Taylor's."""
    p = order // 2
    if band:
        return _fitted_taps(p, band, wilson)
    rows = [(-1) ** m * math.comb(order, p + m) for m in range(p + 1)]
    of_wilson = tuple(wilson * entry / 4**p for entry in rows)
    return Taps(of_wilson, tuple(-rows[m] / (m * rows[0]) for m in range(1, p + 1)))


def _nodes(count: int, band: float) -> np.ndarray:
    """Return Chebyshev's nodes of s = sin²(k/2) within a band."""
    return math.sin(band / 2) ** 2 * np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2


def _fitted_taps(p: int, band: float, wilson: float) -> Taps:
    """Make Π exact, and W zero, at Chebyshev's nodes within the band."""
    nodes = functools.partial(_nodes, band=band)
    k = 2 * np.pi * np.arange(2 * p + 1) / (2 * p + 1)  # as many waves as there are taps
    s = np.sin(k / 2) ** 2
    # The power series of k / sin k in s, modulo the polynomial that vanishes at the nodes, is the
    # polynomial through them. Unlike a solved system, it keeps its digits in a narrow band.
    n = np.arange(1, p + math.ceil(_DIGITS / -math.log10(max(nodes(p)[-1], 1e-30))))
    remainder = np.append(1, np.cumprod(2 * n / (2 * n + 1)))[::-1]
    divisor = np.poly(nodes(p))
    for start in range(len(remainder) - p):
        remainder[start : start + p + 1] -= remainder[start] * divisor
    over_sine = np.polyval(remainder[-p:], s)
    of_wilson = wilson * s * np.prod([(s - zero) / (1 - zero) for zero in nodes(p - 1)], axis=0)
    even, odd = np.fft.rfft([of_wilson, np.sin(k) * over_sine], norm="forward")
    return Taps(tuple(even.real.tolist()), tuple((-odd.imag[1:]).tolist()))


def symbols(order: int, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of Taylor's Π and W for a wave of k radians per cell, for a cell of 1."""
    return taps(order).symbols(k)[0], WILSON * np.sin(k / 2) ** order


@functools.cache
def shortest_wave(order: int, error: float) -> float:
    """Return the most radians per cell at which Taylor's Π has no more than this relative error."""
    k = _WAVES[1:]
    return float(np.interp(error, np.maximum.accumulate(1 - symbols(order, k)[0] / k), k))


@functools.lru_cache(maxsize=64)
def flat_norm(of_x: Taps, of_y: Taps, along_x: float, along_y: float, cosine: float = 0.0) -> float:
    """Return a bound on the kinetic term of a sheet with no field, for these |w_i| / Δx_i.

    `cosine` is that of the angle between the sides of its box.
    """
    (p_x, w_x), (p_y, w_y) = of_x.symbols(_WAVES), of_y.symbols(_WAVES)
    squares = np.add.outer((along_x * p_x) ** 2, (along_y * p_y) ** 2)
    squares += 2 * abs(cosine) * np.outer(along_x * p_x, along_y * p_y)
    squares += np.add.outer(along_x * w_x, along_y * w_y) ** 2
    # Bernstein's inequality bounds a trigonometric polynomial between the waves that were tried.
    between = len(of_x.momentum) * _WAVES[1] / 2 * ((along_x > 0) + (along_y > 0))
    return math.sqrt(squares.max()) / math.cos(between)

"""Values on a grid as a smooth field: a spline, faded to zero at its edges if asked."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parqlb.physics.fields import is_grid
from parqlb.physics.separable import Taps, pointwise_sum, separable_sum, uniform_taps

# Samples added beyond an open edge. An end condition decays by 0.27 a sample, or 0.43 at degree 5.
_PADDING = 12


@dataclass(frozen=True)
class SampledAxis:
    """`count` samples at start + i step, in a box of length `box` centred on 0.

    A single sample means that nothing varies along the axis. With `taper` > 0 the surface fades
    to zero over that width inside ±extent/2, and is zero outside. `degree` is 3 or 5.
    """

    start: float
    step: float
    count: int
    box: float
    extent: float
    periodic: bool = False
    taper: float = 0.0
    degree: int = 3

    def taps(self, position: ArrayLike, derivative: bool = False) -> Taps:
        """The B-splines that reach each position, times the taper, or their derivatives."""
        if self.count == 1:
            return uniform_taps(0.0 if derivative else 1.0)
        position = np.asarray(position, dtype=float).ravel()
        cell, t = self._locate(position)
        values, twice_slopes = _cubic(t) if self.degree == 3 else _quintic(t)
        fade, fade_slope = self._fade(position)
        weights = values * fade
        if derivative:
            weights = twice_slopes / (2 * self.step) * fade + values * fade_slope
        reach = self.degree // 2
        return Taps(self._wrap(cell + np.arange(-reach, reach + 2)[:, None]), weights)

    def knots_between(self, low: float, high: float) -> np.ndarray:
        """The knots that reach an interval, and the parts of it that wrap round the box."""
        if self.count == 1:
            return np.zeros(1, dtype=np.int64)
        margin = max(-self.box / 2 - low, high - self.box / 2, 0.0)
        reach, beside = self.box / 2 + margin, self.degree // 2
        knots = []
        for shift in (-self.box, 0.0, self.box):
            ends = np.array([max(low + shift, -reach), min(high + shift, reach)])
            if ends[0] <= ends[1]:
                first, last = self._locate(ends)[0]
                knots.append(self._wrap(np.arange(first - beside, last + beside + 2)))
        return np.unique(np.concatenate(knots))

    def _locate(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = (position - self.start) / self.step
        if not self.periodic:
            reach = self.degree // 2
            scaled = np.clip(scaled + _PADDING, reach, self.count + 2 * _PADDING - reach - 2)
        cell = np.floor(scaled)
        return cell.astype(np.int64), scaled - cell

    def _wrap(self, knots: np.ndarray) -> np.ndarray:
        return knots % self.count if self.periodic else knots

    def _fade(self, position: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """6d⁵ − 15d⁴ + 10d³ and its slope: twice differentiable, as the pseudo-field needs."""
        if self.taper == 0:
            return 1.0, 0.0
        d = np.clip((self.extent / 2 - np.abs(position)) / self.taper, 0, 1)
        slope = -np.sign(position) * 30 * (d * (1 - d)) * (d * (1 - d)) / self.taper
        return d * d * d * (10 + d * (6 * d - 15)), slope


def _cubic(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The four B-splines that reach the fraction t of a cell, and twice their slopes."""
    s = 1 - t
    values = np.stack([s * s * s, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t * t * t])
    return values / 6, np.stack([-s * s, t * (3 * t - 4), s * (4 - 3 * s), t * t])


def _quintic(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Likewise the six of degree 5, by the recurrence of Cox and de Boor."""
    values, edge = _cubic(t)[0], np.zeros((1, t.size))
    for degree in (4, 5):
        rising, falling = np.vstack([edge, values]), np.vstack([values, edge])
        knots = np.arange(degree + 1)[:, None]
        values = ((t + degree - knots) * rising + (knots + 1 - t) * falling) / degree
    return values, 2 * (rising - falling)


class Spline:
    """The field through `values`, an array indexed [x, y] or [component, x, y]."""

    def __init__(self, values: np.ndarray, axes: tuple[SampledAxis, SampledAxis]) -> None:
        self._axes = axes
        self._coefficients = self._solved(values)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        return self._sum(x, y)

    @property
    def axes(self) -> tuple[SampledAxis, SampledAxis]:
        return self._axes

    def gradient(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        return self._slope(0, x, y), self._slope(1, x, y)

    def _slope(self, axis: int, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        if self.axes[axis].count == 1:
            return np.zeros((1, 1))
        return self._sum(x, y, axis)

    def _sum(self, x: ArrayLike, y: ArrayLike, derivative: int = -1) -> np.ndarray:
        taps = self.axes[0].taps(x, derivative == 0), self.axes[1].taps(y, derivative == 1)
        if is_grid(x, y):
            return separable_sum(self._lookup, *taps)
        knots = (np.arange(along.knots.max() + 1) for along in taps)
        return pointwise_sum(self._lookup(*knots), *taps, (np.shape(x), np.shape(y)))

    def _solved(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of the B-splines that pass through `values`."""
        from scipy.ndimage import spline_filter1d

        for index, axis in enumerate(self.axes, values.ndim - 2):
            if axis.count == 1:
                continue
            if not axis.periodic:
                padding = [(_PADDING * (k == index),) * 2 for k in range(values.ndim)]
                values = np.pad(values, padding, "reflect", reflect_type="odd")
            mode = "grid-wrap" if axis.periodic else "mirror"
            values = spline_filter1d(values, axis.degree, index, mode=mode)
        return values

    def _lookup(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._coefficients[..., rows[:, None], columns]

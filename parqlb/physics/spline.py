"""Values on a grid as a smooth field: a bicubic spline, faded to zero at its edges if asked."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parqlb.physics.separable import Taps, separable_sum, uniform_taps

# Samples added beyond an open edge. An end condition decays by 0.27 per sample.
_PADDING = 12


@dataclass(frozen=True)
class SampledAxis:
    """`count` samples at start + i step, in a box of length `box` centred on 0.

    A single sample means that nothing varies along the axis. With `taper` > 0 the surface fades
    to zero over that width inside ±extent/2, and is zero outside.
    """

    start: float
    step: float
    count: int
    box: float
    extent: float
    periodic: bool = False
    taper: float = 0.0

    def taps(self, position: ArrayLike, derivative: bool = False) -> Taps:
        """The four cubic B-splines at each position times the taper, or their derivatives."""
        if self.count == 1:
            return uniform_taps(0.0 if derivative else 1.0)
        position = np.asarray(position, dtype=float).ravel()
        cell, t = self._locate(position)
        s = 1 - t
        values = np.stack([s * s * s, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t * t * t])
        fade, fade_slope = self._fade(position)
        if derivative:
            slopes = np.stack([-s * s, t * (3 * t - 4), s * (4 - 3 * s), t * t]) / (2 * self.step)
            weights = slopes * fade + values / 6 * fade_slope
        else:
            weights = values / 6 * fade
        return Taps(self._wrap(cell + np.arange(-1, 3)[:, None]), weights)

    def knots_between(self, low: float, high: float) -> np.ndarray:
        """The knots that reach an interval, and the parts of it that wrap round the box."""
        if self.count == 1:
            return np.zeros(1, dtype=np.int64)
        margin = max(-self.box / 2 - low, high - self.box / 2, 0.0)
        reach = self.box / 2 + margin
        knots = []
        for shift in (-self.box, 0.0, self.box):
            ends = np.array([max(low + shift, -reach), min(high + shift, reach)])
            if ends[0] <= ends[1]:
                first, last = self._locate(ends)[0]
                knots.append(self._wrap(np.arange(first - 1, last + 3)))
        return np.unique(np.concatenate(knots))

    def _locate(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = (position - self.start) / self.step
        if not self.periodic:
            scaled = np.clip(scaled + _PADDING, 1, self.count + 2 * _PADDING - 3)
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


class Spline:
    """The field through `values`, an array indexed [x, y]."""

    def __init__(self, values: np.ndarray, axes: tuple[SampledAxis, SampledAxis]) -> None:
        self.axes = axes
        self._fit(values)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        return separable_sum(self._lookup, self.axes[0].taps(x), self.axes[1].taps(y))

    def gradient(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        return self._slope(0, x, y), self._slope(1, x, y)

    def _slope(self, axis: int, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        if self.axes[axis].count == 1:
            return np.zeros((1, 1))
        along_x, along_y = self.axes[0].taps(x, axis == 0), self.axes[1].taps(y, axis == 1)
        return separable_sum(self._lookup, along_x, along_y)

    def _fit(self, values: np.ndarray) -> None:
        self._coefficients = self._solved(values)

    def _solved(self, values: np.ndarray) -> np.ndarray:
        """The coefficients of the B-splines that pass through `values`."""
        from scipy.ndimage import spline_filter1d

        for index, axis in enumerate(self.axes):
            if axis.count == 1:
                continue
            if not axis.periodic:
                padding = [(_PADDING * (k == index),) * 2 for k in range(2)]
                values = np.pad(values, padding, "reflect", reflect_type="odd")
            mode = "grid-wrap" if axis.periodic else "mirror"
            values = spline_filter1d(values, 3, index, mode=mode)
        return values

    def _lookup(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._coefficients[np.ix_(rows, columns)]

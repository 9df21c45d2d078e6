"""Seeded random ripples and disorder: white noise on a coarse grid, blurred by a Gaussian.

Each noise value is a hash of the seed and its own indices, so any rank can make any part of the
field, and all get the same bits.
"""

import hashlib
import math
from dataclasses import replace
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from parqlb.errors import InputError
from parqlb.model.fields import Vector
from parqlb.model.gridded import Taps, must_be_remade, separable_sum, uniform_taps
from parqlb.model.lattice import Lattice
from parqlb.split_mix import split_mix

Stream = Literal["ripple", "disorder"]

_REACH = 6  # in σ; the Gaussian is cut where it has fallen to 2e-8
_MOST_KNOTS_MEASURED = 512**2  # with more, a sample's rms is within about 0.5% of the ensemble's


class RandomField:
    """A field f, periodic in the box, with ⟨f⟩ = 0 and ⟨f(r) f(0)⟩ = rms² exp(−r² / length²).

    In a box of up to 256 × 256 correlation lengths, mean and rms are those of the very sample.
    The field depends on the box but not on nx and ny, so that it can be refined; with ny = 1 it
    is a function of x. Equal seeds in different streams give independent fields.

    An oblique box repeats like a wall of bricks, each course of which is shifted along x. So the
    noise of one rectangular brick serves, and the field is as isotropic as in a rectangle.
    """

    def __init__(
        self,
        lattice: Lattice,
        rms: float,
        length: float,
        seed: int,
        stream: Stream = "ripple",
    ) -> None:
        key = {"ripple": "surface.ripple", "disorder": "fields.disorder"}[stream]
        self._shift, ly = lattice.cartesian(0.0, lattice.ly if lattice.ny > 1 else 0.0)
        longest = (min if lattice.is_oblique else max)(lattice.lx, ly) / 2
        shortest = max(lattice.dx, lattice.dy) / 2 if not lattice.left_out else 1e-6 * longest
        if not 0 <= rms < math.inf:
            raise InputError(f"must be finite and not negative, not {rms!r}", f"{key}_rms")
        if not shortest <= length <= longest:
            raise InputError(
                f"must lie between half a cell ({shortest:g}) and half the box ({longest:g}), "
                f"not {length:g}",
                f"{key}_length",
            )
        if not isinstance(seed, Integral):
            raise InputError(f"must be an integer, not {seed!r}", f"{key}_seed")
        self.rms: float = rms
        self.seed: int = seed
        self._lattice: Lattice = lattice
        self.stream: Stream = stream
        self.length: float = length
        # Noise that is blurred with the deviation σ has the correlation exp(−r² / 4σ²).
        self._axes: list[_NoiseAxis] = [_NoiseAxis(box, length / 2) for box in (lattice.lx, ly)]
        digest = hashlib.sha256(f"{stream} {int(seed)}".encode()).digest()
        self._key: np.uint64 = np.uint64(int.from_bytes(digest[:8], "little"))
        mean, deviation = self._moments()
        self._mean: float = mean
        self._scale: float = rms / deviation

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        return (self._blurred_noise(x, y) - self._mean) * self._scale

    def on_lattice(self, old: Lattice, new: Lattice) -> "RandomField":
        """Serve any grid of the same box, however coarse, since its error will be measured."""
        if not must_be_remade(self._lattice, old, new):
            return self
        any_grid = replace(new, left_out=("nx",))
        return RandomField(any_grid, self.rms, self.length, self.seed, self.stream)

    def gradient(self, x: ArrayLike, y: ArrayLike) -> Vector:
        along_x, along_y = (
            self._blurred_noise(x, y, k) * self._scale if axis.count > 1 else np.zeros((1, 1))
            for k, axis in enumerate(self._axes)
        )
        return along_x, along_y

    def _blurred_noise(self, x: ArrayLike, y: ArrayLike, derivative: int = -1) -> np.ndarray:
        if self._shift:
            return self._blurred_bricks(*np.atleast_2d(x, y), derivative)
        along_x, along_y = (
            axis.wrapped(axis.taps(at, derivative == k))
            for k, (axis, at) in enumerate(zip(self._axes, (x, y), strict=True))
        )
        return separable_sum(self._noise, along_x, along_y)

    def _blurred_bricks(self, x: np.ndarray, y: np.ndarray, derivative: int) -> np.ndarray:
        """Add up the courses of bricks that reach each point, blurring along y and then along x."""
        axis_x, axis_y = self._axes
        x, y = np.broadcast_arrays(x, y)
        lines, line_of = np.unique(y.ravel(), return_inverse=True)
        along_y, total = axis_y.taps(lines, derivative == 1), np.zeros(x.size)
        courses, columns = np.divmod(along_y.knots, axis_y.count)
        for course in np.unique(courses):
            near = np.flatnonzero((courses == course).any(axis=0)[line_of])
            along_x = axis_x.wrapped(
                axis_x.taps(x.ravel()[near] - course * self._shift, derivative == 0)
            )
            rows = np.flatnonzero(np.bincount(along_x.knots.ravel()))
            each_row = Taps(rows[None, :], np.ones((1, rows.size)))
            table = separable_sum(
                self._noise, each_row, Taps(columns, along_y.weights * (courses == course))
            )
            for knots, weights in zip(*along_x, strict=True):
                total[near] += table[rows.searchsorted(knots), line_of[near]] * weights
        return total.reshape(x.shape)

    def _noise(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return noise of variance 1, as a sum of four uniforms. The blur makes it Gaussian."""
        counters = (rows[:, None] * self._axes[1].count + columns).astype(np.uint64)
        bits = split_mix(self._key, counters)
        parts = np.ascontiguousarray(bits).view(np.uint16).reshape(*bits.shape, 4)
        total = parts[..., 0].astype(float) + parts[..., 1] + parts[..., 2] + parts[..., 3]
        return (total - 2 * 0xFFFF) * (math.sqrt(3) / 0x10000)

    def _moments(self) -> tuple[float, float]:
        """Return the mean and the standard deviation of the blurred noise over the box."""
        along_x, along_y = self._axes
        if along_x.count * along_y.count > _MOST_KNOTS_MEASURED:
            return 0.0, math.sqrt(along_x.variance_gain * along_y.variance_gain)
        x, y = along_x.quadrature_points(), along_y.quadrature_points()
        total = squares = 0.0
        for slab in np.array_split(x, 1 + x.size * y.size // 2**16):
            values = self._blurred_noise(slab[:, None], y[None, :])
            total += float(values.sum())
            squares += float((values * values).sum())
        mean = total / (x.size * y.size)
        return mean, math.sqrt(squares / (x.size * y.size) - mean**2)


class _NoiseAxis:
    """One axis of the box, with knots at most σ apart, each of which carries exp(−d² / 2σ²)."""

    def __init__(self, box: float, sigma: float) -> None:
        self.sigma = sigma
        self.count = max(1, math.ceil(box / sigma))
        self.spacing = box / self.count
        self.variance_gain = 1.0 if self.count == 1 else math.sqrt(math.pi) * sigma / self.spacing

    def taps(self, position: ArrayLike, derivative: bool) -> Taps:
        if self.count == 1:
            return uniform_taps(1.0)
        position = np.asarray(position, dtype=float).ravel()
        reach = round(_REACH * self.sigma / self.spacing)
        knots = np.floor(position / self.spacing) + np.arange(1 - reach, reach + 1)[:, None]
        distance = (position - knots * self.spacing) / self.sigma
        weights = np.exp(-0.5 * distance * distance)
        if derivative:
            weights *= -distance / self.sigma
        return Taps(knots.astype(np.int64), weights)

    def wrapped(self, taps: Taps) -> Taps:
        return Taps(taps.knots % self.count, taps.weights)

    def quadrature_points(self) -> np.ndarray:
        """Return two points for each knot, which average the field's square to about 1e-8."""
        return np.arange(2 * self.count if self.count > 1 else 1) * (self.spacing / 2)

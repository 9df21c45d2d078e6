"""Measure the noise of a scan, and find the smoothing that leaves the truest pseudo-field.

The pseudo-field goes with the slope times the curvature, so it magnifies noise. Smoothing lowers
the noise, but also flattens the surface. Both errors are measured on the scan itself, for a series
of widths, and the width with the least sum of their squares is the one to use.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parqlb.findings import NOISY_SCAN, Finding
from parqlb.surfaces.levelling import (
    FEWEST_LINES,
    best_plane,
    levelled_lines,
    robust_rms,
    straight_lines,
)
from parqlb.surfaces.options import SurfaceFile

# A difference of this order passes under 1% of a wave of five pixels, and most of white noise.
_ORDER = 10
_OUTLIER = 4  # standard deviations, which one normal value in 16,000 exceeds
_FEWEST_PIXELS = 24  # along an axis, for those differences and some smoothing to fit
_MOST_PIXELS = 1024  # along an axis of the part that is looked at, which bounds the time
#: Within so many widths of an open edge, smoothing bends a surface that slopes there.
EDGE_WIDTHS = 2.5
# These are choices. Advice is given if the noise makes this share of the pseudo-field, and if
# following it would divide the error by this factor.
_HARMLESS, _WORTHWHILE = 0.1, 1.5
_SIGNIFICANT = 2.0  # times the noise's power; two samples of the same noise may differ by less
_LEAST_KEPT = 0.25  # of a wave; where less survives, its size before the blur cannot be told


class _Trial(NamedTuple):
    """The rms pseudo-field with one smoothing: of the surface, of the noise, and lost by blurring.

    The unit is arbitrary, and the direction of the lattice is averaged over.
    """

    width: float
    surface: float
    noise: float
    blur: float

    @property
    def error(self) -> float:
        return math.hypot(self.noise, self.blur)


@dataclass(frozen=True)
class Quality:
    """What was measured of a scan, after its levelling and before its smoothing.

    `noise` is the rms of the heights' noise. `tilt` is the slope of the background, if removing the
    best plane would take most of it away. `best` is the trial with the least error, and `used` that
    with the smoothing that was asked for. If `is_streaked`, the lines are offset from one another,
    and `best` is for a scan whose lines have been levelled.
    """

    noise: float
    tilt: float
    best: _Trial | None = None
    used: _Trial | None = None
    is_streaked: bool = False

    @property
    def error(self) -> float:
        """The rms error of the pseudo-field from noise and blur, over its rms value."""
        if self.best is None or self.used is None:
            return 0.0
        if not self.best.surface:
            return math.inf
        # A wide blur cannot tell what it has erased, but the best one still shows that.
        erased = self.best.surface - self.used.surface if self.used.width > self.best.width else 0
        return max(self.used.error, erased) / (self.best.surface + self.best.blur)

    @property
    def cures(self) -> dict[str, float | str]:
        """The keys that would remove most of the noise's pseudo-field, with their values."""
        best, used = self.best, self.used
        if best is None or used is None or used.noise < _HARMLESS * best.surface:
            return {}
        if used.noise < used.blur or used.error < _WORTHWHILE * best.error:
            return {}
        smoothing = {"surface.smoothing": float(f"{best.width:.2g}")} if best.width else {}
        return ({"surface.level": "lines"} if self.is_streaked else {}) | smoothing

    def findings(self, source: SurfaceFile) -> list[Finding]:
        """Return the advice for a scan that needs smoothing, or more of it."""
        if not (cures := self.cures):
            return []
        assert self.best is not None and self.used is not None
        if self.best.surface:
            ratio = float(f"{self.used.noise / (self.best.surface + self.best.blur):.2g}")
            size = f"{ratio:g} times" if ratio > 1 else f"{ratio:.0%} of"
            harm = f"makes a false pseudo-field {size} that of the surface"
        else:
            harm = "makes nearly all of its pseudo-field"
        streaks = ", much of it from line to line," if self.is_streaked else ""
        keys = " and ".join(f"{key} = {_text(value)}" for key, value in cures.items())
        text = (
            f"{source.path.name} is noisy: its noise of {self.noise:.2g}{source.unit_suffix} rms"
            f"{streaks} {harm}. Set {keys}"
        )
        return [Finding(NOISY_SCAN, text, cures)]


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def quality_of(
    heights: np.ndarray, step: np.ndarray, source: SurfaceFile, has_lines: bool
) -> Quality:
    """Measure a scan whose `heights` are indexed [x, y], with this `step` between its pixels."""
    slow = source.slow_axis if heights.shape[source.slow_axis] > 1 else 1 - source.slow_axis
    lines, step = _busiest_part(np.moveaxis(heights, slow, 0)), step[[slow, 1 - slow]]
    tilt = _tilt(lines, step)
    if len(lines) < _FEWEST_PIXELS or 1 < lines.shape[1] < _FEWEST_PIXELS:
        return Quality(0.0, tilt)
    noise = _noise_like(lines, has_lines)
    if noise.std() <= 1e-6 * np.ptp(lines):  # the rounding of single precision
        return Quality(0.0, tilt)
    scan = _Smoother(lines, noise, step)
    best, used, is_streaked = scan.best(), scan.trial(source.smoothing), False
    if has_lines and source.level != "lines" and lines.shape[1] >= FEWEST_LINES:
        # White noise leaves 2/n of its variance in the straight lines through n pixels.
        streaks = straight_lines(noise)
        if streaks.var() > 4 * 2 / lines.shape[1] * noise.var():
            without = _Smoother(lines, noise - streaks, step).trial(best.width)
            is_streaked = _WORTHWHILE * without.noise < best.noise
    if is_streaked:
        lines = levelled_lines(lines)
        best = _Smoother(lines, _noise_like(lines, has_lines), step).best()
    return Quality(float(noise.std()), tilt, best, used, is_streaked)


def _busiest_part(lines: np.ndarray) -> np.ndarray:
    """Return the scan, or of a large one the part that is farthest from a plane."""
    parts = [lines]
    for axis, count in enumerate(lines.shape):
        pieces = math.ceil(count / _MOST_PIXELS)
        parts = [piece for part in parts for piece in np.array_split(part, pieces, axis)]
    return max(parts, key=lambda part: (part - best_plane(part)).var())


def _tilt(lines: np.ndarray, step: np.ndarray) -> float:
    """Return the median slope, or 0 unless the best plane has about the same."""

    def median_slope(heights: np.ndarray) -> float:
        slopes = []
        for rows, spacing in zip((heights, heights.T), step, strict=True):
            lag = math.ceil(len(rows) / 8)  # long enough to rise above the noise
            if len(rows) > 1:
                slopes.append(np.median(rows[lag:] - rows[:-lag]) / (lag * spacing))
        return math.hypot(*slopes)

    slope = median_slope(lines)
    return slope if median_slope(lines - best_plane(lines)) < slope / 2 else 0.0


def _noise_like(lines: np.ndarray, has_lines: bool) -> np.ndarray:
    """Return another sample of the scan's noise, without its surface.

    The noise of one line is independent of the next one's, whereas the surface is smooth. So a high
    difference across the lines leaves only noise, with its correlations along each line. Shuffling
    the lines makes them independent again.
    """

    def differences(values: np.ndarray) -> tuple[np.ndarray, float]:
        noise = np.diff(values, _ORDER, axis=0) / math.sqrt(math.comb(2 * _ORDER, _ORDER))
        return noise, _OUTLIER * robust_rms(noise)

    spikes = _spikes(lines, differences(lines)[1])
    noise, limit = differences(lines - spikes)
    if has_lines:  # what is larger is a step or a kink; but interpolated noise has long tails
        noise = noise.clip(-limit, limit)
    random = np.random.default_rng(0)
    order = np.resize(random.permutation(len(noise)), len(lines))
    signs = random.choice([-1, 1], (len(lines), 1))
    return signs * noise[order] + spikes[::-1]


def _spikes(lines: np.ndarray, least: float) -> np.ndarray:
    """Return the outliers that lie in a single line, as where the tip has jumped, and else zeros.

    The top of a bump stands out from its neighbours too, but less than they do from theirs.
    """
    far_below, below, here, above, far_above = (lines[k : len(lines) - 4 + k] for k in range(5))
    excess = here - here.clip(np.minimum(below, above), np.maximum(below, above))
    beside = np.maximum(np.abs(below - far_below), np.abs(above - far_above))
    is_spike = np.abs(excess) > np.maximum(least, 2 * beside)
    return np.pad(np.where(is_spike, excess, 0), ((2, 2), (0, 0)))


class _Smoother:
    """Smooths a scan and a sample of its noise as `smoothing` would, by a cosine transform."""

    def __init__(self, lines: np.ndarray, noise: np.ndarray, step: np.ndarray) -> None:
        from scipy.fft import dctn

        self._step, self._shape = step, np.array(lines.shape)
        self._plane = best_plane(lines)  # set aside, as the smoothing itself does
        self._spectra = dctn(np.stack([lines - self._plane, noise]), axes=(1, 2))
        self._waves = [np.pi * np.arange(count) / count for count in lines.shape]
        self._widest = float((self._shape * step)[self._shape > 1].min() / 16)
        self._latest: dict[float, np.ndarray] = {}

    def best(self) -> _Trial:
        """Return the trial at the first minimum of the error, as the width grows from 0."""
        best = self.trial(0.0)
        if best.noise < _HARMLESS * best.surface:
            return best
        trials, width = [best], float(self._step[self._shape > 1].min()) / 2
        while width <= self._widest and not trials[-1].blur > 2 * trials[-1].noise:
            trials.append(self.trial(width))
            width *= 2**0.5
        least = min(trials, key=lambda trial: trial.error)
        near = [self.trial(least.width * 2**power) for power in (-1 / 4, 1 / 4) if least.width]
        return min([least, *near], key=lambda trial: trial.error)

    def trial(self, width: float) -> _Trial:
        """Measure the pseudo-field and its two errors at one width."""
        width = min(width, 1.2 * self._widest)
        rims = np.where(self._shape > 1, np.ceil(2 + EDGE_WIDTHS * 2**0.5 * width / self._step), 0)
        (low, left), (high, right) = rims.astype(int), (self._shape - rims).astype(int)
        here, wider = (self._fields(w)[:, low:high, left:right] for w in (width, width * 2**0.5))
        (surface, noise), (change, _) = _sizes(here), _sizes(wider - here)
        # Blurring scales a wave by f = exp(−width² k² / 2), and the wider blur by f². So the change
        # between the two is f times what the first has lost.
        blur = change / max(1 - change / surface, _LEAST_KEPT) if surface else 0.0
        return _Trial(width, surface, noise, blur)

    def _fields(self, width: float) -> np.ndarray:
        """Return the pseudo-field of the scan, its cross term with the noise, and the noise's own.

        With w = h_x − i h_y, it is the imaginary part of w (∂_x − i ∂_y) w, times a constant whose
        phase is the direction of the lattice. The derivatives are those of the cubic spline.
        """
        from scipy.fft import idctn

        if width not in self._latest:
            across, along = (
                _gaussian(k, width / step) / ((2 + np.cos(k)) / 3)
                for k, step in zip(self._waves, self._step, strict=True)
            )
            splines = idctn(self._spectra * across[:, None] * along, axes=(1, 2))
            splines[0] += self._plane
            (slope, false_slope), (bend, false_bend) = self._derivatives(splines)
            crossed = slope * false_bend + false_slope * bend
            self._latest = {width: np.stack([slope * bend, crossed, false_slope * false_bend])}
        return self._latest[width]

    def _derivatives(self, splines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return w and (∂_x − i ∂_y) w at the pixels, from the coefficients of B-splines."""
        from scipy.ndimage import correlate1d

        def derivative(*orders: int) -> np.ndarray:
            values = splines
            for axis, order in enumerate(orders):
                taps = ([1 / 6, 2 / 3, 1 / 6], [-1 / 2, 0, 1 / 2], [1, -2, 1])[order]
                values = correlate1d(values, np.array(taps) / self._step[axis] ** order, axis + 1)
            return values

        slope = derivative(1, 0) - 1j * derivative(0, 1)
        return slope, derivative(2, 0) - derivative(0, 2) - 2j * derivative(1, 1)


def _gaussian(k: np.ndarray, width: float) -> np.ndarray:
    """Return what a Gaussian of this width leaves of each wave, with both in units of a pixel."""
    reach = math.ceil(5 * width)
    offsets = np.arange(-reach, reach + 1)
    kernel = np.exp(-np.square(offsets / (width or 1)) / 2)
    return (np.cos(k[:, None] * offsets) * kernel).sum(axis=1) / kernel.sum()


def _sizes(fields: np.ndarray) -> tuple[float, float]:
    """Return the rms of the surface's share and of the noise's share in the first of `_fields`."""
    total, crossed, own = np.square(np.abs(fields)).mean(axis=(1, 2))
    # The scan holds noise too, so the cross term has the product of two noises twice, and not once.
    noise = max(crossed - own, own)
    return math.sqrt(total - noise) if total > _SIGNIFICANT * noise else 0.0, math.sqrt(noise)

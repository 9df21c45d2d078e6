"""A drive is cut into windows of time, in each of which a polynomial stands for it.

If the polynomial's H is off by δH, then Ψ is off by at most ∫‖δH‖ dt, whatever the state. δH has
two parts: the terms that are dropped from an interpolation in Chebyshev's polynomials, and what
that interpolation does not see, which pulses.py measures. Positions and lengths are in steps Δt.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import ClassVar

import numpy as np

from parqlb.model.drives.drive import Drive, largest
from parqlb.model.drives.pulses import chebyshev_nodes, follow, round_off, uniform_values
from parqlb.model.fields import evaluate
from parqlb.model.sheet import Sheet
from parqlb.parallel.world import World

#: A higher degree allows longer windows, but costs more for each term. It was tuned with
#: tools/benchmark.py.
MOST_DEGREE = 7
_NODES = MOST_DEGREE + 3  # so that an even and an odd term are dropped, which show the error
# Uniform factors are fitted in many windows at once, over about as many steps as have passed. These
# are the fewest and the most steps for formulas, which are cheap, and the steps for functions.
_OF_A_FORMULA, _OF_A_FUNCTION = (512, 2048), 64
_MOST_WINDOWS = 256


@dataclass(frozen=True)
class Window:
    """The change of H since t = 0 as Σ_k V_k (t/h)^k, in internal units, with t from `start`."""

    #: The most radians that the spectrum at rest, and again the drive, may turn in a window.
    LONGEST: ClassVar[float] = 260

    start: float
    length: float
    duration: float  # h
    degree: int
    #: The diagonals and the lower entries of the V_k, each of shape (degree + 1, 2, x, y), or None.
    matrices: Sequence[np.ndarray | None]
    size: float  # a bound on the change
    error: float  # a bound on what the fit adds to the error of Ψ
    #: The `Drive.distance` at some positions, unless the drive is uniform.
    distances: list[tuple[float, float]]


class Windows:
    """The fits of one valley's drive on one block. They do not depend on the state.

    `unseen(start, length, nodes)` measures by how much H leaves its interpolation. All is
    collective, and all ranks get the same numbers but for the tables.
    """

    def __init__(
        self,
        sheet: Sheet,
        drive: Drive,
        world: World,
        unseen: Callable[[float, float, int], float],
    ) -> None:
        self.sheet, self.sites, self.world, self.unseen = sheet, drive.sites, world, unseen
        self.parts, self._batches = drive.parts(), dict[float, _Batch]()
        self.are_formulas = all(part.field.takes_many_times for part in self.parts)
        changes = [part.change for part in self.parts]
        self._is_light = [part.key in ("fields.ax", "fields.ay") for part in self.parts]
        #: Whether the drive has terms on the diagonal, and below it.
        self.has = not all(self._is_light), any(self._is_light)
        self._shapes, norms = [], []  # of each part's diagonal, or of Re and Im of its lower entry
        for change, is_light in zip(changes, self._is_light, strict=True):
            diagonal = change.energy + change.mass, change.energy - change.mass
            shape = np.array(np.broadcast_arrays(*(drive.lower(change) if is_light else diagonal)))
            self._shapes.append(shape)
            norms.append(largest(np.sqrt(shape[0] ** 2 + shape[1] ** 2) if is_light else shape))
        #: For each part, the norm of H and the `Drive.distance` when its field has gained 1.
        self.norms = np.array(world.maxima(norms))
        self.distances = np.array(world.maxima([drive.distance(c) for c in changes]))
        self.amplitudes = np.array(world.maxima([max(map(largest, c)) for c in changes]))

    def fit(
        self, start: float, length: float, dt: float, allowed: float, most_swing: float
    ) -> Window | None:
        """Return the window of the lowest degree whose error is `allowed`, or None if none is.

        Within it, H must not change by more than `most_swing`.
        """
        batch, k = self._batch(start, length, dt)
        if not batch.is_sound:
            return None
        duration, (size, swing, *dropped) = length * dt, batch.sizes[k]
        most = allowed / duration
        if not (dropped[MOST_DEGREE] <= most and swing <= most_swing):
            return None
        if size * duration > Window.LONGEST or not (unseen := batch.unseen[k]) <= most:
            return None
        degree = next((d for d in range(MOST_DEGREE + 1) if dropped[d] + unseen <= most), None)
        if degree is None:
            return None
        matrices: list[np.ndarray | None] = [None, None]
        parts = zip(batch.powers(degree), self._shapes, self._is_light, strict=True)
        for powers, shape, lit in parts:
            term, so_far = powers[:, k, None] * shape, matrices[lit]
            matrices[lit] = term if so_far is None else so_far + term
        error = duration * (dropped[degree] + unseen)
        return Window(start, length, duration, degree, matrices, size, error, batch.distances(k))

    def forget(self) -> None:
        """Drop the fits that have been made ahead."""
        self._batches.clear()

    def _batch(self, start: float, length: float, dt: float) -> tuple["_Batch", int]:
        """Return the batch that holds a window, and its number there.

        Which batch that is depends on the window alone, so that a resumed run has the same bits.
        """
        steps, (fewest, most) = _OF_A_FUNCTION, _OF_A_FORMULA
        if self.are_formulas:
            steps = min(most, 2 ** (max(fewest, int(start)).bit_length() - 1))
        count = max(1, min(_MOST_WINDOWS, int(steps / length)))
        k = int(start // length) % count
        first, batch = start - k * length, self._batches.get(length)
        if batch is None or batch.key != (first, length, dt, count):
            batch = self._batches[length] = _Batch(self, first, length, dt, count)
        if batch.is_sound:
            return batch, k
        return _Batch(self, start, length, dt, 0), 0


class _Batch:
    """The interpolation of each part of a drive in `count` windows that follow one another.

    That needs uniform factors. With a count of 0 there is one window, and fields may vary in it.
    """

    def __init__(self, windows: Windows, first: float, length: float, dt: float, count: int):
        self.key, self._windows, self._count = (first, length, dt, count), windows, count
        self._step = dt * windows.sheet.units.time_scale
        places, self._to_series = chebyshev_nodes(_NODES)
        self._positions = first + length * (np.arange(max(1, count)) + 0.5 + places[:, None])
        values = self._values(self._positions * self._step)
        self.is_sound = not windows.world.max(values is None)
        if values is None or not self.is_sound:
            return
        # For each part: its gain on the nodes, and its Chebyshev series, as (term, window, x, y).
        gains = [each - part.start for each, part in zip(values, windows.parts, strict=True)]
        self._series = [_mixed(self._to_series, gain) for gain in gains]
        self._powers: dict[int, list[np.ndarray]] = {}
        moduli = [[np.abs(a).max(axis=(2, 3)) for a in each] for each in (self._series, gains)]
        moduli.append([np.abs(each).max(axis=(2, 3)) for each in values])
        found = np.array(windows.world.maxima(np.array(moduli)))
        terms, sizes = (_mixed(windows.norms[None], found[n])[0] for n in (0, 2))
        tails = np.cumsum(terms[::-1], axis=0)[::-1]
        noise = round_off(sizes.max(axis=0), 2 * tails[1], self._positions[0] / length)
        dropped = np.maximum(tails[1:] - noise, 0)
        #: For each window, bounds on the change of H, on its swing, and on what each degree drops.
        self.sizes = np.column_stack([tails[0], 2 * tails[1], *dropped]).tolist()
        varies = windows.world.maxima([float(gain[0, 0].size > 1) for gain in gains])
        scales = np.where(varies, windows.sheet.lattice.dx * windows.amplitudes, windows.distances)
        self._distances = _mixed(scales[None], found[1])[0] if scales.any() else None

    @cached_property
    def unseen(self) -> list[float]:
        """The most by which H leaves the interpolation in each window."""
        windows, (first, length, *_), step = self._windows, self.key, self._step
        if not self._count:
            return [windows.unseen(first, length, _NODES)]
        span, found = (first * step, length * step, self._count, step, _NODES), []
        with windows.world.together():
            for part in windows.parts:
                try:
                    fit = follow(part.field, windows.sites, *span)
                except Exception:  # the Magnus steps will report it, if the run gets that far
                    fit = None
                found.append(np.full(self._count, math.inf) if fit is None else fit.unseen)
        most = np.array(windows.world.maxima(np.array(found)))
        with np.errstate(invalid="ignore"):
            return _mixed(windows.norms[None], most)[0].tolist()

    def powers(self, degree: int) -> list[np.ndarray]:
        """Return each part's coefficients of (t/h)^k, of shape (degree + 1, window, x, y)."""
        if degree not in self._powers:
            matrix = _to_powers(degree)
            self._powers[degree] = [_mixed(matrix, each[: degree + 1]) for each in self._series]
        return self._powers[degree]

    def distances(self, k: int) -> list[tuple[float, float]]:
        """Return the `Window.distances` of window k."""
        if self._distances is None:
            return []
        sizes, positions = self._distances[:, k].tolist(), self._positions[:, k].tolist()
        return list(zip(sizes, positions, strict=True))

    def _values(self, times: np.ndarray) -> list[np.ndarray] | None:
        """Return each part's field as (node, window, x, y), or None if one cannot be used."""
        found, sites = [], self._windows.sites
        for part in self._windows.parts:
            try:
                values = uniform_values(part.field, sites, times.ravel())
                if values is None and not self._count:
                    each = [evaluate(part.field.at(t), *sites, part.key) for t in times.ravel()]
                    values = np.array(np.broadcast_arrays(*each))
            except Exception:  # a function may end with the run, and this looks beyond that
                return None
            if values is None:
                return None
            found.append(values.reshape(*times.shape, *values.shape[1:]))
        return found


def _mixed(matrix: np.ndarray, arrays: np.ndarray) -> np.ndarray:
    """Return Σ_j matrix[i, j] arrays[j], added in an order that no shape or rank changes."""
    columns = matrix.T.reshape(*matrix.T.shape, *[1] * (arrays.ndim - 1))
    total = columns[0] * arrays[0]
    for column, array in zip(columns[1:], arrays[1:], strict=True):
        total += column * array
    return total


@cache
def _to_powers(degree: int) -> np.ndarray:
    """Return the matrix whose column m has the coefficients of T_m(2u − 1) in powers of u."""
    matrix = np.zeros((degree + 2, degree + 2))
    matrix[0, 0], matrix[:2, 1] = 1, (-1, 2)
    for m in range(2, degree + 1):
        matrix[:, m] = 4 * np.roll(matrix[:, m - 1], 1) - 2 * matrix[:, m - 1] - matrix[:, m - 2]
    return matrix[:-1, :-1]

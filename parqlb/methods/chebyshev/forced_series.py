"""One Chebyshev series follows a drive exactly, as long as that is a polynomial in time.

Let H = H₀ + Σ_k V_k (t/h)^k in a window of length h, with local V_k. As on a static sheet, write

    Ψ(t) = Σ_n a_n(Rt) T_n        a_n = (2 − δ_n0) (−i)^n J_n

with the radius R and Bessel's functions J_n. The terms T_n of exp(−iRtx) are Chebyshev's
polynomials in x, and a factor Rt acts on it as i d/dx. Since T_n′ = n U_(n−1), the series of
(t/h) Ψ therefore has the terms

    (D T)_n = n S_(n−1)        S_n = S_(n−2) + i (2 − δ_n0) T_n / Rh

and Schrödinger's equation becomes T_(n+1) = (2/R) [H₀ T_n + Σ_k V_k (D^k T)_n] − T_(n−1). Each term
still costs one product with H₀, and each power of the time costs two running sums S. Nothing is
assumed of the state, and the same terms give Ψ at every time in the window.

The terms are no longer bounded. So the series ends when they are measured to be negligible, and is
given up if they grow so far that round-off would show.
"""

import functools
import math
from collections.abc import Iterator
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from parqlb.compiler.alignment import WIDTH, aligned_zeros
from parqlb.compiler.kernels import Packed, compile_kernel, pack
from parqlb.methods.chebyshev.control import padded_points
from parqlb.methods.chebyshev.windows import MOST_DEGREE, Window
from parqlb.methods.expansion import terms_for
from parqlb.operators.field import SpinorField
from parqlb.operators.kernels.job import OVERLAP, PROBES, WILSON, Region
from parqlb.operators.kernels.moving import MovingOperator, rounded_radius

_KERNEL = "parqlb.methods.chebyshev.forcing:force"
_POWERS = MOST_DEGREE + 1
#: The memory of a series, in fields: three of its own, the running sums, the tables, and their fit.
FIELDS = 3 + (2 * MOST_DEGREE + 1) + _POWERS + 2 * _POWERS
_MARGIN = 1.08  # of the radius: the terms of the states at its very ends would grow fastest
_MOST_GROWTH = 1e3  # of a term times its weight, which leaves Ψ 13 digits
_SPARE = 1.5  # the most terms over those of a static series
# The kept terms hold at most so many points, which is 50 MB. With room for fewer terms than the
# fewest, a leap would span too few samples to gain anything.
_KEPT_POINTS, _FEWEST_KEPT, _MOST_KEPT = 3 * 2**19, 96, 512
_STACK = 8  # states that are formed at once, so that they stay in the cache
_NEGLIGIBLE = 1e-26  # the relative square of a term that such a state does without
_NO_WORDS = pack(np.zeros(1, np.int64))


class Work(NamedTuple):
    """The arrays in which the kernel works. The first two are padded fields."""

    even: np.ndarray
    odd: np.ndarray
    # For one vector of points after the other: Σ V_k S_n, and S_(n−1) and S_n of each power.
    running: np.ndarray
    region: Region
    is_own: np.ndarray  # 1 on a row's own columns, and 0 on the ghosts after them
    lanes: np.ndarray
    sizes: np.ndarray  # for each even n, the largest |T_(n−1)|² + |T_n|² on a grid point


class Forcing(NamedTuple):
    """One call of the kernel, for the products numbered `first` to `stop`."""

    first: int
    stop: int
    degree: int
    row_step: int  # V_k of a row is in the tables' row `row_step` × row + k
    column_step: int  # 1, or 0 if the tables' first columns serve for all
    scale: float  # 2 / R
    phase: float  # Rh
    least: float  # the size at which a term with the weight 1 would be negligible
    entry: int = 0  # the address of the products' kernel, or 0 to leave them to the caller
    place: int = 0  # of the number of the product, among the words of that kernel


class _Terms(NamedTuple):
    """What is known of each term n of a series beforehand."""

    weights: Packed  # Re and Im
    bounds: np.ndarray  # on |a_(n−1)|², at all times up to the series' end
    limits: Packed  # the sizes at which the series has converged, and at which it is given up


class ForcedSeries:
    """The series of one state in a `Window`. Its sum is `total`. All methods are collective."""

    def __init__(
        self, operator: MovingOperator, bra: SpinorField, probes: int, has: tuple[bool, bool]
    ) -> None:
        """`has` tells whether the drive has terms on the diagonal, and below it."""
        self._operator, self._bra, self._world = operator, bra, bra.block.world
        layout, most = operator.layout, _most_terms(3 * Window.LONGEST)
        rows, columns = layout.own_rows, layout.own_columns
        count = columns.stop - columns.start
        width = -(-count // WIDTH) * WIDTH
        self._of_a_sum = 4 * width * (rows.stop - rows.start)
        with self._world.together():
            even, odd, self.total = (SpinorField(layout) for _ in range(3))
            running = aligned_zeros(((2 * MOST_DEGREE + 1) * self._of_a_sum,))
            shape = _POWERS * layout.height, 2, layout.width
            self._tables = [aligned_zeros(shape) if is_used else None for is_used in has]
        self._terms = even, odd
        self._site_tables: object = None
        self._kept: np.ndarray | None = None
        self._work = Work(
            even.padded,
            odd.padded,
            running,
            Region(rows.start, rows.stop, columns.start, columns.stop),
            1.0 * (np.arange(width) < count),
            np.zeros(WIDTH),
            np.zeros(most),
        )
        self._sums = np.zeros((most, PROBES + 4 * probes))
        self._packed_sums, self._no_weights = pack(self._sums), pack(np.zeros((2, 2)))
        self._fixed = pack(self._work), pack(tuple(self._tables))
        started, example = perf_counter(), Forcing(0, 0, 0, 0, 0, 1.0, 1.0, 1.0)
        arguments = *self._fixed, example, np.zeros((1, 2)), _NO_WORDS
        self._kernel = compile_kernel(_KERNEL, arguments, self._world)
        self.compile_seconds = perf_counter() - started

    def keep_terms(self) -> bool:
        """Set memory aside for the `states`, unless the grid is too large. Tell which it is."""
        layout, points = self._operator.layout, padded_points(self.total.block.shape)
        count = min(_KEPT_POINTS // points, _MOST_KEPT) // 2 * 2
        if count >= _FEWEST_KEPT:
            with self._world.together():
                self._kept = layout.zeros(count).reshape(count, *self.total.padded.shape)
        return self._kept is not None

    def has_room_for(self, window: Window) -> bool:
        """Tell whether all terms of a window's series can be kept, if any are."""
        phase = rounded_radius(self._radius(window)) * window.duration
        return self._kept is None or _most_terms(phase) <= len(self._kept)

    def sum(
        self, source: SpinorField, window: Window, time: float, error: float, keeps: bool = False
    ) -> float:
        """Put the state at `time` after the window's start into `total`, and return its error.

        `source` is the state at the start. The errors are lengths, as in `SpinorField.length`. The
        series ends once it is within `error`. If it cannot, the result is infinite. If it `keeps`
        its terms, they give the `states`.
        """
        operator, (even, odd) = self._operator, self._terms
        operator.rest(self._radius(window))
        if self._site_tables is not operator.site_tables:  # a Magnus step has made one larger
            fields = even, odd, self.total, self._bra
            self._fields = operator.bind(*fields)
            self._keeping = operator.bind(*fields, kept=self._kept)
            self._site_tables = operator.site_tables
        for field in (even, odd, self.total):
            field.clear()
        even.assign(source)
        self._count = count = _most_terms(operator.radius * window.duration)
        self._work.running[: (2 * window.degree + 1) * self._of_a_sum].fill(0)
        self._work.sizes.fill(-1)
        self._sums[:count].fill(0)

        # A term's length is at most its largest value times the root of the number of points.
        points, terms = math.prod(source.block.shape), _terms(*self._spectrum, time, count)
        numbers = 2 / operator.radius, operator.radius * window.duration, error * error / points
        job = Forcing(0, count - 1, window.degree, *self._write(window), *numbers)
        self._last = last = self._recur(job, terms, self._keeping if keeps else self._fields)
        size, bound = self._work.sizes[last], terms.bounds[last]
        has_converged = size <= terms.limits.value[last, 0] * job.least
        return math.sqrt(size * bound * points) if has_converged else math.inf

    def short_waves(self) -> np.ndarray:
        """Return ⟨W⟩ and ⟨W²⟩ of Wilson's term in `total`. This ends the `samples`."""
        self._terms[0].assign(self.total)
        self._sums[0].fill(0)
        arguments = range(1), self._no_weights, self._packed_sums
        self._operator.recur(self._terms, self._fields, *arguments)
        return self._sums[0, WILSON:PROBES].copy()

    def samples(self, dt: float, steps: range) -> np.ndarray:
        """Return ⟨bra|Ψ⟩ and Ψ at the probes, with a row for each of these steps of the window."""
        sums = self._sums[: self._count].view(complex)
        moments = np.concatenate([sums[:, OVERLAP // 2, None], sums[:, PROBES // 2 :]], axis=1)
        turns, weights = _sampling(*self._spectrum, dt, steps, self._count)
        return turns[:, None] * (weights @ moments)

    def states(self, dt: float, steps: range) -> Iterator[np.ndarray]:
        """Yield the padded state at these steps of the window, in stacks of a few.

        They are for sums over the grid, since their last bits may depend on the ranks.
        """
        assert self._kept is not None
        kept, sizes = (
            self._kept.reshape(len(self._kept), -1),
            self._work.sizes[: self._last + 1 : 2],
        )
        turns, weights = _sampling(*self._spectrum, dt, steps, self._count)
        for first in range(0, len(steps), _STACK):
            some = weights[first : first + _STACK]
            # The earlier a time, the fewer pairs of terms it needs.
            shares = np.abs(some[-1, : self._last + 1 : 2]) ** 2 * sizes
            stop = 2 * np.flatnonzero(shares >= _NEGLIGIBLE * sizes[0])[-1] + 2
            # The even weights are real, and the odd ones imaginary.
            shape = len(some), *self._kept.shape[1:]
            states = (some.real[:, 0:stop:2].copy() @ kept[0:stop:2]).reshape(shape)
            _add_turned((some.imag[:, 1:stop:2].copy() @ kept[1:stop:2]).reshape(shape), states)
            if self._operator.centre:
                turn = turns[first : first + _STACK, None, None, None]
                states = _add_turned(turn.imag * states, turn.real * states)
            yield states

    def _radius(self, window: Window) -> float:
        return _MARGIN * (self._operator.radius_at_rest + window.size)

    @property
    def _spectrum(self) -> tuple[float, float]:
        return self._operator.radius, self._operator.centre

    def _recur(self, job: Forcing, terms: _Terms, fields: Packed) -> int:
        """Take products until the size of the terms leaves its limits, and return the last one."""
        operator, sizes = self._operator, self._work.sizes
        arguments = terms.weights, self._packed_sums
        if call := operator.product_call(fields, *arguments):
            entry, place, words = call
            self._kernel(*self._fixed, Forcing(*job[:-2], entry, place), terms.limits, words)
            return 2 * int(np.count_nonzero(sizes >= 0)) - 2
        for n in range(0, job.stop, 2):
            self._kernel(*self._fixed, Forcing(n, n + 1, *job[2:]), terms.limits, _NO_WORDS)
            sizes[n], (least, most) = self._world.max(sizes[n]), terms.limits.value[n]
            goes_on = bool(least * job.least < sizes[n] <= most * sizes[0])
            operator.recur(self._terms, fields, range(n, n + 1 + goes_on), *arguments)
            if not goes_on:
                break
        return n

    def _write(self, window: Window) -> tuple[int, int]:
        """Write the window's V_k into the tables, and return their steps along rows and columns."""
        layout, given = self._operator.layout, [v for v in window.matrices if v is not None]
        across, along = (2 + axis for axis in layout.axes)
        by_row, by_column = (any(v.shape[axis] > 1 for v in given) for axis in (across, along))
        rows = slice(None if by_row else 1)
        columns = layout.filled_columns if by_column else slice(WIDTH)
        for table, values in zip((t for t in self._tables if t is not None), given, strict=True):
            table = table.reshape(layout.height, _POWERS, 2, -1)
            table[rows, : len(values), :, columns] = values.transpose(across, 0, 1, along)
        return _POWERS * by_row, int(by_column)


def _add_turned(planes: np.ndarray, to: np.ndarray) -> np.ndarray:
    """Add i times a stack of padded fields to another, and return that."""
    to[:, :, 0::2] -= planes[:, :, 1::2]
    to[:, :, 1::2] += planes[:, :, 0::2]
    return to


def _most_terms(phase: float) -> int:
    """Return an even number of terms, at which a series of this phase is given up."""
    return 2 * math.ceil(_SPARE * terms_for(phase) / 2)


def _coefficients(phases: np.ndarray, count: int) -> np.ndarray:
    """Return the first a_n for each phase, each to its last bits, however small it is.

    The ratios J_n / J_(n−1) follow from a recurrence that is stable downwards.
    """
    step = 2 / np.maximum(phases, 1e-30).astype(np.longdouble)
    ratios = np.arange(count + 8)[:, None] * step
    below: Any = 0
    for row in ratios[:0:-1]:
        row -= below
        below = np.reciprocal(row, out=row)
    ratios[0] = 1
    bessel = np.cumprod(ratios, axis=0)
    bessel[0] /= 2
    bessel = (bessel / bessel[::2].sum(axis=0)).astype(float)  # J_0 + 2 J_2 + 2 J_4 + ... = 1
    return bessel[:count].T * np.array([1, -1j, -1, 1j])[np.arange(count) % 4]


@functools.lru_cache(maxsize=64)
def _terms(radius: float, centre: float, time: float, count: int) -> _Terms:
    (weights,) = _coefficients(np.array([radius * time]), count)
    bounds = np.ones(count)
    falling = math.ceil(radius * time) + 1  # from there on, J_(n−1) rises with the time
    bounds[falling:] = np.maximum(np.abs(weights[falling - 1 : -1]) ** 2, 1e-200)
    limits = np.column_stack([1 / bounds, _MOST_GROWTH**2 / bounds])
    limits[:falling, 0] = -1
    turned = np.exp(-1j * centre * time) * weights
    return _Terms(pack(turned.view(float).reshape(-1, 2)), bounds, pack(limits))


@functools.lru_cache(maxsize=32)
def _sampling(
    radius: float, centre: float, dt: float, steps: range, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the phase of the spectrum's centre, and a row of the a_n, for each of the steps."""
    times = dt * np.array(steps)
    return np.exp(-1j * centre * times), _coefficients(radius * times, count)

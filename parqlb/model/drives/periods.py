"""The period of a drive, from the values of its fields. Times are in the deck's units.

A field passes any level again one period later. So the times at which it does are the candidates,
each exact to round-off even at a jump, and the first after which all fields repeat is the period.
"""

import math
from collections.abc import Sequence

import numpy as np

from parqlb.model.drives.motion import field_at, moves
from parqlb.model.fields import Field, sample, terms_of
from parqlb.model.lattice import Lattice

EXACT = 1e-7  # of a field's swing: how well a periodic drive repeats over a whole run
STEADY = 1e-4  # and one that has been ramped on
NEAR = 0.01  # how far a period that the user gives may be from the true one

_ROUND_OFF = 1e-13
_FEWEST_TIMES, _MOST_TIMES, _CLOSE_TIMES = 1024, 8192, 256
_MOST_CANDIDATES = 200
_MOST_SITES, _SPREAD_SITES, _TRIALS = 2**18, 6, 12
_GOLDEN = (math.sqrt(5) - 1) / 2


class SampledDrive:
    """The `fields` that move, from t = 0 to `duration`. `step` is a time that is worth a look."""

    def __init__(
        self, fields: Sequence[Field], lattice: Lattice, duration: float, step: float
    ) -> None:
        terms = [term for field in fields for term in terms_of(field) if moves(term)]
        self._probes = [(term, *_telling_sites(term, lattice, duration)) for term in terms]
        self._duration = duration
        count = min(max(math.ceil(2 * duration / step), _FEWEST_TIMES), _MOST_TIMES)
        # Uneven, so that no drive looks still to them.
        self._times = (np.arange(count) + _scattered(count, squared=True)) * (duration / count)
        each = [_course(*probe, self._times) for probe in self._probes]
        self._scales = [
            np.ptp(values, axis=0).max() + np.abs(values).max() * _ROUND_OFF / EXACT or 1.0
            for values in each
        ]
        self._values = self._scaled(each)

    @property
    def is_still(self) -> bool:
        return bool(np.ptp(self._values, axis=0).max() <= EXACT)

    def period(self) -> float | None:
        """The shortest time after which all fields repeat throughout, if it fits in twice."""
        found = None if self.is_still else self._first_return(self._times, self._values)
        if found is None:
            return None
        # Where the times were far apart, that may have been several periods.
        while (shorter := self._period_within(0, 2.2 * found)) and shorter < 0.75 * found:
            found = shorter
        found = shorter if shorter and shorter < 1.25 * found else found
        folded = self._at(self._times % found)
        return found if np.abs(folded - self._values).max() <= EXACT else None

    def sharpened(self, period: float) -> float:
        """The true period, if a part of the run has one that is `NEAR`; or else the same."""
        room = self._duration - 2.2 * period
        for start in (room, room / 2, 0) if room > 0 else ():
            if found := self._period_within(start, start + 2.2 * period):
                multiple = found * round(period / found)
                if abs(multiple - period) <= NEAR * period:
                    return multiple
        return period

    def steady_periods(self, period: float) -> range:
        """The whole periods, counted from 0, through which the fields repeat while they move."""
        count = whole_periods(self._duration, period)
        if count < 2:
            return range(0)
        phases = _scattered(max(len(self._times) // count, 4))
        times = period * (np.arange(count)[:, None] + phases)
        values = self._at(times.ravel()).reshape(*times.shape, -1)
        swings = np.ptp(values, axis=1).max(axis=1)
        changes = np.abs(np.diff(values, axis=0)).max(axis=(1, 2))
        # Before and after a pulse they repeat too, but that is not the drive.
        best = int(np.where(swings[1:] >= swings.max() / 2, changes, np.inf).argmin()) + 1
        others = np.flatnonzero(np.abs(values - values[best]).max(axis=(1, 2)) > STEADY)
        return range(
            others[others < best].max(initial=-1) + 1, others[others > best].min(initial=count)
        )

    def _period_within(self, start: float, end: float) -> float | None:
        times = np.linspace(start, min(end, self._duration), _CLOSE_TIMES)
        return self._first_return(times, self._at(times))

    def _first_return(self, times: np.ndarray, values: np.ndarray) -> float | None:
        """The least shift, of up to half of `times`, under which the fields repeat at some."""
        half = len(times) // 2
        rises = np.diff(values[: half + 1], axis=0)
        first, column = np.unravel_index(np.abs(rises).argmax(), rises.shape)
        if abs(rises[first, column]) <= EXACT:
            return None
        level = values[first, column] + _GOLDEN * rises[first, column]
        beyond = (values[:, column] - level) * rises[first, column] > 0
        passages = np.flatnonzero(beyond[1:] & ~beyond[:-1])
        later = passages[(passages > first) & (passages <= first + half)][:_MOST_CANDIDATES]
        trials = (half * _scattered(_TRIALS)).astype(int)

        def passage(k: int) -> float:
            from scipy.optimize import brentq

            def excess(time: float) -> float:
                return self._at([time])[0, column] - level

            return brentq(excess, times[k], times[k + 1], xtol=1e-16 * times[k + 1], disp=False)

        start = passage(int(first))
        for shift in (passage(k) - start for k in later):
            shifted = (self._at([times[k] + shift])[0] - values[k] for k in trials)
            if all(np.abs(change).max() <= EXACT for change in shifted):
                return shift
        return None

    def _at(self, times: Sequence[float] | np.ndarray) -> np.ndarray:
        """A row for each time, in units of each field's swing."""
        times = np.minimum(times, self._duration)  # a user's function may end with the run
        return self._scaled([_course(*probe, times) for probe in self._probes])

    def _scaled(self, each: list[np.ndarray]) -> np.ndarray:
        return np.hstack([values / scale for values, scale in zip(each, self._scales, strict=True)])


def whole_periods(duration: float, period: float) -> int:
    """How many fit, if the last may be short by round-off."""
    return int(duration / period * (1 + _ROUND_OFF))


def _course(
    field: Field, x: np.ndarray, y: np.ndarray, times: Sequence[float] | np.ndarray
) -> np.ndarray:
    values = np.empty((len(times), x.size, y.size))
    for row, time in zip(values, times, strict=True):
        row[...] = sample(field_at(field, time), x, y)
    return values.reshape(len(times), -1)


def _telling_sites(
    field: Field, lattice: Lattice, duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """A few rows and columns that hold every independent course in time, even a small gate's."""
    stride = math.ceil(math.sqrt(lattice.nx * lattice.ny / _MOST_SITES))
    x, y = lattice.x(range(0, lattice.nx, stride)), lattice.y(range(0, lattice.ny, stride))
    left = _course(field, x, y, duration * _scattered(_TRIALS, squared=True))
    left -= left.mean(axis=0)
    least = EXACT * np.linalg.norm(left, axis=0).max()
    sites: list[np.intp] = []
    while len(sites) < _TRIALS and (sizes := np.linalg.norm(left, axis=0)).max() > least:
        sites.append(sizes.argmax())
        course = left[:, sites[-1]] / sizes.max()
        left -= np.outer(course, course @ left)
    rows, columns = (
        np.union1d(chosen, (count * _scattered(_SPREAD_SITES)).astype(int))
        for chosen, count in zip(
            np.divmod(np.array(sites, int), y.size), (x.size, y.size), strict=True
        )
    )
    return x[rows], y[:, columns]


def _scattered(count: int, squared: bool = False) -> np.ndarray:
    """Numbers between 0 and 1: evenly spread, or if `squared` with no rhythm at all."""
    return np.arange(1, count + 1) ** (1 + squared) * _GOLDEN % 1

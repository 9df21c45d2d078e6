"""The period of a drive, from the values of its fields. Times are in the deck's units.

A field passes any level again one period later. So the times at which it does are the candidates,
each exact to round-off even at a jump, and the first after which all fields repeat is the period.
"""

import math
from collections.abc import Sequence

import numpy as np

from parqlb.model.drives.motion import field_at, moves
from parqlb.model.fields import GOLDEN, Field, Vector, sample, terms_of
from parqlb.model.lattice import Lattice

# Three tolerances, which are choices. A periodic drive repeats over a whole run to EXACT of its
# swing, and one that has been ramped on to STEADY. A period that the user gives may be off by NEAR.
EXACT, STEADY, NEAR = 1e-7, 1e-4, 0.01

_ROUND_OFF = 1e-13  # of a value or a time; a few hundred roundings
# These counts are choices too. Larger ones would find finer detail in a drive, and take longer.
_FEWEST_TIMES, _MOST_TIMES = 1024, 8192  # over the whole run
_CLOSE_TIMES = 256  # over about two periods
_MOST_CANDIDATES, _TRIALS = 200, 12  # periods that are tried, and the times at which each is
_MOST_SITES, _SPREAD_SITES = 2**18, 6  # that are searched, and rows and columns that are added


class SampledDrive:
    """Samples of the moving `fields` from t = 0 to `duration`, if possible two in each `step`."""

    def __init__(
        self, fields: Sequence[Field], lattice: Lattice, duration: float, step: float
    ) -> None:
        terms = [term for field in fields for term in terms_of(field) if moves(term)]
        self._probes = [(term, *_representative_sites(term, lattice, duration)) for term in terms]
        self._duration = duration
        count = min(max(math.ceil(2 * duration / step), _FEWEST_TIMES), _MOST_TIMES)
        # The times are uneven, so that no drive looks still at them.
        self._times = (np.arange(count) + _scattered(count, squared=True)) * (duration / count)
        each = [_history(*probe, self._times) for probe in self._probes]
        self._scales = [
            np.ptp(values, axis=0).max() + np.abs(values).max() * _ROUND_OFF / EXACT or 1.0
            for values in each
        ]
        self._values = self._scaled(each)

    @property
    def is_still(self) -> bool:
        """Whether no field is seen to change."""
        return bool(np.ptp(self._values, axis=0).max() <= EXACT)

    def period(self) -> float | None:
        """Return the shortest time after which all fields always repeat, if it fits in twice."""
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
        """Return the true period if a part of the run has one `NEAR` this, and else this."""
        room = self._duration - 2.2 * period
        for start in (room, room / 2, 0) if room > 0 else ():
            if found := self._period_within(start, start + 2.2 * period):
                multiple = found * round(period / found)
                if abs(multiple - period) <= NEAR * period:
                    return multiple
        return period

    def steady_periods(self, period: float) -> range:
        """Return the whole periods, counted from 0, in which the fields move and repeat."""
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
        first = others[others < best].max(initial=-1) + 1
        return range(first, others[others > best].min(initial=count))

    def _period_within(self, start: float, end: float) -> float | None:
        times = np.linspace(start, min(end, self._duration), _CLOSE_TIMES)
        return self._first_return(times, self._at(times))

    def _first_return(self, times: np.ndarray, values: np.ndarray) -> float | None:
        """Return the least shift, of up to half the `times`, under which the fields repeat."""
        half = len(times) // 2
        rises = np.diff(values[: half + 1], axis=0)
        first, column = np.unravel_index(np.abs(rises).argmax(), rises.shape)
        if abs(rises[first, column]) <= EXACT:
            return None
        level = values[first, column] + GOLDEN * rises[first, column]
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
        """Return a row of values for each time, in units of each field's swing."""
        times = np.minimum(times, self._duration)  # a user's function may end with the run
        return self._scaled([_history(*probe, times) for probe in self._probes])

    def _scaled(self, each: list[np.ndarray]) -> np.ndarray:
        return np.hstack([values / scale for values, scale in zip(each, self._scales, strict=True)])


def whole_periods(duration: float, period: float) -> int:
    """Return the number of periods that fit, of which the last may be short by round-off."""
    return int(duration / period * (1 + _ROUND_OFF))


def _history(
    field: Field, x: np.ndarray, y: np.ndarray, times: Sequence[float] | np.ndarray
) -> np.ndarray:
    """Return a row of the field's values on these sites for each time."""
    values = np.empty((len(times), x.size, y.size))
    for row, time in zip(values, times, strict=True):
        row[...] = sample(field_at(field, time), x, y)
    return values.reshape(len(times), -1)


def _representative_sites(field: Field, lattice: Lattice, duration: float) -> Vector:
    """Return a few rows and columns that hold every independent motion, even a small gate's."""
    stride = math.ceil(math.sqrt(lattice.nx * lattice.ny / _MOST_SITES))
    x, y = lattice.x(range(0, lattice.nx, stride)), lattice.y(range(0, lattice.ny, stride))
    left = _history(field, x, y, duration * _scattered(_TRIALS, squared=True))
    left -= left.mean(axis=0)
    least = EXACT * np.linalg.norm(left, axis=0).max()
    sites: list[np.intp] = []
    # Gram and Schmidt's method, with pivots: take the site that moves most, and project it out.
    while len(sites) < _TRIALS and (sizes := np.linalg.norm(left, axis=0)).max() > least:
        sites.append(sizes.argmax())
        history = left[:, sites[-1]] / sizes.max()
        left -= np.outer(history, history @ left)
    rows, columns = np.divmod(np.array(sites, int), y.size)
    rows = np.union1d(rows, (x.size * _scattered(_SPREAD_SITES)).astype(int))
    columns = np.union1d(columns, (y.size * _scattered(_SPREAD_SITES)).astype(int))
    return x[rows], y[:, columns]


def _scattered(count: int, squared: bool = False) -> np.ndarray:
    """Return numbers between 0 and 1 that are evenly spread, or if `squared` have no rhythm."""
    return np.arange(1, count + 1) ** (1 + squared) * GOLDEN % 1

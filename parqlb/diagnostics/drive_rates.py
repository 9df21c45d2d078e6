"""The measurement of how fast and how strong a drive is during a run, and the limits of both.

Fields are sampled on a few sites, and at uneven times so that no frequency can hide between them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from parqlb.diagnostics.resolution import sample_points, time_text
from parqlb.diagnostics.start import NEGLIGIBLE, highest_frequency
from parqlb.errors import DriveLimitError, InputError
from parqlb.model.drives.motion import MovingField, field_at, parts_of
from parqlb.model.drives.pulses import strength, values_at
from parqlb.model.fields import GOLDEN, Vector, sample
from parqlb.model.sheet import Sheet

#: The most by which a drive may turn itself, or the state, in one time step. A Magnus step spans
#: about a radian, and a run gives up after 4,000 of them in one time step.
MOST_RADIANS = 1e4

# These choices trade the time of the measurement against the briefest and smallest drive it sees.
_PER_STEP, _FEWEST_TIMES, _MOST_TIMES = 4, 16, 16384  # at which a field is sampled
_SITES, _COLUMN_SITES = (24, 24), (256, 1)
_BATCH = 256  # times in one call of a field
_CANDIDATES = 64  # of the largest values, which are tested for how long they last
_SURFACE_TIMES = 8  # at which a moving surface's velocity and pseudo-field are worked out
_FEW_SWITCHES = 16  # an expression that changes its sign more often is a carrier, and no envelope
_LOOKED_AHEAD, _HARMONICS = 192, 4  # the steps that `drive_bandwidth` sees; the harmonics it counts

# Seven even points, and one between them that shows whether they are in step with a fast field.
_STENCIL = np.append(np.arange(-3, 4), GOLDEN)
_TO_LAST = np.linalg.solve(np.vander(_STENCIL[:-1]).T, np.vander(_STENCIL[-1:], 7)[0])
_LEVELS = 9  # of the stencil's spacing, which falls by 4 each time, to well beyond the limit
_RESOLVED = 0.25  # the sixth difference over the fourth, which is (ω spacing)², at half a radian
_NOISE = 1e-5  # of a field's swing: above the round-off of single precision and of fine tables
_ROUND_OFF = 1e-9  # of a field's size: above the round-off of a formula in double precision
_IDLE = 1e-9  # radians in a time step: a weaker drive does nothing that the steps would follow

Part = tuple[str, MovingField, Vector, float]


class DriveRates(NamedTuple):
    """The strength and the frequency of a drive, in internal units.

    `key` names the fastest field, and `time` is when that is at its fastest.
    """

    shift: float = 0.0  # the most that the drive adds to an energy
    speed: float = 0.0  # the largest relative change of the velocity
    frequency: float = 0.0
    key: str = ""
    time: float = 0.0

    def joined(self, other: "DriveRates") -> "DriveRates":
        """Return the rates of both drives together, or of two parts of a run."""
        faster = other if other.frequency > self.frequency else self
        shift, speed = max(self.shift, other.shift), max(self.speed, other.speed)
        return faster._replace(shift=shift, speed=speed)


def drive_rates(
    sheet: Sheet, parts: Sequence[Part], start: float, end: float, dt: float
) -> DriveRates:
    """Measure the `moving_parts` between two times, and refuse one that is beyond its limits.

    The times and the run's step `dt` are in the deck's units. What lasts less than about half a
    step counts as a jump, which has no frequency. It is for one rank.
    """
    found, unit = DriveRates(), sheet.units.time_scale
    shifts = dict.fromkeys(sheet.moving_keys, 0.0)
    count = min(_SURFACE_TIMES, math.ceil((end - start) / dt))
    surface_times = list(end - (end - start) * (np.arange(count) * GOLDEN % 1))
    for key, field, sites, size in parts:
        history = _History(field, sites, (start, end), dt)
        scale = size * strength(sheet, key)
        if scale * history.swing * dt / unit < _IDLE:
            continue
        change, peak = history.largest_change()
        if scale * history.radians(history.change, history.peak) / unit > MOST_RADIANS:
            raise _too_strong(sheet, key, size * history.swing, history.peak, dt)
        frequency, time, fastest = history.frequency()
        if history.radians(history.rate, fastest) > MOST_RADIANS:
            raise _too_fast(sheet, key, fastest, dt)
        if not key.startswith("surface."):
            shifts[key] += scale * change
        else:
            surface_times.append(peak)
        harmonic = 2 if key == "surface.height" else 1  # the strain is the square of the slope
        found = found.joined(DriveRates(0, 0, harmonic * frequency * unit, key, time / unit))
    shift = math.hypot(shifts.pop("fields.ax", 0), shifts.pop("fields.ay", 0))
    shift += sum(shifts.values())
    of_surface, speed = _surface_change(sheet, surface_times, dt) if sheet.surface_moves else (0, 0)
    return found._replace(shift=shift + of_surface, speed=speed)


def moving_parts(sheet: Sheet) -> Iterator[Part]:
    """Yield each part that moves, with its key, the sites to look at and the size of its shape."""
    few = sample_points(sheet, _SITES if sheet.lattice.ny > 1 else _COLUMN_SITES)
    for key in sheet.moving_keys:
        products, rest = parts_of(sheet.value_of(key))
        for factor, shape in products:
            yield key, factor, few, float(np.abs(sample(shape, *sample_points(sheet))).max())
        for term in rest:
            yield key, term, few, 1.0


def drive_bandwidth(sheet: Sheet, dt: float) -> float:
    """Estimate the energy that a drive adds to a state in its first steps, in internal units."""
    x, y = sample_points(sheet, (12, 12))
    times = np.arange(_LOOKED_AHEAD) * dt
    width = 0.0
    for key in sheet.moving_keys:
        field, history = sheet.value_of(key), []
        for time in times * sheet.units.time_scale:
            try:
                history.append(sample(field_at(field, time), x, y))
            except Exception:  # a function may end with the run, and this may look beyond that
                break
        if len(history) < 3:
            continue
        values = np.array(np.broadcast_arrays(*history))
        swing, bend = np.ptp(values, axis=0).max(), np.abs(np.diff(values, 2, axis=0)).max()
        if swing:
            size = strength(sheet, key) * swing * (not key.startswith("surface."))
            width = max(width, size + _HARMONICS * math.sqrt(2 * bend / swing) / dt)
    return width


class _History:
    """The history of one part of a field, on the sites where it swings most and is roughest."""

    def __init__(
        self, field: MovingField, sites: Vector, span: tuple[float, float], dt: float
    ) -> None:
        self._field, self._span, self._dt, (start, end) = field, span, dt, span
        count = min(max(math.ceil(_PER_STEP * (end - start) / dt), _FEWEST_TIMES), _MOST_TIMES)
        even = start + (end - start) / count * (np.arange(count) + _scattered(count))
        self._count, self._times = count, np.append(even, self._around_switches(even))
        self._sites = self._extreme_sites(sites)
        self._start = self._at(np.zeros(1))
        self._changes = self.change(self._times)
        self.peak = float(self._times[self._changes.argmax()])
        self.swing = float(self._changes.max())
        self.swing *= self.swing > _ROUND_OFF * np.abs(self._start).max()

    def change(self, times: np.ndarray) -> np.ndarray:
        """Return how far the field is from its value at t = 0."""
        return np.nan_to_num(np.abs(self._at(times) - self._start)).max(axis=1)

    def largest_change(self) -> tuple[float, float]:
        """Return the largest change that lasts, and its time."""
        changes = self._changes * self._lasts(self._changes, self.change)
        return float(changes.max()), float(self._times[changes.argmax()])

    def rate(self, times: np.ndarray) -> np.ndarray:
        """Return roughly the highest angular frequency at each time."""
        return self._derivatives(times)[1]

    def radians(self, rate: Callable[[np.ndarray], np.ndarray], time: float) -> float:
        """Return roughly the integral of a rate over the step around this time."""
        widths = self._dt / 4.0 ** np.arange(6)
        times = time + widths[:, None] * (_scattered(15) - 0.5)
        return float(np.max(widths * np.median(rate(times.ravel()).reshape(times.shape), axis=1)))

    def frequency(self) -> tuple[float, float, float]:
        """Return the highest angular frequency that matters, its time, and the top `rate`'s."""
        (second, fourth, sixth), rates, is_rough = self._derivatives(self._times)
        lasts = self._lasts(fourth, lambda times: self._derivatives(times)[0][1])
        moments = [self.largest_change()[0], *((d * lasts).max() for d in (second, fourth, sixth))]
        found = highest_frequency(moments, NEGLIGIBLE * moments[0])
        time = self._times[(fourth * lasts).argmax()]
        # A square wave has no derivatives, but it makes the stencil shrink at most times on end.
        windows = sliding_window_view((rates * is_rough)[: self._count], _FEWEST_TIMES)
        typical = np.median(windows, axis=1)
        if typical.max() > 2 * found:
            found, time = typical.max(), self._times[typical.argmax() + _FEWEST_TIMES // 2]
        fastest = time if typical.max() > rates.max() / 4 else self._times[rates.argmax()]
        return float(found), float(time), float(fastest)

    def _derivatives(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the moduli of derivatives 2, 4 and 6, the `rate`, and where the field is rough.

        The stencil at each time shrinks until it resolves the field, and so gets clear of a jump.
        """
        (start, end), left = self._span, np.arange(len(times))
        spacing = min(self._dt / 3, (end - start) / 6) * (1 - _scattered(len(times)) / 2)
        derivatives, rates = np.zeros((3, len(times))), np.zeros(len(times))
        for level in range(_LEVELS):
            step = spacing[left] / 4**level
            middles = np.clip(times[left], start + 3 * step, end - 3 * step)
            values = self._at((middles[:, None] + step[:, None] * _STENCIL).ravel())
            values = values.reshape(len(left), len(_STENCIL), -1)
            second, fourth, sixth = (
                np.nan_to_num(np.abs(np.diff(values, n, axis=1)[:, 3 - n // 2])).max(axis=1)
                for n in (2, 4, 6)
            )
            is_clear = fourth > _NOISE * self.swing  # or else a kink may be all that it shows
            fourths, sixths = is_clear * fourth / step**4, is_clear * sixth / step**6
            derivatives[:, left] = second / step**2, fourths, sixths
            rates[left] = bool(level) / (4 * step)
            if level == 0:
                is_rough = sixth > 64 * NEGLIGIBLE * self.swing  # 64 is the most that it magnifies
            miss = np.abs(np.einsum("p,tps->ts", _TO_LAST, values[:, :-1]) - values[:, -1])
            sixth = np.fmax(sixth, miss.max(axis=1))
            left = left[sixth > np.maximum(_RESOLVED * fourth, _NOISE * self.swing)]
            if not left.size:
                break
        return derivatives, rates, is_rough

    def _lasts(self, values: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Tell which values are not negligible half a step before or after their times."""
        top, lasts = np.argsort(values)[-_CANDIDATES:], np.ones(len(values), bool)
        beside = self._times[top] + self._dt * np.array([[-0.5], [0.5], [-0.4], [0.4]])
        nearby = measure(beside.ravel()).reshape(beside.shape)
        is_inside = (self._span[0] <= beside) & (beside <= self._span[1])
        lasts[top] = (nearby * is_inside).max(axis=0) > NEGLIGIBLE * values[top]
        return lasts

    def _around_switches(self, times: np.ndarray) -> np.ndarray:
        """Return times ever closer to where a formula's t − t0 vanishes, for a pulse lies there."""
        zeros = []
        for row in self._field.switches(times):
            before = np.flatnonzero(np.diff(row > 0))
            if before.size <= _FEW_SWITCHES:
                with np.errstate(all="ignore"):
                    share = np.nan_to_num(row[before] / (row[before] - row[before + 1]))
                zeros += list(times[before] + share * np.diff(times)[before])
        offsets = self._dt * 2.0 ** np.arange(-8, math.log2(np.diff(times).max() / self._dt) + 1)
        found = np.add.outer(np.unique(zeros), np.append(GOLDEN * offsets, -offsets / 2))
        return np.clip(found.ravel(), *self._span)

    def _extreme_sites(self, sites: Vector) -> Vector:
        """Return the site at which the field swings most, and that at which it is roughest."""
        swings = roughness = np.zeros((sites[0].size, sites[1].size))
        start = values_at(self._field, sites, np.zeros(1))
        for first in range(0, len(self._times), _BATCH):
            values = values_at(self._field, sites, self._times[first : first + _BATCH])
            swings = np.fmax(swings, np.fmax.reduce(np.abs(values - start)))
            roughness = np.fmax(roughness, np.fmax.reduce(np.abs(np.diff(values, 2, 0)), initial=0))
        rows, columns = np.unravel_index([swings.argmax(), roughness.argmax()], swings.shape)
        return sites[0][rows], sites[1][:, columns[: sites[1].size]]

    def _at(self, times: np.ndarray) -> np.ndarray:
        """Return a row for each time. Past the ends of the span, but for t = 0, it stands still."""
        values = values_at(self._field, self._sites, np.clip(times, 0, self._span[1]))
        shape = len(times), self._sites[0].size, self._sites[1].size
        return np.broadcast_to(values, shape).reshape(len(times), -1)


def _surface_change(sheet: Sheet, times: list[float], dt: float) -> tuple[float, float]:
    """Return the most that a surface moves the Dirac point, and changes the velocity, by then."""
    sites = sample_points(sheet, _SITES if sheet.lattice.ny > 1 else _COLUMN_SITES)
    key = next(key for key in sheet.moving_keys if key.startswith("surface."))

    def measure(time: float) -> list[np.ndarray]:
        still = sheet.at(time)
        fields = still.pseudo_potential(*sites), still.velocity(*sites)
        return [np.array(np.broadcast_arrays(*parts, *sites)[:-2]) for parts in fields]

    shift = speed = 0.0
    for time in times:
        try:
            (point_then, then), (point_now, now) = measure(0.0), measure(time)
        except (InputError, ArithmeticError):  # the run ends there, and says why
            continue
        shift = max(shift, float(np.hypot(*(point_now - point_then)).max()))
        speed = max(speed, float(np.abs(now - then).max() / np.abs(then).max()))
        if math.pi * speed > MOST_RADIANS:  # a step turns the shortest waves by up to π
            raise DriveLimitError(
                f"is too strong a drive: by {time_text(sheet, time)} it raises the velocity by a "
                f"factor of {speed:.2g}, and the limit is {MOST_RADIANS / math.pi:.0f}. Check its "
                "size, and look for a pole in t",
                key,
            )
    return shift, speed


def _too_strong(sheet: Sheet, key: str, swing: float, time: float, dt: float) -> DriveLimitError:
    units, name = sheet.units, key.partition(".")[2]
    most = MOST_RADIANS * units.time_scale / dt / strength(sheet, key)
    if not key.startswith("surface."):
        unit = f"{units.field} {units.length}" if name in ("ax", "ay") else units.energy
    else:
        unit = "" if name.startswith("g") else units.length  # the metric has no unit
    unit = f" {unit}".rstrip()
    return DriveLimitError(
        f"is too strong a drive: by {time_text(sheet, time)} it has changed by {swing:.2g}{unit}, "
        f"and the limit on this grid is {most:.2g}{unit}. Check its units, and look for a pole in "
        "t. If the size is meant, lower run.courant",
        key,
    )


def _too_fast(sheet: Sheet, key: str, time: float, dt: float) -> DriveLimitError:
    unit = sheet.units.time
    hint = "An angular frequency is in 1/fs, so that 10 THz is 2*pi*0.01" if unit else ""
    return DriveLimitError(
        f"is too fast a drive: near {time_text(sheet, time)} its angular frequency is beyond the "
        f"limit on this grid, {MOST_RADIANS / dt:.2g}{f'/{unit}' if unit else ''}. "
        f"{hint or 'Check its frequency'}. If the frequency is meant, lower run.courant",
        key,
    )


def _scattered(count: int) -> np.ndarray:
    """Return numbers between 0 and 1 that have no rhythm."""
    return np.arange(1, count + 1) ** 2 * GOLDEN % 1

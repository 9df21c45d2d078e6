"""A periodically driven run's signal, taken at whole periods, gives its quasi-energies.

By Floquet's theorem ⟨Ψ(0)|Ψ(t)⟩ has lines at ε + nħω, with complex weights. At t = mT they add up
to Σ w exp(−iεmT/ħ), where w is the share of the state in each Floquet state. That is the signal of
a static run, in which all replicas are merged with their phases.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from parqlb.analysis.grid_errors import Measured, StencilEstimator, compared
from parqlb.analysis.level_results import Levels
from parqlb.analysis.peaks import Peak, find_peaks
from parqlb.analysis.run import Run, SimulatedRun
from parqlb.analysis.signals import SIDE_LOBE, Signal, folding, select_signal, spectrum_of
from parqlb.diagnostics.level_errors import DIFFERENCE_OVER_WILSON
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.model.drives.periods import STEADY, SampledDrive, whole_periods

FEWEST_PERIODS = 4  # a choice: with fewer, a single line fills the zone
FAINT = 1.6e-4  # `find_peaks` passes over lines this much below the highest: five side lobes
# A sinc of this reach, under a Kaiser window of this β, is good to 1e-7 over this part of the band.
_REACH, _BETA, _CLEAR = 64, 16.0, 0.92
# These choices bound the time of the recurrence that continues a record, and the sinc's memory.
_MOST_ORDER, _MOST_EQUATIONS, _BATCH = 96, 2000, 4096
_ZONES = 3  # the first, and one to each side


class NotPeriodicError(InputError):
    """The run has no quasi-energies. The message is the `cause`, and then a cure."""

    cause: str

    @classmethod
    def of(cls, cause: str, cure: str) -> "NotPeriodicError":
        error = cls(f"{cause}. {cure}")
        error.cause = cause
        return error


@dataclass(frozen=True)
class Stroboscope:
    """A view of a run's signals once in each `period`, through the whole periods `steady`.

    The fields repeat there to round-off from t = 0 if `is_exact`, and else to `periods.STEADY`.
    """

    run: Run
    period: float
    steady: range
    is_exact: bool = True
    notes: tuple[str, ...] = ()

    @property
    def drive_energy(self) -> float:
        """The energy ħω of one quantum of the drive."""
        return 2 * math.pi / self._interval

    def strobed(self, signal: Signal) -> Signal:
        """Return the signal at whole periods, which may lie between its samples."""
        periods = np.arange(self.steady.start, self.steady.stop + 1)
        places = periods * (self._interval / signal.interval)
        # Without the phase of its central energy, the signal lies in the band of the sinc.
        turn = signal.centre * signal.interval
        slow = signal.values * np.exp(1j * turn * np.arange(len(signal.values)))
        whole = np.concatenate([_continued(slow[::-1])[::-1], slow, _continued(slow)])
        batches = np.array_split(places + _REACH, math.ceil(len(places) / _BATCH))
        values = np.concatenate([_between(whole, batch) for batch in batches])
        return replace(
            signal,
            values=values * np.exp(-1j * turn * places),
            interval=self._interval,
            is_autocorrelation=signal.is_autocorrelation and self.steady.start == 0,
            centre=0.0,
        )

    def aliasing(self, signal: Signal) -> Finding | None:
        """Return a finding if a line, or a strong one's next replica, is beyond the band."""
        places = self._interval / signal.interval
        if abs(math.remainder(places, 1)) < 1e-12 * places:
            return None  # the whole periods are among the samples
        faint, strong = (
            np.abs(np.subtract(band_of(signal, least), signal.centre)).max()
            for least in (FAINT, 0.01)
        )
        if max(faint, strong + self.drive_energy) <= _CLEAR * math.pi / signal.interval:
            return None
        is_thinned = self.run.attributes.get("sample_every", 2) > 1
        key = "output.sample_every" if is_thinned else "run.courant"
        return Finding(
            "aliased_replicas",
            f"the samples of {self.run.name} tell energies only within {signal.centre:.4g} ± "
            f"{math.pi / signal.interval:.4g}, and replicas ħω = {self.drive_energy:.4g} apart may "
            f"lie beyond. Each that does makes a false quasi-energy: lower {key}",
            {key: None},
        )

    @property
    def _interval(self) -> float:
        """The period over ħ."""
        return self.period / self.run.attributes.get("hbar", 1.0)


def stroboscope_of(run: Run, given: float | None = None) -> Stroboscope:
    """Return a stroboscope with the period that the fields have, or with the one `given`."""
    duration, drive = float(run.series["time"][-1]), _drive(run)
    if given is not None:
        return _with_given_period(run, drive, given)
    ask = "give its period, with --drive-period or drive_period="
    if drive is None:
        raise _not_periodic(run, "has no deck that tells how", f"If the drive is periodic, {ask}")
    if drive.is_still:
        raise NotPeriodicError.of(
            f"{run.name} has the time in {run.moving_keys}, but no change shows there, so the "
            "drive has no period",
            f"For levels take t out, and for quasi-energies {ask}",
        )
    if (period := drive.period()) is None:
        cure = f"If it is periodic but slow, raise run.time; if only after a ramp, {ask}"
        raise _not_periodic(run, "is not periodic over the run", cure)
    count = whole_periods(duration, period)
    if count < FEWEST_PERIODS:
        raise _not_periodic(run, f"repeats only {count} times", _longer(period))
    return Stroboscope(run, period, range(count))


def _with_given_period(run: Run, drive: SampledDrive | None, given: float) -> Stroboscope:
    duration = float(run.series["time"][-1])
    if whole_periods(duration, given) < FEWEST_PERIODS:
        raise InputError(f"{run.name} lasts only {duration:.6g}. {_longer(given)}", "drive_period")
    if given < 1e-3 * duration / len(run.series["time"]):
        raise InputError(
            f"{given:g} is far shorter than the time between two samples", "drive_period"
        )
    if drive is None:
        note = f"{run.name} has no deck, so nothing has checked that its fields have this period"
        return Stroboscope(run, given, range(whole_periods(duration, given)), False, (note,))
    period = drive.sharpened(given)
    steady, notes = drive.steady_periods(period), []
    if len(steady) < FEWEST_PERIODS:
        raise InputError(
            f"the fields of {run.name} do not repeat after {given:.10g}, to {STEADY:g} of their "
            f"swing and for {FEWEST_PERIODS} periods on end. Give the period in the deck's unit "
            "of time and with more digits, or run longer after the ramp",
            "drive_period",
        )
    if abs(period / given - 1) > 1e-9:
        notes.append(f"the fields' own period of {period:.12g} is used, in place of {given:.12g}")
    if len(steady) < whole_periods(duration, period):
        caveat = ". A weight is then a height, and no share" if steady.start > 0 else ""
        notes.append(
            f"only t = {steady.start * period:.6g} to {steady.stop * period:.6g} is used, where "
            f"the fields repeat{caveat}"
        )
    return Stroboscope(run, period, steady, False, tuple(notes))


def _drive(run: Run) -> SampledDrive | None:
    """Return the fields that move. A deck's formulas are enough, without its file of heights."""
    keys = run.moving_keys.split(", ")
    fields: list[Any]
    if isinstance(run, SimulatedRun) and run.sheet is not None:
        lattice, fields = run.sheet.lattice, [run.sheet.value_of(k) for k in keys]
    elif run.attributes.get("deck"):
        from parqlb.deck.moving import MovingFormula
        from parqlb.deck.objects import build_lattice

        settings = run.deck().settings
        lattice, fields = build_lattice(settings), [MovingFormula(settings[key]) for key in keys]
    else:
        return None
    time = run.series["time"]
    return SampledDrive(fields, lattice, float(time[-1]), run.attributes.get("dt", time[1]))


def _longer(period: float) -> str:
    return (
        f"Quasi-energies need {FEWEST_PERIODS} periods of {period:.6g} at the least, and better "
        "30: raise run.time"
    )


def _not_periodic(run: Run, cause: str, cure: str) -> NotPeriodicError:
    return NotPeriodicError.of(
        f"{run.name} does not conserve energy, and has neither levels nor quasi-energies: its "
        f"drive ({run.moving_keys}) {cause}",
        cure,
    )


def over_zones(strobed: Signal) -> Signal:
    """Put zeros between the samples, so that the spectrum goes on beyond the zone's edges."""
    values = np.zeros(_ZONES * (len(strobed.values) - 1) + 1, complex)
    values[::_ZONES] = _ZONES * strobed.values
    return replace(strobed, values=values, interval=strobed.interval / _ZONES)


def peaks_in_zone(strobed: Signal) -> list[Peak]:
    """Return the peaks from −ħω/2 to ħω/2. The zone is a circle, and is cut far from any peak."""
    zone, peaks = 2 * math.pi / strobed.interval, find_peaks(over_zones(strobed))
    cuts = np.linspace(-0.75, -0.25, 257) * zone
    energies = np.array([peak.energy for peak in peaks])
    cut = cuts[np.abs(cuts[:, None] - energies).min(axis=1, initial=zone).argmax()]
    folded = [
        replace(peak, energy=math.remainder(peak.energy, zone))
        for peak in peaks
        if cut <= peak.energy < cut + zone
    ]
    return sorted(folded, key=lambda peak: peak.energy)


def band_of(signal: Signal, least: float) -> tuple[float, float]:
    """Return the energies between which a driven run's lines reach `least` of the highest."""
    found = spectrum_of(replace(signal, is_autocorrelation=False))
    height = np.abs(found.amplitude)
    low, high = found.energy[height >= least * height.max()][[0, -1]]
    return float(low), float(high)


def _between(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate by a sinc under a Kaiser window."""
    near = places.astype(int)[:, None] + np.arange(1 - _REACH, _REACH + 1)
    distance = places[:, None] - near
    window = np.i0(_BETA * np.sqrt(1 - (distance / _REACH) ** 2)) / np.i0(_BETA)
    return np.sum(values[near] * np.sinc(distance) * window, axis=1)


def _continued(values: np.ndarray) -> np.ndarray:
    """Return `_REACH` more samples, by the linear recurrence that the last ones obey.

    Zeros would spoil the first periods, which count the most. c(−t) = c(t)* fails between them.
    """
    order = min(_MOST_ORDER, len(values) // 3)
    rows = np.lib.stride_tricks.sliding_window_view(values[-_MOST_EQUATIONS:], order + 1)
    weights = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-10)[0]
    longer, most = np.append(values[-order:], np.zeros(_REACH)), 2 * np.abs(values).max()
    for k in range(_REACH):
        value = longer[k : k + order] @ weights
        longer[k + order] = value / max(abs(value) / most, 1)  # a recurrence may grow
    return longer[order:]


class DrivenSpectra:
    """The analysis of one driven run, or of a coarse and a fine one. `period` is the user's."""

    def __init__(self, runs: Sequence[Run], ratio: float, period: float | None) -> None:
        self._runs, self._ratio = runs, ratio
        self._strobes: list[Stroboscope] = []
        self.findings: list[Finding] = []
        try:
            self._strobes = [stroboscope_of(run, period) for run in runs]
        except NotPeriodicError as error:
            self.findings.append(Finding("not_periodic", error.message))
        periods = [strobe.period for strobe in self._strobes]
        if periods and not math.isclose(periods[0], periods[-1]):
            raise InputError(
                f"{runs[0].name} and {runs[-1].name} have the periods {periods[0]:.12g} and "
                f"{periods[-1]:.12g}: they are not runs of the same problem"
            )

    def analyse(self, signals: Sequence[Signal], valleys: tuple[str, ...]) -> Levels:
        """Return the peaks, from one signal for each run."""
        run = self._runs[-1]
        notes = [] if run.finished else [f"{run.name} has not finished: these are its peaks so far"]
        if not self._strobes:
            notes.append(
                f"{run.name} shows no levels: its fields move, so these peaks are only frequencies "
                "of the signal"
            )
            peaks = _frequencies(self.shown(signals[-1]))
            if folded := folding(run, signals[-1], peaks):
                notes.append(folded.text)
            return Levels(peaks=tuple(peaks), notes=tuple(notes))

        pairs = list(zip(self._strobes, signals, strict=True))
        self.findings += filter(None, (strobe.aliasing(signal) for strobe, signal in pairs))
        *coarse, fine = (_measured(strobe, signal, valleys) for strobe, signal in pairs)
        peaks = compared(coarse[0], fine, self._ratio) if coarse else fine.with_grid_errors()
        half = self._strobes[-1].drive_energy / 2
        peaks = [replace(peak, error=min(peak.error, half)) for peak in peaks]

        notes.append(
            f"{run.name} shows no levels: its drive is periodic, so the peaks are quasi-energies, "
            "each of which stands for all ε + nħω"
        )
        notes += self._strobes[-1].notes
        if not (peaks and all(peak.resolved for peak in peaks)):
            notes.append("more periods would separate the quasi-energies better: raise run.time")
        return Levels(peaks=tuple(peaks), notes=tuple(notes))

    def with_drive(self, levels: Levels) -> Levels:
        if not self._strobes:
            return levels
        strobe = self._strobes[-1]
        return replace(levels, drive_period=strobe.period, drive_energy=strobe.drive_energy)

    def shown(self, signal: Signal) -> Signal:
        """Return the signal in which the peaks of the last run were found."""
        if self._strobes:
            return over_zones(self._strobes[-1].strobed(signal))
        return replace(signal, is_autocorrelation=False)  # c(−t) = c(t)* needs a static H


@dataclass(frozen=True, kw_only=True)
class FloquetEstimator(StencilEstimator):
    """The error of a quasi-energy.

    The stencil moves it by the mean of ⟨ΔH⟩ over a period, so the bound of a static run holds. No
    filter in energy can sharpen that, since a Floquet state has no one energy.
    """

    strobe: Stroboscope

    def sampling(self, energy: float) -> float:
        """Return the worst over all strong lines, since any of them may be this state's."""
        return self._sampling

    def of_time_steps(self, energy: float) -> float:
        """Return the time steps' error. A shift δε of the weight w would add δε t √w / ħ to Ψ."""
        series, hbar = self.run.series, self.run.attributes.get("hbar", 1.0)
        rate = series["time_error"][-1] * hbar / series["time"][-1]
        # `time_error` is an estimate and no bound, so it counts twice.
        return float(2 * rate / math.sqrt(self._share(energy)))

    def _short_wave_bound(self, energy: float) -> float:
        mean = self.run.series["short_waves"].mean()
        return float(DIFFERENCE_OVER_WILSON * mean / self._share(energy))

    def _share(self, energy: float) -> float:
        """Return the least share of the state that a peak of this height can hold."""
        height = max(found.height_at(energy) for found in self._spectra.values())
        # After a ramp the height is a product of two overlaps, of which the other may be 1.
        return max(height**2 if self.strobe.steady.start else height, SIDE_LOBE**2)

    @cached_property
    def _sampling(self) -> float:
        bands = [band_of(select_signal(self.run, valley=name), 0.01) for name in self.valleys]
        return max(self._terms(energy)["rough"] for energy in np.ravel(bands))

    def _signal(self, valley: str) -> Signal:
        return over_zones(self.strobe.strobed(select_signal(self.run, valley=valley)))


def _measured(strobe: Stroboscope, signal: Signal, valleys: tuple[str, ...]) -> Measured:
    """Return the quasi-energies with all their errors but the stencil's."""
    estimator = FloquetEstimator(strobe.run, valleys, strobe=strobe)
    strobed = strobe.strobed(signal)
    peaks, width = peaks_in_zone(strobed), spectrum_of(strobed).line_width
    # A line too faint to show, as an aliased replica may be, pulls a peak that it lies under.
    unseen = FAINT / 2 + (0 if strobe.is_exact else STEADY)
    pull = unseen * width * max((peak.weight for peak in peaks), default=0)
    peaks = [
        replace(p, error=float(p.error + pull / p.weight + estimator.of_time_steps(p.energy)))
        for p in peaks
    ]
    return Measured(peaks, estimator)


def _frequencies(signal: Signal) -> list[Peak]:
    """Return the peaks under a drive with no period. A line may drift, so its width is an error."""
    width = float(spectrum_of(signal).line_width)
    return [replace(p, error=p.error + width, resolved=False) for p in find_peaks(signal)]

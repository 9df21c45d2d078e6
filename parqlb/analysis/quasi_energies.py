"""The peaks of a run whose fields move: quasi-energies with their errors, or mere frequencies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parqlb.analysis.grid_errors import StencilEstimator, compared
from parqlb.analysis.level_results import Levels
from parqlb.analysis.peaks import Peak, find_peaks
from parqlb.analysis.run import Run
from parqlb.analysis.signals import (
    SIDE_LOBE,
    Signal,
    SignalSpectrum,
    folding,
    select_signal,
    spectrum_of,
)
from parqlb.analysis.stroboscope import (
    FAINT,
    NotPeriodicError,
    Stroboscope,
    band_of,
    over_zones,
    peaks_in_zone,
    stroboscope_of,
)
from parqlb.diagnostics.level_errors import DIFFERENCE_OVER_WILSON
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.model.drives.periods import STEADY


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
        errors = [FloquetEstimator(each.run, valleys, strobe=each) for each in self._strobes]
        *coarse, fine = (_measured(s, e) for s, e in zip(signals, errors, strict=True))
        if coarse:
            peaks = compared(coarse[0], fine, (errors[0], errors[1]), self._ratio)
        else:
            peaks = [replace(p, error=p.error + errors[0].estimate(p.energy)) for p in fine]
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

    @cached_property
    def _spectra(self) -> dict[str, SignalSpectrum]:
        strobed = {v: self.strobe.strobed(select_signal(self.run, valley=v)) for v in self.valleys}
        return {valley: spectrum_of(over_zones(signal)) for valley, signal in strobed.items()}


def _measured(signal: Signal, error: FloquetEstimator) -> list[Peak]:
    """Return the quasi-energies with all their errors but the stencil's."""
    strobed = error.strobe.strobed(signal)
    peaks, width = peaks_in_zone(strobed), spectrum_of(strobed).line_width
    # A line too faint to show, as an aliased replica may be, pulls a peak that it lies under.
    unseen = FAINT / 2 + (0 if error.strobe.is_exact else STEADY)
    pull = unseen * width * max((peak.weight for peak in peaks), default=0)
    return [
        replace(p, error=float(p.error + pull / p.weight + error.of_time_steps(p.energy)))
        for p in peaks
    ]


def _frequencies(signal: Signal) -> list[Peak]:
    """Return the peaks under a drive with no period. A line may drift, so its width is an error."""
    width = float(spectrum_of(signal).line_width)
    return [replace(p, error=p.error + width, resolved=False) for p in find_peaks(signal)]

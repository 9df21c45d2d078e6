"""The peaks of a run whose fields move: quasi-energies with their errors, or mere frequencies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parqlb.analysis.drives import Cycles, NotPeriodicError, cycles_of
from parqlb.analysis.level_results import Levels
from parqlb.analysis.peaks import Peak, find_peaks
from parqlb.analysis.run import Run
from parqlb.analysis.signals import Signal, folding, select_signal
from parqlb.analysis.spectrum import SIDE_LOBE, Spectrum, spectrum
from parqlb.analysis.stencil_error import StencilError, compared, height_at
from parqlb.analysis.stroboscope import (
    FAINT,
    at_whole_periods,
    band_of,
    is_aliased,
    over_zones,
    peaks_in_zone,
)
from parqlb.diagnostics.level_errors import DIFFERENCE_OVER_WILSON
from parqlb.errors import InputError
from parqlb.model.drives.periods import STEADY

_TIME_MARGIN = 2  # on `time_error`, which is an estimate and no bound


@dataclass(frozen=True)
class Strobe:
    """Looks at the signals of a run once in each period of its drive."""

    run: Run
    cycles: Cycles

    @property
    def drive_energy(self) -> float:
        """ħω."""
        return 2 * math.pi / self._period

    def __call__(self, signal: Signal) -> Signal:
        return at_whole_periods(signal, self._period, self.cycles.steady)

    def aliasing(self, signal: Signal) -> str | None:
        """What to say if the samples are too far apart for the replicas."""
        if not is_aliased(signal, self._period):
            return None
        is_thinned = self.run.attributes.get("sample_every", 2) > 1
        return (
            f"the samples of {self.run.name} tell energies only within {signal.centre:.4g} ± "
            f"{math.pi / signal.interval:.4g}, and replicas ħω = {self.drive_energy:.4g} apart may "
            "lie beyond. Each that does makes a false quasi-energy: "
            + ("lower output.sample_every" if is_thinned else "lower run.courant")
        )

    @property
    def _period(self) -> float:
        return self.cycles.period / self.run.attributes.get("hbar", 1.0)


class DrivenSpectra:
    """Of one run, or of a coarse and a fine one. `period` is the one that the user gives."""

    def __init__(self, runs: Sequence[Run], ratio: float, period: float | None) -> None:
        self._runs, self._ratio = runs, ratio
        self._strobes: list[Strobe] = []
        self.warnings: list[str] = []
        try:
            self._strobes = [Strobe(run, cycles_of(run, period)) for run in runs]
        except NotPeriodicError as error:
            self.warnings.append(error.message)
        periods = [strobe.cycles.period for strobe in self._strobes]
        if periods and not math.isclose(periods[0], periods[-1]):
            raise InputError(
                f"{runs[0].name} and {runs[-1].name} have the periods {periods[0]:.12g} and "
                f"{periods[-1]:.12g}: they are not runs of the same problem"
            )

    def analyse(self, signals: Sequence[Signal], valleys: tuple[str, ...]) -> Levels:
        """`signals` has one for each run."""
        run = self._runs[-1]
        notes = [] if run.finished else [f"{run.name} has not finished: these are its peaks so far"]
        if not self._strobes:
            notes.append(
                f"{run.name} shows no levels: its fields move, so these peaks are only frequencies "
                "of the signal"
            )
            peaks = _frequencies(self.shown(signals[-1]))
            notes += filter(None, [folding(run, signals[-1], peaks)])
            return Levels(peaks=tuple(peaks), notes=tuple(notes))

        pairs = list(zip(self._strobes, signals, strict=True))
        self.warnings += filter(None, (strobe.aliasing(signal) for strobe, signal in pairs))
        errors = [FloquetError(each.run, valleys, strobe=each) for each in self._strobes]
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
        notes += self._strobes[-1].cycles.notes
        if not (peaks and all(peak.resolved for peak in peaks)):
            notes.append("more periods would separate the quasi-energies better: raise run.time")
        return Levels(peaks=tuple(peaks), notes=tuple(notes))

    def with_drive(self, levels: Levels) -> Levels:
        if not self._strobes:
            return levels
        strobe = self._strobes[-1]
        return replace(levels, drive_period=strobe.cycles.period, drive_energy=strobe.drive_energy)

    def shown(self, signal: Signal) -> Signal:
        """What the peaks of the last run were found in."""
        if self._strobes:
            return over_zones(self._strobes[-1](signal))
        return replace(signal, is_autocorrelation=False)  # c(−t) = c(t)* needs a static H


@dataclass(frozen=True, kw_only=True)
class FloquetError(StencilError):
    """The stencil moves a quasi-energy by the mean of ⟨ΔH⟩ over a period, so the same bound holds.

    No filter in energy can sharpen it, since a Floquet state has no one energy.
    """

    strobe: Strobe

    def sampling(self, energy: float) -> float:
        """A quasi-energy does not tell at which energies its state is, so all the strong count."""
        return self._sampling

    def of_time_steps(self, energy: float) -> float:
        """A shift δε of a part with the weight w would put an error δε t √w / ħ in Ψ."""
        series, hbar = self.run.series, self.run.attributes.get("hbar", 1.0)
        rate = series["time_error"][-1] * hbar / series["time"][-1]
        return float(_TIME_MARGIN * rate / math.sqrt(self._share(energy)))

    def _short_wave_bound(self, energy: float) -> float:
        mean = self.run.series["short_waves"].mean()
        return float(DIFFERENCE_OVER_WILSON * mean / self._share(energy))

    def _share(self, energy: float) -> float:
        """After a ramp the height is a product of two overlaps, of which the other may be 1."""
        height = max(height_at(found, energy) for found in self._spectra.values())
        return max(height**2 if self.strobe.cycles.steady.start else height, SIDE_LOBE**2)

    @cached_property
    def _sampling(self) -> float:
        bands = [band_of(select_signal(self.run, valley=name), 0.01) for name in self.valleys]
        return max(self._terms(energy)["rough"] for energy in np.ravel(bands))

    @cached_property
    def _spectra(self) -> dict[str, Spectrum]:
        signals = {name: select_signal(self.run, valley=name) for name in self.valleys}
        return {name: spectrum(over_zones(self.strobe(each))) for name, each in signals.items()}


def _measured(signal: Signal, error: FloquetError) -> list[Peak]:
    """With all errors but the stencil's."""
    strobed = error.strobe(signal)
    peaks, width = peaks_in_zone(strobed), spectrum(strobed).line_width
    # A line too faint to show, as an aliased replica may be, pulls a peak that it lies under.
    unseen = FAINT / 2 + (0 if error.strobe.cycles.is_exact else STEADY)
    pull = unseen * width * max((peak.weight for peak in peaks), default=0)
    return [
        replace(p, error=float(p.error + pull / p.weight + error.of_time_steps(p.energy)))
        for p in peaks
    ]


def _frequencies(signal: Signal) -> list[Peak]:
    """Nothing says that a line stays where it is, so none is known better than its width."""
    width = float(spectrum(signal).line_width)
    return [replace(p, error=p.error + width, resolved=False) for p in find_peaks(signal)]

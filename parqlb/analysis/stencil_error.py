"""How far the stencil of high order moves a peak: measured in one run, or between two."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parqlb.analysis.extrapolation import partners
from parqlb.analysis.lattice_error import LatticeError
from parqlb.analysis.peaks import Peak
from parqlb.analysis.signals import select_signal
from parqlb.analysis.spectrum import SIDE_LOBE, Spectrum, spectrum
from parqlb.diagnostics.level_errors import DIFFERENCE_OVER_WILSON, ShortWaves

_MARGIN = 2  # on the change between two runs, whose errors may happen to be alike


@dataclass(frozen=True)
class StencilError(LatticeError):
    """That of a run of `chebyshev`. diagnostics/level_errors.py has the bound."""

    def __post_init__(self) -> None:
        """It needs no factors."""

    def estimate(self, energy: float) -> float:
        return self.sampling(energy) + self._short_wave_bound(energy)

    def sampling(self, energy: float) -> float:
        """The part that no other order would show."""
        return self._terms(energy)["rough"]

    def _short_wave_bound(self, energy: float) -> float:
        weights = {name: height_at(found, energy) for name, found in self._spectra.items()}
        valley = max(weights, key=weights.__getitem__)
        weight = max(weights[valley], SIDE_LOBE**2)
        if "filtered_short_waves" in self.run.attributes:
            measured = ShortWaves.read(self.run.attributes["filtered_short_waves"])
            bound = measured.bound(valley, energy, weight)
        else:  # the run has not finished, so there is no filter
            bound = DIFFERENCE_OVER_WILSON * self.run.series["short_waves"].mean() / weight
        return min(bound, np.pi / self._crossing)

    @cached_property
    def _spectra(self) -> dict[str, Spectrum]:
        return {name: spectrum(select_signal(self.run, valley=name)) for name in self.valleys}


def compared(
    coarse: list[Peak], fine: list[Peak], errors: tuple[LatticeError, LatticeError], ratio: float
) -> list[Peak]:
    """The fine peaks, each with the lesser of its own bound and what its change allows.

    The two runs differ by `ratio` in their cells, or else in their orders.
    """
    of_coarse, of_fine = errors
    assert isinstance(of_fine, StencilError)
    # At steps, and on cells too coarse for the sheet, no more than the first order is sure.
    is_rough = of_fine.why_no_order() or any(each.is_about_grid for each in of_fine.run.findings)
    peaks = []
    for peak, rough in zip(fine, partners(coarse, fine, of_coarse), strict=True):
        error = of_fine.estimate(peak.energy)
        gain = of_coarse.estimate(rough.energy) / error if rough else 1.0
        gain = min(gain, ratio) if is_rough else gain
        if rough and gain > 1:
            change = abs(peak.energy - rough.energy) + peak.error + rough.error
            left = _MARGIN * change / min(1, gain - 1)
            error = min(error, left + of_fine.sampling(peak.energy))
        peaks.append(replace(peak, error=peak.error + error))
    return peaks


def height_at(found: Spectrum, energy: float) -> float:
    return float(np.interp(energy, found.energy, np.abs(found.amplitude)))

"""The error by which the grid moves a peak, estimated from one run or from two.

Levels converge at second order in both lattice Boltzmann schemes: in the gauge A = (0, A_y(x)) the
first-order error of the paper's scheme is a diffusion, which damps a level without moving it.
qlb/error_model.py has the terms of the second order. Their factors, and the bare factors here, were
chosen on the sheets of tests/seeded_sheets.py, and docs/audits.md tests them on others.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parqlb.analysis.peaks import Peak, columns
from parqlb.analysis.run import Run
from parqlb.analysis.signals import SIDE_LOBE, Signal, SignalSpectrum, select_signal, spectrum_of
from parqlb.diagnostics.level_errors import DIFFERENCE_OVER_WILSON
from parqlb.diagnostics.resolution import END_OF_THE_CONE, resolved_wave
from parqlb.diagnostics.stencil_error import ShortWaves
from parqlb.diagnostics.stencil_limits import trusted_wave
from parqlb.errors import InputError
from parqlb.operators.stencil import Stencil
from parqlb.qlb.error_model import FACTORS

_ROUND_OFF = 1e-9  # what a strain from finite differences leaves in an energy times Δt/ħ
_COARSEST_SURFACE = 1.6  # radians per cell: no order is trusted with under four cells in a period


@dataclass(frozen=True)
class ErrorEstimator:
    """The grid's error in one run, for the `valleys` that a signal holds, in the deck's units."""

    run: Run
    valleys: tuple[str, ...]
    centre: float = 0.0  # the middle of the ladder, for a run without a survey

    def __post_init__(self) -> None:
        if self._scheme not in FACTORS:
            raise InputError(
                f"{self.run.name} was run with the scheme {self._scheme!r}, whose error this "
                "release cannot estimate. Upgrade parqlb"
            )

    @property
    def order(self) -> int:
        """The order that the scheme declared. A file that does not say is of second order."""
        return self.run.attributes.get("order", 2)

    def estimate(self, energy: float) -> float:
        terms = self._terms(energy)
        second_order = self._second_order(terms)
        return second_order * (1 + self._next_order(energy)) + self._lower_orders(terms)

    def remainder(self, energy: float, shift: float, ratio: float) -> float:
        """Return the error left after extrapolating from this grid and one `ratio` times finer.

        `shift` is this grid's own error, as the two runs measure it.
        """
        terms = self._terms(energy)
        size = max(abs(shift), self._second_order(terms) / 2)
        irregular = self._lower_orders(terms) * (1 + 1 / ratio) / (ratio**self.order - 1)
        return size * self._next_order(energy) / ratio**self.order + irregular

    @property
    def cusp_splitting(self) -> float:
        survey = self.run.survey
        return survey.cusp_splitting if survey is not None and self._scheme == "unitary" else 0.0

    def why_no_order(self) -> str | None:
        """Return the reason, if the error of this grid need not fall at its order."""
        survey = self.run.survey
        if survey is None:
            return None
        if survey.has_steps:
            return "U or M has sharp steps, whose error depends on where in a cell they fall"
        if survey.fineness > _COARSEST_SURFACE:
            return f"{self.run.name} is too coarse for its surface or fields"
        if self._scheme == "paper":
            rows = (survey.valleys[name].terms["first_order"] for name in self.valleys)
            if max(map(max, rows)) > _ROUND_OFF / self._step:
                return "`paper` is of first order where A_x varies, or A_y along y"
        return None

    def _second_order(self, terms: dict[str, float]) -> float:
        factors = FACTORS[self._scheme]
        return sum(factor * terms.get(name, 0.0) for name, factor in factors.items())

    def _next_order(self, energy: float) -> float:
        """Return the fourth order over the second, from the squares of the radians in a cell."""
        survey = self.run.survey
        centre, fineness = (survey.potential, survey.fineness) if survey else (self.centre, 0.0)
        return 0.7 * ((energy - centre) * self._crossing) ** 2 + 0.25 * fineness**2

    def _lower_orders(self, terms: dict[str, float]) -> float:
        survey, own = self.run.survey, 0.0
        if self._scheme == "paper":
            own = terms.get("first_order", 0.0) / 2
        elif survey is not None and self.cusp_splitting:
            # A cusp in arccos |w| adds a third order, wherever the sites fall.
            own = 0.3 * terms["turning"] * survey.fineness
        return terms["rough"] + own

    def _terms(self, energy: float) -> dict[str, float]:
        survey = self.run.survey
        if survey is not None:
            each = [survey.valleys[name].terms_at(energy) for name in self.valleys]
            return {name: max(terms[name] for terms in each) for name in each[0]}
        # All that the attributes tell: a smooth sheet in the field b.
        given, kinetic = self.run.attributes, abs(energy - self.centre)
        slowing = 1 + 8 * given.get("mean_deformation", 0.0)
        return {
            "dispersion": kinetic**3 * self._step**2,
            "slow": kinetic**3 * (slowing * self._crossing**2 - self._step**2),
            "field": kinetic * given.get("landau_scale", 0.0) ** 2 / 2 * self._step**2,
            "rough": 0.0,
        }

    @property
    def _scheme(self) -> str:
        return self.run.attributes.get("scheme", "unitary")

    @property
    def _step(self) -> float:
        """The time step over ħ."""
        return self.run.attributes.get("dt", 0.0) / self.run.attributes.get("hbar", 1.0)

    @property
    def _crossing(self) -> float:
        """The time to cross a cell, over ħ."""
        given = self.run.attributes
        cell = max(given.get("dx", 0.0), given.get("dy", 0.0))
        return max(self._step, cell / given.get("energy_scale", float("inf")))


@dataclass(frozen=True)
class StencilEstimator(ErrorEstimator):
    """The grid's error under `chebyshev`, by the bound of diagnostics/stencil_error.py."""

    def __post_init__(self) -> None:
        """This scheme needs no fitted factors."""

    def estimate(self, energy: float) -> float:
        return self.sampling(energy) + self._short_wave_bound(energy)

    def sampling(self, energy: float) -> float:
        """Return the error of sampling kinks and steps, which no other order would show."""
        return self._terms(energy)["rough"]

    def _short_wave_bound(self, energy: float) -> float:
        weights = {name: found.height_at(energy) for name, found in self._spectra.items()}
        valley = max(weights, key=weights.__getitem__)
        weight = max(weights[valley], SIDE_LOBE**2)
        if "filtered_short_waves" in self.run.attributes:
            measured = ShortWaves.read(self.run.attributes["filtered_short_waves"])
            bound = measured.bound(valley, energy, weight)
        else:  # the run has not finished, so there is no filter
            bound = DIFFERENCE_OVER_WILSON * self.run.series["short_waves"].mean() / weight
        strongest = float(np.abs(self._spectra[valley].amplitude).max())
        return min(bound, self._measured(energy) * strongest / weight, np.pi / self._crossing)

    def _measured(self, energy: float) -> float:
        """Return the error that the run has measured for its strongest level, if that is needed.

        With fitted taps the bound is loose, since the spurious cones lie close above the levels.
        """
        given = self.run.attributes
        low, high = given.get("judged_energies", (np.inf, np.inf))
        is_fitted = "chosen_for" in given and np.any(given.get("k_max", 0))
        return (
            given["grid_error"] * (high - low) / 2
            if is_fitted and low <= energy <= high
            else np.inf
        )

    @cached_property
    def _spectra(self) -> dict[str, SignalSpectrum]:
        return {name: spectrum_of(self._signal(name)) for name in self.valleys}

    def _signal(self, valley: str) -> Signal:
        return select_signal(self.run, valley=valley)


def trusted_energies(run: Run) -> tuple[float, float] | None:
    """Return the range in which the spectrum of a random or a point state is the continuum's.

    Such a state holds every wave of the grid. Any other state gives None.
    """
    given, survey = run.attributes, run.survey
    if "spectral_weight" not in given or "dx" not in given:
        return None
    cells = (given["dx"], given["dy"])[: 1 + (given["ny"] > 1)]
    wave = resolved_wave(None) / max(cells)
    if given.get("scheme") == "chebyshev":
        wave = trusted_wave(Stencil.of(given), cells)
    if run.units == "physical":
        wave = min(wave, END_OF_THE_CONE)
    speed = min(max(1 - given.get("mean_deformation", 0.0), 0.5), 1)
    centre, gap = 0.0, given.get("mass", 0.0)
    if survey is not None:
        centre, gap = survey.potential, max(each.ladder.gap for each in survey.valleys.values())
    reach = float(np.hypot(gap, wave * speed * given["energy_scale"]))
    return centre - reach, centre + reach


@dataclass(frozen=True)
class Measured:
    """One signal's peaks on its run's own grid. Their errors leave out the `estimator`'s."""

    peaks: list[Peak]
    estimator: ErrorEstimator

    def with_grid_errors(self) -> list[Peak]:
        return [replace(p, error=p.error + self.estimator.estimate(p.energy)) for p in self.peaks]


def extrapolate(coarse: Measured, fine: Measured, ratio: float) -> tuple[list[Peak], list[int]]:
    """Return the peaks at zero spacing, with the grid's errors, and each n that stays as it was.

    Richardson: E = E_fine + (E_fine − E_coarse) / (ratio^order − 1). Where the order is not known
    to hold, a peak stays, and its error is at least what a first order would leave.
    """
    of_coarse, of_fine = coarse.estimator, fine.estimator
    has_order, gain = of_coarse.why_no_order() is None, 1 / (ratio**of_coarse.order - 1)
    peaks, left = [], []
    for peak, partner in zip(fine.peaks, _partners(coarse, fine.peaks), strict=True):
        change = 0.0 if partner is None else peak.energy - partner.energy
        if (
            partner
            and has_order
            and abs(change) <= partner.error + peak.error + of_coarse.estimate(peak.energy)
        ):
            energy = peak.energy + gain * change
            error = (1 + gain) * peak.error + gain * partner.error
            error += of_coarse.remainder(energy, energy - partner.energy, ratio)
            resolved = peak.resolved and partner.resolved
            peaks.append(replace(peak, energy=energy, error=error, resolved=resolved))
            continue
        alone = peak.error + of_fine.estimate(peak.energy)
        peaks.append(replace(peak, error=max(alone, abs(change) / (ratio - 1))))
        if peak.n is not None and peak.n > 0 and peak is _strongest(fine.peaks, peak.n):
            left.append(peak.n)
    return peaks, left


def _strongest(peaks: list[Peak], n: int) -> Peak:
    return max((peak for peak in peaks if peak.n == n), key=lambda peak: peak.weight)


def _partners(coarse: Measured, fine: list[Peak]) -> list[Peak | None]:
    """Return for each fine peak the coarse one with its n, or else the only one that is near."""
    labels = {peak.n for peak in coarse.peaks} - {None}
    energies, errors, weights = columns(coarse.peaks)
    found: list[Peak | None] = []
    for peak in fine:
        reach = errors + peak.error + coarse.estimator.estimate(peak.energy)
        is_near = np.abs(energies - peak.energy) <= reach
        near = np.flatnonzero(is_near & (weights > 0.01 * peak.weight))
        if peak.n is not None and peak.n in labels and peak is _strongest(fine, peak.n):
            found.append(_strongest(coarse.peaks, peak.n))
        else:
            found.append(coarse.peaks[near[0]] if len(near) == 1 else None)
    claims = Counter(map(id, found))
    return [
        partner
        if claims[id(partner)] == 1 or (peak.n is not None and peak is _strongest(fine, peak.n))
        else None
        for peak, partner in zip(fine, found, strict=True)
    ]


def compared(coarse: Measured, fine: Measured, ratio: float) -> list[Peak]:
    """Return the fine peaks, each with the lesser of its own bound and what its change allows.

    The two runs differ by `ratio` in their cells, or else in their orders.
    """
    of_coarse, of_fine = coarse.estimator, fine.estimator
    assert isinstance(of_fine, StencilEstimator)
    # The error of fitted taps changes sign from wave to wave, so it may equal the fine run's.
    if any(Stencil.of(of_coarse.run.attributes).k_max):
        return fine.with_grid_errors()
    # At steps, and on cells too coarse for the sheet, no more than the first order is sure.
    is_coarse = any(each.is_about_grid for each in of_fine.run.findings)
    is_first_order = is_coarse or of_fine.why_no_order()
    peaks = []
    for peak, partner in zip(fine.peaks, _partners(coarse, fine.peaks), strict=True):
        error = of_fine.estimate(peak.energy)
        gain = of_coarse.estimate(partner.energy) / error if partner else 1.0
        gain = min(gain, ratio) if is_first_order else gain
        if partner and gain > 1:
            change = abs(peak.energy - partner.energy) + peak.error + partner.error
            # The change counts twice, since the errors of the two runs may happen to be alike.
            left = 2 * change / min(1, gain - 1)
            error = min(error, left + of_fine.sampling(peak.energy))
        peaks.append(replace(peak, error=peak.error + error))
    return peaks

"""The moments hold every energy of the grid, but a run vouches only for its own range."""

from functools import cached_property
from typing import Any

import numpy as np

from parqlb.arguments import checked_range
from parqlb.errors import InputError, Notice, warn
from parqlb.findings import Finding, Findings
from parqlb.kinds.spectrum import ENOUGH_KY_WITHIN, survey
from parqlb.operators.stencil import Stencil
from parqlb.results.base import TraceResults
from parqlb.results.choice import Range

UNCHECKED = "unchecked_range"


def overlap(first: Range, second: Range) -> Range:
    return float(max(first[0], second[0])), float(min(first[1], second[1]))


def hull(first: Range, second: Range) -> Range:
    return float(min(first[0], second[0])), float(max(first[1], second[1]))


def holds(outer: Range, inner: Range) -> bool:
    """Tell whether one range lies within another, to within round-off."""
    slack = 1e-9 * (outer[1] - outer[0])
    return outer[0] - slack <= inner[0] and inner[1] <= outer[1] + slack


class RangedResults(TraceResults):
    """The results of a spectrum, which know how far each energy can be trusted."""

    @cached_property
    def survey(self) -> dict[str, np.ndarray]:
        """The datasets of survey.py. An older run has them only if its sheet can be made again."""
        if all(name in self._datasets for name in survey.NAMES):
            return {name: np.asarray(self._datasets[name]) for name in survey.NAMES}
        try:
            sheet, valleys = self.sheet(), tuple(self._datasets["valley"].tolist())
        except InputError:
            return {}
        asked = self.broadening, self.energy_range, self._datasets["points"]
        return survey.survey(sheet, valleys, Stencil.of(self.attributes), *asked)

    @property
    def is_over_ky(self) -> bool:
        """Whether a sheet that is uniform along y has been integrated over k_y."""
        return "ky_range" in self.attributes

    @property
    def run_range(self) -> Range:
        """The energies that the run itself was asked for, even if more are shown."""
        low, high = self.attributes.get("run_range", self.energy_range)
        return low, high

    @property
    def checked_range(self) -> Range:
        """The run's own energies, less any that a grid which proved too coarse does not resolve."""
        is_coarse = any(finding.is_about_grid for finding in self.findings)
        return overlap(self.run_range, self._resolved_range) if is_coarse else self.run_range

    @property
    def usable_range(self) -> Range:
        """The checked energies, and those whose wavelength the grid resolves as well."""
        usable = hull(self.checked_range, self._resolved_range)
        return overlap(usable, self.held_range(self.broadening))

    @property
    def _resolved_range(self) -> Range:
        low, high = self.survey.get("resolved_range", self.run_range)
        return low, high

    def held_range(self, broadening: float) -> Range:
        """Return the energies at which the moments hold all states, for lines of this width."""
        centre, radius = (np.asarray(self._datasets[name]) for name in ("centre", "radius"))
        held = hull(((centre - radius).min(), (centre + radius).max()), self.energy_range)
        if not self.is_over_ky:
            return held
        low, high = self.attributes["ky_energies"] * self.attributes["energy_scale"]
        margin = ENOUGH_KY_WITHIN * broadening
        return overlap(held, (low + margin, high - margin))

    def range_text(self, ends: Range) -> str:
        return "{:.4g} to {:.4g}".format(*ends) + self.unit("energy")

    def attributes_for(self, shown: Range) -> dict[str, Any]:
        """Return the attributes of these results in another range. Warn if it exceeds the run's."""
        findings, is_inside = Findings(is_issued=False), holds(self.run_range, shown)
        findings.add(each for each in self.findings if each.code != UNCHECKED)
        if not is_inside:
            warn(finding := self._range_finding(shown))
            findings.add([finding])
        ranges = {"energy_range": shown, "run_range": shown if is_inside else self.run_range}
        return {name: np.array(ends) for name, ends in ranges.items()} | findings.attributes()

    def _range_finding(self, shown: Range) -> Finding:
        """Return the warning for energies beyond those that the run has checked."""
        text = (
            f"the run has checked its grid and its box only from "
            f"{self.range_text(self.checked_range)}. The errors beyond that leave theirs out"
        )
        if not holds(self.usable_range, shown):
            text += f", and outside {self.range_text(self.usable_range)} the grid is too coarse "
            text += "for the wavelength, so the curves may be wrong"
        cure = "{:.4g}, {:.4g}".format(*shown)
        text += f". To check them, run again with spectrum.energy_range = {cure}"
        return Finding(UNCHECKED, text, {"spectrum.energy_range": cure})

    def _with_all_ky(self, shown: Range, broadening: float) -> Range:
        """Return the part of a range in which lines of this width meet no missing k_y."""
        if not self.is_over_ky:
            return shown
        low, high = overlap(shown, self.held_range(broadening))
        if high - low < min(broadening, shown[1] - shown[0]):
            message = "is so wide that it reaches the states of k_y that the run lacks: run again"
            raise InputError(f"{message} with spectrum.broadening = {broadening:g}", "broadening")
        return float(low), float(high)

    def _within(self, energy_range: Range | None) -> Range:
        """Return the part of a range that the moments hold, which may exceed the run's own."""
        if energy_range is None:
            return self.energy_range
        asked, held = checked_range(energy_range), self.held_range(self.broadening)
        low, high = overlap(asked, hull(held, self.energy_range))
        cure = "run again with spectrum.energy_range = {:g}, {:g}".format(*asked)
        if low >= high:
            message = f"lies outside the run's energies, whose moments hold {self.range_text(held)}"
            raise InputError(f"{message}: {cure}", "energy_range")
        if self.is_over_ky and not holds((low, high), asked):
            message = f"the k_y of this run hold all states only from {self.range_text(held)}"
            warn(f"{message}, and no more is shown. For the rest, {cure}", Notice)
        return low, high

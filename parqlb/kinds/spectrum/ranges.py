"""The moments hold every energy of the grid, but a run vouches only for its own range."""

from functools import cached_property

import numpy as np

from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.spectrum import ENOUGH_KY_WITHIN, survey
from parqlb.results.base import TraceResults
from parqlb.results.choice import Range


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
        return survey.survey(sheet, valleys, self.attributes["order"], *asked)

    @property
    def is_over_ky(self) -> bool:
        """Whether a sheet that is uniform along y has been integrated over k_y."""
        return "ky_range" in self.attributes

    @property
    def checked_range(self) -> Range:
        """The run's own energies, less any that a grid which proved too coarse does not resolve."""
        own = tuple(self.attributes.get("checked_range", self.energy_range))
        is_coarse = any(finding.is_about_grid for finding in self.findings)
        return overlap(own, self.survey.get("resolved_range", own) if is_coarse else own)

    @property
    def usable_range(self) -> Range:
        """The checked energies, and those whose wavelength the grid resolves as well."""
        checked = self.checked_range
        resolved = self.survey.get("resolved_range", checked)
        return overlap(hull(checked, resolved), self.held_range(self.broadening))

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

    def range_finding(self, shown: Range) -> Finding:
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
        return Finding("unchecked_range", text, {"spectrum.energy_range": cure})

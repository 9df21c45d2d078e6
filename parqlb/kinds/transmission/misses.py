"""The findings of a finished transmission, whose errors may have missed what was asked for."""

from dataclasses import dataclass

import numpy as np

from parqlb.accuracy.request import ACCURACY_KEY, K_GRID_KEY
from parqlb.arguments import percent
from parqlb.diagnostics.resolution import energy_text
from parqlb.findings import Finding
from parqlb.kinds.transmission import TOLERANCE
from parqlb.kinds.transmission.grid import is_relaxed
from parqlb.methods.slicing.widths import Aim
from parqlb.model.sheet import Sheet
from parqlb.runner.calculation import Arrays


@dataclass(frozen=True)
class Misses:
    """What a run has `found`, by valley and energy, beside what it aimed at."""

    sheet: Sheet
    energies: list[float]
    found: Arrays
    aim: Aim
    is_uniform: bool
    #: The waves along y that the run would take if they fitted in memory.
    allowed_waves: int
    chosen: tuple[str, ...]

    def findings(self) -> list[Finding]:
        """Return at most one finding, which is about what the user has asked for.

        The default tolerance only serves to reach the accuracy of G. If it is missed, that is no
        finding by itself, but it tells why the accuracy is missed.
        """
        errors, tolerance = self.found["transmission_error"], self.aim.tolerance
        if not (missed := np.sum(~(errors <= tolerance).all(axis=0))):
            text = self._accuracy() if self.chosen else ""
            return [Finding("accuracy_missed", text, {ACCURACY_KEY: None})] if text else []
        worst = np.unravel_index(errors.argmax(), errors.shape)  # a NaN counts as the largest
        (cause, cures), of_accuracy = self._cause(worst, errors[worst]), self._accuracy()
        if tolerance == TOLERANCE:
            text = f"{of_accuracy}. {cause}"
            return [Finding("accuracy_missed", text, cures)] if of_accuracy else []
        text = (
            f"the tolerance of {tolerance:g} is missed at {missed} of {len(self.energies)} "
            f"energies: a mode's transmission may be off by {errors[worst]:.1e} at "
            f"{energy_text(self.sheet, self.energies[worst[1]])}. {cause}"
        )
        if of_accuracy and self.chosen:
            text += f". Likewise, {of_accuracy}"
        return [Finding("tolerance_missed", text, cures)]

    def of_width(self, rows: list[int], integrals: np.ndarray, errors: np.ndarray) -> list[Finding]:
        """Compare the sums over the modes at some energies with the `integrals` over k_y."""
        sums = self.found["conductance"]
        misses = np.abs(sums[:, rows] - integrals) - errors
        largest = max(sums.max(), integrals.max())
        if not misses.max() > self.aim.accuracy * largest:
            return []
        valley, place = np.unravel_index(misses.argmax(), misses.shape)
        text = (
            f"the modes of the width that was chosen are too few to stand for a wide sheet: at "
            f"{energy_text(self.sheet, self.energies[rows[place]])} a valley's sum is "
            f"{sums[valley, rows[place]]:.4g}, but the integral over k_y is "
            f"{integrals[valley, place]:.4g}. That is {percent(misses.max() / largest)} of the "
            f"largest conductance, where {ACCURACY_KEY} allows {percent(self.aim.accuracy)}. "
            f"Integrate with {K_GRID_KEY} = auto"
        )
        return [Finding("short_box", text, {K_GRID_KEY: "auto"})]

    def _accuracy(self) -> str:
        """Return the words for a missed accuracy, or none."""
        errors, largest = self.found["conductance_error"], self.found["conductance"].max()
        if not largest or errors.max() <= self.aim.accuracy * largest:
            return ""
        share, energy = errors.max() / largest, self.energies[int(errors.max(axis=0).argmax())]
        text = (
            f"{ACCURACY_KEY} = {self.aim.accuracy:g} is missed: the conductance may be off by "
            f"{errors.max():.1e} at {energy_text(self.sheet, energy)}, and is {largest:.3g} at most"
        )
        return f"{text}, so {ACCURACY_KEY} = {1.1 * share:.2g} can be met" if share < 0.5 else text

    def _cause(self, worst: tuple[np.intp, ...], error: float) -> tuple[str, dict[str, int | None]]:
        """Return why the modes have this error at the `worst` valley and energy, and the cures."""
        found, waves = self.found, self.allowed_waves
        if not found["unitarity"][worst] < error / 2:
            cause = "Round-off spoils a very narrow resonance there. Move that energy a little"
            return cause, {"transmission.energies": None}
        if found["wave_error"][worst] < error / 2:
            names = ["nx"] if self.is_uniform else ["nx", "ny"]
            cause = (
                f"{found['slices'][worst]:.0f} slices along x are too few for a narrow resonance, "
                "or for a field with a pole or with detail finer than a cell. Smooth the field, "
                f"or raise {' and '.join(names)}"
            )
            if self.chosen and is_relaxed(self.sheet):
                cause += ", on which the relaxed strain also depends"
            return cause, {f"lattice.{name}": None for name in names}
        if self.aim.most_waves < waves:
            cause = f"Only {self.aim.most_waves} waves along y fit in memory. Use a smaller ly"
            return cause, {"lattice.ly": None}
        cause = f"ny = {waves} allows too few waves along y. Try ny = {2 * waves}"
        if "ny" in self.chosen:
            cause = (
                f"More than {waves} waves along y would take very long. Accept this error, "
                f"round off any sharp steps, or allow more waves with ny = {2 * waves}"
            )
        return cause, {"lattice.ny": 2 * waves}

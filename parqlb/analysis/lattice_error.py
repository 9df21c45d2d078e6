"""How far the lattice moves a level: estimated for one run, and removed with two.

The constants bound the errors against exact levels of rippled sheets with 0.86 ≤ ξ ≤ 1.
"""

from dataclasses import dataclass

import numpy as np

from parqlb.analysis.run import Run

# On a flat sheet a level falls by E (E τ)² / 48, with τ the time to cross a cell.
FLAT_COEFFICIENT = 1 / 48


@dataclass(frozen=True)
class Discretisation:
    """`crossing` is the time over ħ in which a wave crosses a cell. Energies are from U."""

    crossing: float
    order: int

    @classmethod
    def of(cls, run: Run) -> "Discretisation":
        given = run.attributes
        crossing = given.get("dt", 0.0) / given.get("hbar", 1.0)
        if "dx" in given:
            cell = max(given["dx"], given.get("dy", 0.0))
            crossing = max(crossing, cell / given.get("energy_scale", np.inf))
        return cls(crossing, 1 if given.get("scheme") == "paper" else 2)

    def estimate(self, energy: float, first_level: float, deformation: float) -> float:
        """The error of one run. `deformation` measures how uneven the sheet is, as |1 − ξ|."""
        phase = max(energy, first_level) * self.crossing
        relative = (2 * FLAT_COEFFICIENT + 1.5 * deformation) * phase**2
        if self.order == 1:
            relative += 0.2 * deformation * phase
        return max(energy, 1e-3 * first_level) * relative

    def remainder(self, energy: float, first_level: float, shift: float, ratio: float) -> float:
        """The error left after extrapolating from this lattice and one `ratio` times finer.

        `shift` is this lattice's own error, as the two runs measure it.
        """
        if self.order == 1:
            # A second-order part, which may be all of it, is over-corrected by this much.
            return 1.5 * max(abs(shift), self.estimate(energy, first_level, 0)) / ratio
        scale = max(energy, first_level)
        flat = FLAT_COEFFICIENT * scale**3 * self.crossing**2
        fourth_order = 8 * max(abs(shift), flat) ** 2 / scale
        # Where the sheet is level the streaming angle, arccos |w|, has a kink: a third-order term.
        uneven = abs(abs(shift) - flat) * (first_level / scale) ** 2
        third_order = 8 * uneven * first_level * self.crossing
        return (fourth_order + third_order) / ratio**2

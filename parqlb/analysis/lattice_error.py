"""How far the lattice moves a level: estimated for one run, and after extrapolation from two.

Levels converge at second order in both schemes: the first-order error of the paper's scheme is a
diffusion, which damps a level without moving it. The constants here bound the errors against the
exact levels of rippled sheets with 0.86 ≤ ξ ≤ 1. Energies are measured from the ladder's centre.
"""

from dataclasses import dataclass

import numpy as np

from parqlb.analysis.run import Run

ORDER = 2


@dataclass(frozen=True)
class Discretisation:
    """On a flat sheet a level falls by `dispersion` E³τ², with ħτ the time to cross a cell."""

    crossing: float
    dispersion: float
    may_have_cusp: bool

    @classmethod
    def of(cls, run: Run) -> "Discretisation":
        given = run.attributes
        step = given.get("dt", 0.0) / given.get("hbar", 1.0)
        cell = max(given.get("dx", 0.0), given.get("dy", 0.0))
        crossing = max(step, cell / given.get("energy_scale", np.inf))
        is_paper = given.get("scheme") == "paper"
        courant = step / crossing if crossing else 1.0
        dispersion = (2.5 if is_paper else 3 - 2 * courant**2) / 48
        is_strained = any(f"surface.{key}" in run.physics for key in ("ux", "uy", "gxx", "gyy"))
        return cls(crossing, dispersion, is_strained and not is_paper)

    def estimate(self, energy: float, slope: float, gap: float, deformation: float) -> float:
        """The error of one run. `deformation` measures how uneven the sheet is, as |1 − ξ|."""
        kinetic = (2 * self.dispersion + 1.5 * deformation) * max(energy, slope) ** 2
        return (max(energy, 1e-3 * slope) * kinetic + gap * slope**2 / 4) * self.crossing**2

    def remainder(self, energy: float, slope: float, shift: float, ratio: float) -> float:
        """The error left after extrapolating from this lattice and one `ratio` times finer.

        `shift` is this lattice's own error, as the two runs measure it.
        """
        energy = max(energy, slope)
        flat = self.dispersion * energy**3 * self.crossing**2
        fourth_order = 12 * max(abs(shift), flat) ** 2 / energy
        # Where strain takes |w| up to 1, the streaming angle arccos |w| has a cusp.
        uneven = abs(abs(shift) / flat - 1) if self.may_have_cusp else 0.0
        third_order = 0.1 * uneven**1.5 * energy * (slope * self.crossing) ** 3
        return (fourth_order + third_order) / ratio**2

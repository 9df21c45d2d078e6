"""The Landau ladder that the fields around an initial state should give, with its uncertainty.

The coefficients of that uncertainty are chosen, and not derived. Larger ones would admit false
ladders, and smaller ones lose true ones. docs/analysis.md has how often the labels are right.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parqlb.diagnostics.patch import Patch
from parqlb.model.geometry import determinant

_ASYMMETRY = 0.05  # a choice: the share of a field's variation that may be odd in an even sheet
_WALL = 4  # a choice: a mass that rises by so many times E_1 is a wall, which levels do not enter


@dataclass(frozen=True)
class ExpectedLadder:
    """The levels E_n = offset ± √(gap² + slope² n), in internal units or scaled to the deck's.

    `slope` is 0 if there is no ladder. ln slope² may be higher by `tolerance`, or lower by
    `shortfall`. The spreads are how much the offset and the gap vary over the levels' orbits.
    """

    slope: float = 0.0
    tolerance: float = 0.0
    offset: float = 0.0
    offset_spread: float = 0.0
    gap: float = 0.0
    gap_spread: float = 0.0
    is_column: bool = False  # with a single k_y, each level is one line
    is_symmetric: bool = False  # only such a column can hide every other level
    shortfall: float = 0.0
    zero_side: int = 0  # the zero level lies at offset + zero_side × gap; 0 if M has no clear sign

    @property
    def is_surveyed(self) -> bool:
        """True if more than b and the mass is known of the sheet, so that spreads are finite."""
        return math.isfinite(self.offset_spread)

    def scaled(self, unit: float) -> "ExpectedLadder":
        """Return the ladder with its energies multiplied by `unit`."""
        names = "slope", "offset", "offset_spread", "gap", "gap_spread"
        energies: dict[str, Any] = {name: unit * getattr(self, name) for name in names}
        return replace(self, **energies)


def expect_ladder(patch: Patch, valley: int) -> ExpectedLadder:
    """Return a valley's ladder, from the means of the fields over its lowest orbits."""
    weight, field = patch.orbits[valley]
    if not field:
        return ExpectedLadder()
    weight = weight * (
        np.abs(patch.mass) <= patch.mass_at_start + _WALL * math.sqrt(2 * abs(field))
    )
    if not weight.any():
        return ExpectedLadder()
    weight = weight / weight.sum()

    def mean(values: np.ndarray) -> float:
        return values.item() if values.size == 1 else float(np.sum(weight * values))

    def spread(values: np.ndarray) -> float:
        return math.sqrt(mean((values - mean(values)) ** 2))

    def response(values: np.ndarray, order: int) -> float:
        """Return ⟨φ²⟩, where φ is the varying part of `values` integrated `order` times."""
        waves = np.abs(np.fft.fft2((values - mean(values)) * np.sqrt(weight), norm="ortho")) ** 2
        qx, qy = map(np.fft.fftfreq, patch.shape, patch.spacing)
        q_squared = (2 * np.pi) ** 2 * np.add.outer(qx**2, qy**2)
        return float(np.sum(waves / (q_squared + abs(field)) ** order))

    area_speed = determinant(patch.velocity)
    speed_squared = 1 / mean(1 / area_speed)
    forces = [mean(patch.slope(patch.energy, axis)) for axis in (0, 1)]
    drift_squared = (forces[0] ** 2 + forces[1] ** 2) / (field**2 * speed_squared)
    if drift_squared >= 1:  # the electric field wins, and the orbits are open
        return ExpectedLadder()

    # Short waves in U, M and the field lower v_x v_y, here to second order in their phases. An
    # even electric field shrinks the ladder: Lukose, Shankar and Baskaran, PRL 98, 116802 (2007).
    uneven = patch.energy - forces[0] * patch.x - forces[1] * patch.y
    slowing = 2 * response(uneven, 1) + 2 * response(patch.mass, 1)
    slowing = (slowing + 4 * response(patch.field(valley), 2)) / speed_squared
    square = 2 * abs(field) * speed_squared * (1 - drift_squared) ** 1.5 * math.exp(-slowing)
    cell = max(patch.sheet.lattice.dx, patch.sheet.lattice.dy)
    uncertainty = 0.04 + spread(np.log(area_speed)) + 4 * abs(field) * cell**2
    uncertainty += 0.1 * drift_squared / (1 - drift_squared) + 0.3 * math.sqrt(slowing)
    gap = abs(mean(patch.mass))
    side = int(np.sign(valley * field * mean(patch.mass)))
    uneven_energy = min(1, spread(patch.energy) / math.sqrt(abs(field)))
    return ExpectedLadder(
        slope=math.sqrt(square),
        # The second order overrates the slowing.
        tolerance=uncertainty + slowing * min(1, 0.6 + slowing),
        shortfall=uncertainty + 0.3 * slowing,
        offset=mean(patch.energy),
        offset_spread=spread(patch.energy),
        gap=gap * math.sqrt(1 - drift_squared),
        gap_spread=spread(patch.mass) + gap * uneven_energy,
        is_column=patch.is_column,
        zero_side=side if gap > spread(patch.mass) else 0,
        is_symmetric=patch.is_column and _is_symmetric(patch, valley),
    )


def _is_symmetric(patch: Patch, valley: int) -> bool:
    """Tell whether a sheet that is uniform along y is even in x about the centre of its orbits."""
    x, weight = patch.x.ravel(), patch.orbits[valley][0].ravel()
    mirrored = 2 * (weight @ x) - x
    vxx, _, vyy = patch.velocity
    for values in (vxx, vyy, patch.mass, patch.energy, patch.field(valley)):
        values = np.broadcast_to(values.ravel(), x.shape)
        odd = weight @ (values - np.interp(mirrored, x, values)) ** 2
        variance = weight @ (values - weight @ values) ** 2
        if odd > _ASYMMETRY**2 * (variance + weight @ values**2 / 1e4):
            return False
    return True

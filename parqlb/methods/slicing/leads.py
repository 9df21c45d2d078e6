"""The two leads, which continue the fields at x = ±lx/2, and their modes in closed form.

Modes are given by χ± = (χ_A ± χ_B)/√2, in which the current is |χ+|² − |χ−|².
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parqlb.methods.slicing.cross_sections import CrossSections
from parqlb.methods.slicing.slices import INSET
from parqlb.model.sheet import Sheet

_DIRAC_POINT = 1e-6  # a wave number times lx, below which the tails of fields would decide
_THRESHOLD = 1e-7  # k_x / k; a mode that grazes more closely than this is closed


class Modes(NamedTuple):
    """A lead's two waves for each k_y: one moves or decays to the right, and one to the left."""

    rightward: np.ndarray  # χ− / χ+
    leftward: np.ndarray  # χ+ / χ−
    current: np.ndarray  # of either, whose larger part is 1; 0 if the mode is closed
    angle: np.ndarray  # of the velocity to x, in degrees; NaN if it is closed


@dataclass(frozen=True)
class Lead:
    """A lead has the coefficients of `CrossSections` in one valley, and the sheet's length."""

    tilt: complex
    gauge: complex
    inverse_speed: float
    lower_edge: float
    upper_edge: float
    length: float

    @classmethod
    def of(cls, sheet: Sheet, valley: int, side: int, is_uniform: bool) -> "Lead":
        """Return the left lead for `side` = −1, and the right one for +1."""
        lattice = sheet.lattice
        sections = CrossSections(sheet, valley, 1 if is_uniform else lattice.ny)
        values = sections.at(np.array([side * (0.5 - INSET) * lattice.lx])).mean(axis=(1, 2))
        inverse_speed, lower, upper = values[2:].real.tolist()
        return cls(complex(values[0]), complex(values[1]), inverse_speed, lower, upper, lattice.lx)

    @property
    def centre(self) -> float:
        """The k_y of the Dirac point."""
        return self.gauge.imag / self.tilt.imag

    def reach(self, energy: float) -> float:
        """Return how far from `centre` the k_y of an open mode can be."""
        above, below = self._kinetic(energy)
        return math.sqrt(max(above * below, 0)) / abs(self.tilt.imag)

    def open_numbers(self, energy: float, width: float, shift: float = 0.0) -> range:
        """Return the m whose k_y = 2π (m + shift) / width are open, with any on a threshold."""
        reach = self.reach(energy) + _DIRAC_POINT / self.length
        low, high = ((self.centre + side * reach) * width / (2 * math.pi) for side in (-1, 1))
        return range(math.ceil(low - shift), math.floor(high - shift) + 1)

    def count_open(self, energy: float, width: float, shift: float = 0.0) -> int:
        """Return the number of modes that carry a current. One on a threshold carries none."""
        ky = 2 * math.pi / width * (np.array(self.open_numbers(energy, width, shift)) + shift)
        return int(np.count_nonzero(self.modes(energy, ky).current))

    def modes(self, energy: float | np.ndarray, ky: np.ndarray) -> Modes:
        """Return the modes at each k_y, for one energy or for a column of them."""
        above, below = self._kinetic(energy)
        across = self.tilt.imag * ky - self.gauge.imag
        # At the Dirac point itself, the wave that comes head on is the limit from either side.
        is_apex = (np.abs(across) + abs(above) + abs(below)) * self.length < _DIRAC_POINT
        upper, lower = np.where(is_apex, 1.0, above), np.where(is_apex, 1.0, below)
        across = np.where(is_apex, 0.0, across)
        # This is the square of the kinetic k_x, and is negative for a mode that decays.
        square = upper * lower - across**2
        least = _THRESHOLD**2 * (upper**2 + lower**2)
        is_open = square > least
        along = np.sqrt(np.maximum(np.abs(square), least)) * np.where(is_open, np.sign(upper), 1j)
        divisor = upper + lower + 2 * along
        slope = self.tilt.real + self.tilt.imag * (across / along).real
        return Modes(
            (upper - lower - 2j * across) / divisor,
            (upper - lower + 2j * across) / divisor,
            np.where(is_open, (4 * along / divisor).real, 0.0),
            np.where(is_open, np.degrees(np.arctan(slope)), np.nan),
        )

    def _kinetic(self, energy: Any) -> tuple[Any, Any]:
        """Return K_AB and K_BA. Each is 0 at its band's edge, whatever the fields' tails add."""
        scaled = energy * self.inverse_speed
        above, below = scaled - self.lower_edge, scaled - self.upper_edge
        least = _DIRAC_POINT / self.length
        return above * (abs(above) >= least), below * (abs(below) >= least)

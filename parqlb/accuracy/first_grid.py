"""The first grid of a ladder follows from the short waves that the energies allow.

It is only a start. A grid that is too coarse for the fields shows in the trials.
"""

import math

import numpy as np

from parqlb.accuracy.request import Demand
from parqlb.model.fields import off_grid, terms_of
from parqlb.model.lattice import PROVISIONAL_SITES, cartesian_gradient
from parqlb.model.random_fields import RandomField
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import WILSON, taps

#: The fewest sites along an axis; on fewer, a step of the ladder would be no small change.
FEWEST_SITES = 6
_CLEAR = 0.9  # of r: an energy times a cell that stays clear of the spurious cones
_NORM, _BULK = 6, 0.99  # half the default order; and the share of the box that leaves a pole out
_WAVES = np.linspace(0, _CLEAR * WILSON, 271)[1:]  # radians per cell


class Waves:
    """The waves that a sheet has at the furthest energies of a demand. It is for one rank."""

    def __init__(self, sheet: Sheet, valleys: tuple[int, ...], demand: Demand, order: int) -> None:
        lattice, self._sheet, self._order = sheet.lattice, sheet, order
        self._is_line, self._energy = lattice.ny == 1, demand.energy
        x = off_grid(lattice.lx, PROVISIONAL_SITES)[:, None]
        y = np.zeros((1, 1)) if self._is_line else off_grid(lattice.ly, PROVISIONAL_SITES)[None, :]
        self._shape = x.size, y.size
        potential, mass = (f(x, y, checked=False) for f in (sheet.energy_term, sheet.mass_term))
        kinetic = np.maximum(*(np.abs(end - potential) for end in demand.ends))
        # In the zero Landau level, the mean of k^order is below (order B / 4)^(order / 2).
        orbit = order / 4 * np.maximum.reduce([self._field(x, y, valley) for valley in valleys])
        squares = np.maximum(kinetic**2 - mass**2, 0)
        speeds = sheet.box_velocity(x, y)[::2]
        #: The typical wave numbers along x and along y.
        self.momenta = [_typical(np.sqrt(squares / speed**2 + orbit)) for speed in speeds]
        #: The spurious cones have the mass M + r v / Δx, which must keep them out of the range.
        self.cones = [_typical(np.maximum(kinetic - mass, 0) / speed) for speed in speeds]

    def sites(self, accuracy: float, wilson: float = WILSON) -> tuple[int, int]:
        """Return the grid on which Taylor's taps give these waves their energy, to an accuracy."""
        lattice = self._sheet.lattice
        energies = np.hypot(*taps(self._order, 0.0, wilson).symbols(_WAVES))
        errors = np.maximum.accumulate(np.abs(energies / _WAVES - 1))
        of_disorder = [1 / length for length in disorder_lengths(self._sheet)]

        def along(length: float, momentum: float, cone: float) -> int:
            wave = np.interp(accuracy * self._energy / (momentum or 1), errors, _WAVES)
            density = max(momentum / wave, cone / (_CLEAR * wilson), *of_disorder)
            return max(FEWEST_SITES, math.ceil(length * density))

        nx, ny = map(along, (lattice.lx, lattice.ly), self.momenta, self.cones)
        return nx, 1 if self._is_line else ny

    def _field(self, x: np.ndarray, y: np.ndarray, valley: int) -> np.ndarray:
        """Return |B| with the strain's, from differences between the samples."""
        ax, ay = (
            np.broadcast_to(a, self._shape) for a in self._sheet.vector_potential(x, y, valley)
        )
        curl = np.gradient(ay, x.ravel(), axis=0)
        if not self._is_line:
            slopes = np.gradient(ax, x.ravel(), y.ravel())
            curl -= cartesian_gradient(self._sheet.lattice, *slopes)[1]
        return np.abs(curl)


def disorder_lengths(sheet: Sheet) -> list[float]:
    """Return the correlation lengths of a sheet's random fields, which no cell may exceed."""
    fields = (term for field in (sheet.height, sheet.potential) for term in terms_of(field))
    return [term.length for term in fields if isinstance(term, RandomField)]


def _typical(wave_numbers: np.ndarray) -> float:
    """Return the wave number that gives a state its mean error, among those that are not 0.

    The stencil's error is a high power of k, so a high norm stands for that mean. A state that is
    bound where k is largest has more, but a rung too low costs less than one too high.
    """
    present = wave_numbers[wave_numbers > 0]
    if not present.size:
        return 0.0
    present = np.minimum(present, np.quantile(present, _BULK))
    return float(present.max() * np.mean((present / present.max()) ** _NORM) ** (1 / _NORM))

"""The Bloch momenta over which a result is averaged.

The mean over n1 × n2 even momenta is the result of n1 × n2 copies of the box. That also holds on
a magnetic torus, since a momentum acts as a constant vector potential does.
"""

import math
from typing import NamedTuple

import numpy as np

from parqlb.model.lattice import Lattice

# In steps of the grid. The two differ, so that no symmetry lets their effects cancel. No small
# multiple of either is whole, or a box that holds so many periods would not feel it.
_SHIFT = 0.42, 0.29


class Momenta(NamedTuple):
    """An even grid of momenta in the box's Brillouin zone. It holds k = 0 unless it `is_shifted`.

    The shift turns the phase of all that a wave adds by going once round the copies of the box,
    which is the leading error of the mean. It so changes the mean by more than that error.
    """

    counts: tuple[int, int] = (1, 1)
    is_shifted: bool = False

    @property
    def size(self) -> int:
        return self.counts[0] * self.counts[1]

    def fractions(self, axis: int) -> np.ndarray:
        """Return the momenta along one axis as shares of the zone, from −½ to ½ and 0 first."""
        count = self.counts[axis]
        return ((np.arange(count) + self.is_shifted * _SHIFT[axis]) / count + 0.5) % 1 - 0.5

    def points(self, lattice: Lattice) -> np.ndarray:
        """Return the Cartesian k_x and k_y of each momentum, as inverse lengths."""
        shares = np.stack(np.meshgrid(self.fractions(0), self.fractions(1), indexing="ij"), axis=-1)
        return shares.reshape(-1, 2) @ reciprocal_vectors(lattice)


def reciprocal_vectors(lattice: Lattice) -> np.ndarray:
    """Return the two reciprocal vectors of the box as rows, in Cartesian components."""
    return 2 * math.pi * np.linalg.inv(lattice.directions * [lattice.lx, lattice.ly])

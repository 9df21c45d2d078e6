"""The Bloch momenta at which each random vector of a conductivity is taken."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parqlb.model.lattice import Lattice
from parqlb.model.momenta import Momenta, reciprocal_vectors
from parqlb.operators.backend import moved_to
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.split_mix import split_mix

# The real root of x³ = x + 1. Multiples of its two inverse powers fill a square evenly.
_PLASTIC = 1.324717957244746
_SEEDS_APART = 2**40  # far more than a sweep over the seed spans


@dataclass(frozen=True)
class Sampling:
    """A vector has one part at each of the `momenta`, and each part has its own random phases.

    If it `is_scattered`, each vector shifts all its momenta by an offset of its own. The mean of
    the vectors is then that of the whole zone, and what the box still adds is in their scatter.
    """

    lattice: Lattice
    momenta: Momenta
    seed: int
    is_scattered: bool

    @property
    def parts(self) -> int:
        return self.momenta.size

    @property
    def is_at_rest(self) -> bool:
        """Whether all is taken at k = 0."""
        return self.momenta == Momenta() and not self.is_scattered

    @property
    def moves(self) -> bool:
        """Whether the momentum changes from one job to the next, which then needs new operators."""
        return self.parts > 1 or self.is_scattered

    def seed_of(self, part: int) -> int:
        return self.seed + _SEEDS_APART * part

    def momentum(self, vector: int, part: int) -> tuple[float, float]:
        """Return the Cartesian k_x and k_y of one part of a vector."""
        k = self._points[part]
        if self.is_scattered:
            first = split_mix(self.seed % 2**64, np.arange(1, 3, dtype=np.uint64)) / 2.0**64
            offset = (first + vector / _PLASTIC ** np.arange(1, 3)) % 1
            k = k + offset / self.momenta.counts @ reciprocal_vectors(self.lattice)
        return float(k[0]), float(k[1])

    @cached_property
    def _points(self) -> np.ndarray:
        return self.momenta.points(self.lattice)


def at_momentum(hamiltonian: Hamiltonian, k: tuple[float, float]) -> Hamiltonian:
    """Return the same valley's Hamiltonian at a Bloch momentum."""
    return moved_to(hamiltonian, *k) if any(k) else hamiltonian

"""Two ways to find the diagonal of g(H), which is an LDOS map, without the speckle of noise.

Probing gives sites one random vector only if they lie so far apart that g(H) does not join them.
Cholesky's factors of g(H) span the eigenstates that it passes, and need one vector for each.
"""

import math
from typing import NamedTuple

import numpy as np

from parqlb.parallel.world import World

# The factors are complete once so many vectors in a row find less than this share of one state
# left over. One vector underestimates what is left tenfold with a chance of a tenth.
_IN_A_ROW, _LEFT_OVER = 3, 1e-3
_NEGLIGIBLE = 1e-7  # of one state; a smaller pivot could be the error of g's series


class Colouring(NamedTuple):
    """Each axis is cut into so many `tiles`, and like places in all of them have one colour."""

    shape: tuple[int, int]
    tiles: tuple[int, int]
    components: int

    @property
    def periods(self) -> list[int]:
        """The sites along the longest tile of each axis."""
        return [math.ceil(n / tiles) for n, tiles in zip(self.shape, self.tiles, strict=True)]

    @property
    def size(self) -> int:
        """The number of colours. No two components share one."""
        return self.components * math.prod(self.periods)

    def colours(self, rows: range, columns: range) -> np.ndarray:
        """Return the colours on some global sites, in the shape of a vector."""
        along_x, along_y = self._places(0)[rows], self._places(1)[columns]
        of_sites = along_x[:, None] * self.periods[1] + along_y
        return self.components * of_sites + np.arange(self.components)[:, None, None]

    def _places(self, axis: int) -> np.ndarray:
        tiles = np.array_split(range(self.shape[axis]), self.tiles[axis])
        return np.concatenate([np.arange(len(tile)) for tile in tiles])


def probing_variance(weights: np.ndarray, colours: np.ndarray, size: int, world: World) -> float:
    """Return the variance of Σ |f(H) r|² over the colours' vectors r, at one site i. Collective.

    The `weights` are |f_ij|² on this rank's sites j. Noise comes from each pair of one colour.
    """
    sums = world.sum(np.bincount(colours.ravel(), weights.ravel(), size))
    return max(float(sums @ sums - world.sum(np.array([np.sum(weights**2)]))[0]), 0.0)


class Factors:
    """The vectors q for which g = Σ q q†, of a positive g whose eigenvalues are at most `peak`.

    It is Cholesky's factorisation, with random vectors r for pivots. Each pivot r† (g − Σ q q†) r
    estimates the trace that is left. Every rank holds its own sites, and methods are collective.
    """

    def __init__(self, sites: int, peak: float, world: World) -> None:
        self._peak, self._world = peak, world
        self._factors, self._count = np.empty((16, sites), complex), 0
        self._pivots: list[float] = []
        #: Σ |q|² on this rank's sites, and its sum over all sites.
        self.diagonal, self.trace = np.zeros(sites), 0.0

    @property
    def left_over(self) -> float:
        """The trace that the latest vectors have found to be missing."""
        return max(self._pivots[-_IN_A_ROW:], default=math.inf)

    @property
    def is_complete(self) -> bool:
        enough = max(_LEFT_OVER * min(self._peak, self.trace), 10 * _NEGLIGIBLE * self._peak)
        return len(self._pivots) >= _IN_A_ROW and self.left_over < enough

    def add(self, vector: np.ndarray, image: np.ndarray) -> None:
        """Take in a random vector r with its `image` g r."""
        known, total = self._factors[: self._count], self._world.sum
        overlaps = total((known @ vector.conj()).view(float)).view(complex).conj()
        rest = image - overlaps @ known
        density = rest.real**2 + rest.imag**2
        pivot, norm = total(np.array([np.vdot(vector, rest).real, density.sum()]))
        self._pivots.append(abs(pivot))
        if pivot < _NEGLIGIBLE * self._peak:
            return
        if self._count == len(self._factors):
            self._factors = np.empty((self._count + self._count // 2, len(rest)), complex)
            self._factors[: self._count] = known
        self._factors[self._count] = rest / math.sqrt(pivot)
        self._count += 1
        self.diagonal += density / pivot
        self.trace += norm / pivot

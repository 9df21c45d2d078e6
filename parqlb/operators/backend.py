"""A backend multiplies vectors by a Hamiltonian, in Chebyshev's recurrence.

With H̃ = (H − centre) / radius, whose spectrum lies in [−1, 1], the terms are

    T_0 = φ        T_1 = H̃ φ        T_(n+1) = 2 H̃ T_n − T_(n−1)

Their overlaps are the moments of the kernel polynomial method, and their weighted sums are filters
f(H) φ. `sparse.py` takes the products with scipy, and `kernels/` with compiled code.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from parqlb.errors import RunError
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.job import OVERLAP, PROBES, WILSON
from parqlb.operators.vectors import Vector, fill, noise
from parqlb.parallel.decomposition import Block

#: The products in a step of a run. It is a multiple of those in any pass of the kernel.
STEP = 12
#: The kernel takes under a second for so many sites times products.
SITE_PRODUCTS = 2**25

# `tighten` proves that no state lies beyond a trial radius times `_MARGIN`, unless a random vector
# has less than `_LEAST_OVERLAP` of its mean weight on that state, which is also the chance of that.
# A smaller margin needs longer trials. The trials rise by `_RAISE`, so five span the 40% of slack.
_MARGIN, _LEAST_OVERLAP, _RAISE = 1.02, 1e-10, 1.08
_NO_WEIGHTS = np.zeros((0, 0))

Self = TypeVar("Self", bound="Operator")
Own = TypeVar("Own", bound="Operator")


class Operator(ABC):
    """A Hamiltonian as one backend holds it. Its `radius` may be set to any that holds H."""

    hamiltonian: Hamiltonian
    centre: float
    radius: float
    likely_radius: float
    compile_seconds = 0.0

    @abstractmethod
    def neutral(self: Self) -> Self:
        """Return H without its on-site terms, about the centre 0, at the rigorous radius."""

    @abstractmethod
    def commutator(self: Self, axis: int) -> Self:
        """Return [H, x] or [H, y], which is −i times the velocity, for `Backend.multiply`."""

    @abstractmethod
    def at_momentum(self: Self, kx: float, ky: float) -> Self:
        """Return H at a Bloch momentum, about the same centre and at the rigorous radius.

        Call it on an operator that a backend has built. The call is collective.
        """


def moved_to(hamiltonian: Hamiltonian, kx: float, ky: float) -> Hamiltonian:
    """Return the Hamiltonian of the same valley at a Bloch momentum."""
    sector = replace(hamiltonian.sector, sheet=hamiltonian.sheet.at_momentum(kx, ky))
    return replace(hamiltonian, sector=sector)


class Backend(ABC, Generic[Own]):
    """The vectors of one recurrence on a block, and its products. Every method is collective.

    Write φ into `even`, call `begin`, and `take` the products. The terms take turns in `even` and
    `odd`, and each filter adds up in one of `filtered`. A checkpoint of these and of `progress`
    can be resumed by either backend.
    """

    block: Block
    even: Vector
    odd: Vector
    filtered: Sequence[Vector]
    #: The products that have been taken.
    done = 0

    @abstractmethod
    def operator(self, hamiltonian: Hamiltonian, centre: float | None = None) -> Own:
        """Prepare the products with a Hamiltonian, about its own centre unless one is given."""

    @abstractmethod
    def multiply(self, commutator: Own, vector: np.ndarray, product: np.ndarray) -> None:
        """Put a commutator times `vector` into `product`. This ends any recurrence."""

    def begin(self, operator: Own, products: int, weights: np.ndarray = _NO_WEIGHTS) -> None:
        """Begin a recurrence. `weights` has a row for each term, and a column for each filter."""
        for vector in (self.odd, *self.filtered[: weights.shape[1]]):
            vector.clear()
        norm = self.block.world.sum(np.array([self.even.squares()])).item()
        self.resume(operator, products, weights, np.zeros((0, 2)), norm)

    def resume(
        self, operator: Own, products: int, weights: np.ndarray, overlaps: np.ndarray, norm: float
    ) -> None:
        """Go on with vectors that have been restored, from what `progress` gave."""
        self._operator, self._norm, self.done = operator, norm, len(overlaps)
        self._weights = np.zeros((products + 1, weights.shape[1]))
        self._weights[: len(weights)] = weights
        self._sums = np.zeros((products, PROBES))  # this block's share, with a row for each product
        self._sums[: self.done, OVERLAP : OVERLAP + 2] = overlaps * self.block.world.is_root

    def take(self, count: int | None = None) -> None:
        """Take so many more products, or by default all that are left."""
        products = range(self.done, len(self._sums) if count is None else self.done + count)
        self._take(products)
        self.done = products.stop

    def progress(self) -> tuple[np.ndarray, float]:
        """Return each new term's overlap with itself and with the one before it, and ⟨φ|φ⟩."""
        return self.block.world.sum(self._sums[: self.done, OVERLAP : OVERLAP + 2]), self._norm

    def moments(self) -> np.ndarray:
        """Return the moments ⟨φ|T_n(H̃)|φ⟩, of which each product gives two."""
        overlaps, norm = self.progress()
        # For the polynomials, T_2n = 2 T_n² − 1 and T_(2n+1) = 2 T_(n+1) T_n − T_1.
        odd, even = 2 * overlaps[:, 1] - overlaps[0, 1], 2 * overlaps[:, 0] - norm
        return np.append(norm, np.column_stack([odd, even]))[:-1]

    def short_waves(self) -> float:
        """Return ⟨φ|W|φ⟩ of Wilson's term, once a product has been taken."""
        return self.block.world.sum(self._sums[0, WILSON : WILSON + 1]).item()

    def tighten(self, operator: Own) -> Own:
        """Lower an operator's radius to what a trial shows to be enough, and return the operator.

        The rigorous radius is up to 40% too large, and the number of products goes with it. Beyond
        the radius, T_n grows exponentially. So if the last term of a random vector has not
        outgrown the first, no state lies much further out.
        """
        bound, growth = operator.radius, 4 * operator.hamiltonian.size / _LEAST_OVERLAP
        products = math.ceil(math.log(growth) / (2 * math.acosh(_MARGIN)))
        operator.radius = operator.likely_radius
        while _MARGIN * operator.radius < bound:
            fill(self.even, partial(noise, self.block, self.even.components, (0,)))
            self.begin(operator, products)
            if self._stays_bounded(products):
                break
            operator.radius *= _RAISE
        operator.radius = min(bound, _MARGIN * operator.radius)
        return operator

    def _stays_bounded(self, products: int) -> bool:
        """Take the products of a trial, and tell whether its last term is within the first."""
        growth = 0.0
        # Only states beyond the radius can double the norm, and they grow on. An overflow in
        # single precision fails both comparisons.
        while self.done < products and growth <= 2:
            self.take(min(STEP, products - self.done))
            overlaps, norm = self.progress()
            growth = overlaps[-1, 0] / norm
        return bool(growth <= 1)

    @abstractmethod
    def _take(self, products: range) -> None:
        """Take these products, of which number n makes T_(n+1), and add to the sums."""


def foreseen_radius(likely_radius: float) -> float:
    """Return the radius at which `tighten` will most likely end."""
    return _MARGIN * likely_radius


def require_bounded(moments: np.ndarray) -> None:
    """Stop a run whose moments outgrow the first, since |T_n| ≤ 1 within the radius."""
    if not np.abs(moments).max() <= 1.001 * moments.flat[0]:
        raise RunError("the series has diverged. Please report this, with the deck")

"""Chebyshev's recurrence for what has no time: the moments of a vector, and real filters on it."""

import numpy as np

from parqlb.compiler.alignment import aligned_zeros
from parqlb.compiler.kernels import pack
from parqlb.operators.field import Layout, SpinorField
from parqlb.operators.kernels.hamiltonian import Hamiltonian
from parqlb.operators.kernels.job import OVERLAP, PROBES, WILSON

_NO_WEIGHTS = np.zeros((0, 0))

STEP = 12  # products; a multiple of those in any pass
SITE_PRODUCTS = 2**25  # sites times products that take under a second


class Recurrence:
    """The terms T_n(H̃) φ, and up to `filters` sums of them. Every method is collective.

    Write φ into `even`, and `begin`. Any Hamiltonian of this layout can use the same fields.
    """

    def __init__(self, layout: Layout, filters: int) -> None:
        self._world, height = layout.block.world, layout.height
        with self._world.together():
            self.even, self.odd = SpinorField(layout), SpinorField(layout)
            self._stack = aligned_zeros((filters * height, 4, layout.width))
        parts = (self._stack[k * height : (k + 1) * height] for k in range(filters))
        self.filtered = [SpinorField(layout, part) for part in parts]
        #: The products that have been taken.
        self.done = 0

    def begin(
        self, hamiltonian: Hamiltonian, products: int, weights: np.ndarray = _NO_WEIGHTS
    ) -> None:
        """`weights` has a row for each of the first terms, and a column for each filter."""
        self.odd.clear()
        for field in self.filtered[: weights.shape[1]]:
            field.clear()
        self.resume(hamiltonian, products, weights, np.zeros((0, 2)), 0.0)
        self._norm = self._world.sum(np.array([self.even.squares(0, slice(None))])).item()

    def resume(
        self,
        hamiltonian: Hamiltonian,
        products: int,
        weights: np.ndarray,
        overlaps: np.ndarray,
        norm: float,
    ) -> None:
        """Go on with fields that have been restored, from what `progress` gave."""
        self._hamiltonian, self._norm, self.done = hamiltonian, norm, len(overlaps)
        self._weights = np.zeros((products + 1, weights.shape[1]))
        self._weights[: len(weights)] = weights
        self._sums = np.zeros((products, PROBES))
        self._sums[: self.done, OVERLAP : OVERLAP + 2] = overlaps * self._world.is_root
        self._packed = pack(self._weights), pack(self._sums)
        even, odd = self.even.padded, self.odd.padded
        used = [even, odd, *(field.padded for field in self.filtered[: weights.shape[1]])]
        self._fields = hamiltonian.bind_arrays([even, odd, self._stack, even], used)

    def take(self, count: int | None = None) -> None:
        """So many more products; by default all that are left."""
        products = range(self.done, len(self._sums) if count is None else self.done + count)
        terms, filters = (self.even, self.odd), self._weights.shape[1]
        self._hamiltonian.recur(terms, self._fields, products, *self._packed, filters)
        self.done = products.stop

    def progress(self) -> tuple[np.ndarray, float]:
        """Each new term's overlap with itself and with the one before it; and ⟨φ|φ⟩."""
        return self._world.sum(self._sums[: self.done, OVERLAP : OVERLAP + 2]), self._norm

    def moments(self) -> np.ndarray:
        """⟨φ|T_n|φ⟩, two for each product."""
        overlaps, norm = self.progress()
        return doubled(norm, overlaps)

    def short_waves(self) -> float:
        """⟨φ|W|φ⟩, once a product has been taken."""
        return self._world.sum(self._sums[0, WILSON : WILSON + 1]).item()


def doubled(norm: float, products: np.ndarray) -> np.ndarray:
    """Two moments from each product, since T_2n = 2 T_n² − 1 and T_(2n+1) = 2 T_(n+1) T_n − T_1.

    Row n of `products` has ⟨T_(n+1)|T_(n+1)⟩ and ⟨T_(n+1)|T_n⟩, and `norm` is ⟨φ|φ⟩.
    """
    odd, even = 2 * products[:, 1] - products[0, 1], 2 * products[:, 0] - norm
    return np.append(norm, np.column_stack([odd, even]))[:-1]

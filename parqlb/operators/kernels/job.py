"""The arguments of the stencil's kernel, and the sizes of its pieces of work. This needs no numba.

No choice of sizes here changes the bits of the result.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from parqlb.compiler.alignment import aligned_zeros, numbers_in_line, padded_width

# Where each quantity begins in the row of sums of a Chebyshev term T: ⟨bra|T⟩, then ⟨T|W|T⟩ and
# ⟨T|W²|T⟩ of Wilson's term W, and then T at each probe.
OVERLAP, WILSON, PROBES = 0, 2, 4
# W is measured in one term of so many, at the cost of about one product, or 2%. It is a multiple of
# the number of products in any pass.
MEASURE_EVERY = 48
# The rows that are convolved together, sharing their neighbours in registers. A band is no thinner
# than the deepest halo, so a product can lag by one band behind the one before it in a pass.
BAND = 8
SERIES = -1  # in place of a number of real filters: one series with complex weights
# The bytes of kept terms from which they bypass the caches, where they would only evict the
# recurrence's own fields. It was tuned with the benchmark's section `observables`.
CACHED_TERMS = 6 * 2**20
MOST_PRODUCTS = 6  # in one pass over memory; chosen, since each one more leaves a wider frame


class Region(NamedTuple):
    """A rectangle of the padded fields: rows `low` to `high` and columns `left` to `right`."""

    low: int
    high: int
    left: int
    right: int

    def inner(self, lag: int, line: int) -> "Region":
        """Return it less so many bands and cache lines at each edge; in whole lines, if any go."""
        low, high, left, right = self
        right -= (right - left) % line * (lag > 0)
        return Region(low + BAND * lag, high - BAND * lag, left + line * lag, right - line * lag)

    def frame(self, inner: "Region") -> list["Region"]:
        """Return the rectangles, four at most, that are left when `inner` is taken out."""
        parts = (
            self._replace(high=inner.low),
            inner._replace(left=self.left, right=inner.left),
            inner._replace(left=inner.right, right=self.right),
            self._replace(low=inner.high),
        )
        return [part for part in parts if part.high > part.low and part.right > part.left]


class ProductBatch(NamedTuple):
    """One call of the kernel: the products with H numbered `first` to `stop`, on `region`.

    If the block `is_alone`, the kernel fills its ghosts and takes one product after the other.
    Otherwise it takes them in one pass, the k-th on `region.inner`, which needs no new ghosts.

    Unless `filters` is `SERIES`, the terms go into that many sums with real weights, which lie one
    below the other in one array. The overlaps of each term are then taken with itself and with the
    term before it, in place of a bra, and Wilson's term is measured only in the first.
    """

    first: int
    stop: int
    region: Region
    tile: tuple[int, int]  # its most rows and columns, in whole bands and cache lines
    is_alone: bool
    scale: float  # 2 / radius
    filters: int


class Scratch(NamedTuple):
    """The kernel's work arrays, each in rows of four planes. The first three stay in L1 cache."""

    strip: np.ndarray  # a few columns of a tile, prepared for the convolution across the rows
    band: np.ndarray  # that convolution
    line: np.ndarray  # one row of a tile with its ghosts, for the convolution along it
    measured: np.ndarray  # a tile of σz W times a term; zero between two uses


def make_scratch(rows: int, columns: int, dtype: DTypeLike) -> Scratch:
    """Allocate the work arrays for tiles of at most this size, with room for their ghosts."""
    line = numbers_in_line(dtype)
    width = padded_width(columns + 4 * line, line)
    shapes = (rows + 3 * BAND, line), (BAND, line), (1, width), (rows, width)
    return Scratch(*(aligned_zeros((height, 4, width), dtype) for height, width in shapes))

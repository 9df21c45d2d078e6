"""What the stencil's kernel is told, and how much it takes at once. This needs no numba.

No choice of sizes here changes the bits.
"""

from typing import NamedTuple

import numpy as np

from parqlb.compiler.alignment import LINE, aligned_zeros, padded_width

# The places in a term's row of sums: ⟨bra|T⟩, ⟨T|W|T⟩, ⟨T|W²|T⟩, and T at each probe.
OVERLAP, WILSON, PROBES = 0, 2, 4
MEASURE_EVERY = 48  # terms; each measurement costs about a product
#: The rows that share their neighbours in registers. It is no less than the deepest halo, so it is
#: also how many rows and columns a product lags behind the one before it in a pass.
BAND = LINE
RING = 3  # bands: one that is convolved, and those on both sides of it
MOST_PRODUCTS = 6  # in one pass over memory
WIDEST_TILE = 128  # columns; all that a pass has in flight then stays in the L2 cache
#: The doubles in a plane of a row of the scratch. It is fixed, so a tap's address costs nothing.
PITCH = padded_width(WIDEST_TILE + 4 * LINE)


class Region(NamedTuple):
    """The rows `low` to `high` and the columns `left` to `right` of the padded fields."""

    low: int
    high: int
    left: int
    right: int

    def inner(self, bands: int) -> "Region":
        """Without so many bands along each edge. Its rows then hold whole vectors."""
        low, high, left, right = self
        inset, right = BAND * bands, right - (right - left) % BAND * (bands > 0)
        return Region(low + inset, high - inset, left + inset, right - inset)

    def frame(self, inner: "Region") -> list["Region"]:
        """The parts of it that lie around `inner`."""
        parts = (
            self._replace(high=inner.low),
            inner._replace(left=self.left, right=inner.left),
            inner._replace(left=inner.right, right=self.right),
            self._replace(low=inner.high),
        )
        return [part for part in parts if part.high > part.low and part.right > part.left]


class Job(NamedTuple):
    """The products `first` to `stop`, on `region`.

    If the block `is_alone`, the kernel fills its ghosts and takes one product after the other.
    Otherwise it takes them in one pass, the k-th on `region.inner(k)`, which needs no new ghosts.
    """

    first: int
    stop: int
    region: Region
    is_alone: bool
    scale: float  # 2 / radius


class Scratch(NamedTuple):
    """Rows of one tile, each of four planes."""

    rings: np.ndarray  # for each product, the source prepared for the convolution across the rows
    across: np.ndarray  # that convolution of one band
    line: np.ndarray  # a row for the one along it, with its ghosts; and a spare row


def make_scratch(products: int, has_rows: bool) -> Scratch:
    heights = RING * BAND * products * has_rows, BAND, 2
    return Scratch(*(aligned_zeros((height, 4, PITCH)) for height in heights))

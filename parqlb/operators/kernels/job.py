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
SERIES = -1  # in place of a number of filters
MOST_PRODUCTS = 6  # in one pass over memory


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

    Unless `filters` is `SERIES`, the terms go into so many sums with real weights, which lie one
    below the other in one array. Each term is then taken against itself and the one before it, in
    place of a bra, and only the first is measured.
    """

    first: int
    stop: int
    region: Region
    tile: tuple[int, int]  # its most rows and columns, each a multiple of `BAND`
    is_alone: bool
    scale: float  # 2 / radius
    filters: int


class Scratch(NamedTuple):
    """Rows of four planes each. The first three stay in the L1 cache."""

    strip: np.ndarray  # a few columns of a tile, prepared for the convolution across the rows
    band: np.ndarray  # that convolution
    line: np.ndarray  # one row of a tile with its ghosts, for the convolution along it
    measured: np.ndarray  # a tile of σz W times a term; zero between two uses


def make_scratch(rows: int, columns: int) -> Scratch:
    width = padded_width(columns + 4 * LINE)
    shapes = (rows + 3 * BAND, LINE), (BAND, LINE), (1, width), (rows, width)
    return Scratch(*(aligned_zeros((height, 4, width)) for height, width in shapes))

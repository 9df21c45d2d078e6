"""The spinor of one Dirac cone on a rank's block, laid out in memory as the kernels need it.

Kernels see real planes of shape (rows, 4, columns): Re and Im of the two components. Around the
block lies a halo of ghost sites, which are copies of the neighbours' sites. All other code reads
and writes complex arrays of shape (2, rows, columns), a slab of the block's rows at a time.
The planes may be in single precision. What is read or summed from them is in double all the same.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parqlb.compiler.alignment import aligned_zeros, numbers_in_line, padded_width
from parqlb.compiler.kernels import compile_kernel
from parqlb.parallel.decomposition import SLAB_SITES, Block, Halos

_LIMB = 2**30  # a digit of the exact sums; 2³¹ such digits still add up within 64 bits


@dataclass(frozen=True)
class Layout:
    """A block with `depth` ghosts on each side, and spare columns for a pass to spill into.

    Rows and columns are those of the padded array. Its rows are the grid's, unless it is
    `transposed`: each row then runs along x, so that a thin grid fills the SIMD vectors.
    """

    block: Block
    depth: int
    transposed: bool = False
    depth_y: int | None = None  # the ghosts along y, if they are not `depth`
    lags: bool = True  # otherwise the own columns begin on a cache line
    dtype: type = float  # or np.float32, in single precision

    @property
    def line(self) -> int:
        """The columns in a cache line."""
        return numbers_in_line(self.dtype)

    @property
    def depths(self) -> tuple[int, int]:
        """The numbers of ghosts on each side, along x and y."""
        return self.depth, self.depth if self.depth_y is None else self.depth_y

    @property
    def axes(self) -> tuple[int, int]:
        """The grid's axis that counts the rows, and the one that counts the columns."""
        return (1, 0) if self.transposed else (0, 1)

    @property
    def own_rows(self) -> slice:
        sites, depth = self._extent(self.axes[0])
        return slice(depth, depth + len(sites))

    @property
    def own_columns(self) -> slice:
        sites, depth = self._extent(self.axes[1])
        # A pass that lags begins `depth` columns early, on a cache line, and lags by `depth` more.
        left = -(-depth // self.line) * self.line + depth * self.lags
        return slice(left, left + len(sites))

    @property
    def filled_columns(self) -> slice:
        """The own and the ghost columns."""
        own, depth = self.own_columns, self.depths[self.axes[1]]
        return slice(own.start - depth, own.stop + depth)

    @property
    def height(self) -> int:
        return self.own_rows.stop + self.own_rows.start

    @property
    def width(self) -> int:
        return padded_width(self.filled_columns.stop + self.line, self.line)

    def zeros(self, fields: int = 1) -> np.ndarray:
        """Return the planes of so many fields, one below the other."""
        return aligned_zeros((fields * self.height, 4, self.width), self.dtype)

    def global_sites(self, axis: int) -> np.ndarray:
        """Return the global indices along x or y, with ghosts, not yet wrapped into the box."""
        sites, depth = self._extent(axis)
        return np.arange(sites.start - depth, sites.stop + depth)

    def global_rows(self) -> np.ndarray:
        """Return the global index of each row."""
        return self.global_sites(self.axes[0])

    def global_columns(self) -> np.ndarray:
        """Return the global index of each own or ghost column."""
        return self.global_sites(self.axes[1])

    def slabs(self) -> list[slice]:
        """Return all rows, with ghosts, in slices of a few."""
        step = max(1, SLAB_SITES // self.width)
        return [slice(start, start + step) for start in range(0, self.height, step)]

    def upright(self, planes: np.ndarray) -> np.ndarray:
        """Return a view of an array (rows, planes, columns) with x first and y last."""
        return planes.swapaxes(0, 2) if self.transposed else planes

    def _extent(self, axis: int) -> tuple[range, int]:
        return (self.block.rows, self.block.columns)[axis], self.depths[axis]


class SpinorField:
    """A spinor on a block, which is zero at first. Only kernels and propagators use `padded`."""

    components = 2

    def __init__(self, layout: Layout, padded: np.ndarray | None = None) -> None:
        self.block = layout.block
        self.padded = layout.zeros() if padded is None else padded
        self._with_ghosts = layout.upright(self.padded[:, :, layout.filled_columns])
        self._own = layout.upright(self.padded[layout.own_rows, :, layout.own_columns])
        self._halos = Halos(layout.block, *layout.depths)

    def read(self, rows: slice) -> np.ndarray:
        return _from_planes(self._own[rows])

    def read_into(self, values: np.ndarray) -> None:
        """Copy all rows into complex `values` of either precision, with no temporary."""
        planes = self._own.swapaxes(0, 1)
        values.real, values.imag = planes[0::2], planes[1::2]

    def write(self, rows: slice, values: np.ndarray) -> None:
        _into_planes(self._own[rows], values)

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the values on n sites, of shape (n, 2)."""
        return np.ascontiguousarray(self._own[rows, :, columns], float).view(complex)

    def assign(self, other: "SpinorField") -> None:
        """Take another field's own sites, bit for bit. The ghosts stay as they are."""
        self._own[...] = other._own

    def clear(self) -> None:
        self.padded.fill(0)

    def exchange(self, axis: int) -> None:
        """Fill the ghosts along one axis. The call is collective."""
        self._halos.exchange(self._with_ghosts, axis)

    def start_exchange(self, axis: int) -> Callable[[], None]:
        """Begin to fill the ghosts in the background, and return the function that waits for it."""
        return self._halos.start(self._with_ghosts, axis)

    def squares(self, axis: int = 0, lines: slice = slice(None)) -> float:
        """Return Σ |value|² over some rows (axis 0) or columns (axis 1) of this block."""
        strip = self._own.swapaxes(0, 2 * axis)[lines]
        return float(_sum_of_products(strip, strip))

    def damp(self, axis: int, lines: slice, factors: np.ndarray) -> float:
        """Multiply each of those lines by its factor, and return the Σ |value|² that is lost."""
        strip = self._own.swapaxes(0, 2 * axis)[lines]
        lost = _sum_of_products(strip, strip, "i") @ (1 - factors * factors)
        strip *= factors[:, None, None]
        return float(lost)

    def overlap(self, other: "SpinorField") -> complex:
        """Return Σ conj(value) × the other's value, over this block."""
        a, b = self._own, other._own
        re_im, im_re = (_sum_of_products(a[:, k::2], b[:, 1 - k :: 2]) for k in (0, 1))
        return complex(_sum_of_products(a, b), re_im - im_re)

    def subtract(self, other: "SpinorField") -> None:
        self._own -= other._own

    def length(self) -> float:
        """Return √Σ |value|² over all ranks, to the same bits on any number of them."""
        parts = [self._own[rows] for rows in self.block.slabs() if rows.stop > rows.start]
        peak = self.block.world.max(float(max(max(part.max(), -part.min()) for part in parts)))
        if not 0 < peak < math.inf:
            return peak
        share = sum(_exact_sum_of_squares(part / peak) for part in parts)
        return peak * math.sqrt(sum(self.block.world.gather(share)) / _LIMB**2)

    def is_finite(self) -> bool:
        """Tell whether all values on all ranks are finite. The call is collective."""
        here = all(np.isfinite(self._own[rows]).all() for rows in self.block.slabs())
        return not self.block.world.max(not here)


def normalise(
    fields: Sequence[SpinorField], weight: Callable[[slice], np.ndarray], cell_area: float
) -> list[float]:
    """Scale the fields so that Σ |weight × value|² cell_area = 1, and return each one's part here.

    The bits do not depend on the number of ranks. `weight` is a function of local rows. Collective.
    """
    block = fields[0].block
    slabs = [rows for rows in block.slabs() if rows.stop > rows.start]

    def weighted(field: SpinorField, rows: slice) -> np.ndarray:
        return field._own[rows] * weight(rows)[:, None]

    with block.world.together():
        peak = max(np.abs(weighted(field, rows)).max() for field in fields for rows in slabs)
    peak = block.world.max(peak)
    shares = [
        sum(_exact_sum_of_squares(weighted(field, rows) / peak) for rows in slabs)
        for field in fields
    ]
    total = sum(block.world.gather(sum(shares)))
    for field in fields:
        field._own /= peak * math.sqrt(total / _LIMB**2 * cell_area)
    return [share / total for share in shares]


class WeightedSums:
    """Several weighted sums of a field over time. The constructor is collective."""

    def __init__(self, field: SpinorField, count: int) -> None:
        self.block, self.components = field.block, 2 * count
        self._planes = field._own
        self._sums = np.zeros((count, *self._planes.shape))
        example = self._planes, np.zeros(count, complex), self._sums
        self._accumulate = compile_kernel(f"{__name__}:accumulate", example, self.block.world)

    def add(self, weights: np.ndarray) -> None:
        """Add the field as it is now, times one complex weight for each sum."""
        self._accumulate(self._planes, weights, self._sums)

    def read(self, rows: slice) -> np.ndarray:
        """Return one sum after the other, of shape (2 × count, rows, columns)."""
        return np.concatenate([_from_planes(sums[rows]) for sums in self._sums])

    def write(self, rows: slice, values: np.ndarray) -> None:
        for n, sums in enumerate(self._sums):
            _into_planes(sums[rows], values[2 * n : 2 * n + 2])


def accumulate(state: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """The kernel of `WeightedSums`: sums[n] += weights[n] × state."""
    for i in range(state.shape[0]):
        for n in range(len(weights)):
            c, s = weights[n].real, weights[n].imag
            for plane in (0, 2):
                for j in range(state.shape[2]):
                    re, im = state[i, plane, j], state[i, plane + 1, j]
                    sums[n, i, plane, j] += c * re - s * im
                    sums[n, i, plane + 1, j] += c * im + s * re


def _sum_of_products(a: np.ndarray, b: np.ndarray, kept: str = "") -> np.ndarray:
    """Return Σ a b in double precision, over all axes of some planes but the `kept` first, "i"."""
    return np.asarray(np.einsum(f"ipj,ipj->{kept}", a, b, dtype=float))


def _from_planes(planes: np.ndarray) -> np.ndarray:
    planes = planes.swapaxes(0, 1)
    values = np.empty(planes[0::2].shape, complex)
    values.real, values.imag = planes[0::2], planes[1::2]
    return values


def _into_planes(planes: np.ndarray, values: np.ndarray) -> None:
    planes = planes.swapaxes(0, 1)
    planes[0::2], planes[1::2] = values.real, values.imag


def _exact_sum_of_squares(planes: np.ndarray) -> int:
    """Return Σ |value|² in units of 2⁻⁶⁰. Integers add up alike in any order; floats do not."""
    planes = np.square(planes, dtype=float)
    scaled = ((planes[:, 0] + planes[:, 1]) + (planes[:, 2] + planes[:, 3])) * _LIMB
    high = scaled.astype(np.int64)
    low = np.rint((scaled - high) * _LIMB).astype(np.int64)
    return int(high.sum()) * _LIMB + int(low.sum())

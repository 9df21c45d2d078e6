"""A pool of fields takes the terms of a Chebyshev series, and turns them into other sums of them.

The series copies its terms into the pool, a batch at a time. The kernel in combinations.py then
adds each batch to states at other times, which stay in the pool, and to filtered sums.
"""

from typing import NamedTuple

import numpy as np

from parqlb.compiler.alignment import aligned_zeros
from parqlb.compiler.kernels import Packed, compile_kernel, pack
from parqlb.operators.field import Layout
from parqlb.operators.kernels.job import Region
from parqlb.operators.kernels.series import Series

_KERNEL = "parqlb.operators.kernels.combinations:combine_terms"
_GROUP = 4  # the times or the filters whose sums the kernel keeps in its registers
#: The fewest fields of a pool: the two states of one time, and two terms.
FEWEST_FIELDS = 4


class Pairs(NamedTuple):
    """The states at the times t_k and −t_k, which are `states[2k]` and `states[2k + 1]`."""

    states: np.ndarray
    weights: np.ndarray  # the real c_n, with the axes (group, n, time in the group)
    ends: np.ndarray  # the even number of terms that each group needs
    turns: np.ndarray  # Re and Im of the phase that multiplies the state at t_k


class Filters(NamedTuple):
    """Sums of the terms with complex weights, on a block without its ghosts."""

    sums: np.ndarray
    weights: np.ndarray  # with the axes (group, n, Re and Im for each sum in the group)


class FilteredSums:
    """Several sums of fields on a block, which are zero at first. A checkpoint can hold them."""

    def __init__(self, layout: Layout, count: int) -> None:
        self.block, self.components, self._layout = layout.block, 2 * count, layout
        rows, columns = (len((self.block.rows, self.block.columns)[k]) for k in layout.axes)
        width = -(-columns // layout.line) * layout.line
        self.planes = aligned_zeros((count, rows, 4, width), layout.dtype)
        own = self.planes[..., :columns]
        # The axes are the sum, the component, Re or Im, x and y.
        own = own.transpose((0, 2, 3, 1) if layout.transposed else (0, 2, 1, 3))
        self._real, self._imag = own[:, 0::2], own[:, 1::2]

    def read(self, rows: slice) -> np.ndarray:
        """Return one sum after the other, of shape (2 × count, rows, columns)."""
        values = np.empty(self._real[:, :, rows].shape, complex)
        values.real, values.imag = self._real[:, :, rows], self._imag[:, :, rows]
        return values.reshape(self.components, *values.shape[2:])

    def write(self, rows: slice, values: np.ndarray) -> None:
        values = values.reshape(self._real[:, :, rows].shape)
        self._real[:, :, rows], self._imag[:, :, rows] = values.real, values.imag


class Pool:
    """An even number of `fields` of one layout. The constructor and `combine` are collective."""

    def __init__(self, layout: Layout, fields: int) -> None:
        self._layout, rows, columns = layout, layout.own_rows, layout.own_columns
        with layout.block.world.together():
            self.fields = layout.zeros(fields).reshape(fields, layout.height, 4, layout.width)
        self._region = pack(Region(rows.start, rows.stop, columns.start, columns.stop))
        self._near = aligned_zeros((2 * layout.line * fields,), layout.dtype)
        none = np.zeros((0, 0), complex)
        self._no_pairs = pack(self.pairs(none, np.zeros(0, int), none[:, :0].ravel()))
        self._no_filters = pack(Filters(self.fields[:0], self._grouped(none)))
        example = self._arguments(self.fields, range(0), self._no_pairs, self._no_filters)
        self._kernel = compile_kernel(_KERNEL, example, layout.block.world)

    def pairs(self, weights: np.ndarray, terms: np.ndarray, turns: np.ndarray) -> Pairs:
        """Prepare the states turn × Σ a_n T_n and their conjugate series, in the first fields.

        Each row of `weights` has the a_n of exp(−i t H̃), of which so many `terms` count.
        """
        ends = [terms[k : k + _GROUP].max() for k in range(0, len(terms), _GROUP)]
        phases: np.ndarray = np.column_stack([turns.real, turns.imag]).astype(self._layout.dtype)
        real = self._grouped(weights.real + weights.imag)  # one of the two is zero
        return Pairs(self.fields[: 2 * len(turns)], real, np.array(ends, np.int64), phases)

    def filters(self, sums: FilteredSums, weights: np.ndarray) -> Filters:
        """Prepare to add Σ weights[k, n] T_n to sum k."""
        return Filters(sums.planes, self._grouped(weights))

    def combine(
        self, series: Series, terms: int, pairs: Pairs | None, filters: Filters | None
    ) -> None:
        """Take so many terms of a series that has just begun, and add them to the sums."""
        of_pairs, of_filters = pack(pairs or self._no_pairs), pack(filters or self._no_filters)
        # The first batch may use the fields of the states too, since nothing is in them yet.
        done, stack, spare = 0, self.fields, self.fields[len(pairs.states) if pairs else 0 :]
        while done < terms:
            batch = range(done, min(terms, done + len(stack)))
            series.extend(batch.stop, stack)
            self._kernel(*self._arguments(stack, batch, of_pairs, of_filters))
            done, stack = batch.stop, spare

    def add(self, field: np.ndarray, filters: Filters) -> None:
        """Add one padded field to the sums, as if it were the only term of a series."""
        self._kernel(*self._arguments(field[None], range(1), self._no_pairs, pack(filters)))

    def _arguments(self, stack: np.ndarray, batch: range, *sums: Packed) -> tuple[object, ...]:
        work = self._near, stack.ctypes.data
        return stack, (batch.start, len(batch)), self._region, *sums, work

    def _grouped(self, weights: np.ndarray) -> np.ndarray:
        """Return rows of weights with the axes (group, term, real number)."""
        rows, terms = weights.shape
        groups = -(-rows // _GROUP)
        padded = np.zeros((groups * _GROUP, terms), weights.dtype)
        padded[:rows] = weights
        grouped = np.ascontiguousarray(padded.reshape(groups, _GROUP, terms).swapaxes(1, 2))
        return grouped.view(float).astype(self._layout.dtype)

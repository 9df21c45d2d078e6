"""One valley's Hamiltonian on one rank's block, applied as Chebyshev's recurrence."""

import time

import numpy as np

from parqlb.compiler.alignment import LINE
from parqlb.compiler.kernels import Packed, compile_kernel, pack
from parqlb.parallel.decomposition import Block
from parqlb.physics.stencil import Coefficients
from parqlb.schemes.field import Layout, SpinorField
from parqlb.schemes.stencil.job import Job, make_scratch
from parqlb.schemes.stencil.tables import build_tables

_KERNEL = "parqlb.schemes.stencil.kernel:run_products"
_THIN = 3 * LINE  # columns; on fewer, the ends of the rows cost more than their middles
_OVERLAP_DEPTHS = 8  # on fewer rows than this many halos, the two extra cuts cost too much


def stencil_layout(block: Block, order: int) -> Layout:
    (nx, ny), depth = block.shape, order // 2
    is_thin = ny == 1 or block.smallest(1) < min(_THIN, block.smallest(0))
    return Layout(block, depth, transposed=is_thin, depth_y=depth * (ny > 1), lags=False)


class Hamiltonian:
    """H̃ = (H − `centre`) / `radius` has its spectrum within [−1, 1], by a rigorous bound.

    It acts on fields of its `layout`, which hold (det g)^(1/4) Ψ. `probes` has the number, the
    local row and the local column of each. The constructor and `recur` are collective.
    """

    def __init__(
        self, coefficients: Coefficients, order: int, block: Block, probes: np.ndarray
    ) -> None:
        self.layout = layout = stencil_layout(block, order)
        tables, wilson, self.centre, self.radius, self.crossing_rate = build_tables(
            coefficients, order, layout
        )
        rows, columns = layout.own_rows, layout.own_columns
        has_rows = tables.across is not None
        scratch = make_scratch(columns.stop - columns.start, has_rows)
        probes = probes[:, [0, *(1 + axis for axis in layout.axes)]] + [
            0,
            rows.start,
            columns.start,
        ]
        self._fixed = pack((tables, wilson, scratch, probes))
        self._is_split = [block.grid[axis] > 1 for axis in layout.axes]
        wraps = has_rows and not self._is_split[0], not self._is_split[1]
        self._job = Job(
            0, 0, rows.start, rows.stop, columns.start, columns.stop, *wraps, 2 / self.radius
        )
        started, planes = time.perf_counter(), np.zeros((1, 4, 1))
        example = (planes,) * 4, self._fixed, self._job, planes[0], planes[0]
        self._kernel = compile_kernel(_KERNEL, example, block.world)
        self.compile_seconds = time.perf_counter() - started

    def recur(
        self,
        terms: tuple[SpinorField, SpinorField],
        fields: Packed,
        products: range,
        weights: np.ndarray,
        sums: np.ndarray,
    ) -> None:
        """Product n makes T_(n+1) from T_n and T_(n−1). `Series` says what the arguments are."""
        job, (across, along) = self._job, self.layout.axes
        arguments = pack(weights), pack(sums)

        def on_rows(first: int, stop: int, low: int, high: int) -> None:
            self._kernel(fields, self._fixed, Job(first, stop, low, high, *job[4:]), *arguments)

        low, high, depth = job.low, job.high, self.layout.depth
        if not any(self._is_split):
            on_rows(products.start, products.stop, low, high)
            return
        for n in products:
            source = terms[n % 2]
            if self._is_split[1]:
                source.exchange(along)
            finish = source.start_exchange(across) if self._is_split[0] else lambda: None
            if not self._is_split[0] or high - low < _OVERLAP_DEPTHS * depth:
                finish()
                on_rows(n, n + 1, low, high)
                continue
            on_rows(n, n + 1, low + depth, high - depth)  # these need no ghost rows
            finish()
            on_rows(n, n + 1, low, low + depth)
            on_rows(n, n + 1, high - depth, high)

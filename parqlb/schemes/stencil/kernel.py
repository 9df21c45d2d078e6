"""Chebyshev's recurrence T_(n+1) = 2 H̃ T_n − T_(n−1), in tiles of columns.

The even terms take turns in one field and the odd terms in another. After every second product
both are added to the series' sum and sampled, row by row while they are still in the cache.
"""

from typing import Any

import numpy as np

from parqlb.compiler.alignment import LINE, WIDTH
from parqlb.compiler.tables import table_row
from parqlb.compiler.vectors import address, flush_denormals, inlined, restore_denormals
from parqlb.schemes.stencil.job import (
    MEASURE_EVERY,
    OVERLAP,
    PROBES,
    ROWS_AT_ONCE,
    WILSON_MEAN,
    WILSON_SQUARE,
    Job,
)
from parqlb.schemes.stencil.rows import (
    clear_from,
    copy_row,
    difference_rows,
    factors_of,
    gather_row,
    measure_row,
    multiply_row,
    recur_row,
    spinor_row,
)

_BLOCK = tuple(range(ROWS_AT_ONCE))


@inlined
def _wrap_columns(planes: Any, job: Job, depth: int) -> None:
    """Outwards, so that a block thinner than the halo goes round again."""
    left, right = job.left, job.right
    for row in range(job.low, job.high):
        for plane in range(4):
            line = address(planes, (row, plane, 0))
            for k in range(depth):
                line[left - 1 - k], line[right + k] = line[right - 1 - k], line[left + k]


@inlined
def _wrap_rows(planes: Any, job: Job, depth: int) -> None:
    top = len(planes) - depth
    for k in range(depth):
        for ghost, row in ((depth - 1 - k, top - 1 - k), (top + k, depth + k)):
            copy_row(
                spinor_row(planes, row, job.left),
                spinor_row(planes, ghost, job.left),
                job.right - job.left,
            )


@inlined
def _times_factors(
    table: Any, axis: Any, source: Any, rows: Any, span: Any, into: Any, first: int
) -> Any:
    """Where to find some rows of `source` times an axis's factors: planes, row and column."""
    column, count = span
    if table is None:
        return source, first + rows[2], column
    for row in range(rows[0], rows[1]):
        target = spinor_row(into, row - first, 0)
        multiply_row(spinor_row(source, row, column), factors_of(axis, row, column), target, count)
    return into, rows[2], 0


@inlined
def _across(axis: Any, source: Any, rows: Any, span: Any, scratch: Any) -> None:
    """The differences across the rows, for those from `rows[1]` to `rows[2]` of a panel."""
    if axis is None:
        return
    (panel, low, high), depth = rows, len(axis.momentum)
    # All but the newest rows were multiplied for the block before.
    new = (low - depth if low == panel else low + depth), high + depth, low - panel + depth
    planes, row, column = _times_factors(
        axis.up, axis, source, new, span, scratch.panel, panel - depth
    )
    stride = planes.strides[0] // 8
    if high - low == ROWS_AT_ONCE:
        difference_rows(axis, (planes, row, column), stride, _BLOCK, scratch.across, span[1])
        return
    for k in range(high - low):
        difference_rows(axis, (planes, row + k, column), stride, (k,), scratch.across, span[1])


@inlined
def _along(axis: Any, source: Any, row: int, span: Any, scratch: Any) -> None:
    wide = span[0] - LINE, span[1] + 2 * LINE
    planes, row, column = _times_factors(
        axis.up, axis, source, (row, row + 1, 0), wide, scratch.line, row
    )
    difference_rows(axis, (planes, row, column + LINE), 1, (0,), scratch.along, span[1])


@inlined
def _sweep(
    fields: Any,
    tables: Any,
    scratch: Any,
    job: Job,
    n: int,
    is_measured: bool,
    weights: Any,
    sums: Any,
) -> None:
    """Product n; or, with tables that hold W alone, the measurement of term n."""
    source, target, series, bra = fields
    scale = job.scale if n else job.scale / 2
    height = len(scratch.panel) - 2 * len(tables.along.momentum) if len(scratch.panel) > 1 else 1
    for column in range(job.left, job.right, scratch.tile):
        own = min(scratch.tile, job.right - column)
        count = (own + WIDTH - 1) // WIDTH * WIDTH
        for panel in range(job.low, job.high, height):
            for row in range(panel, min(panel + height, job.high)):
                place = (row - panel) % ROWS_AT_ONCE
                if place == 0:
                    block = panel, row, min(row + ROWS_AT_ONCE, job.high)
                    _across(tables.across, source, block, (column, count), scratch)
                _along(tables.along, source, row, (column, count), scratch)
                along, across = (
                    spinor_row(scratch.along, 0, 0),
                    spinor_row(scratch.across, place, 0),
                )
                parts = tables, (row, column), across, along
                term, following = spinor_row(source, row, column), spinor_row(target, row, column)
                if is_measured:
                    mean, square = measure_row(term, parts, along, own, count)
                    sums[n, WILSON_MEAN] += mean
                    sums[n, WILSON_SQUARE] += square
                    continue
                local = (
                    table_row(tables.diagonal, row, column),
                    table_row(tables.lower, row, column),
                )
                recur_row(term, parts, local, scale, following, count)
                if own < count:
                    clear_from(following, own)
                if n & 1:
                    continue
                into, own_bra = spinor_row(series, row, column), spinor_row(bra, row, column)
                found = gather_row(
                    (term, following), address(weights, (n, 0)), into, own_bra, count
                )
                for k in range(4):
                    sums[n + k // 2, OVERLAP + k % 2] += found[k]


def run_products(fields: Any, fixed: Any, job: Job, weights: np.ndarray, sums: np.ndarray) -> None:
    """Do the products of `job`. Term n has the weight `weights[n]`, and adds to `sums[n]`.

    `probes` has the number, row and column of each; all indices are those of the padded fields.
    """
    even, odd, series, bra = fields
    of_h, of_wilson, scratch, probes = fixed
    depth, mode = len(of_h.along.momentum), flush_denormals()
    for n in range(job.first, job.stop):
        source, target = (odd, even) if n & 1 else (even, odd)
        if job.wraps_columns:
            _wrap_columns(source, job, depth)
        if job.wraps_rows:
            _wrap_rows(source, job, depth)
        for sweep in range(0 if n % MEASURE_EVERY == 0 else 1, 2):
            tables = of_h if sweep else of_wilson
            _sweep(
                (source, target, series, bra), tables, scratch, job, n, sweep == 0, weights, sums
            )
        for probe in range(len(probes)):
            number, row, column = probes[probe, 0], probes[probe, 1], probes[probe, 2]
            for plane in range(4 if job.low <= row < job.high else 0):
                sums[n, PROBES + 4 * number + plane] = source[row, plane, column]
                sums[n + 1, PROBES + 4 * number + plane] = target[row, plane, column]
    restore_denormals(mode)

"""Chebyshev's recurrence T_(n+1) = 2 H̃ T_n − T_(n−1), in tiles of columns.

The even terms take turns in one field and the odd terms in another. After every second product
both are added to the series' sum and sampled, row by row while they are still in the cache.
"""

from typing import Any

import numpy as np

from parqlb.compiler.alignment import LINE, WIDTH
from parqlb.compiler.vectors import (
    address,
    flush_denormals,
    inlined,
    load,
    restore_denormals,
    store,
)
from parqlb.schemes.stencil.job import (
    MEASURE_EVERY,
    OVERLAP,
    PANEL,
    PROBES,
    ROWS_AT_ONCE,
    WILSON,
    Job,
)
from parqlb.schemes.stencil.rows import (
    clear_from,
    convolve_line,
    convolve_rows,
    copy_row,
    gather_row,
    measure_row,
    prepare_row,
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
            if right - left >= LINE:
                for k in range(0, LINE, WIDTH):
                    store(line, left - LINE + k, load(line, right - LINE + k))
                    store(line, right + k, load(line, left + k))
                continue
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
def _across(axis: Any, source: Any, rows: Any, column: int, count: int, scratch: Any) -> None:
    """The convolution across the rows, for those from `low` to `high` of a panel."""
    if axis is None:
        return
    (panel, low, high), depth = rows, len(axis.taps) // 2
    # All but the newest rows were prepared for the block before.
    for row in range(low - depth if low == panel else low + depth, high + depth):
        into = spinor_row(scratch.panel, row + depth - panel, 0)
        prepare_row(axis, source, row, column, into, count)
    # A block with fewer rows convolves stale ones too, and nothing reads their results.
    convolve_rows(axis.taps, scratch.panel, low - panel, _BLOCK, scratch.across, count)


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
    """Product n; or, with tables that hold σz W alone, the measurement of term n."""
    source, target, series, bra = fields
    scale = 1.0 if is_measured else job.scale if n else job.scale / 2
    line, spare = spinor_row(scratch.line, 0, 0), spinor_row(scratch.line, 1, 0)
    for column in range(job.left, job.right, scratch.tile):
        own = min(scratch.tile, job.right - column)
        count = (own + WIDTH - 1) // WIDTH * WIDTH
        for row in range(job.low, job.high):
            place = (row - job.low) % ROWS_AT_ONCE
            if place == 0:
                block = row - (row - job.low) % PANEL, row, min(row + ROWS_AT_ONCE, job.high)
                _across(tables.across, source, block, column, count, scratch)
            prepare_row(tables.along, source, row, column - LINE, line, count + 2 * LINE)
            convolve_line(tables.along.taps, scratch.line, count)
            parts = spinor_row(scratch.across, place, 0), spinor_row(scratch.line, 0, LINE)
            term = spinor_row(source, row, column)
            following = spare if is_measured else spinor_row(target, row, column)
            recur_row(tables, (row, column), term, parts, scale, following, count)
            if own < count:  # the last vector has spilt over the ghosts
                clear_from(following, own)
            if is_measured:
                mean, square = measure_row(term, following, count)
                sums[n, WILSON] += mean
                sums[n, WILSON + 1] += square
            elif n % 2 == 0:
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
    depth, mode = len(of_h.along.taps) // 2, flush_denormals()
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

"""Chebyshev's recurrence T_(n+1) = 2 H̃ T_n − T_(n−1), several products in a pass over memory.

The even terms take turns in one field and the odd terms in another. After every second product
both are added to the series' sum and sampled, while they are still in the cache.

A pass goes through tiles of columns, and through each in bands of rows. Each product lags a band
of rows and of columns behind the one before it, whose results it then finds complete, and whose
source it may overwrite.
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
    BAND,
    MEASURE_EVERY,
    OVERLAP,
    PROBES,
    RING,
    WIDEST_TILE,
    WILSON,
    Job,
)
from parqlb.schemes.stencil.rows import (
    clear_from,
    convolve_band,
    convolve_line,
    copy_row,
    gather_band,
    measure_row,
    prepare_row,
    recur_row,
    spinor_row,
)


@inlined
def _wrap(planes: Any, region: Any, depth: int) -> None:
    """Fill the ghosts; outwards, so that a block thinner than the halo goes round again."""
    low, high, left, right = region
    for row in range(low, high):
        for plane in range(4):
            line = address(planes, (row, plane, 0))
            if right - left >= LINE:
                for k in range(0, LINE, WIDTH):
                    store(line, left - LINE + k, load(line, right - LINE + k))
                    store(line, right + k, load(line, left + k))
                continue
            for k in range(depth):
                line[left - 1 - k], line[right + k] = line[right - 1 - k], line[left + k]
    for k in range(2 * low):  # a single column has no ghost rows
        ghost = low - 1 - k // 2 if k % 2 else high + k // 2
        image = ghost + high - low if k % 2 else ghost - high + low
        copy_row(spinor_row(planes, image, left), spinor_row(planes, ghost, left), right - left)


@inlined
def _across(axis: Any, source: Any, band: Any, ring: int, scratch: Any) -> None:
    """Convolve across the rows, for a `band` (region's first row, low, high, column, count)."""
    if axis is None:
        return
    (first, low, high, column, count), depth = band, len(axis.taps) // 2
    # All but the newest rows were prepared for the band before.
    for row in range(low - depth if low == first else low + depth, high + depth):
        into = spinor_row(scratch.rings, ring + (row + depth - first) % (RING * BAND), 0)
        prepare_row(axis, source, row, column, into, count)
    slot = low - first
    starts = slot % (RING * BAND), (slot + BAND) % (RING * BAND), (slot + 2 * BAND) % (RING * BAND)
    # A band with fewer rows convolves stale ones too, and nothing reads their results.
    convolve_band(axis.taps, scratch.rings[ring:], starts, scratch.across, count)


@inlined
def _pass(
    fields: Any, fixed: Any, job: Job, products: Any, is_measured: bool, weights: Any, sums: Any
) -> None:
    """The products (first, stop); or the measurement of term `first`."""
    even, odd, series, bra = fields
    of_h, of_wilson, scratch, probes = fixed
    tables, (low, high, left, right) = of_wilson if is_measured else of_h, job.region
    line, spare = spinor_row(scratch.line, 0, 0), spinor_row(scratch.line, 1, 0)
    vectors = (right - left + LINE - 1) // LINE
    tile = -(-vectors // -(-vectors * LINE // WIDEST_TILE)) * LINE  # all of about the same width
    for start in range(left, right, tile):
        for wave in range(low, high, BAND):
            for n in range(products[0], products[1]):
                lag = BAND * (n - products[0])
                row_low, row_high = wave - lag, min(wave + BAND, high) - lag
                end = right - lag - ((right - left) % LINE if lag else 0)
                column = max(start - lag, left + lag)
                own = min(start + tile - lag, end) - column
                if row_low < low + lag or own <= 0:
                    continue
                count = (own + WIDTH - 1) // WIDTH * WIDTH
                source, target = (odd, even) if n & 1 else (even, odd)
                scale = 1.0 if is_measured else job.scale if n else job.scale / 2
                band = low + lag, row_low, row_high, column, count
                _across(tables.across, source, band, RING * lag, scratch)
                for row in range(row_low, row_high):
                    prepare_row(tables.along, source, row, column - LINE, line, count + 2 * LINE)
                    convolve_line(tables.along.taps, scratch.line, count)
                    across = spinor_row(scratch.across, row - row_low, 0)
                    parts = across, spinor_row(scratch.line, 0, LINE)
                    term = spinor_row(source, row, column)
                    following = spare if is_measured else spinor_row(target, row, column)
                    recur_row(tables, (row, column), term, parts, scale, following, count)
                    if own < count:  # the last vector has spilt over the ghosts
                        clear_from(following, own)
                    if is_measured:
                        mean, square = measure_row(term, following, count)
                        sums[n, WILSON] += mean
                        sums[n, WILSON + 1] += square
                if is_measured or n & 1:
                    continue
                found = gather_band((even, odd, series, bra), band, address(weights, (n, 0)))
                for k in range(4):
                    sums[n + k // 2, OVERLAP + k % 2] += found[k]
                for probe in range(len(probes)):
                    place, row, j = (
                        PROBES + 4 * probes[probe, 0],
                        probes[probe, 1],
                        probes[probe, 2],
                    )
                    for plane in range(4 * (row_low <= row < row_high and 0 <= j - column < own)):
                        sums[n, place + plane] = even[row, plane, j]
                        sums[n + 1, place + plane] = odd[row, plane, j]


def run_products(fields: Any, fixed: Any, job: Job, weights: np.ndarray, sums: np.ndarray) -> None:
    """Do the products of `job`. Term n has the weight `weights[n]`, and adds to `sums[n]`.

    Only the first term of a pass can be measured. `probes` has the number, row and column of each;
    all indices are those of the padded fields.
    """
    mode, together = flush_denormals(), 1 if job.is_alone else job.stop - job.first
    for n in range(job.first, job.stop, together):
        if job.is_alone:
            _wrap(fields[n & 1], job.region, len(fixed[0].along.taps) // 2)
        for turn in range(n % MEASURE_EVERY != 0, 2):
            _pass(fields, fixed, job, (n, n + (together if turn else 1)), not turn, weights, sums)
    restore_denormals(mode)

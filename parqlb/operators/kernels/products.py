"""The kernel of Chebyshev's recurrence T_(n+1) = 2 H̃ T_n − T_(n−1), for the stencil's H.

H̃ is H scaled so that its spectrum lies in [−1, 1], and T_n stands for T_n(H̃) φ. Product n
overwrites T_(n−1) by T_(n+1), so the even terms take turns in one field and the odd terms in
another. After every second product, both are added to the series' sum and sampled, while they are
still in the cache. rows.py has the arithmetic, and this file orders it; start with `run_products`.

One pass over memory takes several products. It goes through tiles of columns, and through each in
bands of rows. Each product lags a band of rows and a cache line behind the one before it, whose
results it then finds complete, and whose source it may overwrite.
"""

from typing import Any

import numpy as np

from parqlb.compiler.vectors import (
    address,
    flush_denormals,
    inlined,
    lanes_of,
    line_of,
    load,
    restore_denormals,
    spinor_row,
    store,
    stream,
    total,
    zero_sum,
)
from parqlb.operators.kernels.job import (
    BAND,
    CACHED_TERMS,
    MEASURE_EVERY,
    OVERLAP,
    PROBES,
    SERIES,
    WILSON,
)
from parqlb.operators.kernels.rows import (
    add_row,
    begin_row,
    clear_from,
    convolve_band,
    convolve_line,
    copy_row,
    finish_row,
    gather_row,
    measure_row,
    overlap_row,
    packed_row,
    prepare_row,
)


@inlined
def _wrap(planes: Any, region: Any, depth: int) -> None:
    """Fill the ghosts of a block that is the whole grid with their periodic images.

    They are filled outwards, so that a block thinner than the halo goes round again.
    """
    (low, high, left, right), line = region, line_of(planes)
    for row in range(low, high):
        for plane in range(4):
            u = address(planes, (row, plane, 0))
            if right - left >= line:
                for k in range(0, line, lanes_of(planes)):
                    store(u, left - line + k, load(u, right - line + k))
                    store(u, right + k, load(u, left + k))
                continue
            for k in range(depth):
                u[left - 1 - k], u[right + k] = u[right - 1 - k], u[left + k]
    for k in range(2 * low):  # below and above in turn; with ny = 1 there are no ghost rows
        ghost = low - 1 - k // 2 if k % 2 else high + k // 2
        image = ghost + high - low if k % 2 else ghost - high + low
        copy_row(spinor_row(planes, image, left), spinor_row(planes, ghost, left), right - left)


@inlined
def _keep(terms: Any, kept: Any, place: Any, count: int) -> None:
    """Copy a row of two terms to the `place` = (field, row, column) in a stack, and the next."""
    (field, row, left), is_cached = place, len(kept) * kept.strides[0] < CACHED_TERMS
    for k in range(2):
        for plane in range(4):
            source = terms[k][plane // 2][plane % 2]
            target = address(kept, (field + k, row, plane, left))
            for j in range(0, count if is_cached else 0, lanes_of(kept)):
                store(target, j, load(source, j))
            for j in range(0, 0 if is_cached else count, lanes_of(kept)):
                stream(target, j, load(source, j))


@inlined
def _term_across(
    axis: Any, source: Any, tile: Any, scale: float, result: Any, scratch: Any
) -> None:
    """Apply H's term across the rows, in strips one cache line wide that go down the tile."""
    if axis is None:
        return
    (low, high, left, right), depth = tile, len(axis.taps) // 2
    (target, first_row, first_column), line = result, line_of(source)
    strip, band = address(scratch.strip, (0, 0, 0)), address(scratch.band, (0, 0, 0))
    for column in range(left, right, line):
        prepared = low - depth
        for start in range(low, high, BAND):
            stop = min(start + BAND, high)
            for row in range(prepared, stop + depth):
                prepare_row(axis, source, row, column, packed_row(strip, row + depth - low), line)
            prepared = stop + depth
            # A band with fewer rows convolves stale ones too, and nothing reads their results.
            convolve_band(axis.taps, packed_row(strip, start - low)[0][0], band)
            for row in range(start, stop):
                into = spinor_row(target, row - first_row, column - first_column)
                begin_row(axis, row, column, packed_row(band, row - start), scale, into)


@inlined
def _product_on_tile(
    fields: Any, fixed: Any, tile: Any, term: Any, ahead: Any, weights: Any, sums: Any
) -> None:
    """Take product n on one tile, and add what is observed there to `sums`.

    If `is_measured`, apply σz W alone, into the scratch, and take the means of W and W² in T_n.
    """
    (even, odd, series, bra, kept, streams), (of_h, of_wilson, scratch, probes) = fields, fixed
    (low, high, left, right), (n, scale, is_measured, filters) = tile, term
    source, target = (odd, even) if n & 1 else (even, odd)
    # `result` is the array that takes the product, and the row and the column at which it begins.
    tables, result = (
        (of_wilson, (scratch.measured, low, left)) if is_measured else (of_h, (target, 0, 0))
    )
    _term_across(tables.across, source, tile, scale, result, scratch)

    line, zero = line_of(source), (zero_sum(source), zero_sum(source))
    count = (right - left + line - 1) // line * line
    prepared, convolved = spinor_row(scratch.line, 0, 0), spinor_row(scratch.line, 0, line)
    found = zero, zero  # two pairs of sums over the tile
    for row in range(low, high):
        # The term along the row needs ghosts at both ends. It and the on-site terms complete H.
        prepare_row(tables.along, source, row, left - line, prepared, count + 2 * line)
        convolve_line(tables.along.taps, scratch.line, count, streams, (row + ahead[0], *ahead[1:]))
        present = spinor_row(source, row, left)
        following = spinor_row(result[0], row - result[1], left - result[2])
        finish_row(tables, (row, left), present, convolved, scale, following, count)
        if left + count > right:  # the last vector has spilt over the ghosts
            clear_from(following, right - left)
        # Use the row while it is in the cache. The terms join the sums in pairs, at even n.
        if is_measured:
            found = measure_row(present, following, count, found)
        elif filters != SERIES:
            found = overlap_row(present, following, count, found)
            for k in range(0 if n & 1 else filters):
                into = spinor_row(series, k * len(even) + row, left)
                add_row((present, following), weights[n, k], weights[n + 1, k], into, count)
        elif n % 2 == 0:
            others = spinor_row(series, row, left), spinor_row(bra, row, left)
            two_weights = address(weights, (n, 0))
            found = gather_row((present, following), two_weights, *others, count, found)
            if len(kept):
                _keep((present, following), kept, (n % len(kept), row, left), count)
    if n & 1 and filters == SERIES:
        return
    for k in range(1 if is_measured or filters != SERIES else 2):
        place = address(sums, (n + k, WILSON if is_measured else OVERLAP))
        place[0] += total(found[k][0])
        place[1] += total(found[k][1])
    for probe in range(len(probes)):
        first, row, column = PROBES + 4 * probes[probe, 0], probes[probe, 1], probes[probe, 2]
        # A probe outside this tile gets no planes.
        for plane in range(4 * (low <= row < high and left <= column < right)):
            sums[n, first + plane] = even[row, plane, column]
            sums[n + 1, first + plane] = odd[row, plane, column]


@inlined
def _pass(
    fields: Any, fixed: Any, job: Any, products: Any, is_measured: bool, weights: Any, sums: Any
) -> None:
    """Take the `products` = (first, count) in one sweep over the tiles of the job's region."""
    (low, high, left, right), (height, widest), (first, count) = job.region, job.tile, products
    line, size = line_of(fields[0]), fields[0].itemsize
    lines = (right - left + line - 1) // line
    width = -(-lines // -(-lines * line // widest)) * line  # the tiles are about equally wide
    for column in range(left, right, width):
        # The bytes that the pass reads, to be prefetched. For one product the processor does it.
        reach = size * (column - line * count), size * (min(column + width, right) + line)
        reach = reach if count > 1 else (0, 0)
        for row in range(low, high, height):
            for k in range(count):
                lag, shift, n = BAND * k, line * k, first + k
                end = right - shift - ((right - left) % line if k else 0)
                rows = max(row - lag, low + lag), min(row + height, high) - lag
                columns = max(column - shift, left + shift), min(column + width - shift, end)
                if rows[0] < rows[1] and columns[0] < columns[1]:
                    # The first product is T_1 = H̃ T_0, without the factor 2.
                    scale = 1.0 if is_measured else job.scale if n else job.scale / 2
                    ahead = lag + height + BAND, k, count, *reach
                    tile, term = (*rows, *columns), (n, scale, is_measured, job.filters)
                    _product_on_tile(fields, fixed, tile, term, ahead, weights, sums)


def run_products(fields: Any, fixed: Any, job: Any, weights: np.ndarray, sums: np.ndarray) -> None:
    """Take the products of a `ProductBatch`. Term n has `weights[n]`, and adds to `sums[n]`.

    Wilson's term can be measured only in the first term of a pass. `probes` has the number, row and
    column of each probe. All indices are those of the padded fields.
    """
    mode, together = flush_denormals(), 1 if job.is_alone else job.stop - job.first
    for n in range(job.first, job.stop, together):
        if job.is_alone:
            _wrap(fields[1] if n & 1 else fields[0], job.region, len(fixed[0].along.taps) // 2)
        # Turn 0 measures W, and is skipped unless that is due. Turn 1 takes the products. With a
        # single call of `_pass`, its code is compiled only once.
        for turn in range((n % MEASURE_EVERY if job.filters == SERIES else n) != 0, 2):
            _pass(fields, fixed, job, (n, together if turn else 1), not turn, weights, sums)
    restore_denormals(mode)

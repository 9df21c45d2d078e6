"""Several time steps in one pass over memory: a wavefront over rows, in tiles of columns.

A step on the link between rows i and i + 1 takes f from row i and r from row i + 1, and gives f
to row i + 1 and r to row i. Wave k does step s on link k − s, for s = 0, 1, ... So one row of r
goes through all its steps within a wave, and each row of f waits two waves between steps. Both
live in `scratch`, which stays in cache; the state is read by the first step and written by the
last. Each step leaves the rows one column further back, and the last one makes up for all that.
"""

from typing import Any

import numpy as np

from parqlb.schemes.complex_rows import complex_row, inlined
from parqlb.schemes.lanes import address, flush_denormals, restore_denormals
from parqlb.schemes.layout import WIDTH
from parqlb.schemes.stepper import ABSORBED, NORM, OVERLAP, PROBES
from parqlb.schemes.unitary.arguments import Pass
from parqlb.schemes.unitary.rows import (
    angles_of_row,
    copy_row,
    damp_row,
    sample_row,
    step_row,
)

F, R = 0, 2  # the planes of the real parts; the imaginary parts follow them


@inlined
def _observe(
    data: Any, plane: int, row: int, span: Any, duties: Any, watch: Any, line: Any
) -> None:
    """Damp and sample one row of f or r, which holds the columns `span` = (first, count)."""
    column, count = span
    absorbs_y, sample, own_row = duties
    absorber = watch.absorber
    own = address(absorber.columns, (0, column))
    keep = absorber.keep_x[row]
    if absorbs_y or keep != 1:
        columns = (
            own,
            address(absorber.columns, (1, column)),
            address(absorber.columns, (2, column)),
            address(absorber.columns, (3, column)),
        )
        before, low, high = damp_row(data, keep, columns, count)
        if own_row:
            line[ABSORBED + absorber.edge_x[row]] += (1 - keep * keep) * before
            line[ABSORBED + 2] += keep * keep * low
            line[ABSORBED + 3] += keep * keep * high
    if not (sample and own_row):
        return
    origin = complex_row(watch.origin, row, plane, column)
    norm, real, imaginary = sample_row(data, origin, own, count)
    line[NORM] += norm
    line[OVERLAP] += real
    line[OVERLAP + 1] += imaginary
    for probe in range(len(watch.probes)):
        j = watch.probes[probe, 2] - column
        if watch.probes[probe, 1] == row and 0 <= j < count:
            place = PROBES + 4 * watch.probes[probe, 0] + plane
            line[place], line[place + 1] = data[0][j], data[1][j]


@inlined
def _absorbs_y(columns: Any, start: int, stop: int) -> bool:
    absorbs = False
    for j in range(start, stop):
        absorbs |= columns[1, j] != 1
    return absorbs


@inlined
def _angles_of_link(tables: Any, parity: int, i: int, column: int) -> Any:
    return (
        angles_of_row(tables.phase_f, i, column),
        angles_of_row(tables.phase_r, i, column),
        angles_of_row(tables.enter[parity], i, column),
        angles_of_row(tables.link, i, column - 1),
        angles_of_row(tables.middle, i, column - 1),
        angles_of_row(tables.leave[parity], i, column - 1),
    )


def sweep(fixed: Any, source: np.ndarray, job: Pass, ledger: np.ndarray) -> None:
    """Do the pass `job`, and add what is observed after step s to line s of the `ledger`."""
    state, scratch, carries, tables, watch = fixed
    steps, low, high, end = job.steps, job.low, job.high, job.right + job.steps
    ring = 2 * steps
    moving_r = complex_row(scratch, ring, 0, 0)
    mode = flush_denormals()
    for start in range(job.left - steps, end, job.tile):
        count = min(job.tile, (end - start + WIDTH - 1) // WIDTH * WIDTH)
        absorbs_y = _absorbs_y(watch.absorber.columns, start - steps, start + count)
        for wave in range(high - low + ring - 1):
            k, slot = low - steps + wave, wave % ring
            f = complex_row(source, k - job.source_offset, F, start)
            r = complex_row(source, k + 1 - job.source_offset, R, start)
            if steps == 1:
                # This step overwrites the next row of f before it is read, so the ring keeps it.
                next_f = complex_row(source, k + 1 - job.source_offset, F, start)
                copy_row(next_f, complex_row(scratch, 1 - slot, 0, 0), count)
                f = complex_row(scratch, slot, 0, 0) if wave else f
            for s in range(min(steps, wave // 2 + 1)):
                i, step, is_last = k - s, job.first_step + s, s == steps - 1
                new_f = waiting_f = complex_row(scratch, slot, 0, 0)
                new_r = moving_r
                slot = slot - 2 if slot >= 2 else slot - 2 + ring
                if is_last and i + 1 < high:
                    new_f = complex_row(state, i + 1, F, start - steps)
                if is_last and i >= low:
                    new_r = complex_row(state, i, R, start - steps)
                step_row(
                    (f, r) if s == 0 else (waiting_f, moving_r),
                    (new_f, new_r),
                    _angles_of_link(tables, step & 1, i, start - s),
                    address(carries, (wave, s, 0)),
                    count,
                )
                if step & 1:
                    sample = (step + 1) % job.sample_every == 0
                    span, line = (start - s - 1, count), address(ledger, (s, 0))
                    for data, plane, row in ((new_f, F, i + 1), (new_r, R, i)):
                        duties = absorbs_y, sample, low <= row < high
                        _observe(data, plane, row, span, duties, watch, line)
    restore_denormals(mode)

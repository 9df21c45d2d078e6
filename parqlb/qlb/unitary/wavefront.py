r"""The main kernel of the unitary scheme, which takes several time steps in one pass over memory.

rows.py has the physics of a step. This file only orders the work so that it stays in the cache: as
a wavefront that sweeps over the rows, in one tile of columns after the other.

A step on the link between rows i and i + 1 takes f from row i and r from row i + 1, and gives f
to row i + 1 and r to row i. Wave k does step s on link k − s, for s = 0, 1, ... Here are the
waves of a pass of three steps that gives four rows, with each link marked by its wave:

    row           -3    -2    -1     0     1     2     3     4     5     6
                   |     |     |     |     |     |     |     |     |     |
    step 0         +--0--+--1--+--2--+--3--+--4--+--5--+--6--+--7--+--8--+   reads the state
    step 1               +--2--+--3--+--4--+--5--+--6--+--7--+--8--+
    step 2                     +--4--+--5--+--6--+--7--+--8--+               writes the state
                   \__ ghosts __/     \___ own rows ____/     \__ ghosts __/

Follow wave 5 down and to the left: that is one row of r, which goes through all its steps at
once. A row of f goes down and to the right, from wave 3 to 5 to 7, so it waits two waves between
its steps. Both live in `scratch`, which stays in cache. Each step also leaves the rows one column
further back, and the last one makes up for all that.
"""

from typing import Any

import numpy as np

from parqlb.compiler.alignment import WIDTH
from parqlb.compiler.vectors import (
    address,
    complex_row,
    flush_denormals,
    inlined,
    restore_denormals,
    table_row,
)
from parqlb.qlb.unitary.passes import Pass
from parqlb.qlb.unitary.rows import F, R, copy_row, has_layer, observe_row, step_row


@inlined
def _angles_of_link(tables: Any, parity: int, i: int, column: int) -> Any:
    """Return the rows of `LinkTables` for link i. After the first shift, the sites lag by one."""
    return (
        table_row(tables.phase_f, i, column),
        table_row(tables.phase_r, i, column),
        table_row(tables.enter[parity], i, column),
        table_row(tables.link, i, column - 1),
        table_row(tables.middle, i, column - 1),
        table_row(tables.leave[parity], i, column - 1),
    )


def run_pass(fields: Any, fixed: Any, source: np.ndarray, job: Pass, sums: np.ndarray) -> None:
    """Do the pass `job`, and add what is observed after its step s to `sums[s]`."""
    state, initial = fields
    scratch, carries, tables, probes, absorber = fixed
    observed = initial, probes, absorber
    steps, low, high, end = job.steps, job.low, job.high, job.right + job.steps
    # `scratch` has a ring for the rows of f that wait, and then the one row of r that moves.
    ring = 2 * steps
    moving_r = complex_row(scratch, ring, 0, 0)
    mode = flush_denormals()
    for start in range(job.left - steps, end, job.tile):
        count = min(job.tile, (end - start + WIDTH - 1) // WIDTH * WIDTH)
        in_layer = has_layer(absorber, start - steps, start + count)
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
                # The next step takes the f that this step left two waves ago.
                slot = slot - 2 if slot >= 2 else slot - 2 + ring
                # The last step writes to the state, but only on the rows that the pass is to give.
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
                if step & 1:  # a step and its mirror image are complete
                    sample = (step + 1) % job.sample_every == 0
                    span, into = (start - s - 1, count), address(sums, (s, 0))
                    for data, plane, row in ((new_f, F, i + 1), (new_r, R, i)):
                        flags = in_layer, sample, low <= row < high, False
                        observe_row(data, plane, row, span, flags, observed, into)
    restore_denormals(mode)

"""The kernel of the unitary scheme for a thin grid, which has too few sites along y for a vector.

The arrays are transposed: a row has one y and runs along x. A vector holds neighbouring links of
one row, and takes f from their starts and r from their ends. It goes once around all rows, so that
the shifts along y only rename registers. The state is changed in place, and the f that leaves the
vector's last link waits in `carries`. The arithmetic is that of rows.py, and so are the bits.

A pass does all its steps on one tile, which stays in the cache, before the next. A step needs one
site beyond its own from the step before, so each lies one vector further back:

    step 0   |  tile 0   |  tile 1   |  tile 2   |
    step 1   | tile 0  |  tile 1   |  tile 2   |
    step 2   | tile 0|  tile 1   |  tile 2   |
"""

from typing import Any

import numpy as np

from parqlb.compiler.alignment import WIDTH
from parqlb.compiler.vectors import (
    address,
    complex_row,
    entries,
    flush_denormals,
    inlined,
    load_complex,
    restore_denormals,
    store_complex,
    table_row,
)
from parqlb.qlb.unitary.passes import StripPasses
from parqlb.qlb.unitary.rows import (
    F,
    R,
    cross_link,
    enter_link,
    has_layer,
    leave_link,
    observe_row,
    slide_complex,
)


@inlined
def _angle(table: Any, row: int, i: int) -> Any:
    return entries(table_row(table, row, 0), i)


@inlined
def _enter(state: Any, tables: Any, rotation: Any, row: int, i: int) -> Any:
    """Bring f of site i and r of site i + 1 to the middle of their link, and `enter_link`."""
    f = load_complex(complex_row(state, row, F, 0), i)
    r = load_complex(complex_row(state, row, R, 1), i)
    phase_f, phase_r = _angle(tables.phase_f, row, i), _angle(tables.phase_r, row, i)
    return enter_link(f, r, phase_f, phase_r, _angle(rotation, row, i))


@inlined
def _leave(f: Any, r: Any, state: Any, carry: Any, rotation: Any, row: int, i: int) -> None:
    """Apply `leave_link`, and store f on site i + 1 and r on site i."""
    f, r = leave_link(f, r, _angle(rotation, row, i))
    waiting = address(carry, (row, 0, 0)), address(carry, (row, 1, 0))
    store_complex(complex_row(state, row, F, 0), i, slide_complex(load_complex(waiting, 0), f))
    store_complex(complex_row(state, row, R, 0), i, r)
    store_complex(waiting, 0, f)


@inlined
def _cross(f: Any, r: Any, tables: Any, row: int, i: int) -> Any:
    return cross_link(f, r, _angle(tables.link, row, i), _angle(tables.middle, row, i))


@inlined
def _step(state: Any, tables: Any, parity: int, carry: Any, start: int, stop: int) -> None:
    """Take one time step on the sites from `start` to `stop` along x, for every y."""
    enter, leave, last = tables.enter[parity], tables.leave[parity], len(state) - 1
    if last == 0:  # with ny = 1, a shift along y leads back to the same site
        for i in range(start, stop, WIDTH):
            f, r = _enter(state, tables, enter, 0, i)
            f, r = _cross(f, r, tables, 0, i)
            _leave(f, r, state, carry, leave, 0, i)
        return
    for i in range(start, stop, WIDTH):
        # f of each row meets r of the next. The periodic link from the last row to the first comes
        # first, and the r that it gives to the last row waits until the end.
        last_f, last_r = _enter(state, tables, enter, last, i)
        entered_f, r = _enter(state, tables, enter, 0, i)
        crossed_f, seam_r = _cross(last_f, r, tables, last, i)
        for row in range(last):
            next_f, r = last_f, last_r
            if row + 1 < last:
                next_f, r = _enter(state, tables, enter, row + 1, i)
            f, r = _cross(entered_f, r, tables, row, i)
            _leave(crossed_f, r, state, carry, leave, row, i)
            entered_f, crossed_f = next_f, f
        _leave(crossed_f, seam_r, state, carry, leave, last, i)


@inlined
def _wrap(state: Any, left: int, right: int, depth: int) -> None:
    """Fill the ghosts along x with periodic images. There may be more ghosts than sites."""
    for n in range(4 * len(state)):
        line, image = address(state, (n >> 2, n & 3, 0)), 0
        for ghost in range(depth):
            line[left - 1 - ghost] = line[right - 1 - image]
            line[right + ghost] = line[left + image]
            image = image + 1 if left + image + 1 < right else 0


def run_passes(fields: Any, fixed: Any, job: StripPasses, sums: np.ndarray) -> None:
    """Take a time step for each row of `sums`, and add to that row what is observed after it."""
    state, initial = fields
    carries, tables, probes, absorber = fixed
    observed = initial, probes, absorber
    mode = flush_denormals()
    for done in range(0, len(sums), job.depth):
        steps = min(job.depth, len(sums) - done)
        if job.wraps:
            _wrap(state, job.left, job.right, steps)
        first = (job.left - steps) // WIDTH * WIDTH
        for tile in range(first, job.right + steps * WIDTH, job.tile):
            for s in range(steps):
                # Each step also advances as many ghosts as the later steps of the pass need.
                step, ghosts = job.first_step + done + s, steps - 1 - s
                start = max(tile - s * WIDTH, (job.left - ghosts - 1) // WIDTH * WIDTH)
                stop = min(tile + job.tile - s * WIDTH, job.right + ghosts)
                if start >= stop:
                    continue
                _step(state, tables, step & 1, carries[s], start, stop)
                if step & 1:  # a step and its mirror image are complete
                    sample = (step + 1) % job.sample_every == 0
                    flags = has_layer(absorber, start, stop), sample, True, True
                    span, into = (start, stop - start), address(sums, (done + s, 0))
                    for n in range(2 * len(state)):
                        row, plane = n >> 1, R if n & 1 else F
                        data = complex_row(state, row, plane, start)
                        observe_row(data, plane, row, span, flags, observed, into)
    restore_denormals(mode)

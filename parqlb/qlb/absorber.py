"""The absorbing layers at the edges of the box, as tables for the kernels of both schemes."""

from typing import NamedTuple

import numpy as np

from parqlb.compiler.alignment import aligned_zeros
from parqlb.methods.propagator import Task
from parqlb.operators.field import Layout


class Absorber(NamedTuple):
    """The factors that damp Ψ, in the indices of the padded state. Without layers, all are 1.

    A site's factor is that of its row times that of its column. In a transposed layout x and y
    trade places here, as they do in the state.
    """

    keep_row: np.ndarray  # (rows,): the factor of each row
    edge_of_row: np.ndarray  # (rows,): 0 for the −x layer, 1 for the +x layer
    # (4, columns): 1 on the block's own sites and 0 on its ghosts; the factor of each column; and
    # the shares of the probability that the −y layer and the +y layer take.
    columns: np.ndarray
    damped_before: np.ndarray  # (columns + 1,): how many earlier columns have a factor below 1


def build_absorber(task: Task, layout: Layout, steps: int) -> Absorber:
    """Tabulate the damping exp(−W t) by the absorbing potential W, for a time of `steps` steps."""
    lattice = task.sheet.lattice
    points = lattice.x(layout.global_sites(0)), lattice.y(layout.global_sites(1))
    factors = [
        np.exp(-steps * task.dt * task.sheet.absorption(axis, at)) * np.ones(at.shape)
        for axis, at in enumerate(points)
    ]
    keep_row, keep_column = (factors[axis].ravel() for axis in layout.axes)
    high_row, high_column = (points[axis].ravel() >= 0 for axis in layout.axes)
    columns = aligned_zeros((4, layout.width))
    own, keep = columns[:2]
    own[layout.own_columns], keep[:] = 1, 1
    columns[1:, layout.filled_columns] = np.stack([keep_column, ~high_column, high_column])
    columns[2:] *= own * (1 - keep**2)  # a ghost's loss is counted by the rank that owns it
    damped_before = np.concatenate([[0], np.cumsum(keep != 1)])
    return Absorber(keep_row, high_row.astype(np.int64), columns, damped_before)

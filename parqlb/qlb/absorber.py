"""The absorbing layers as tables, for the kernels to apply."""

from typing import NamedTuple

import numpy as np

from parqlb.compiler.alignment import aligned_zeros
from parqlb.methods.propagator import Task
from parqlb.operators.field import Layout


class Absorber(NamedTuple):
    """In the indices of the padded state. Without layers, every factor is 1.

    In a transposed layout x and y trade places here, as they do in the state.
    """

    keep_row: np.ndarray  # (rows,): the factor of each row
    edge_of_row: np.ndarray  # (rows,): 0 for the −x layer, 1 for the +x layer
    columns: np.ndarray  # (4, columns): 1 on own sites, the factor, the −y and the +y layer's loss
    damped_before: np.ndarray  # (columns + 1,): how many earlier columns have a factor below 1


def build_absorber(task: Task, layout: Layout, steps: int) -> Absorber:
    """For a damping once in every `steps` steps."""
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
    columns[2:] *= own * (1 - keep**2)
    damped_before = np.concatenate([[0], np.cumsum(keep != 1)])
    return Absorber(keep_row, high_row.astype(np.int64), columns, damped_before)

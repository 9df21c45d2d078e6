"""The arguments of the kernel in `sweep.py`, apart from it so that they need no numba."""

from typing import NamedTuple

import numpy as np

from parqlb.schemes.absorber import Absorber


class Watch(NamedTuple):
    """What is observed and absorbed during a sweep, in the indices of the padded state."""

    origin: np.ndarray  # the state at t = 0, with zeros on the ghosts
    probes: np.ndarray  # (n, 3): number, row, column
    absorber: Absorber


class Pass(NamedTuple):
    """`steps` steps from `first_step`, which give the rows `low` to `high` of the state.

    They need `steps` more rows on each side, and row i is read from row i − `source_offset`.
    """

    first_step: int
    steps: int
    sample_every: int
    low: int
    high: int
    source_offset: int
    left: int  # the block's own columns are left to right
    right: int
    tile: int

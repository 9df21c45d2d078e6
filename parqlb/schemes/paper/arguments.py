"""The arguments of the kernel in `kernel.py`, apart from it so that they need no numba."""

from typing import NamedTuple

import numpy as np

from parqlb.schemes.absorber import Absorber

RING = 3
SPARE, MATRIX, SCRATCH_ROWS = RING, RING + 1, RING + 3  # the rows of scratch after the ring


class HalfStep(NamedTuple):
    """A half-step along `axis`. The block begins at column `left`, and has one ghost around it."""

    axis: int
    valley: float
    has_cross_term: bool
    left: int
    columns: int
    damp: bool
    sample: bool


class Edges(NamedTuple):
    """What the boundaries do, in the indices of the padded state."""

    twisted: np.ndarray  # (2,): whether the low and the high ghost row lie across a magnetic seam
    twists: np.ndarray  # (2, 2, columns): their phase factors
    absorber: Absorber

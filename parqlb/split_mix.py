"""The SplitMix64 generator, whose n-th number can be computed without the numbers before it.

Random fields, random vectors and the weights of checksums come from it, so that they do not depend
on how a grid is split among the ranks. Stored runs rely on these very bits.
"""

import numpy as np
from numpy.typing import ArrayLike


def split_mix(seed: ArrayLike, counts: np.ndarray) -> np.ndarray:
    """Return the generator's number after each of `counts` (uint64) steps from `seed`."""
    bits = np.asarray(seed, np.uint64) + counts * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))

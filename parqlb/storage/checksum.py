"""A checksum of a distributed array that does not depend on how the array is split.

With w the array's 32-bit words, it is Σ w[c, i, k] a[c, i] b[k] mod 2^64, where a and b are odd
pseudo-random numbers fixed by the global indices. Parts simply add. Any change to one word changes
the sum, and so, all but certainly, does a block that is zeroed or in the wrong place.
"""

import numpy as np

from parqlb.physics.random_fields import split_mix

_WORDS_PER_VALUE = 4


def partial_checksum(data: np.ndarray, row: int, column: int) -> int:
    """The share of complex `data` (components, rows, columns) whose corner is at (row, column)."""
    if not data.size:
        return 0
    words = np.ascontiguousarray(data, "<c16").view("<u4")
    components, rows, width = (np.arange(n, dtype=np.uint64) for n in words.shape)
    across = _odd_weights(width + _WORDS_PER_VALUE * column)
    down = _odd_weights(((components[:, None] + 1) << 48) + rows + row)
    return int((np.einsum("cik,k->ci", words, across, dtype=np.uint64) * down).sum())


def combine(shares: list[int]) -> int:
    return sum(shares) % 2**64


def _odd_weights(index: np.ndarray) -> np.ndarray:
    return split_mix(0, index + 1) | 1

"""The kernel that adds a working state, times a complex weight, to each of several sums."""

import numpy as np


def accumulate(state: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """sums[n] += weights[n] × state, for real planes of shape (rows, 4, columns)."""
    for i in range(state.shape[0]):
        for n in range(len(weights)):
            c, s = weights[n].real, weights[n].imag
            for plane in (0, 2):
                for j in range(state.shape[2]):
                    re, im = state[i, plane, j], state[i, plane + 1, j]
                    sums[n, i, plane, j] += c * re - s * im
                    sums[n, i, plane + 1, j] += c * im + s * re

"""Fields of the form Σ c_ij X_i(x) Y_j(y), where few X_i and Y_j reach any one point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Taps(NamedTuple):
    """The basis functions that reach each of n points on one axis; arrays of shape (taps, n)."""

    knots: np.ndarray
    weights: np.ndarray


def uniform_taps(weight: float) -> Taps:
    """The one tap of an axis along which nothing varies: the result has length 1 there."""
    return Taps(np.zeros((1, 1), dtype=np.int64), np.full((1, 1), weight))


def separable_sum(
    coefficients: Callable[[np.ndarray, np.ndarray], np.ndarray], along_x: Taps, along_y: Taps
) -> np.ndarray:
    """The field on a slab, where `coefficients(i, j)` gives c for sorted rows i and columns j.

    Axes of c before those two are components, and stay in front unless all weights vanish. The
    terms are added one by one in a fixed order. A matrix product would be shorter, but its rounding
    depends on the slab's shape and so on the number of ranks.
    """
    if not along_x.weights.any() or not along_y.weights.any():
        return np.zeros((along_x.knots.shape[1], along_y.knots.shape[1]))
    rows, row_of_tap = np.unique(along_x.knots, return_inverse=True)
    columns, column_of_tap = np.unique(along_y.knots, return_inverse=True)
    table = coefficients(rows, columns)
    table = _contract(
        table, row_of_tap.reshape(along_x.knots.shape), along_x.weights[:, :, None], -2
    )
    return _contract(table, column_of_tap.reshape(along_y.knots.shape), along_y.weights, -1)


def pointwise_sum(
    coefficients: np.ndarray, along_x: Taps, along_y: Taps, shapes: tuple[tuple[int, ...], ...]
) -> np.ndarray:
    """The same, to the bit, at points that are no grid. `shapes` are those of their x and y."""
    (rows, of_rows), (columns, of_columns) = (
        [part.reshape(len(part), *(shape if part.shape[1] > 1 else (1, 1))) for part in taps]
        for taps, shape in zip((along_x, along_y), shapes, strict=True)
    )
    total = np.zeros((1, 1))
    for column, weight in zip(columns, of_columns, strict=True):
        line = sum(coefficients[..., row, column] * w for row, w in zip(rows, of_rows, strict=True))
        total = total + line * weight
    return total


def _contract(table: np.ndarray, indices: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    total = table.take(indices[0], axis) * weights[0]
    term = np.empty_like(total)
    for index, weight in zip(indices[1:], weights[1:], strict=True):
        table.take(index, axis, out=term, mode="clip")  # "clip" spares numpy a buffer
        term *= weight
        total += term
    total += 0.0  # −0 becomes +0, as in a slab whose weights all vanish
    return total

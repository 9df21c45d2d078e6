"""Gathers more energies and modes than a map has pixels into cells, without losing a resonance."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


class Raster:
    """A map with no more cells than pixels, which shows a peak or a dip narrower than a cell.

    It keeps the least, the greatest and the mean of each cell's values. NaN counts as no value.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self._least, self._greatest = np.full((2, rows, columns), np.nan)
        self._sum, self._count = np.zeros((2, rows, columns))

    def add(self, row: int, starts: np.ndarray, values: np.ndarray) -> None:
        """Add values to a row. `starts` rises, and has the index of each column's first value."""
        is_known = ~np.isnan(values)
        self._least[row] = np.fmin(self._least[row], np.fmin.reduceat(values, starts))
        self._greatest[row] = np.fmax(self._greatest[row], np.fmax.reduceat(values, starts))
        self._sum[row] += np.add.reduceat(np.where(is_known, values, 0), starts)
        self._count[row] += np.add.reduceat(is_known, starts, dtype=int)

    def cells(self) -> np.ndarray:
        """Return each cell's mean, or else the top of a peak or the bottom of a dip that it holds.

        A peak or a dip lies beyond the means of the cell and of the eight around it. A slope or a
        step does not, and so keeps a smooth outline.
        """
        with np.errstate(invalid="ignore"):
            mean = self._sum / self._count
        around = sliding_window_view(np.pad(mean, 1, "edge"), (3, 3))
        rise = self._greatest - np.fmax.reduce(around, axis=(2, 3))
        fall = np.fmin.reduce(around, axis=(2, 3)) - self._least
        extreme = np.where(rise >= fall, self._greatest, self._least)
        return np.where(np.maximum(rise, fall) > 0, extreme, mean)


def rows_of(places: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of each of two or more distinct, rising places, and the edges of the rows.

    Each place has a row of its own unless one would be under 1 / `most` of the whole. Then the
    range is cut into `most` equal bands, and a row is a band with the nearest empty ones.
    """
    gaps = np.diff(places)
    edges = np.hstack([places[0] - gaps[0] / 2, places[:-1] + gaps / 2, places[-1] + gaps[-1] / 2])
    if np.diff(edges).min() >= np.ptp(edges) / most:
        return np.arange(len(places)), edges
    band = np.ptp(places) / most
    bands = np.minimum((places - places[0]) // band, most - 1)
    filled, rows = np.unique(bands, return_inverse=True)
    return rows, places[0] + band * np.hstack([0, (filled[:-1] + filled[1:] + 1) // 2, most])

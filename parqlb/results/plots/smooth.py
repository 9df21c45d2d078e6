"""Interpolation between grid points, so that a map on a coarse grid does not look blocky.

A stencil of high order resolves a wave with a few points, and a spline recovers it between them.
At a step the spline would ring, so it is held within bounds that the neighbouring values set.
"""

from typing import Any

import numpy as np
from matplotlib.image import AxesImage
from scipy.interpolate import make_interp_spline

_PIXELS = 640  # along each axis at most, which is a little more than a panel has


def fine_places(places: np.ndarray, most: int = _PIXELS) -> np.ndarray:
    """Return the middles of the equal parts into which `refined` cuts the cell of each point."""
    count = len(places)
    parts = max(1, most // count) if count > 1 else 1
    if parts == 1:
        return places
    return places[0] + (places[1] - places[0]) * ((np.arange(count * parts) + 0.5) / parts - 0.5)


def refined(values: np.ndarray, most: int = _PIXELS) -> np.ndarray:
    """Return evenly spaced values at the `fine_places` of each axis.

    A step stays within the cell that holds it, and values of one sign keep it. An array with gaps
    is returned as it is.
    """
    if not np.isfinite(values).all():
        return values
    fine = np.asarray(values, float)
    for axis in range(fine.ndim):
        fine = _refined_rows(fine.swapaxes(0, axis), most).swapaxes(0, axis)
    return fine.clip(0 if values.min() >= 0 else -np.inf, 0 if values.max() <= 0 else np.inf)


def _refined_rows(values: np.ndarray, most: int) -> np.ndarray:
    count = len(values)
    points = np.arange(count)
    places = fine_places(points, most).clip(0, count - 1)
    if len(places) == count:
        return values
    degree = 5 if count > 5 else 3 if count > 3 else 1
    spline = make_interp_spline(points, values, degree)(places)

    # A cell may hold a peak only if the values bend down at both of its ends, which they do not
    # beside a step. A parabola rises by an eighth of its second difference; twice that is allowed.
    bend = np.zeros_like(values)
    bend[1:-1] = np.diff(values, 2, axis=0)
    rise = np.minimum(-bend[:-1], -bend[1:]).clip(0) / 4
    dip = np.minimum(bend[:-1], bend[1:]).clip(0) / 4
    lowest = np.minimum(values[:-1], values[1:]) - dip
    highest = np.maximum(values[:-1], values[1:]) + rise
    cell = places.astype(int).clip(max=count - 2)
    return spline.clip(lowest[cell], highest[cell])


class SmoothImage(AxesImage):
    """An image that holds the values on the grid, and is `refined` only while it is drawn."""

    def make_image(self, *arguments: Any, **options: Any) -> Any:
        values: Any = self.get_array()
        self.set_data(refined(np.ma.filled(values.astype(float), np.nan)))
        try:
            return super().make_image(*arguments, **options)
        finally:
            self.set_data(values)

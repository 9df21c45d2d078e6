"""The sites of a part of the sheet."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parqlb.arguments import real_rows
from parqlb.errors import InputError


def sites_within(
    x: np.ndarray, y: np.ndarray, box: Sequence[float] | None, most: int | None = None
) -> tuple[slice, slice]:
    """Those in (x0, x1, y0, y1), thinned to `most` along each axis. One column is always kept."""
    found = []
    for axis, (name, sites) in enumerate((("x", x), ("y", y))):
        start, stop = 0, len(sites)
        if box is not None and len(sites) > 1:
            low, high = box[2 * axis : 2 * axis + 2]
            slack = 1e-9 * (sites[1] - sites[0])
            start, stop = sites.searchsorted((low - slack, high + slack)).tolist()
            if stop - start < 2:
                raise InputError(
                    f"{name} from {low:g} to {high:g} holds fewer than two sites: they lie "
                    f"{sites[1] - sites[0]:.4g} apart, from {sites[0]:.6g} to {sites[-1]:.6g}",
                    "zoom",
                )
        found.append(slice(start, stop, math.ceil((stop - start) / most) if most else 1))
    return found[0], found[1]


def checked_zoom(zoom: Any) -> tuple[float, ...] | None:
    if zoom is None:
        return None
    wanted = "four finite numbers x0, x1, y0, y1, each pair with the lower first"
    box = real_rows(zoom, 4, wanted, "zoom").ravel().tolist()
    if len(box) != 4 or box[0] >= box[1] or box[2] > box[3]:
        raise InputError(f"must be {wanted}, not {zoom!r:.60}", "zoom")
    return tuple(box)

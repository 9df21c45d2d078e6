"""One image of a microscope's file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parqlb.surfaces.lengths import nanometres


@dataclass(frozen=True)
class Channel:
    """`picture` is as Gwyddion shows it, with the first row at the top and NaN where it is missing.

    `size` is its width and height in nm. `unit` is that of its values, spelled as in the file.
    `aliases` are other names for it, such as its name without the direction of the scan.
    """

    name: str
    picture: np.ndarray
    unit: str | None
    size: tuple[float, float] | None
    aliases: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def size_in_nm(sides: Sequence[float], x_unit: str, y_unit: str) -> tuple[float, float] | None:
    """None unless both are lengths."""
    width = abs(float(sides[0])) * (nanometres(x_unit) or 0)
    height = abs(float(sides[1])) * (nanometres(y_unit) or 0)
    return (width, height) if 0 < width * height < np.inf else None

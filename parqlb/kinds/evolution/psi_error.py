"""The error of Ψ that a series of `chebyshev` states includes the grid's measured one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Series = dict[str, np.ndarray]

ERROR, TIME_ERROR = "psi_error", "time_error"


def with_grid_error(series: Series, attributes: Mapping[str, Any]) -> Series:
    """Raise the stencil's bound on the error of Ψ to the error that was measured at the end."""
    if ERROR not in series or attributes.get("aim") != "psi" or "grid_error" not in attributes:
        return series
    measured = (attributes["grid_error"] + series.get(TIME_ERROR, 0)) * (series["time"] > 0)
    return series | {ERROR: np.maximum(series[ERROR], np.minimum(measured, 2))}

"""The error of Ψ that a series of `chebyshev` states includes the grid's measured one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Series = dict[str, np.ndarray]

ERROR, TIME_ERROR = "psi_error", "time_error"


def with_grid_error(series: Series, attributes: Mapping[str, Any]) -> Series:
    """Raise the stencil's bound on the error of Ψ to the error that was measured at the end.

    The bound of fitted taps takes every wave for the worst in their band, so the measured error
    replaces it. That needs a run without absorbers, which may have taken an earlier error away.
    """
    if ERROR not in series or attributes.get("aim") != "psi" or "grid_error" not in attributes:
        return series
    measured = (attributes["grid_error"] + series.get(TIME_ERROR, 0)) * (series["time"] > 0)
    is_replaced = np.any(attributes.get("k_max", 0)) and attributes["is_unitary"]
    return series | {
        ERROR: np.maximum(0 if is_replaced else series[ERROR], np.minimum(measured, 2))
    }

"""Exact Landau levels of the paper's rippled sheet; exact_levels.json says how they were found."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Ripple(NamedTuple):
    """The height a0 cos(2π k0 x / 200) at B = 0.01, with its levels n = 1..10."""

    a0: int
    k0: int
    mean_f: float
    xi: float
    levels: np.ndarray


RIPPLES = [
    Ripple(**{**case, "levels": np.array(case["levels"])})
    for case in json.loads(Path(__file__).with_suffix(".json").read_text())["cases"]
]


def ripple(a0=5, k0=5):
    return next(case for case in RIPPLES if (case.a0, case.k0) == (a0, k0))

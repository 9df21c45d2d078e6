"""Numbers as text: in tables, in the titles of pictures, in JSON and in CSV files."""

import math
from collections.abc import Iterable
from itertools import chain, groupby
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from parqlb.arguments import require_type
from parqlb.storage.atomic import replacing, writing

Columns = dict[str, np.ndarray]


def units_text(units: str) -> str:
    """Return the words by which every table and every run names its units."""
    return "nm, fs, meV and T" if units == "physical" else "natural units, ħ = v_F = e = 1"


def decimals_for(error: float) -> int:
    """Return the number of decimals that reaches the second digit of a positive error."""
    return max(1 - math.floor(math.log10(error)), 0) if math.isfinite(error) else 0


def fixed(value: float, decimals: int) -> str:
    """Return a number with so many decimals, and with no sign on a zero."""
    return f"{round(float(value), decimals) + 0.0:.{decimals}f}"


def with_error(value: float, error: float | None) -> str:
    """Return "value ± error", to the second digit of the error."""
    if not error or not math.isfinite(error):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    decimals = min(decimals_for(error), 9)
    return f"{fixed(value, decimals)} ± {fixed(error, decimals)}"


def spans(numbers: Iterable[int]) -> str:
    """Return whole numbers with each consecutive run abbreviated, as in "0-2, 4"."""
    stretches = groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in stretch] for _, stretch in stretches)
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def rounded_up(value: float) -> float:
    """Round a lower limit up to three digits, so that a user who types it is on the safe side."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.ceil(value / step) * step


def finite_or_none(value: Any) -> float | None:
    """Return a plain Python number, or None in place of NaN and infinity, which JSON lacks."""
    return np.asarray(value).item() if math.isfinite(value) else None


def write_csv(path: str | PathLike[str], slabs: Iterable[Columns]) -> None:
    """Write columns of numbers a slab of rows at a time, since maps may not fit in memory."""
    require_type(path, str | PathLike, "a file's name", "path")
    path, rest = Path(path), iter(slabs)
    first = next(rest)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary, open(temporary, "w", encoding="ascii") as file:
        file.write(",".join(first) + "\n")
        for columns in chain([first], rest):
            np.savetxt(file, np.column_stack(list(columns.values())), "%.15g", ",")

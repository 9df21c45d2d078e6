"""Numbers and names as the tables and the titles of pictures print them."""

import math
from collections.abc import Iterable
from itertools import groupby


def decimals_for(error: float) -> int:
    """Those that reach the second digit of an error above 0."""
    return max(1 - math.floor(math.log10(error)), 0) if math.isfinite(error) else 0


def fixed(value: float, decimals: int) -> str:
    """With no sign on a zero."""
    return f"{round(float(value), decimals) + 0.0:.{decimals}f}"


def with_error(value: float, error: float | None) -> str:
    """To the second digit of the error."""
    if not error or not math.isfinite(error):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    decimals = min(decimals_for(error), 9)
    return f"{fixed(value, decimals)} ± {fixed(error, decimals)}"


def spans(numbers: Iterable[int]) -> str:
    """Such as "0-2, 4"."""
    stretches = groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    runs = ([number for _, number in stretch] for _, stretch in stretches)
    return ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def rounded_up(value: float) -> float:
    """To three digits, so that a user who types it is on the safe side."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.ceil(value / step) * step


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"

"""Numbers and names as the tables and the titles of pictures print them."""

import math


def with_error(value: float, error: float | None) -> str:
    """To the second digit of the error."""
    if not error or not math.isfinite(error):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 9)
    return f"{round(value, decimals) + 0.0:.{decimals}f} ± {error:.{decimals}f}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def rounded_up(value: float) -> float:
    """To three digits, so that a user who types it is on the safe side."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return math.ceil(value / step) * step


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"

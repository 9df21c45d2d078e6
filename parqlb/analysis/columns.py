"""The layout of the tables of evolutions and sweeps: aligned columns that fit on a screen."""

from collections.abc import Callable, Sequence

from parqlb.arguments import require_count
from parqlb.results.base import MOST_COLUMNS, MOST_LINES, MOST_ROWS, left_out, wrapped
from parqlb.results.text import units_text


def aligned(rows: Sequence[Sequence[str]], labels: int = 0) -> list[str]:
    """Return rows of cells as lines. The first `labels` columns are flush left, the rest right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if k < labels else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def on_points(numbers: Sequence[str]) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up in a column."""
    tails = [len(text) - len(text.partition(".")[0]) for text in numbers]
    return [text + " " * (max(tails) - tail) for text, tail in zip(numbers, tails, strict=True)]


def with_units(heading: str, units: str) -> list[str]:
    """Return a heading that names its units, on a second line if the first has no room."""
    line = f"{heading}, in {units_text(units)}"
    return [line] if len(line) <= MOST_COLUMNS else [f"{heading},", f"in {units_text(units)}"]


def fitted_table(lines: Callable[[int | None], list[str]], rows: int | None) -> str:
    """Return the `lines` for so many rows. The default stands for as many as fit on a screen."""
    if rows is not None:
        require_count(rows, "rows")
    is_fitted = rows == MOST_ROWS
    for count in range(MOST_LINES, 0, -1) if is_fitted else [rows]:
        text = [part for line in lines(count) for part in wrapped(line)]
        if len(text) <= MOST_LINES:
            break
    if is_fitted and len(text) > MOST_LINES:
        text[MOST_LINES - 1 :] = [left_out(len(text) - MOST_LINES + 1, "line")]
    return "\n".join(text)

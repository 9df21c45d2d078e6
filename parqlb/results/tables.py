"""The layout of all tables: aligned columns, and lists that are cut to fit on a screen."""

import textwrap
from bisect import bisect
from collections.abc import Callable, Mapping, Sequence
from functools import cache

from parqlb.arguments import plural, require_count
from parqlb.results.text import units_text

MOST_ROWS = 40  # the default of `rows`, which asks for a table that fits on a screen
# Such a table leaves a screen of 40 lines room for what a run says before and after it.
MOST_LINES, MOST_COLUMNS = 26, 100


def left_out(count: int, noun: str) -> str:
    """Return the line that counts the rows which a table leaves out, and says how to see them."""
    return f"and {plural(count, f'more {noun}')}: --all lists them (rows=None in Python)"


def wrapped(line: str) -> list[str]:
    """Return a line of a table as it is if it fits on a screen, and else as several."""
    if len(line) <= MOST_COLUMNS:
        return [line]
    return textwrap.wrap(line, MOST_COLUMNS, subsequent_indent="  ", break_on_hyphens=False)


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


def columns_of(columns: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the indented lines of a table that is given as its headings and their cells."""
    return indented([list(columns), *zip(*columns.values(), strict=True)])


def indented(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return rows of cells as lines that stand out from the text around them."""
    return [f"  {line}" for line in aligned(rows)]


def on_points(numbers: Sequence[str]) -> list[str]:
    """Pad numbers on the right, so that their decimal points line up in a column."""
    tails = [len(text) - len(text.partition(".")[0]) for text in numbers]
    return [text + " " * (max(tails) - tail) for text, tail in zip(numbers, tails, strict=True)]


def with_units(heading: str, units: str) -> list[str]:
    """Return a heading that names its units, on a second line if the first has no room."""
    line = f"{heading}, in {units_text(units)}"
    return [line] if len(line) <= MOST_COLUMNS else [f"{heading},", f"in {units_text(units)}"]


def fitted_table(lines: Callable[[int | None], list[str]], rows: int | None) -> str:
    """Return the `lines` for so many rows in each list. The default stands for as many as fit."""

    @cache
    def lines_with(rows: int | None) -> list[str]:
        return [part for line in "\n".join(lines(rows)).splitlines() for part in wrapped(line)]

    if rows is not None:
        require_count(rows, "rows")
    if rows != MOST_ROWS or len(lines_with(rows)) <= MOST_LINES:
        return "\n".join(lines_with(rows))
    fitting = bisect(range(1, MOST_LINES), MOST_LINES, key=lambda rows: len(lines_with(rows)))
    text = lines_with(max(fitting, 1))
    if len(text) > MOST_LINES:  # there are too many lists, even with one row in each
        text[MOST_LINES - 1 :] = [left_out(len(text) - MOST_LINES + 1, "line")]
    return "\n".join(text)

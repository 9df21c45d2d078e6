"""Lays out the columns of a table, each as wide as its widest cell."""


def aligned(columns: dict[str, list[str]]) -> list[str]:
    """Return the line of the headings and those of the cells, each flush right in its column."""
    widths = [max(map(len, [heading, *cells])) + 2 for heading, cells in columns.items()]
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return ["".join(map(str.rjust, row, widths)) for row in rows]

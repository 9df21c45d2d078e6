"""Tables with two numbers for each site, whose type picks the code that is compiled.

None                  no table, no work
(rows, 2)             one pair for each row, kept in registers
(rows, 2, columns)    one pair for each site
"""

from typing import Any

from numba import types
from numba.extending import overload

from parqlb.compiler.vectors import INLINED, complex_row, load_complex, splat


def table_row(table: Any, row: int, column: int) -> Any:
    """What `entries` needs of one row of a table, from `column` on."""
    raise NotImplementedError("only inside a kernel")


@overload(table_row, strict=False, jit_options=INLINED)
def _row_by_type(table: Any, row: Any, column: Any) -> Any:
    if table == types.none:
        return lambda table, row, column: None
    if table.ndim == 2:
        return lambda table, row, column: (splat(table[row, 0]), splat(table[row, 1]))
    return lambda table, row, column: complex_row(table, row, 0, column)


def entries(row: Any, j: int) -> Any:
    """The pair of vectors for the sites from j on, or None."""
    raise NotImplementedError("only inside a kernel")


@overload(entries, strict=False, jit_options=INLINED)
def _entries_by_type(row: Any, j: Any) -> Any:
    if row != types.none and isinstance(row[0], types.CPointer):
        return lambda row, j: load_complex(row, j)
    return lambda row, j: row

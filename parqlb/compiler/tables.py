"""Tables with two numbers for each site, such as a cosine and a sine, as the kernels read them.

A kernel is compiled anew for each type of table, so a field costs only as much as it varies:

None                  the term is absent, and no code is compiled for it
(rows, 2)             one pair for each row, kept in registers
(rows, 2, columns)    one pair for each site

Each function below is a name for kernels to call. Its `overload` picks a body by the table's type.
"""

from typing import Any

from numba import types
from numba.extending import overload

from parqlb.compiler.vectors import INLINED, complex_row, load_complex, splat


def table_row(table: Any, row: int, column: int) -> Any:
    """Return a handle on one row of a table, from `column` on, for `entries` to read."""
    raise NotImplementedError("only inside a kernel")


@overload(table_row, strict=False, jit_options=INLINED)
def _row_by_type(table: Any, row: Any, column: Any) -> Any:
    if table == types.none:
        return lambda table, row, column: None
    if table.ndim == 2:
        return lambda table, row, column: (splat(table[row, 0]), splat(table[row, 1]))
    return lambda table, row, column: complex_row(table, row, 0, column)


def entries(row: Any, j: int) -> Any:
    """Return the pair of vectors for the sites from j on, or None if the table is absent."""
    raise NotImplementedError("only inside a kernel")


@overload(entries, strict=False, jit_options=INLINED)
def _entries_by_type(row: Any, j: Any) -> Any:
    if row != types.none and isinstance(row[0], types.CPointer):
        return lambda row, j: load_complex(row, j)
    return lambda row, j: row

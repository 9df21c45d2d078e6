"""Results as CSV. The headings are fixed words, and all below them is numbers."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from os import PathLike
from pathlib import Path

import numpy as np

from parqlb.arguments import require_type
from parqlb.storage.atomic import replacing, writing

Columns = dict[str, np.ndarray]


def write_csv(path: str | PathLike[str], slabs: Iterable[Columns]) -> None:
    """One slab of rows at a time, since maps may not fit in memory."""
    require_type(path, str | PathLike, "a file's name", "path")
    path, rest = Path(path), iter(slabs)
    first = next(rest)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary, open(temporary, "w", encoding="ascii") as file:
        file.write(",".join(first) + "\n")
        for columns in chain([first], rest):
            np.savetxt(file, np.column_stack(list(columns.values())), "%.15g", ",")

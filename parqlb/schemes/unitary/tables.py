"""The cosines and sines that the kernel reads, in the smallest tables that hold them."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from parqlb.compiler.alignment import aligned_zeros
from parqlb.parallel.decomposition import SLAB_SITES
from parqlb.physics.fields import is_zero
from parqlb.schemes.field import Layout
from parqlb.schemes.unitary.angles import Angles, LinkAngles


class Tables(NamedTuple):
    """One table for each of the `LinkAngles`; compiler/tables.py describes their shapes."""

    phase_f: np.ndarray | None
    phase_r: np.ndarray | None
    enter: tuple[np.ndarray, np.ndarray]
    link: np.ndarray | None
    middle: np.ndarray | None
    leave: tuple[np.ndarray, np.ndarray]


def _distinct(links: Any) -> Iterator[Any]:
    """The entries of `LinkAngles` or `Tables`, leaving out the rotations that are shared."""
    yield from (links.phase_f, links.phase_r, links.link, links.middle)
    yield from (links.enter[0], links.leave[0])
    if links.enter[1] is not links.leave[0]:
        yield from (links.enter[1], links.leave[1])


def probe_shapes(angles: Angles, row: int = 0, column: int = 0) -> LinkAngles:
    """The angles of 2 × 2 sites: their shapes tell what each depends on."""
    columns = np.arange(2 if angles.sheet.lattice.ny > 1 else 1)
    return angles.of_links(row + np.arange(2), column + columns)


def bytes_per_site(shapes: LinkAngles) -> int:
    return sum(16 for angle in _distinct(shapes) if angle.shape[1] > 1)


def build_tables(angles: Angles, shapes: LinkAngles, layout: Layout) -> Tables:
    """Evaluate the tables on a block and its ghosts, a slab at a time."""

    def needed(angle: np.ndarray) -> np.ndarray:
        shape = layout.height, 2, layout.width
        if angle.shape[1] > 1:
            return aligned_zeros(shape)
        if not layout.transposed:
            return aligned_zeros(shape[:2])
        line = aligned_zeros(shape[1:])
        return as_strided(line, shape, (0, *line.strides))  # one line serves every y

    def optional(angle: np.ndarray) -> np.ndarray | None:
        return None if is_zero(angle) else needed(angle)

    enter, leave = needed(shapes.enter[0]), needed(shapes.leave[0])
    shared = shapes.enter[1] is shapes.leave[0]
    tables = Tables(
        phase_f=optional(shapes.phase_f),
        phase_r=optional(shapes.phase_r),
        enter=(enter, leave if shared else needed(shapes.enter[1])),
        link=optional(shapes.link),
        middle=optional(shapes.middle),
        leave=(leave, enter if shared else needed(shapes.leave[1])),
    )
    rows, columns = layout.global_sites(0), layout.global_sites(1)
    if not bytes_per_site(shapes):
        columns = columns[:1]
    # A slab has two rows or more, since a field that is zero on a single site passes for absent.
    count = min(math.ceil(len(rows) * len(columns) / SLAB_SITES), len(rows) // 2)
    for start, stop in pairwise(len(rows) * n // count for n in range(count + 1)):
        links = angles.of_links(rows[start:stop], columns)
        for table, angle in zip(_distinct(tables), _distinct(links), strict=False):
            if table is not None:
                part = _by_site(table, layout)[start:stop]
                part[:, 0], part[:, 1] = np.cos(angle), np.sin(angle)
    return tables


def _by_site(table: np.ndarray, layout: Layout) -> np.ndarray:
    """A view of the own and ghost sites, with the axes (x, 2, y)."""
    if table.ndim == 2:
        return table[:, :, None]
    return layout.upright(table[:, :, layout.filled_columns])

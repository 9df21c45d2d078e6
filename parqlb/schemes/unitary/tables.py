"""The cosines and sines that the kernel reads, in the smallest tables that hold them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from parqlb.compiler.alignment import aligned_zeros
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
        columns = (layout.width,) if angle.shape[1] > 1 else ()
        return aligned_zeros((layout.height, 2, *columns))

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
    rows, columns = layout.global_rows(), layout.global_columns()
    slabs = layout.slabs()
    if not bytes_per_site(shapes):
        columns, slabs = columns[:1], [slice(None)]
    for slab in slabs:
        links = angles.of_links(rows[slab], columns)
        for table, angle in zip(_distinct(tables), _distinct(links), strict=False):
            if table is not None:
                part = (
                    table[slab, :, None]
                    if table.ndim == 2
                    else table[slab, :, layout.filled_columns]
                )
                part[:, 0], part[:, 1] = np.cos(angle), np.sin(angle)
    return tables

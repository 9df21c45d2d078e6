"""The stencil's coefficients on one block, in the smallest tables that hold them.

Along a line, S^m = e^(iΦ) (plain shift)^m e^(−iΦ), where Φ is the sum of the link phases. So Φ
joins G in one factor for each component and axis, and the taps are real. Φ is summed in 64-bit
fractions of a turn, which add up to the same bits in any order, and so on any number of ranks.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from parqlb.compiler.alignment import aligned_zeros
from parqlb.model.fields import ZERO, is_zero, plus
from parqlb.operators.field import Layout
from parqlb.operators.hamiltonian import Bounds, Extremes, Hamiltonian
from parqlb.operators.stencil import Taps
from parqlb.parallel.decomposition import SLAB_SITES

Table = np.ndarray | None  # in one of the shapes of compiler/vectors.py

_TURN = 2.0**64  # a whole turn, at which the sums of unsigned integers wrap round


class Axis(NamedTuple):
    """The term σx Π + σz W along x, or τ σy Π + σz W along y, as one real convolution a plane.

    Let D = iΠ, and d' = −i d along x; or D = −iτΠ and d' = d along y. The operator then takes
    (u, d') to (A + B, A − B), with A = ½ (W − D)(u − d') and B = ½ (W + D)(u + d').
    """

    taps: tuple[float, ...]  # of ½ (W + D); those of ½ (W − D) are their mirror image
    turns: bool | None  # True along x and None along y, so that its type picks the code
    up: Table  # e^(−iΦ) √w
    down: Table  # e^(−iΦ) √w*
    mirror: float = 1.0  # the sign of A; −1 once each tap has been multiplied by its distance


class Tables(NamedTuple):
    """All coefficients of one cone on a block, as the kernel reads them."""

    across: Axis | None  # from row to row of the padded arrays
    along: Axis  # within a row
    diagonal: np.ndarray  # U + M and U − M, less the centre of the spectrum
    lower: Table  # the local term below the diagonal

    def on_every_site(self) -> list[np.ndarray]:
        """Return the tables that vary along both axes."""
        tables = (table for table in self._all() if table is not None)
        return [table for table in tables if table.ndim == 3 and table.strides[0]]

    def variant(self) -> list[int]:
        """Return each table's number of axes. They tell the kernels of one stencil apart."""
        return [0 if table is None else table.ndim for table in self._all()]

    def _all(self) -> list[Table]:
        return [*(table for axis in self[:2] if axis for table in (axis.up, axis.down)), *self[2:]]

    def commutator(self, axis: int, cell: float, zero: "Tables") -> "Tables":
        """Return [H, x] or [H, y], in which each tap along the axis is times its distance."""

        def changed(term: Axis) -> Axis:
            reach, step = len(term.taps) // 2, cell * (bool(term.turns) == (axis == 0))
            weights = tuple(tap * step * m for m, tap in enumerate(term.taps, -reach))
            return term._replace(taps=weights, mirror=-1.0)

        return zero._replace(across=self.across and changed(self.across), along=changed(self.along))


class Built(NamedTuple):
    """The tables of a Hamiltonian, and what was found while they were filled."""

    of_h: Tables
    of_wilson: Tables  # σz W alone
    bounds: Bounds
    extremes: Extremes
    crossing_rate: float  # the most cells that a wave crosses in unit time


def build_tables(hamiltonian: Hamiltonian, layout: Layout, centre: float | None = None) -> Built:
    """Evaluate H − `centre` on a block and its ghosts, a slab at a time. This is collective."""
    world, sheet = layout.block.world, hamiltonian.sheet
    rows, columns = layout.global_sites(0), layout.global_sites(1)
    slabs = padded_slabs(layout)
    phases = [_summed_links(hamiltonian, axis, layout, slabs) for axis in hamiltonian.axes]
    factors = [(Filling(layout), Filling(layout)) for _ in phases]
    # The diagonal is rounded only once the centre is out of it, since U may have any offset.
    diagonal, lower, found = Filling(layout, dtype=float), Filling(layout), []
    with world.together():
        for slab in slabs:
            roots = hamiltonian.roots(rows[slab], columns)
            for turns, (up, down), (size, angle) in zip(phases, factors, roots, strict=False):
                phase = _radians(turns, slab)
                if not (is_zero(phase) and is_zero(angle) and is_zero(size - 1)):
                    up.put_polar(slab, size, plus(-phase, angle))
                if not is_zero(angle):
                    down.put_polar(slab, size, plus(-phase, -angle))
            local = hamiltonian.local(rows[slab], columns)
            diagonal.put(slab, local.energy + local.mass, local.energy - local.mass)
            if not all(map(is_zero, local.lower)):
                lower.put(slab, *local.lower)
            found.append(Extremes.of(roots, local))
    is_flat, stencil = all(up.table is None for up, _ in factors), hamiltonian.stencil
    extremes = Extremes(*world.maxima(np.max(found, axis=0)))
    # The number of terms follows from the bounds, and another processor may round them otherwise.
    bounds = world.broadcast(extremes.bounds(sheet.lattice, stencil, is_flat).about(centre))
    assert diagonal.stored is not None and diagonal.table is not None
    diagonal.stored -= bounds.centre
    of_sites = diagonal.rounded(layout.dtype)

    def tables(has_momentum: bool, *local: Table) -> Tables:
        axes: list[Any] = [None, None]
        for axis, (up, down) in enumerate(factors):
            sign = (1, -hamiltonian.sector.valley)[axis]
            cell = (sheet.lattice.dx, sheet.lattice.dy)[axis]
            of_down = up.table if down.table is None else down.table
            weights = _taps(hamiltonian.taps(axis), sign * has_momentum, cell)
            axes[axis] = Axis(weights, axis == 0 or None, up.table, of_down)
        return Tables(*(axes[axis] for axis in layout.axes), *local)

    of_h = tables(True, of_sites, lower.table)
    of_wilson = tables(False, zeros_like(of_sites), zeros_like(lower.table))
    return Built(of_h, of_wilson, bounds, extremes, max(extremes.rates(sheet.lattice)))


def padded_slabs(layout: Layout) -> list[slice]:
    """Cut x, with its ghosts, into slabs of two rows or more, which show if a field varies."""
    rows, columns = (len(layout.global_sites(axis)) for axis in (0, 1))
    height = max(2, SLAB_SITES // columns)
    starts = (min(start, rows - 2) for start in range(0, rows, height))
    return [slice(start, start + height) for start in starts]


def link_angles(hamiltonian: Hamiltonian, axis: int, layout: Layout) -> list[np.ndarray]:
    """Return Φ on each of the `padded_slabs`. The call is collective."""
    slabs = padded_slabs(layout)
    turns = _summed_links(hamiltonian, axis, layout, slabs)
    return [_radians(turns, slab) for slab in slabs]


def zeros_like(table: Table) -> Table:
    """Return a table of zeros that has the same type, and so needs no other kernel."""
    if table is None:
        return None
    return np.broadcast_to(aligned_zeros(table.shape[1:], table.dtype), table.shape)


def _taps(taps: Taps, sign: int, cell: float) -> tuple[float, ...]:
    (centre, *wilson), momentum = taps
    behind, ahead = (
        [w + side * sign * c for w, c in zip(wilson, momentum, strict=True)] for side in (-1, 1)
    )
    return tuple(tap / (2 * cell) for tap in (*behind[::-1], centre, *ahead))


def table_numbers_per_site(hamiltonian: Hamiltonian) -> int:
    """Count the tables' numbers for each site, from the coefficients' shapes on 2 × 2 sites."""
    lattice = hamiltonian.sheet.lattice
    sites = np.arange(2), np.arange(min(2, lattice.ny))
    roots, local = hamiltonian.roots(*sites), hamiltonian.local(*sites)
    tables: list[tuple[np.ndarray, ...]] = [(local.energy, local.mass), local.lower]
    for axis in hamiltonian.axes:
        links = hamiltonian.links(axis, *sites)
        summed = links if is_zero(links) else links + np.zeros((2, 1) if axis == 0 else (1, 2))
        tables += [(summed, *roots[axis])] * (1 + (not is_zero(roots[axis][1])))
    return sum(
        2 for parts in tables if np.broadcast(*parts).size == np.broadcast(*np.ix_(*sites)).size
    )


class Filling:
    """A table that varies along the axes on which `shape`, or else its first values, do."""

    def __init__(
        self, layout: Layout, shape: tuple[int, int] | None = None, dtype: type | None = None
    ) -> None:
        self._layout, self._shape, self._dtype = layout, shape, dtype or layout.dtype
        self.stored: Table = None
        self.table: Table = None

    def put(self, slab: slice, first: np.ndarray, second: np.ndarray) -> None:
        """Write the two numbers of each site on a slab of x."""
        layout = self._layout
        if self.stored is None:
            shape = self._shape or np.broadcast(first, second).shape
            by_row, by_column = (shape[axis] > 1 for axis in layout.axes)
            columns = (layout.width,) * by_column
            self.stored = aligned_zeros((layout.height if by_row else 1, 2, *columns), self._dtype)
            self.table = np.broadcast_to(self.stored, (layout.height, 2, *columns))
        stored = self.stored
        filled = stored[:, :, None] if stored.ndim == 2 else stored[:, :, layout.filled_columns]
        filled = layout.upright(filled)
        part = filled[slab] if len(filled) > 1 else filled
        part[:, 0], part[:, 1] = first, second

    def put_polar(self, slab: slice, size: np.ndarray, angle: np.ndarray) -> None:
        self.put(slab, size * np.cos(angle), size * np.sin(angle))

    def rounded(self, dtype: type) -> Table:
        """Return the table in a precision that may be lower than its own."""
        if self.stored is None or self.table is None or self.stored.dtype == dtype:
            return self.table
        stored = aligned_zeros(self.stored.shape, dtype)
        stored[...] = self.stored
        return np.broadcast_to(stored, self.table.shape)


def _summed_links(
    hamiltonian: Hamiltonian, axis: int, layout: Layout, slabs: list[slice]
) -> np.ndarray | None:
    """Return Φ in turns, from the grid's first site and with no wrap at a seam, on all ranks."""
    block, sites = layout.block, (layout.global_sites(0), layout.global_sites(1))
    with block.world.together():
        shape = hamiltonian.links(axis, sites[0][:2], sites[1][:2])
        if is_zero(shape):
            turns = None
        else:
            varies = [along == axis or shape.shape[along] > 1 for along in (0, 1)]
            rows, columns = (at if used else at[:1] for at, used in zip(sites, varies, strict=True))
            turns = np.empty((len(rows), len(columns)), np.uint64)
            for slab in slabs if varies[0] else slabs[:1]:
                turns[slab] = _turns(hamiltonian.links(axis, rows[slab], columns))
    if turns is None:
        return None
    lines, depth = turns.swapaxes(0, axis), layout.depths[axis]
    lines[1:], lines[0] = lines[:-1].copy(), 0
    np.cumsum(lines, axis=0, out=lines)
    lines += block.sum_before(axis, lines[-depth] - lines[depth]) - lines[depth]
    return turns


def _turns(angle: np.ndarray) -> np.ndarray:
    turns = angle / (2 * math.pi)
    return 2 * np.rint((turns - np.rint(turns)) * (_TURN / 2)).astype(np.int64).view(np.uint64)


def _radians(turns: np.ndarray | None, slab: slice) -> np.ndarray:
    if turns is None:
        return ZERO
    return (turns[slab] if len(turns) > 1 else turns).view(np.int64) * (2 * math.pi / _TURN)

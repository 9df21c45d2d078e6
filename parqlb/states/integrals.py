"""The integrals of the built-in densities over a block, which a compiled kernel takes.

They are those of densities.py, to round-off, for states as the stencil's kernel holds them: as
(det g)^(1/4) Ψ, in planes. The fields are kept in tables, and evaluated again only if they move.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from parqlb.compiler.alignment import aligned_zeros, padded_width
from parqlb.compiler.kernels import compile_kernel, pack
from parqlb.model.fields import ONE, ZERO
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.operators.field import Layout, SpinorField
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.job import BAND, Region
from parqlb.operators.kernels.tables import Filling, link_angles, padded_slabs
from parqlb.operators.stencil import Stencil
from parqlb.parallel.decomposition import Halos
from parqlb.states.densities import PatchFields, link_phases

_KERNEL = "parqlb.operators.kernels.integrals:sum_densities"
# Where the three groups of sums begin in a row: the norms and overlaps of the two sublattices; x,
# y and x² + y²; and the current, the momentum and the energy.
_SUBLATTICES, _PLACES, _ON_SITES, SUMS = 0, 6, 9, 14
# The cache lines in a plane of a tile, and its columns. Its tables then stay in L2 cache, and the
# rows of a difference in L1. Both were tuned with the benchmark's section `observables`.
_TILE, _WIDEST = 384, 128

Pair = tuple[np.ndarray, np.ndarray]


def _alpha(axis: int) -> Callable[[PatchFields], Pair]:
    return lambda at: (at.velocity[axis], at.sector.valley * at.velocity[axis + 1])


def _share(axis: int) -> Callable[[PatchFields], Pair]:
    flat = ((ONE, ZERO), (ZERO, ONE))[axis]
    return lambda at: (
        (at.velocity[axis], at.velocity[axis + 1]) if at.sheet.kind == "curved" else flat
    )


# The two numbers that each table has for a grid point.
_OF_PLACES: dict[str, Callable[[PatchFields], Pair]] = {
    "rows": lambda at: (at.sites[0], ZERO),
    "columns": lambda at: (ZERO, at.sites[1]),
}
_OF_CURRENT = {"alpha_x": _alpha(0), "alpha_y": _alpha(1)}
_OF_MOMENTUM: dict[str, Callable[[PatchFields], Pair]] = {
    "share_x": _share(0),
    "share_y": _share(1),
    "weight": lambda at: (1 / at.weight, at.weight**2),
    "shift": lambda at: at.shift,
}
_OF_ENERGY: dict[str, Callable[[PatchFields], Pair]] = {
    "diagonal": lambda at: (at.local.energy + at.local.mass, at.local.energy - at.local.mass),
    "lower": lambda at: at.local.lower,
}
_TABLES_FOR = {
    "sublattice": {},
    "position": _OF_PLACES,
    "spread": _OF_PLACES,
    "current": _OF_CURRENT,
    "momentum": _OF_MOMENTUM,
    "energy": _OF_CURRENT | _OF_MOMENTUM | _OF_ENERGY,
}
_WITH_DIFFERENCES = {"energy", "momentum"}


class _Axis(NamedTuple):
    """The tables of the kinetic momentum Π along x or y."""

    is_across: int  # whether it goes from row to row of the padded fields
    phase: np.ndarray  # e^(−iΦ), where Φ is the sum of the links
    alpha: np.ndarray  # the complex velocity w
    share: np.ndarray  # of Π in the momentum along x and y


class _Tables(NamedTuple):
    """All that the kernel reads beside the states. No type depends on the sheet."""

    axes: tuple[_Axis, ...]
    rows: np.ndarray
    columns: np.ndarray
    weight: np.ndarray
    shift: np.ndarray
    diagonal: np.ndarray
    lower: np.ndarray
    inside: np.ndarray  # 1 on the block's own columns, and 0 on the others
    images: np.ndarray  # for each row, that which has its values
    scratch: tuple[np.ndarray, ...]  # a tile with its ghosts, and a band of its differences


class _Job(NamedTuple):
    """The place of each group in a row of sums, or −1 if it is not wanted."""

    sublattices: int
    places: int
    on_sites: int
    differences: int
    axes: int  # along which to take differences
    wraps_columns: int  # whether the kernel fills the ghost columns itself
    region: Region
    tile: tuple[int, int]


class _Links(Hamiltonian):
    """A Hamiltonian with the links of the densities, which it serves to sum along each line."""

    def links(self, axis: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return link_phases(self.sheet, self.sector.valley, axis, rows, columns, self.order)


class Integrals:
    """The integrals that the observables of these `names` need, for one valley on one block.

    `initial` is the state at t = 0. The constructor and `of` are collective.
    """

    def __init__(
        self,
        names: Collection[str],
        sector: Sector,
        stencil: Stencil,
        layout: Layout,
        initial: SpinorField,
    ) -> None:
        self._start, self._stencil, self._layout = sector, stencil, layout
        self._sheet, self._bra = sector.sheet.at(0), pack(initial.padded)
        self._halos = Halos(layout.block, *layout.depths)
        self._names, wanted = names, _tables_for(names)
        self._moving = {name: wanted[name] for name in _moving(wanted, sector.sheet)}
        axes = (1 + (sector.sheet.lattice.ny > 1)) * bool(_WITH_DIFFERENCES & {*names})

        rows, columns, line = layout.own_rows, layout.own_columns, layout.line
        # Where a block spans the grid, the kernel finds the ghosts' values faster than numpy does.
        (across, along), ranks, count = layout.axes, layout.block.grid, rows.stop - rows.start
        wraps = {across: ranks[across] == 1}
        wraps[along] = ranks[along] == 1 and columns.stop - columns.start >= line
        self._exchanged = [axis for axis in range(axes) if not wraps[axis]]
        self._images = np.arange(layout.height)
        if wraps[across]:
            self._images = rows.start + (self._images - rows.start) % count
        height = min(count, _TILE * line // _WIDEST)
        width = _TILE // height * line
        job = _Job(
            _SUBLATTICES if "sublattice" in names else -1,
            _PLACES if "rows" in wanted else -1,
            _ON_SITES,
            _ON_SITES + 2,
            axes,
            int(wraps[along]),
            Region(rows.start, rows.stop, columns.start, columns.stop),
            (height, width),
        )
        self._inside = aligned_zeros((layout.width,), layout.dtype)
        self._inside[columns] = 1
        heights, width = (height + BAND + stencil.order, BAND), padded_width(width + 4 * line, line)
        self._scratch = tuple(aligned_zeros((n, 4, width), layout.dtype) for n in heights)
        cells = sector.sheet.lattice.dx, sector.sheet.lattice.dy
        self._taps = pack(tuple(map(partial(_taps, stencil), (0, 1), cells)) if axes else None)
        self._tables: dict[str, np.ndarray] = {}
        # On a small block, evaluating the start again would take most of a sample's time.
        self._kept = list(self._slabs()) if self._moving and len(padded_slabs(layout)) == 1 else []
        for axis in range(axes):
            angles, phase = link_angles(_Links(sector, stencil), axis, layout), Filling(layout)
            for slab, angle in zip(padded_slabs(layout), angles, strict=True):
                phase.put_polar(slab, ONE, -angle)
            self._store(f"phase_{'xy'[axis]}", phase)
        with layout.block.world.together():
            self._evaluate(wanted)
        on_sites = (self._tables.get(name, ZERO) for name in ("shift", *_OF_ENERGY))
        if not ("current" in names or self._moving or any(table.any() for table in on_sites)):
            job = job._replace(on_sites=-1)
        self._job = pack(job)
        example = self._arguments(initial.padded[None], np.zeros((1, SUMS)))
        self._kernel = compile_kernel(_KERNEL, example, layout.block.world)

    @staticmethod
    def numbers_per_site(names: Collection[str], sector: Sector, stencil: Stencil) -> int:
        """Count the tables' numbers for each grid point, from their shapes on 2 × 2 points."""
        sheet, lines = sector.sheet, (range(2), range(min(2, sector.sheet.lattice.ny)))
        fields = PatchFields(sheet, sector.valley, *lines, stencil).at(sheet.at(0))
        size, tables = len(lines[0]) * len(lines[1]), _tables_for(names).values()
        varying = sum(np.broadcast(*table(fields)).size == size for table in tables)
        return 2 * (varying + len(lines[1]) * bool(_WITH_DIFFERENCES & {*names}))

    @property
    def moves(self) -> bool:
        """Whether the integrals of one state depend on its time."""
        return bool(self._moving)

    def of(self, states: np.ndarray, sheet: Sheet) -> np.ndarray:
        """Return a row of `SUMS` for each of a stack of fields, whose ghosts may be filled in.

        `sheet` is the sheet at their time.
        """
        layout = self._layout
        if self._moving and sheet is not self._sheet:
            self._sheet = sheet
            self._evaluate(self._moving)
        for axis in self._exchanged:
            filled = states[..., layout.filled_columns].swapaxes(0, 1)
            self._halos.exchange(filled.swapaxes(0, 3) if layout.transposed else filled, axis)
        sums = np.zeros((len(states), SUMS))
        self._kernel(*self._arguments(states, sums))
        return sums

    def by_name(self, sums: np.ndarray) -> dict[str, np.ndarray]:
        """Return the integral of each observable's density in the deck's units, from such rows."""
        sheet = self._start.sheet
        sums = sums * sheet.lattice.cell_area
        norms, overlaps = np.split(sums[..., _SUBLATTICES:_PLACES], [2], axis=-1)
        current, momentum, energy = np.split(sums[..., _ON_SITES:], [2, 4], axis=-1)
        integrals = {
            "sublattice": np.stack([norms, overlaps.copy().view(complex)], axis=-2),
            "position": sums[..., _PLACES : _PLACES + 2],
            "spread": sums[..., _PLACES:_ON_SITES],
            "current": current / sheet.units.time_scale,
            "momentum": momentum,
            "energy": energy[..., 0] * sheet.units.energy_scale,
        }
        return {name: integrals[name] for name in self._names}

    def _arguments(self, states: np.ndarray, sums: np.ndarray) -> tuple[object, ...]:
        return states, self._bra, self._packed, self._taps, self._job, sums

    def _evaluate(self, wanted: dict[str, Callable[[PatchFields], Pair]]) -> None:
        """Fill these tables for the present sheet, on the block and its ghosts."""
        fillings = {name: Filling(self._layout) for name in wanted}
        for slab, start in self._kept or self._slabs():
            fields = start.at(self._sheet) if self._start.sheet.moving_keys else start
            for name, filling in fillings.items():
                filling.put(slab, *wanted[name](fields))
        has_grown = [self._store(name, filling) for name, filling in fillings.items()]
        if any(has_grown) or not wanted:
            self._pack()

    def _slabs(self) -> Iterator[tuple[slice, PatchFields]]:
        """Yield each slab of the block and its ghosts, with its fields at the start."""
        layout, (sheet, valley) = self._layout, (self._start.sheet, self._start.valley)
        rows, columns = (range(at[0], at[-1] + 1) for at in map(layout.global_sites, (0, 1)))
        for slab in padded_slabs(layout):
            yield slab, PatchFields(sheet, valley, rows[slab], columns, self._stencil)

    def _store(self, name: str, filling: Filling) -> bool:
        """Keep a table with at least a cache line in a row, and tell whether its array is new."""
        values, line = np.asarray(filling.stored), self._layout.line
        shape = values.shape if values.ndim == 3 else (*values.shape, line)
        if is_new := name not in self._tables or self._tables[name].shape != shape:
            self._tables[name] = aligned_zeros(shape, values.dtype)
        self._tables[name][...] = values if values.ndim == 3 else values[..., None]
        return is_new

    def _pack(self) -> None:
        """Put the tables in the form that the kernel takes. Those that are not needed are zero."""
        layout = self._layout
        zeros = aligned_zeros((1, 2, layout.line), layout.dtype)

        def table(name: str) -> np.ndarray:
            stored = self._tables.get(name, zeros)
            return np.broadcast_to(stored, (layout.height, *stored.shape[1:]))

        def along(axis: int) -> _Axis:
            own = (table(f"{name}_{'xy'[axis]}") for name in _Axis._fields[1:])
            return _Axis(int(layout.axes[0] == axis), *own)

        others = map(table, _Tables._fields[1:-3])
        fixed = self._inside, self._images, self._scratch
        self._packed = pack(_Tables._make([(along(0), along(1)), *others, *fixed]))


def _taps(stencil: Stencil, axis: int, cell: float) -> tuple[float, ...]:
    ahead = [tap / cell for tap in stencil.taps(axis, cell).momentum]
    return *(-tap for tap in reversed(ahead)), 0.0, *ahead


def _tables_for(names: Collection[str]) -> dict[str, Callable[[PatchFields], Pair]]:
    return {table: pair for name in names for table, pair in _TABLES_FOR[name].items()}


def _moving(tables: Collection[str], sheet: Sheet) -> set[str]:
    """Return the names of those tables that change with time."""
    if sheet.surface_moves:
        return {*tables} - {*_OF_PLACES}
    of_light = {"fields.ax", "fields.ay"}
    moving = {"shift"} if of_light & {*sheet.moving_keys} else set()
    return {*tables} & (moving | ({*_OF_ENERGY} if {*sheet.moving_keys} - of_light else set()))

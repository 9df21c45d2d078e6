"""The unitary scheme on one block: its tables, its basis and its samples.

The two ways to step a block: each has its layout, its kernel and its halo exchanges.
"""

import time
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from parqlb.compiler.alignment import WIDTH, aligned_zeros, padded_width
from parqlb.compiler.kernels import Kernel, Packed, compile_kernel, pack
from parqlb.methods.propagator import ABSORBED, NORM, OVERLAP, PROBES, Propagator, Samples, Task
from parqlb.model.cells import CellFields
from parqlb.model.sheet import Sheet
from parqlb.operators.field import Layout, SpinorField
from parqlb.parallel.decomposition import Block
from parqlb.qlb.absorber import Absorber, build_absorber
from parqlb.qlb.unitary import angles, passes
from parqlb.qlb.unitary import angles as tables
from parqlb.qlb.unitary.angles import LinkTables
from parqlb.qlb.unitary.passes import Pass, StripPasses

# A thin lattice has at most so many ghost rows, and tables of so many bytes for each row.
_STRIP_GHOSTS, _STRIP_ROW_BYTES = 160, 168

_OVERLAP_DEPTHS = 16  # on fewer rows than this many halos, the two extra cuts cost too much


class UnitaryPropagator(Propagator):
    """The lattice's shape picks the stepper. Both give the same bits."""

    order = 2
    step_multiple = 2  # the second step mirrors the first
    batch = passes.MOST_STEPS
    cells_per_step = 1
    is_unitary = True
    crossing_rate = staticmethod(angles.crossing_rate)

    def __init__(self, task: Task) -> None:
        self.task = task
        block = task.block
        self._stepper = (ThinStepper if passes.is_thin(block) else WideStepper)(task)
        place = self.layout
        self.halo = place.depth
        rows = place.global_sites(0)
        rows = np.arange(rows[0] - 1, rows[-1] + 2)  # a link also owes phases to its neighbours
        cells, self.has_steps = task.cell_fields(
            angles.COLLISION_OFFSET, rows, place.global_sites(1)
        )
        self._angles = angles.Angles(task.sheet, task.valley, task.dt, cells)
        with block.world.together():
            shapes = tables.probe_shapes(self._angles, block.rows.start, block.columns.start)
            coefficients = tables.build_tables(self._angles, shapes, place)
            probes = task.own_probes()
            self._probe_maps = self._maps_to_spinor(probes)
            corner = place.own_rows.start, place.own_columns.start
            probes[:, 1:] = probes[:, 1:][:, place.axes] + corner
            absorber = build_absorber(task, place, self.step_multiple)
            self._stepper.allocate((coefficients, probes, absorber), tables.bytes_per_site(shapes))
        started = time.perf_counter()
        self._stepper.compile()
        self.compile_seconds = time.perf_counter() - started

    @staticmethod
    def bytes_per_site(sheet: Sheet) -> float:
        # Any step short enough to keep |w| below 1 tells what the tables depend on.
        cells = CellFields(sheet, angles.COLLISION_OFFSET)
        shapes = tables.probe_shapes(angles.Angles(sheet, +1, 1e-3 * sheet.lattice.dx, cells))
        return 64 + tables.bytes_per_site(shapes)

    @classmethod
    def memory(cls, sheet: Sheet, block: Block, order: int) -> int:
        if not passes.is_thin(block):
            return super().memory(sheet, block, order)
        per_row = cls.bytes_per_site(sheet) * block.shape[1] + _STRIP_ROW_BYTES
        return int((block.largest(0) + _STRIP_GHOSTS) * per_row)

    @property
    def layout(self) -> Layout:
        return self._stepper.layout

    def to_working(self, rows: slice, spinor: np.ndarray) -> np.ndarray:
        return self._basis(rows).to_working(spinor) if spinor.size else spinor

    def to_spinor(self, rows: slice, working: np.ndarray) -> np.ndarray:
        return self._basis(rows).to_spinor(working) if working.size else working

    def advance(
        self, state: SpinorField, initial: SpinorField, step: int, steps: int, sample_every: int
    ) -> Samples:
        fields = pack((state.padded, initial.padded))
        # The spare row is the time after the last sample, if that falls on the last step.
        sums = np.zeros((steps + 1, PROBES + 4 * len(self.task.probes)))
        self._stepper.advance(state, fields, step, sums[:steps], sample_every)
        first, area = (-step - 1) % sample_every, self.task.sheet.lattice.cell_area
        lines = sums[first:steps:sample_every]
        probes = sum(lines[:, PROBES + k :: 4, None] * self._probe_maps[k] for k in range(4))
        starts = np.arange(first + 1 - sample_every, steps + 1, sample_every)
        starts[0] = 0
        return Samples(
            norm=area * lines[:, NORM],
            autocorrelation=(area * lines[:, OVERLAP : OVERLAP + 2]).view(complex)[:, 0],
            probes=np.asarray(probes).view(complex),
            absorbed=area * np.add.reduceat(sums[:, ABSORBED:PROBES], starts),
        )

    def _maps_to_spinor(self, own_probes: np.ndarray) -> np.ndarray:
        """`to_spinor` at each probe as a real matrix, of shape (plane, probes, plane of Ψ).

        On a small lattice, `to_spinor` itself would take longer than the steps.
        """
        block, planes = self.task.block, np.eye(4).view(complex).T[:, :, None]
        maps = np.zeros((4, len(self.task.probes), 2), complex)
        numbers, sites = own_probes[:, 0], own_probes[:, 1:]
        for site in np.unique(sites, axis=0):
            i, j = site[:, None]
            basis = self._angles.of_sites(block.rows.start + i, block.columns.start + j)
            maps[:, numbers[(sites == site).all(1)]] = basis.to_spinor(planes)[:, :, 0].T[:, None]
        return maps.view(float)

    def _basis(self, rows: slice) -> angles.Basis:
        block = self.task.block
        return self._angles.of_sites(np.asarray(block.rows[rows]), np.asarray(block.columns))


class Stepper(ABC):
    """A pass takes as many steps as the halo is deep. Call `allocate`, then `compile`."""

    layout: Layout
    _fixed: Packed
    _kernel: Kernel

    @abstractmethod
    def allocate(self, shared: tuple[LinkTables, np.ndarray, Absorber], table_bytes: int) -> None:
        """Take the tables, the probes and the absorber, and make the kernel's scratch."""

    @abstractmethod
    def compile(self) -> None:
        """Collective."""

    @abstractmethod
    def advance(
        self, state: SpinorField, fields: Packed, step: int, sums: np.ndarray, sample_every: int
    ) -> None:
        """One step for each row of `sums`. `fields` is (state, initial). Collective."""

    def _compile(self, kernel: str, *between: Any) -> None:
        planes = np.zeros((1, 4, 1))
        example = (planes, planes), self._fixed, *between, np.zeros((2, 2))
        self._kernel = compile_kernel(f"{__package__}.{kernel}", example, self.layout.block.world)


class WideStepper(Stepper):
    """With vectors along y."""

    def __init__(self, task: Task) -> None:
        self.layout = Layout(task.block, task.halo_steps or passes.choose_depth(task.block))
        self._own = self.layout.own_rows, self.layout.own_columns

    def allocate(self, shared: tuple[LinkTables, np.ndarray, Absorber], table_bytes: int) -> None:
        layout, depth = self.layout, self.layout.depth
        self._tile = passes.choose_tile(len(layout.block.columns), depth, table_bytes)
        scratch = aligned_zeros((2 * depth + 1, 2, padded_width(self._tile)))
        self._fixed = pack((scratch, np.zeros((layout.height, depth, 4)), *shared))

    def compile(self) -> None:
        self._compile("wavefront:run_pass", np.zeros((1, 4, 1)), Pass(*[0] * len(Pass._fields)))

    def advance(
        self, state: SpinorField, fields: Packed, step: int, sums: np.ndarray, sample_every: int
    ) -> None:
        depth = self.layout.depth
        for done in range(0, len(sums), depth):
            self._pass(state, fields, step + done, sums[done : done + depth], sample_every)

    def _pass(
        self, state: SpinorField, fields: Packed, step: int, sums: np.ndarray, sample_every: int
    ) -> None:
        padded, depth, (rows, columns) = state.padded, self.layout.depth, self._own

        def advance_rows(low: int, high: int, source: np.ndarray, offset: int = 0) -> None:
            across = columns.start, columns.stop, self._tile
            job = Pass(step, len(sums), sample_every, low, high, offset, *across)
            self._kernel(fields, self._fixed, source, job, sums)

        state.exchange(axis=1)
        finish_exchange = state.start_exchange(axis=0)
        if self.layout.block.grid[0] == 1 or rows.stop - rows.start < _OVERLAP_DEPTHS * depth:
            finish_exchange()
            advance_rows(rows.start, rows.stop, padded)
            return
        # The inner rows need no ghosts and go while the messages travel. That overwrites rows
        # which the two edges need, so the edges are advanced from copies.
        bottom, top = padded[: 3 * depth].copy(), padded[-3 * depth :].copy()
        advance_rows(rows.start + depth, rows.stop - depth, padded)
        finish_exchange()
        bottom[:depth], top[-depth:] = padded[:depth], padded[-depth:]
        advance_rows(rows.start, rows.start + depth, bottom)
        advance_rows(rows.stop - depth, rows.stop, top, len(padded) - 3 * depth)


class ThinStepper(Stepper):
    """With vectors along x. The block has all of y, and needs no ghosts there."""

    def __init__(self, task: Task) -> None:
        block = task.block
        depth = task.halo_steps or passes.choose_strip_depth(block)
        self.layout = Layout(block, depth, transposed=True, depth_y=0, lags=False)
        own, self._wraps = self.layout.own_columns, block.grid[0] == 1
        self._plan = depth, self._wraps, own.start, own.stop, passes.choose_strip_tile(block)

    def allocate(self, shared: tuple[LinkTables, np.ndarray, Absorber], table_bytes: int) -> None:
        carries = aligned_zeros((self.layout.depth, self.layout.height, 2, WIDTH))
        self._fixed = pack((carries, *shared))

    def compile(self) -> None:
        self._compile("strip:run_passes", StripPasses(0, 0, *self._plan))

    def advance(
        self, state: SpinorField, fields: Packed, step: int, sums: np.ndarray, sample_every: int
    ) -> None:
        if self._wraps:
            self._kernel(fields, self._fixed, StripPasses(step, sample_every, *self._plan), sums)
            return
        depth = self.layout.depth
        for done in range(0, len(sums), depth):
            state.exchange(axis=0)
            job = StripPasses(step + done, sample_every, *self._plan)
            self._kernel(fields, self._fixed, job, sums[done : done + depth])

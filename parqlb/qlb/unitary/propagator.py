"""The time loop of the unitary scheme on one rank's block: its tables, halos and samples."""

import time
from typing import Any

import numpy as np

from parqlb.compiler.alignment import WIDTH, aligned_zeros, padded_width
from parqlb.compiler.kernels import Packed, compile_kernel, pack
from parqlb.methods.propagator import ABSORBED, NORM, OVERLAP, PROBES, Propagator, Samples, Task
from parqlb.model.cells import CellFields
from parqlb.model.sheet import Sheet
from parqlb.operators.field import Layout, SpinorField
from parqlb.operators.stencil import Stencil
from parqlb.parallel.decomposition import Block
from parqlb.qlb.absorber import build_absorber
from parqlb.qlb.unitary import angles, passes
from parqlb.qlb.unitary.passes import Pass, StripPasses

_WAVEFRONT, _STRIP = f"{__package__}.wavefront:run_pass", f"{__package__}.strip:run_passes"
_FIELD, _SUMS = np.zeros((1, 4, 1)), np.zeros((2, 2))  # examples that tell the compiler the types
# A thin grid has at most 2 × 64 ghosts along x, and 32 sites of padding.
_STRIP_GHOSTS = 160
# For each x, it also has up to eight tables of angles (16 bytes) and five of the absorber (8).
_STRIP_ROW_BYTES = 168
# Work overlaps with messages on blocks of at least so many halos' rows. It is chosen: on fewer, the
# two extra passes over the edges cost too much.
_OVERLAP_DEPTHS = 16


class UnitaryPropagator(Propagator):
    """The unitary scheme. Its working state is the pair of movers (f, r) of angles.py.

    The grid's shape picks one of two steppers, each with its own layout in memory, kernel and
    exchange of halos. Both give the same bits.
    """

    order = 2
    step_multiple = 2  # the second step mirrors the first
    batch = passes.MOST_STEPS
    cells_per_step = 1
    is_unitary = True
    crossing_rate = staticmethod(angles.crossing_rate)

    def __init__(self, task: Task) -> None:
        self.task = task
        block = task.block
        self._stepper = _ThinStepper(task) if passes.is_thin(block) else _WideStepper(task)
        layout = self.layout
        self.halo = layout.depth
        rows = layout.global_sites(0)
        rows = np.arange(rows[0] - 1, rows[-1] + 2)  # a link applies its neighbours' phases too
        cells, self.has_steps = task.cell_fields(
            angles.COLLISION_OFFSET, rows, layout.global_sites(1)
        )
        self._angles = angles.Angles(task.sheet, task.valley, task.dt, cells)
        with block.world.together():
            shapes = angles.probe_shapes(self._angles, block.rows.start, block.columns.start)
            tables = angles.build_tables(self._angles, shapes, layout)
            probes = task.own_probes()
            self._probe_maps = self._maps_to_spinor(probes)
            # The kernels want the probes in the indices of the padded, perhaps transposed, state.
            corner = layout.own_rows.start, layout.own_columns.start
            probes[:, 1:] = probes[:, 1:][:, layout.axes] + corner
            absorber = build_absorber(task, layout, self.step_multiple)
            self._stepper.allocate((tables, probes, absorber), angles.bytes_per_site(shapes))
        started = time.perf_counter()
        self._stepper.compile()
        self.compile_seconds = time.perf_counter() - started

    @staticmethod
    def bytes_per_site(sheet: Sheet) -> float:
        # Any step short enough to keep |w| below 1 tells what the tables depend on.
        cells = CellFields(sheet, angles.COLLISION_OFFSET)
        shapes = angles.probe_shapes(angles.Angles(sheet, +1, 1e-3 * sheet.lattice.dx, cells))
        return 64 + angles.bytes_per_site(shapes)  # two fields of 32 bytes, and the tables

    @classmethod
    def memory(cls, sheet: Sheet, block: Block, stencil: Stencil) -> int:
        if not passes.is_thin(block):
            return super().memory(sheet, block, stencil)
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
        # Each step has a row of sums. A spare one follows, in case the last step is a sample.
        sums = np.zeros((steps + 1, PROBES + 4 * len(self.task.probes)))
        self._stepper.advance(state, fields, step, sums[:steps], sample_every)
        first, area = (-step - 1) % sample_every, self.task.sheet.lattice.cell_area
        lines = sums[first:steps:sample_every]
        probes = sum(lines[:, PROBES + k :: 4, None] * self._probe_maps[k] for k in range(4))
        # What is absorbed adds up from each sample to the next.
        starts = np.arange(first + 1 - sample_every, steps + 1, sample_every)
        starts[0] = 0
        return Samples(
            norm=area * lines[:, NORM],
            autocorrelation=(area * lines[:, OVERLAP : OVERLAP + 2]).view(complex)[:, 0],
            probes=np.asarray(probes).view(complex),
            absorbed=area * np.add.reduceat(sums[:, ABSORBED:PROBES], starts),
        )

    def _maps_to_spinor(self, own_probes: np.ndarray) -> np.ndarray:
        """Return `to_spinor` at each probe as a real matrix, of shape (plane, probes, plane of Ψ).

        On a small grid, `to_spinor` itself would take longer than the steps.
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


class _WideStepper:
    """The passes of wavefront.py, whose vectors lie along y.

    Call `allocate` before `compile`. Both `compile` and `advance` are collective.
    """

    def __init__(self, task: Task) -> None:
        self.layout = Layout(task.block, task.halo_steps or passes.choose_depth(task.block))
        self._own = self.layout.own_rows, self.layout.own_columns

    def allocate(self, shared: tuple[Any, ...], table_bytes: int) -> None:
        """Make the kernel's scratch, and pack it with the `shared` tables, probes and absorber."""
        layout, depth = self.layout, self.layout.depth
        self._tile = passes.choose_tile(len(layout.block.columns), depth, table_bytes)
        scratch = aligned_zeros((2 * depth + 1, 2, padded_width(self._tile)))
        self._fixed = pack((scratch, np.zeros((layout.height, depth, 4)), *shared))

    def compile(self) -> None:
        example = (_FIELD, _FIELD), self._fixed, _FIELD, Pass(*[0] * len(Pass._fields)), _SUMS
        self._kernel = compile_kernel(_WAVEFRONT, example, self.layout.block.world)

    def advance(
        self, state: SpinorField, fields: Packed, step: int, sums: np.ndarray, sample_every: int
    ) -> None:
        """Take a step for each row of `sums`. `fields` is the packed (state, initial state)."""
        depth = self.layout.depth
        for done in range(0, len(sums), depth):
            self._pass(state, fields, step + done, sums[done : done + depth], sample_every)

    def _pass(
        self, state: SpinorField, fields: Packed, step: int, sums: np.ndarray, sample_every: int
    ) -> None:
        """Exchange the halos once, and take as many steps as they are deep, or fewer."""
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


class _ThinStepper:
    """The passes of strip.py, whose vectors lie along x. It is used like `_WideStepper`.

    The block has all of y, and needs no ghosts there.
    """

    def __init__(self, task: Task) -> None:
        block = task.block
        depth = task.halo_steps or passes.choose_strip_depth(block)
        self.layout = Layout(block, depth, transposed=True, depth_y=0, lags=False)
        own, self._wraps = self.layout.own_columns, block.grid[0] == 1
        self._plan = depth, self._wraps, own.start, own.stop, passes.choose_strip_tile(block)

    def allocate(self, shared: tuple[Any, ...], table_bytes: int) -> None:
        carries = aligned_zeros((self.layout.depth, self.layout.height, 2, WIDTH))
        self._fixed = pack((carries, *shared))

    def compile(self) -> None:
        example = (_FIELD, _FIELD), self._fixed, StripPasses(0, 0, *self._plan), _SUMS
        self._kernel = compile_kernel(_STRIP, example, self.layout.block.world)

    def advance(
        self, state: SpinorField, fields: Packed, step: int, sums: np.ndarray, sample_every: int
    ) -> None:
        if self._wraps:  # one rank has the whole grid, and the kernel fills the ghosts itself
            self._kernel(fields, self._fixed, StripPasses(step, sample_every, *self._plan), sums)
            return
        depth = self.layout.depth
        for done in range(0, len(sums), depth):
            state.exchange(axis=0)
            job = StripPasses(step + done, sample_every, *self._plan)
            self._kernel(fields, self._fixed, job, sums[done : done + depth])

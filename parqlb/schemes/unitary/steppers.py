"""The two ways to step a block: each has its layout, its kernel and its halo exchanges."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from parqlb.compiler.alignment import WIDTH, aligned_zeros, padded_width
from parqlb.compiler.kernels import Kernel, Packed, compile_kernel, pack
from parqlb.schemes.absorber import Absorber
from parqlb.schemes.field import Layout, SpinorField
from parqlb.schemes.propagator import Task
from parqlb.schemes.unitary import passes
from parqlb.schemes.unitary.passes import Pass, StripPasses
from parqlb.schemes.unitary.tables import Tables

_OVERLAP_DEPTHS = 16  # on fewer rows than this many halos, the two extra cuts cost too much


class Stepper(ABC):
    """A pass takes as many steps as the halo is deep. Call `allocate`, then `compile`."""

    layout: Layout
    _fixed: Packed
    _kernel: Kernel

    @abstractmethod
    def allocate(self, shared: tuple[Tables, np.ndarray, Absorber], table_bytes: int) -> None:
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

    def allocate(self, shared: tuple[Tables, np.ndarray, Absorber], table_bytes: int) -> None:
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

    def allocate(self, shared: tuple[Tables, np.ndarray, Absorber], table_bytes: int) -> None:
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

"""The time loop of the paper's scheme on one rank's block. kernel.py has the half-step."""

import time

import numpy as np

from parqlb.compiler.alignment import aligned_zeros
from parqlb.compiler.kernels import Packed, compile_kernel, pack
from parqlb.methods.propagator import ABSORBED, NORM, OVERLAP, PROBES, Propagator, Samples, Task
from parqlb.model.fields import is_zero
from parqlb.model.sheet import Sheet
from parqlb.operators.field import SpinorField
from parqlb.qlb.absorber import build_absorber
from parqlb.qlb.paper import coefficients
from parqlb.qlb.paper.coefficients import SCRATCH_ROWS, Edges, HalfStep

_KERNEL = "parqlb.qlb.paper.kernel:half_step"


class PaperPropagator(Propagator):
    """The scheme of Debus et al. Its working state is Ψ itself, and `halo_steps` has no effect."""

    order = 2  # its error of first order damps a level, and does not move it
    step_multiple = 2  # as for `unitary`, so that both take the same samples of one deck
    batch = 16  # chosen to spread the cost of a call
    cells_per_step = 1
    halo = 1
    is_unitary = False
    crossing_rate = staticmethod(coefficients.crossing_rate)

    def __init__(self, task: Task) -> None:
        self.task = task
        sheet, block, layout = task.sheet, task.block, self.layout
        cells, self.has_steps = task.cell_fields(0.0, layout.global_rows(), layout.global_columns())
        with block.world.together():
            shapes = coefficients.probe_shapes(sheet, block.rows.start, block.columns.start)
            self._tables = coefficients.build_tables(cells, task.valley, task.dt, shapes, layout)
            self._edges = self._build_edges()
            self._scratch = aligned_zeros((SCRATCH_ROWS, 4, layout.width))
        self._has_cross_term = not is_zero(shapes.x.cross)
        self._absorbs = "absorbing" in (sheet.lattice.boundary_x, sheet.lattice.boundary_y)
        self._packed: dict[tuple[int, bool, bool], tuple[Packed, ...]] = {}
        started, arrays = time.perf_counter(), (self._scratch,) * 3
        example = (arrays, *self._arguments(0, False, False)), np.zeros(PROBES)
        self._kernel = compile_kernel(_KERNEL, example, block.world)
        self.compile_seconds = time.perf_counter() - started

    @staticmethod
    def bytes_per_site(sheet: Sheet) -> float:
        # Two fields of 32 bytes, and a double for each coefficient that varies along both axes.
        shapes = coefficients.probe_shapes(sheet).flat()
        return 64 + sum(8 for values in shapes if min(values.shape) > 1)

    def advance(
        self, state: SpinorField, initial: SpinorField, step: int, steps: int, sample_every: int
    ) -> Samples:
        """Take time steps in pairs, each as a half-step along x and one along y, as in eq. (12)."""
        arrays = pack((state.padded, initial.padded, self._scratch))
        count = (step + steps) // sample_every - step // sample_every
        sums = np.zeros((count + 1, PROBES))  # the last row is what is absorbed after all samples
        probes = np.zeros((count, len(self.task.probes), 2), complex)
        numbers, rows, columns = self.task.own_probes().T
        taken = 0

        def half_step(axis: int, damp: bool = False, sample: bool = False) -> None:
            # The cross term also needs the ghosts along the other axis, and the corners.
            for along in (1, 0) if self._has_cross_term else (axis,):
                state.exchange(along)
            self._kernel((arrays, *self._arguments(axis, damp, sample)), sums[taken])

        for arrival in range(step + 2, step + steps + 1, 2):
            sample = arrival % sample_every == 0
            for axis in (0, 1, 0):
                half_step(axis)
            half_step(1, damp=self._absorbs, sample=sample)
            if sample:
                probes[taken, numbers] = state.at(rows, columns)
                taken += 1
        sums *= self.task.sheet.lattice.cell_area
        return Samples(
            norm=sums[:-1, NORM],
            autocorrelation=sums[:-1, OVERLAP] + 1j * sums[:-1, OVERLAP + 1],
            probes=probes,
            absorbed=sums[:, ABSORBED:PROBES],
        )

    def _arguments(self, axis: int, damp: bool, sample: bool) -> tuple[Packed, ...]:
        """Return the kernel's tables and options for one kind of half-step, packed only once."""
        if (axis, damp, sample) not in self._packed:
            left, count = self.layout.own_columns.start, len(self.task.block.columns)
            valley = float(self.task.valley)
            job = HalfStep(axis, valley, self._has_cross_term, left, count, damp, sample)
            tables = self._tables[axis], self._tables.common
            self._packed[axis, damp, sample] = tuple(map(pack, (tables, self._edges, job)))
        return self._packed[axis, damp, sample]

    def _build_edges(self) -> Edges:
        """Tabulate the absorber, and the gauge factors exp(±iχ(y)) across a magnetic seam in x."""
        sheet, block, layout = self.task.sheet, self.task.block, self.layout
        angle = sheet.seam_phase(sheet.lattice.y(layout.global_columns()))
        twists = aligned_zeros((2, 2, layout.width))
        twists[:, 0, layout.filled_columns] = np.cos(angle)
        twists[:, 1, layout.filled_columns] = np.sin(angle) * [[+1], [-1]]
        at_seam = np.array([block.rows.start == 0, block.rows.stop == block.shape[0]])
        twisted = at_seam & (not is_zero(angle))
        return Edges(twisted, twists, build_absorber(self.task, layout, self.step_multiple))

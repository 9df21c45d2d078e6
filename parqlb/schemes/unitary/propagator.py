"""The unitary scheme on one block: its tables, its basis and its samples."""

import time

import numpy as np

from parqlb.compiler.kernels import pack
from parqlb.parallel.decomposition import Block
from parqlb.physics.sheet import Sheet
from parqlb.physics.steps import CellFields
from parqlb.schemes.absorber import build_absorber
from parqlb.schemes.field import Layout, SpinorField
from parqlb.schemes.propagator import ABSORBED, NORM, OVERLAP, PROBES, Propagator, Samples, Task
from parqlb.schemes.unitary import angles, passes, tables
from parqlb.schemes.unitary.steppers import ThinStepper, WideStepper

# A thin lattice has at most so many ghost rows, and tables of so many bytes for each row.
_STRIP_GHOSTS, _STRIP_ROW_BYTES = 160, 168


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

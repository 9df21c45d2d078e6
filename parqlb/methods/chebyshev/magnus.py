"""One step of fourth order under a Hamiltonian that moves, from H₁ and H₂ at Gauss's two times.

On a surface that moves it is the commutator-free Magnus step of Blanes and Moan, Appl. Numer. Math.
56, 1519 (2006), as in Alvermann and Fehske, arXiv:1102.5071: with c = √3/6,

    exp(−ih [(H₁ + H₂)/4 + c (H₂ − H₁)]) exp(−ih [(H₁ + H₂)/4 − c (H₂ − H₁)])

Otherwise H₂ − H₁ is local. One series between two kicks then does, with K = h c (H₂ − H₁)/2:

    exp(−iK) exp(−ih (H₁ + H₂)/2) exp(iK)
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from parqlb.compiler.kernels import Packed, compile_kernel, pack
from parqlb.errors import InputError
from parqlb.methods.expansion import economised
from parqlb.methods.propagator import Task
from parqlb.operators.field import SpinorField
from parqlb.operators.kernels.moving import Changes, MovingHamiltonian
from parqlb.operators.kernels.series import Series

_KERNEL = "parqlb.methods.chebyshev.kicks:kick"
_C = math.sqrt(3) / 6
GAUSS_TIMES = 0.5 - _C, 0.5 + _C
_LONGEST = 4096  # radians in one series


class FieldFault(Exception):
    """The sheet cannot be used at `time`, which is in the deck's units."""

    def __init__(self, time: float, cause: InputError) -> None:
        super().__init__(time, cause)
        self.time, self.cause = time, cause


class TooLong(Exception):
    """A step that spans more radians than any tolerance needs it to."""


class Magnus:
    """Times are in internal units. All is collective.

    `sums` are those of the last step's result on this block: its norm and its overlap with `bra`.
    """

    #: What its series may be off by, in the sense of `economised`.
    slack = 0.0

    def __init__(self, task: Task, hamiltonian: MovingHamiltonian, bra: SpinorField) -> None:
        self.hamiltonian, self._bra, self._world = hamiltonian, bra, task.block.world
        self._time_scale, self._surface_moves = (
            task.sheet.units.time_scale,
            task.sheet.surface_moves,
        )
        self.series = Series(hamiltonian, bra, len(task.probes))
        self._sums, self._packed = np.zeros(3), dict[tuple[int, ...], Packed]()
        self._tables: tuple[object, ...] = ()
        self.compile_seconds, self.peak = 0.0, (0.0, 0.0)
        self._prepare_kick(hamiltonian.changes(0.0))

    @property
    def sums(self) -> tuple[float, complex]:
        return self._sums[0], complex(*self._sums[1:])

    def step(self, source: SpinorField, target: SpinorField, start: float, length: float) -> None:
        """The two fields may be one."""
        early, late = (self.changes(start + place * length) for place in GAUSS_TIMES)
        self.step_with(source, target, early, late, length)
        self.peak = max(
            self.peak, (self.hamiltonian.distance, (start + length / 2) * self._time_scale)
        )

    def step_with(
        self, source: SpinorField, target: SpinorField, early: Changes, late: Changes, length: float
    ) -> None:
        def mixed(of_early: float, of_late: float) -> Changes:
            return [a.mixed(of_early, b, of_late) for a, b in zip(early, late, strict=True)]

        series = self.series
        if self._surface_moves:
            for start, lead in ((source, 2 * _C), (series.total, -2 * _C)):
                series.first.assign(start)
                self._exponential(mixed(0.5 + lead, 0.5 - lead), length / 2)
            target.assign(series.total)
            overlap = self._bra.overlap(target)
            self._sums[:] = target.squares(0, slice(None)), overlap.real, overlap.imag
            return
        self._prepare_kick(mixed(-length * _C / 2, length * _C / 2))
        self._kick(source, series.first, -1.0)
        self._exponential(mixed(0.5, 0.5), length)
        self._kick(series.total, target, 1.0)

    def energy(self, state: SpinorField, time: float, power: int) -> float:
        """⟨(H − centre)^power⟩^(1/power), for an even power."""
        self.hamiltonian.take(self.changes(time))
        self.series.begin(state, np.polynomial.chebyshev.poly2cheb([0] * (power // 2) + [1]))
        self.series.extend()
        ratio = self.series.total.length() / (state.length() or 1.0)
        return self._world.broadcast(self.hamiltonian.radius * ratio ** (2 / power))

    def bandwidth(self, state: SpinorField, time: float) -> float:
        """Twice the kinetic energy that the state has wherever it may get to."""
        return 2 * (self.energy(state, time, 4) + self.hamiltonian.depth)

    def changes(self, time: float) -> Changes:
        with self.evaluating(time):
            return self.hamiltonian.changes(time * self._time_scale)

    @contextmanager
    def evaluating(self, time: float) -> Iterator[None]:
        """Around code that evaluates the fields near this time."""
        try:
            with self._world.together():
                yield
        except InputError as error:
            raise FieldFault(time * self._time_scale, error) from error

    def _exponential(self, changes: Changes, length: float) -> None:
        """Of `series.first`."""
        hamiltonian = self.hamiltonian
        hamiltonian.take(changes)
        if not hamiltonian.radius * length <= _LONGEST:
            raise TooLong
        weights = economised(hamiltonian.radius * length, self.slack)
        self.series.begin(self.series.first, np.exp(-1j * hamiltonian.centre * length) * weights)
        self.series.extend()

    def _prepare_kick(self, changes: Changes) -> None:
        if self._surface_moves:
            return
        tables = self.hamiltonian.local_tables(changes)
        is_known = self._tables and all(a is b for a, b in zip(tables, self._tables, strict=True))
        if not self._world.max(not is_known):  # a table may grow on one rank alone
            return
        layout, started = self.hamiltonian.layout, time.perf_counter()
        rows, columns = layout.own_rows, layout.own_columns
        self._tables = tables
        self._fixed = pack(tables), pack((rows.start, rows.stop, columns.start, columns.stop))
        example = (self._bra.padded,) * 3, *self._fixed, 1.0, self._sums
        self._kernel = compile_kernel(_KERNEL, example, self._world)
        self.compile_seconds += time.perf_counter() - started

    def _kick(self, source: SpinorField, target: SpinorField, sign: float) -> None:
        if (pair := (id(source), id(target))) not in self._packed:
            self._packed[pair] = pack((source.padded, target.padded, self._bra.padded))
        self._kernel(self._packed[pair], *self._fixed, sign, self._sums)

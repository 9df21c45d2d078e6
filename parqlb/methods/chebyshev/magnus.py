"""A time step of fourth order under a Hamiltonian that depends on time.

A step of length h needs only H₁ and H₂, the Hamiltonians at Gauss's two times. On a surface that
moves it is the commutator-free Magnus step of Blanes and Moan, Appl. Numer. Math. 56, 1519 (2006),
as in Alvermann and Fehske, arXiv:1102.5071: with c = √3/6,

    exp(−ih [(H₁ + H₂)/4 + c (H₂ − H₁)]) exp(−ih [(H₁ + H₂)/4 − c (H₂ − H₁)])

Each factor is one Chebyshev series. On any other sheet H₂ − H₁ acts on each site alone. One series
between two cheap "kicks" then has the same order, with K = h c (H₂ − H₁)/2:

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
from parqlb.operators.kernels.moving import Changes, MovingOperator
from parqlb.operators.kernels.series import Series

_KERNEL = "parqlb.methods.chebyshev.kicks:kick"
_C = math.sqrt(3) / 6
GAUSS_TIMES = 0.5 - _C, 0.5 + _C  # the nodes of Gauss's two-point rule, as fractions of a step
_LONGEST = 4096  # radians in one series; chosen so that a trial on a huge field is given up at once


class FieldFault(Exception):
    """The error that the sheet's fields cannot be used at `time`, which is in the deck's units."""

    def __init__(self, time: float, cause: InputError) -> None:
        super().__init__(time, cause)
        self.time, self.cause = time, cause


class StepTooLong(Exception):
    """The error that a step spans more radians than any tolerance needs it to."""


class Magnus:
    """The Magnus steps of one valley. Times are in internal units, and all calls are collective."""

    #: The error that each series may have, as `economised` defines it.
    slack = 0.0

    def __init__(self, task: Task, hamiltonian: MovingOperator, bra: SpinorField) -> None:
        self.hamiltonian, self._bra, self._world = hamiltonian, bra, task.block.world
        self._time_scale = task.sheet.units.time_scale
        self._surface_moves = task.sheet.surface_moves
        self.series = Series(hamiltonian, bra, len(task.probes))
        self._sums, self._packed = np.zeros(3), dict[tuple[int, ...], Packed]()
        self._tables: tuple[object, ...] = ()
        self.compile_seconds = 0.0
        #: The largest `hamiltonian.distance` so far, and its time in the deck's units.
        self.peak = 0.0, 0.0
        self._prepare_kick(hamiltonian.changes(0.0))

    @property
    def sums(self) -> tuple[float, complex]:
        """The norm of the last step's result on this block, and its overlap with `bra`."""
        return self._sums[0], complex(*self._sums[1:])

    def step(self, source: SpinorField, target: SpinorField, start: float, length: float) -> None:
        """Advance `source` from the time `start` into `target`, which may be the same field."""
        early, late = (self.changes(start + place * length) for place in GAUSS_TIMES)
        self.step_with(source, target, early, late, length)
        middle = (start + length / 2) * self._time_scale
        self.peak = max(self.peak, (self.hamiltonian.distance, middle))

    def step_with(
        self, source: SpinorField, target: SpinorField, early: Changes, late: Changes, length: float
    ) -> None:
        """Take a step in which H₁ and H₂ differ from H(0) by the changes `early` and `late`."""

        def mixed(of_early: float, of_late: float) -> Changes:
            return [a.mixed(of_early, b, of_late) for a, b in zip(early, late, strict=True)]

        series = self.series
        if self._surface_moves:
            # Each factor is half a step under a mean of H₁ and H₂, which leans first towards H₁.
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
        """Return ⟨(H − centre)^power⟩^(1/power) in the state, for an even power."""
        self.hamiltonian.take(self.changes(time))
        # The moment is the squared length of H̃^(power/2) times the state.
        self.series.begin(state, np.polynomial.chebyshev.poly2cheb([0] * (power // 2) + [1]))
        self.series.extend()
        ratio = self.series.total.length() / (state.length() or 1.0)
        return self._world.broadcast(self.hamiltonian.radius * ratio ** (2 / power))

    def bandwidth(self, state: SpinorField, time: float) -> float:
        """Estimate the state's fastest beat: twice the kinetic energy that it can reach.

        The state may move to where the potential is furthest from the centre, which adds `depth`.
        """
        return 2 * (self.energy(state, time, 4) + self.hamiltonian.depth)

    def changes(self, time: float) -> Changes:
        """Return how the fields at this time differ from those at t = 0."""
        with self.evaluating(time):
            return self.hamiltonian.changes(time * self._time_scale)

    @contextmanager
    def evaluating(self, time: float) -> Iterator[None]:
        """Turn an error in the fields, on any rank, into a `FieldFault` at this time on all."""
        try:
            with self._world.together():
                yield
        except InputError as error:
            raise FieldFault(time * self._time_scale, error) from error

    def _exponential(self, changes: Changes, length: float) -> None:
        """Put exp(−iH × length) `series.first` into `series.total`, for H with these changes."""
        hamiltonian = self.hamiltonian
        hamiltonian.take(changes)
        if not hamiltonian.radius * length <= _LONGEST:
            raise StepTooLong
        weights = economised(hamiltonian.radius * length, self.slack)
        self.series.begin(self.series.first, np.exp(-1j * hamiltonian.centre * length) * weights)
        self.series.extend()

    def _prepare_kick(self, changes: Changes) -> None:
        """Write K into the tables of the kicks, and compile their kernel if a table is new."""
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
        """Set target = exp(−i sign K) source, and take the `sums`."""
        if (pair := (id(source), id(target))) not in self._packed:
            self._packed[pair] = pack((source.padded, target.padded, self._bra.padded))
        self._kernel(self._packed[pair], *self._fixed, sign, self._sums)

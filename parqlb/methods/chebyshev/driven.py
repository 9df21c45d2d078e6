"""On a sheet that moves, `chebyshev` takes Magnus steps from each sample to the next."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parqlb.errors import DeadEndError
from parqlb.methods.chebyshev.magnus import FieldFault, Magnus
from parqlb.methods.chebyshev.propagator import ChebyshevPropagator, weights_at
from parqlb.methods.chebyshev.stepping import StepControl, Stepping
from parqlb.methods.propagator import Pace, Samples, Task
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.operators.field import SpinorField
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.backend import stencil_bytes
from parqlb.operators.kernels.moving import MovingOperator
from parqlb.operators.stencil import Stencil
from parqlb.parallel.decomposition import Block

_LONGEST_SPAN = 32  # steps between anchors, which a stop or a snapshot may have to repeat
# The fields of a step; and the most tables and temporaries of a drive, counted as fields.
_FIELDS, _OF_A_DRIVE, _OF_A_SURFACE = 8, 4, 14
_HALVINGS = 30  # in the search for the time at which a sheet fails, which then has nine digits


class _Arrival(NamedTuple):
    """The end of the steps from `anchor` to `goal`. Sums are this block's, without cell areas."""

    anchor: int
    goal: float
    control: StepControl
    absorbed: np.ndarray
    norm: float
    overlap: complex
    short_waves: np.ndarray


class DrivenPropagator(ChebyshevPropagator):
    """The propagator of a sheet that moves. The working state is (det g)^(1/4) Ψ at its time."""

    heeds_signals = False
    bytes_per_probe = 0  # it reads them from the state
    _operator_class = MovingOperator
    _operator: MovingOperator

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.longest_span = min(self.longest_span, _LONGEST_SPAN)
        self.has_steps |= self._operator.has_steps
        self.rewind()

    @classmethod
    def memory(cls, sheet: Sheet, block: Block, stencil: Stencil) -> int:
        fields = _FIELDS + (_OF_A_SURFACE if sheet.surface_moves else _OF_A_DRIVE)
        return stencil_bytes(Hamiltonian(Sector(sheet, +1), stencil), block, fields, 1)

    @property
    def sheet(self) -> Sheet:
        return self._shown

    @property
    def peak(self) -> tuple[float, float]:
        """The sheet's largest change since t = 0, without a unit, and the time of that change."""
        return self._magnus.peak

    def attach(self, state: SpinorField, initial: SpinorField) -> None:
        self._state, self._initial = state, initial
        self._magnus = Magnus(self.task, self._operator, initial)
        self._series = self._magnus.series
        self._stepping = Stepping(self.task, self._magnus, initial)
        self.compile_seconds += self._magnus.compile_seconds

    def set_pace(self, pace: Pace) -> None:
        self._pace = pace
        self._arrival: _Arrival | None = None

    def rewind(self) -> None:
        self.control = StepControl(has_steps=float(self._operator.drives[0].averages_start))
        self._shown, self._arrival = self.task.sheet.at(0), None

    def prepare(self, position: float, end: float) -> None:
        """Do all that can fail on the way to `end`, which is not beyond the next anchor."""
        anchor, following = self._pace.anchors_around(math.floor(position))
        arrival = self._arrival
        if end > anchor and (arrival is None or arrival.anchor != anchor or arrival.goal < end):
            goal = min(following, self.next_look) if self.next_look >= end else following
            self._reach(anchor, goal, self.heeds_signals)

    def advance(
        self, state: SpinorField, initial: SpinorField, step: int, steps: int, sample_every: int
    ) -> Samples:
        """Advance as any propagator does, but no further than to the next anchor."""
        end, absorbed = step + steps, np.zeros((2, 4))
        self.prepare(step, end)
        arrival, is_anchor = self._arrival, end == self._pace.anchors_around(step)[1]
        assert arrival is not None
        if is_anchor:
            state.assign(self._stepping.result)
            self.control, absorbed[0] = arrival.control, arrival.absorbed
            self._show(end)
        count = int(is_anchor and end % sample_every == 0)
        probes = np.zeros((count, len(self.task.probes), 2), complex)
        numbers, rows, columns = self._own_probes.T
        weights = self._probe_weights[numbers]
        if self.sheet.kind == "curved" and self.task.sheet.surface_moves:
            weights = weights_at(self.sheet, (self.task.probes[number] for number in numbers))
        probes[:, numbers] = state.at(rows, columns) / weights[:, None]
        error = (self.control.spent + self.control.passing) * self.task.block.world.is_root
        return Samples(
            norm=np.full(count, self._area * arrival.norm),
            autocorrelation=np.full(count, self._area * arrival.overlap),
            probes=probes,
            absorbed=self._area * absorbed[: count + 1],
            short_waves=self._area * arrival.short_waves[:count],
            time_error=np.full(count, error),
        )

    def present(self, position: float) -> SpinorField:
        anchor, _ = self._pace.anchors_around(math.floor(position))
        self._show(position)
        if position == anchor:
            return self._state
        if self._arrival is None or self._arrival[:2] != (anchor, position):
            self._reach(anchor, position)
        return self._stepping.result

    def _show(self, position: float) -> None:
        self._shown = self.task.sheet.at(self._time(position))

    def _time(self, position: float) -> float:
        return position * self._pace.dt * self.task.sheet.units.time_scale

    def _reach(self, anchor: int, goal: float, may_stop: bool = False) -> None:
        """Step from an anchor to `goal`, with half of the damping before and half after."""
        stepping, source, control = self._stepping, self._state, replace(self.control)
        stepping.pace, stepping.may_stop, self._arrival = self._pace, may_stop, None
        half, absorbed = (goal - anchor) * self._pace.dt / 2, np.zeros(4)
        if self._layers.peak:
            source = stepping.result
            source.assign(self._state)
            absorbed += self._layers.damp(source, half)
        try:
            stepping.cross(source, anchor, goal, control)
            if self.task.sheet.surface_moves:  # Ψ and the observables need it at the goal itself
                self._magnus.changes(goal * self._pace.dt)
        except FieldFault as fault:
            raise self._dead_end(anchor, fault) from fault
        result, sums = stepping.result, self._magnus.sums
        if self._layers.peak:
            absorbed += self._layers.damp(result, half)
            sums = result.squares(0, slice(None)), self._initial.overlap(result)
        short_waves = self._series.wilson_at(np.zeros(1))
        self._arrival = _Arrival(anchor, goal, control, absorbed, *sums, short_waves)

    def _dead_end(self, anchor: int, fault: FieldFault) -> DeadEndError:
        """Return the error for a sheet that fails, with the time at which it first does so."""
        units, sound = self.task.sheet.units, self._time(anchor)
        for _ in range(_HALVINGS):
            try:
                self._magnus.changes((middle := (sound + fault.time) / 2) / units.time_scale)
                sound = middle
            except FieldFault as earlier:
                fault = earlier
        return DeadEndError(f"at t = {fault.time:.6g} {units.time}".rstrip() + f", {fault.cause}")

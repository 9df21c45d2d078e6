"""On a sheet that moves, `chebyshev` goes from anchor to anchor by leaps or by Magnus steps.

There is an anchor at each sample, unless a leap may pass over the samples. The terms of its series
then give them, and its end is the next anchor.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parqlb.errors import DeadEndError
from parqlb.methods.chebyshev import forced_series
from parqlb.methods.chebyshev.control import StepControl, can_leap
from parqlb.methods.chebyshev.leaps import LONGEST_LEAP, Leaps, may_open_a_jump
from parqlb.methods.chebyshev.magnus import FieldFault, Magnus
from parqlb.methods.chebyshev.propagator import ChebyshevPropagator, weights_at
from parqlb.methods.chebyshev.stepping import Stepping
from parqlb.methods.chebyshev.windows import Window
from parqlb.methods.propagator import Pace, Samples, Task
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.operators.field import SpinorField
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.backend import stencil_bytes
from parqlb.operators.kernels.moving import MovingOperator
from parqlb.operators.stencil import Stencil
from parqlb.parallel.decomposition import Block

if TYPE_CHECKING:
    from parqlb.states.integrals import Integrals

_LONGEST_SPAN = 32  # steps between the anchors of Magnus steps, which a stop may have to repeat
# The fields of a step; and the most tables and temporaries of a drive, counted as fields.
_FIELDS, _OF_A_DRIVE, _OF_A_SURFACE = 8, 4, 14
_MOST_PROBES = 1024  # for leaps, which keep each term at each probe: then up to about 40 MB
_AT_START = np.zeros(1)
_HALVINGS = 30  # in the search for the time at which a sheet fails, which then has nine digits


class _Arrival(NamedTuple):
    """The state at `goal`, on the way from `anchor` to the `following` one.

    Sums are this block's, without cell areas.
    """

    anchor: int
    goal: float
    following: int
    control: StepControl
    absorbed: np.ndarray
    norm: float
    short_waves: np.ndarray
    #: The overlap with the initial state and the state at the probes, for each sample on the way.
    #: Without a `leap` it has one row, for the goal.
    values: np.ndarray
    leap: Window | None = None
    integrals: np.ndarray | None = None  # for each sample of a leap


class DrivenPropagator(ChebyshevPropagator):
    """The propagator of a sheet that moves. The working state is (det g)^(1/4) Ψ at its time."""

    heeds_signals = False
    #: Whether the stored state is that of each sample.
    stops_at_samples = True
    _integrals: Integrals | None = None
    bytes_per_probe = 0  # it reads them from the state
    _operator_class = MovingOperator
    _operator: MovingOperator
    _shown: Sheet | None  # the sheet at the position `_shown_at`, once it has been asked for
    _shown_at: float

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._can_leap = can_leap(task.sheet) and len(task.probes) <= _MOST_PROBES
        # The seams are watched only at the anchors, so a jump that may open needs close ones.
        is_close = self._layers.peak or not self._can_leap
        if is_close or task.block.world.on_root(lambda: may_open_a_jump(task.sheet)):
            self.longest_span = min(self.longest_span, _LONGEST_SPAN)
        else:
            self.longest_span = min(2 ** (self.longest_span.bit_length() - 1), LONGEST_LEAP)
        self.has_steps |= self._operator.has_steps
        self.rewind()

    @classmethod
    def memory(cls, sheet: Sheet, block: Block, stencil: Stencil) -> int:
        fields = _FIELDS + (_OF_A_SURFACE if sheet.surface_moves else _OF_A_DRIVE)
        fields += forced_series.FIELDS * can_leap(sheet)
        return stencil_bytes(Hamiltonian(Sector(sheet, +1), stencil), block, fields, 1)

    @property
    def sheet(self) -> Sheet:
        if self._shown is None:
            self._shown = self.task.sheet.at(self._time(self._shown_at))
        return self._shown

    @property
    def peak(self) -> tuple[float, float]:
        """The sheet's largest change since t = 0, without a unit, and the time of that change.

        It is collective.
        """
        if self._distances:  # a leap looks ahead, and may have no node near the present
            self._note_distances()
            with suppress(FieldFault):
                self._operator.take(self._magnus.changes(self._reached * self._pace.dt))
                now = self._operator.distance, self._time(self._reached)
                self._magnus.peak = max(self._magnus.peak, now)
        return self._magnus.peak

    def attach(self, state: SpinorField, initial: SpinorField) -> None:
        self._state, self._initial, leaps = state, initial, self._can_leap
        self._magnus = Magnus(self.task, self._operator, initial)
        self._series = self._magnus.series
        self._stepping = Stepping(self.task, self._magnus, initial, plans=not leaps)
        self._leaps = Leaps(self.task, self._operator, self._stepping, initial) if leaps else None
        self.compile_seconds += self._magnus.compile_seconds
        self.compile_seconds += self._leaps.series.compile_seconds if self._leaps else 0.0

    def pass_samples(self, integrals: Integrals | None) -> None:
        """Let leaps pass over the samples and take these integrals there, if the grid allows it."""
        if self._leaps and (not integrals or self._leaps.series.keep_terms()):
            self.stops_at_samples, self._integrals = False, integrals

    def set_pace(self, pace: Pace) -> None:
        self._pace = pace
        self._arrival: _Arrival | None = None

    def rewind(self) -> None:
        self.control = StepControl(has_steps=float(self._operator.drives[0].averages_start))
        self._shown = None
        self._arrival, self._shown_at, self._reached = None, 0.0, 0.0
        self._distances: list[tuple[float, float]] = []

    def review_drive(self, position: float) -> None:
        """End a leap here if a script has changed the functions into which it looked ahead."""
        arrival, anchor = self._arrival, math.floor(position)
        leap = arrival.leap if arrival and arrival.following > position else None
        if self._leaps and not self._leaps.still_fits(leap, self.control):
            assert arrival and leap
            self._state.assign(self._leaps.within(self._state, leap, anchor))
            self.control, self._arrival = arrival.control, None
            self.control.anchor = anchor

    def prepare(self, position: float, end: float) -> float:
        """Do all that can fail on the way to `end` or the next anchor, and return the nearer."""
        anchor, arrival = self._anchor(position), self._arrival
        if end > anchor:
            if (
                not arrival
                or arrival.anchor != anchor
                or arrival.goal < min(end, arrival.following)
            ):
                look = self.next_look if self.next_look >= end else math.inf
                arrival = self._reach(anchor, look, self.heeds_signals)
            if arrival.following <= position:  # an older checkpoint had its anchors further apart
                self._settle(arrival)
                return self.prepare(position, end)
            end = min(end, arrival.following)
        self._reached = end
        return end

    def advance(
        self, state: SpinorField, initial: SpinorField, step: int, steps: int, sample_every: int
    ) -> Samples:
        """Advance as any propagator does, but no further than `prepare` allows."""
        end = step + steps
        self.prepare(step, end)
        arrival = self._arrival
        assert arrival is not None
        # The samples are numbered from the anchor on.
        first, stop = (at // sample_every - arrival.anchor // sample_every for at in (step, end))
        values, count = arrival.values[first:stop], stop - first
        absorbed = np.zeros((count + 1, 4))
        if end == arrival.following:
            self._settle(arrival)
            absorbed[0] = self._area * arrival.absorbed
        weights = self._probe_weights
        if self.task.sheet.surface_moves and self.sheet.kind == "curved":
            weights = weights_at(self.sheet, self.task.probes)
        error = (arrival.control.spent + arrival.control.passing) * self.task.block.world.is_root
        return Samples(
            norm=np.full(count, self._area * arrival.norm),
            autocorrelation=self._area * values[:, 0],
            probes=values[:, 1:].reshape(count, len(weights), 2) / weights[:, None],
            absorbed=absorbed,
            short_waves=np.full((count, 2), self._area * arrival.short_waves),
            time_error=np.full(count, error),
            integrals=None if arrival.integrals is None else arrival.integrals[first:stop],
        )

    def present(self, position: float) -> SpinorField:
        self._show(position)
        if position == (anchor := self._anchor(position)):
            return self._state
        arrival = self._arrival
        if (
            not arrival
            or arrival.anchor != anchor
            or not (arrival.leap or arrival.goal == position)
        ):
            arrival = self._reach(anchor, position)
        if arrival.following <= position:
            self._settle(arrival)
            return self.present(position)
        if self._leaps and arrival.leap:
            return self._leaps.within(self._state, arrival.leap, position)
        return self._stepping.result

    def _anchor(self, position: float) -> int:
        """Return the position of the stored state."""
        if self.control.anchor < 0:
            self.control.anchor = self._pace.anchors_around(math.floor(position))[0]
        return int(self.control.anchor)

    def _settle(self, arrival: _Arrival) -> None:
        """Store the state that has reached the following anchor."""
        self._state.assign(self._stepping.result)
        self.control = arrival.control
        self.control.anchor = arrival.following
        self._show(arrival.following)

    def _show(self, position: float) -> None:
        if position != self._shown_at:
            self._shown, self._shown_at = None, position

    def _time(self, position: float) -> float:
        return position * self._pace.dt * self.task.sheet.units.time_scale

    def _note_distances(self) -> None:
        """Take the distances of the last leaps into the `peak`, as far as the run has come."""
        passed = [(size, self._time(at)) for size, at in self._distances if at <= self._reached]
        self._magnus.peak = max([self._magnus.peak, *passed])

    def _reach(self, anchor: int, look: float, may_stop: bool = False) -> _Arrival:
        """Go from an anchor towards the following one. Only a leap goes on beyond `look`."""
        stepping, control = self._stepping, StepControl(**vars(self.control))
        stepping.pace, stepping.may_stop, self._arrival = self._pace, may_stop, None
        self._note_distances()
        if self._leaps:
            control.end_plan()  # which an older checkpoint may hold
        arrival = self._leap(anchor, control) or self._step(anchor, look, control)
        self._arrival = arrival
        return arrival

    def _leap(self, anchor: int, control: StepControl) -> _Arrival | None:
        """Leap from an anchor over any samples, if that is allowed and the drive is smooth."""
        if not self._leaps or self.stops_at_samples:
            return None
        if not (window := self._leaps.leap(self._state, anchor, control)):
            return None
        end, every, result = anchor + int(window.length), self._pace.period, self._stepping.result
        sampled = range(every - anchor % every, end - anchor + 1, every)
        dt, self._distances = self._pace.dt, window.distances
        values = self._leaps.series.samples(dt, sampled)
        sums = np.zeros(4), result.squares(), self._leaps.series.short_waves(), values
        integrals = self._integrate(self._leaps.series.states(dt, sampled), anchor, sampled)
        return _Arrival(anchor, end, end, control, *sums, window, integrals)

    def _integrate(
        self, stacks: Iterator[np.ndarray], anchor: int, steps: range
    ) -> np.ndarray | None:
        """Return the integrals, if any are wanted, of the states so many steps from an anchor."""
        integrals, sheet = self._integrals, self.task.sheet
        if not (integrals and steps):
            return None
        if not integrals.moves:
            return np.concatenate([integrals.of(states, sheet) for states in stacks])
        states = zip(chain.from_iterable(stacks), steps, strict=True)
        return np.concatenate(
            [integrals.of(state[None], sheet.at(self._time(anchor + n))) for state, n in states]
        )

    def _step(self, anchor: int, look: float, control: StepControl) -> _Arrival:
        """Go to the pace's next anchor or to `look`, with half of the damping on either side."""
        stepping, source, leaps = self._stepping, self._state, self._leaps
        following = self._pace.anchors_around(anchor)[1]
        goal = min(following, look)
        half, absorbed = (goal - anchor) * self._pace.dt / 2, np.zeros(4)
        if self._layers.peak:
            source = stepping.result
            source.assign(self._state)
            absorbed += self._layers.damp(source, half)
        windows = leaps.cross(source, anchor, following, goal, control) if leaps else []
        self._distances = [each for window in windows for each in window.distances]
        try:
            if not windows:
                stepping.cross(source, anchor, goal, control)
            if self.task.sheet.surface_moves:  # Ψ and the observables need it at the goal itself
                self._magnus.changes(goal * self._pace.dt)
        except FieldFault as fault:
            raise self._dead_end(anchor, fault) from fault
        result, (norm, overlap) = stepping.result, self._magnus.sums
        if self._layers.peak:
            absorbed += self._layers.damp(result, half)
        if self._layers.peak or windows:
            norm, overlap = result.squares(), self._initial.overlap(result)
        values = np.zeros((1, 1 + 2 * len(self.task.probes)), complex)
        numbers, rows, columns = self._own_probes.T
        values[0, 0], values[0, 1:].reshape(-1, 2)[numbers] = overlap, result.at(rows, columns)
        short = (
            leaps.series.short_waves() if leaps and windows else self._series.wilson_at(_AT_START)
        )
        return _Arrival(anchor, goal, following, control, absorbed, norm, short, values)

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

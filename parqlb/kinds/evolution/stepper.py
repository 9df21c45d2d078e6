"""The stepper advances a state on one grid and samples it. Simulations and trials are steppers."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import astuple
from typing import TYPE_CHECKING, cast

import numpy as np

from parqlb.kinds.evolution.recorder import Recorder
from parqlb.kinds.evolution.sampling import Sampling, automatic_interval
from parqlb.kinds.evolution.setup import Setup
from parqlb.kinds.evolution.valley import EnergyMaps, load_initial_state, pace_for, valleys_of
from parqlb.methods.propagator import ContinuousPropagator, Pace

if TYPE_CHECKING:
    from parqlb.methods.chebyshev.driven import DrivenPropagator
    from parqlb.storage.checkpoint import StateArray

_LONGEST_STRETCH = 4096  # steps in one call of a propagator; a choice that bounds its sums' memory
_STEP_CONTROLS = "step_ledgers"  # in the history, one for each valley
_LEAD = "anchor_lead"  # in the history, if the `Pace` has one


class Stepper:
    """The valleys of one examined `Setup`, which is to run for a `length`, and their recorder.

    `position` is the time in steps. The constructor and all that advances or looks are collective.
    """

    def __init__(self, setup: Setup, length: float) -> None:
        # A faulty drive is refused before any kernel is compiled.
        self._setup, self.sampling = setup, Sampling(setup)
        self.sampling.foresee(length)
        self.sheet, self.block, self.valleys = setup.sheet, setup.block, setup.valleys
        self.world, self.batch = setup.block.world, setup.propagator_class.batch
        self.position: float = 0
        self._pace = Pace(setup.dt, 1, 1)
        self._lead: int | None = None  # of the checkpoint, once one has been read
        self._maps: list[EnergyMaps] = []

        self.valley_states = valleys = valleys_of(setup)
        propagators = [valley.propagator for valley in valleys]
        self._continuous = [p for p in propagators if isinstance(p, ContinuousPropagator)]
        self.driven = cast("list[DrivenPropagator]", propagators if self.sheet.moving_keys else [])
        for each, valley in zip(self.driven, valleys, strict=False):
            if not setup.samples_need_more_than_integrals:
                each.pass_samples(valley.compiled)
        #: The most steps from one anchor to the next, if the scheme has anchors.
        self._span = min((propagator.longest_span for propagator in self._continuous), default=0)
        probabilities = load_initial_state(setup, valleys)
        if setup.sample_every is None:
            self.sampling.every = automatic_interval(setup, valleys)
        self.recorder = Recorder(setup, valleys, self.sampling)
        self.recorder.begin(probabilities)

    @property
    def sample_every(self) -> int:
        return self.sampling.every

    def set_pace(self) -> None:
        """Fix the anchors, once the steps have changed or a checkpoint has been read."""
        steps = self._internal_dt, self._span, self.sample_every
        self._pace = pace_for(self._setup, self.valley_states, *steps, self._lead)
        for propagator in self._continuous:
            propagator.set_pace(self._pace)

    def look(self) -> None:
        """Make each valley's `spinor` the present state, until it is next advanced."""
        for valley in self.valley_states:
            valley.look_at(self.position)

    def working_arrays(self) -> dict[str, StateArray]:
        """Return the fields that a checkpoint must hold beside the `history`."""
        arrays: dict[str, StateArray] = {f"state_{v.name}": v.state for v in self.valley_states}
        for valley, maps in zip(self.valley_states, self._maps, strict=False):
            arrays[f"maps_{valley.name}"] = maps.sums
        return arrays

    def history(self) -> dict[str, np.ndarray]:
        """Return the small arrays that `restore` needs."""
        history = self.recorder.history()
        if self._pace.lead:
            history[_LEAD] = np.array([self._pace.lead])
        if self.driven:
            history[_STEP_CONTROLS] = np.array([astuple(each.control) for each in self.driven])
        return history

    def restore(self, position: float, history: Mapping[str, np.ndarray]) -> None:
        """Go on from a position, whose `working_arrays` have just been filled in."""
        self.position, self._lead = position, int(history.get(_LEAD, [0])[0])
        self.set_pace()
        for k, each in enumerate(self.driven):
            each.control = type(each.control)(*history[_STEP_CONTROLS][k].tolist())
        self.recorder.restore(math.floor(position), dict(history))

    def step_to(self, position: float, next_look: float | None = None) -> None:
        """Advance to a position. Ψ will not be asked for before `next_look`."""
        for propagator in self._continuous:
            propagator.next_look = position if next_look is None else next_look
        step, end = math.floor(self.position), math.floor(position)
        intervals = [self.sampling.steps.rounded(_LONGEST_STRETCH), *self._watched_intervals()]
        # Series with two sides take the maps and the compiled observables on their way.
        is_two_sided, setup = bool(self._pace.lead), self._setup
        stops = bool(setup.recording.plain) if is_two_sided else setup.samples_need_state
        stops = stops and all(each.stops_at_samples for each in self.driven)
        if stops and not is_two_sided:
            intervals.append(self.sample_every)
        while step < end:
            stretch = min(end - step, *(every - step % every for every in intervals))
            if self.driven:
                stretch = int(self._prepare(step + stretch)) - step
            elif stops and is_two_sided:  # the states of one span wait in the pool
                following = self._pace.anchors_around(step + 1)[1] - self._pace.lead
                stretch = min(stretch, following - 1 - step)
            first = step + self.sample_every - step % self.sample_every
            self.recorder.record(
                [valley.advance(step, stretch, self.sample_every) for valley in self.valley_states]
            )
            self.position = step = step + stretch
            self._watch(step)
            for sample in range(first, step + 1, self.sample_every) if stops else ():
                self.position = sample  # a user's observable may ask the simulation for the time
                try:
                    self.recorder.measure(sample)
                finally:
                    self.position = step
                for maps in () if is_two_sided else self._maps:
                    maps.add(sample // self.sample_every)
        self._prepare(position)
        self.position = position

    def _watched_intervals(self) -> list[int]:
        """Return the numbers of steps at whose multiples `_watch` must be called."""
        return []

    def _watch(self, step: int) -> None:
        """Look at the state, which has just reached this step."""

    def _prepare(self, position: float) -> float:
        """Evaluate a moving sheet up to there, so that it fails before any valley has gone on.

        Return that position, or the next anchor if that is nearer.
        """
        for propagator in self.driven:
            position = propagator.prepare(self.position, position)
        return position

    @property
    def _internal_dt(self) -> float:
        in_deck_units = self.sampling.steps.dt
        return in_deck_units / self.sheet.units.time_scale if self._continuous else self._setup.dt

"""A trial is an evolution on another grid, which records only what is to be compared."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from parqlb.kinds.evolution.grid.ending import Ending, Glimpses, State
from parqlb.kinds.evolution.grid.levels import Band, Lines
from parqlb.kinds.evolution.setup import Setup
from parqlb.kinds.evolution.stepper import Stepper
from parqlb.parallel.stopping import give_way
from parqlb.runner.calculation import Arrays, Calculation
from parqlb.storage.checkpoint import StateArray

# The glimpses of a lattice Boltzmann trial before and after the one at its end. A grid that is
# twice as coarse ends within the last two.
_BEFORE, _AFTER = 3, 2
_FEWEST_TAPS = 8  # of an interpolation; a choice far above the order of lattice Boltzmann
_CHUNK_SECONDS = 0.5  # between two looks at whether the job must stop
_OVERLAPS = "autocorrelation"


class Trial(Calculation):
    """A trial of this `time`. Its steps lead up to the glimpses, so that a runner can save it."""

    def __init__(self, setup: Setup, time: float, has_glimpses: bool) -> None:
        self._stepper = stepper = Stepper(setup, time)
        self._setup, self._time, self._overlaps = setup, time, [np.zeros(0, complex)]
        stepper.sampling.plan(time)
        stepper.set_pace()
        steps = stepper.sampling.steps
        self.world, self.batch, self.step_multiple = stepper.world, stepper.batch, steps.multiple
        self._end, self._places = steps.position(time), [steps.position(time)]
        if has_glimpses and not steps.is_continuous:
            first = max(0, self._end - _BEFORE * steps.multiple)
            self._places = [first + k * steps.multiple for k in range(_BEFORE + 1 + _AFTER)]

    @property
    def step(self) -> int:
        return int(self._stepper.position)

    @property
    def target(self) -> int:
        return int(self._places[0])

    def advance(self, steps: int) -> None:
        self._stepper.step_to(self.step + steps, self._places[0])
        self._overlaps.append(self._stepper.recorder.hand_over().get(_OVERLAPS, np.zeros(0)))

    def advance_to_end(self, seconds: float) -> None:
        """Take all the steps, which are foreseen to last so long, unless a stop is due."""
        batches = math.ceil(self.target / self.batch * min(1, _CHUNK_SECONDS / seconds))
        while self.step < self.target:
            give_way(self.world)
            self.advance(min(batches * self.batch * self.step_multiple, self.target - self.step))

    def results(self) -> Arrays:
        return {}

    def fields(self) -> Mapping[str, StateArray]:
        return self._stepper.working_arrays()

    def history(self) -> Arrays:
        self.advance(0)
        return self._stepper.history() | {_OVERLAPS: np.concatenate(self._overlaps)}

    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        self._stepper.restore(step, history)
        self._overlaps = [history[_OVERLAPS]]

    def lines(self, band: Band) -> Lines:
        """Return the readings of a finished pilot of the levels."""
        sheet, spacing = self._setup.sheet, self._stepper.sampling.spacing
        overlaps, time = self.history()[_OVERLAPS], self._time / sheet.units.time_scale
        return self.world.on_root(lambda: Lines.of(overlaps, spacing, time, band, band.text(sheet)))

    def ending(self, name: str, energy: float) -> Ending:
        """Take the last steps, and return the readings. The state has about this `energy`."""
        stepper, sheet, glimpses = self._stepper, self._setup.sheet, None
        for place in self._places:
            stepper.step_to(place)
            now = ending_of(stepper, name)
            if glimpses is None:
                frequency = energy / sheet.units.time_scale
                glimpses = Glimpses(sheet, *now.state.typical_sites(), frequency)
            glimpses.add(now.state, now.absorbed)
            if place == self._end:
                kept = now.state.copy(), now.absorbed, name, now.taps, now.time_error
        return Ending(*kept, glimpses)


def ending_of(stepper: Stepper, name: str) -> Ending:
    """Return the readings of a stepper as it stands, which hold until it goes on. Collective."""
    stepper.look()
    valleys, time = stepper.valley_states, stepper.position * stepper.sampling.steps.dt
    scheme = valleys[0].propagator
    state = State(scheme.sheet, stepper.block, {each.sign: each.spinor for each in valleys}, time)
    absorbed, time_error = stepper.recorder.so_far()
    if stepper.sampling.steps.is_continuous and stepper.position % stepper.sample_every:
        absorbed = absorbed * math.nan  # it is counted only at the samples
    return Ending(state, absorbed, name, max(_FEWEST_TAPS, scheme.order), time_error)

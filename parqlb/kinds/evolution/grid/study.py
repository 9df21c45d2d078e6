"""A study chooses the grid of an evolution, and measures the error of a run on any grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parqlb.accuracy import OF_CURVES, OF_ENERGIES
from parqlb.accuracy.allowance import Allowance, BeyondReach
from parqlb.accuracy.grid_ladder import RATIO
from parqlb.accuracy.readings import Readings
from parqlb.accuracy.request import ACCURACY_KEY
from parqlb.accuracy.survey import Shape
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.evolution.grid.ending import DENSITY
from parqlb.kinds.evolution.grid.ladder import HALVING, Estimate, EvolutionLadder
from parqlb.kinds.evolution.grid.outlook import Outlook, without_aliases
from parqlb.kinds.evolution.grid.problem import AUTO, LEVELS, PRECISION_KEY, PSI, Problem
from parqlb.kinds.evolution.grid.trial import Trial, ending_of
from parqlb.kinds.evolution.stepper import Stepper
from parqlb.model.drives.motion import LEAST_TOLERANCE
from parqlb.operators.stencil import DOUBLE, SINGLE, Stencil
from parqlb.parallel.world import World
from parqlb.runner.calculation import Calculation

#: Takes a long trial from its start to its end. The text is a name that no other trial has.
Runner = Callable[[Calculation, str], None]

# Each number here is a choice.
_LEAST_ACCURACY = 1e-7  # above what the interpolation and the window of a pilot leave
_OF_THE_TIME_STEPS = 1 / 20  # the share of the accuracy that those of a trial may spend
_BELOW_THE_GUESS = 2.5  # the ratio of the cells of the first lattice Boltzmann trial to a guess's
# The shares of what is allowed that round-off may take: on the first grid, and on the chosen one.
_OF_ROUND_OFF, _OF_ROUND_OFF_AT_LAST = 1 / 10, 1 / 4
_SAVED_SECONDS = 5.0  # a trial that takes less is not worth saving
# The check of a short run may take so many seconds, and so many times the run.
_SECONDS_OF_A_SHORT_CHECK, _TIMES_A_SHORT_RUN = 0.2, 3.0


class Measured(NamedTuple):
    """The grid's error as a `share` of what a run `aim`s at, with the words for that."""

    share: float
    aim: str
    subject: str
    #: The lowest and the highest level that is judged, in the deck's units.
    energies: tuple[float, float] | None = None

    def attributes(self) -> dict[str, Any]:
        found = {"grid_error": self.share, "aim": self.aim, "grid_error_of": self.subject}
        return found | ({"judged_energies": np.array(self.energies)} if self.energies else {})


class Study(Outlook):
    """The trials of one problem that lasts for a `duration`. All methods are collective.

    Its `problem` has values for the keys of the stencil that were open.
    """

    def __init__(self, problem: Problem, duration: float, planned: float, world: World) -> None:
        super().__init__(problem, duration, planned, world)
        self._allowance = Allowance()
        self._runner: Runner | None = None
        self._readings: dict[Shape, Readings] = {}
        #: The last grid for which the allowance was too small.
        self._denied: Shape | None = None
        self._name = PSI if self._is_asked else DENSITY
        self._pilot, self._pilot_time = self._pilot_of(problem)
        self._asked = problem
        if problem.open_stencil:
            self._take(self._fitted_stencil() if problem.sheet.lattice.left_out else Stencil())
            self._choose_precision(self._first_guess(), _OF_ROUND_OFF)

    def seconds(self, shape: Shape) -> float:
        """Foresee the time of the run itself on a grid."""
        return self._workload.seconds(self.problem, shape, self.duration)

    def choose(self, runner: Runner | None = None) -> Shape:
        """Return the grid for the accuracy. The `runner` takes the trials that are long."""
        self._allowance, self._runner = self._allowance_of_choice(), runner
        try:
            self._refuse_round_off(self._first_guess())
            shape = self._ladder_of_choice.choose()
            if self.problem.stencil.precision == SINGLE:
                self._choose_precision(shape, _OF_ROUND_OFF_AT_LAST)
            return shape
        finally:
            self._runner = None
            # The stencil's last trials will be the companions of the run.
            if not (self.problem.is_stencil or self._band):
                self._readings.clear()

    def forecast(self) -> tuple[Shape, float]:
        """Return the grid as far as some seconds of trials tell, and the time of all the trials."""
        of_choice, self._allowance = self._allowance_of_choice(), Allowance.of_check(0.0)
        try:
            shape = self._ladder_of_choice.choose()
        except InputError as error:
            if error.key != ACCURACY_KEY or self._denied is None:
                raise
            if not of_choice.covers(self._seconds(self._denied)):
                self.choose()  # which refuses at once, and with what a real run could have
            shape = self._denied if self._readings else self._ladder_of_choice.first
        return shape, self._seconds(shape) * (2 if self.problem.is_stencil else 0.5)

    def review(
        self, run: Stepper, bound: float = math.inf, guesses: Iterable[Finding] = ()
    ) -> tuple[Measured, list[Finding]]:
        """Measure the error of a run that has ended, and judge it, or raise BeyondReach.

        A given grid is checked only within an allowance. With the stencil, the `bound` on the error
        of Ψ that the run has taken from its short waves may make that needless. The `guesses` are
        what was foreseen about the grid.
        """
        shape, is_chosen = run.block.shape, self.problem.request.chooses_grid
        self._allowance = Allowance() if is_chosen else self._allowance_of_check(shape)
        ladder, band, finer = self._ladder, self._band, without_aliases(shape, guesses)
        energies = band.ends(run.sheet) if band else None
        if finer == shape or is_chosen:
            if not (is_chosen or band) and bound <= self.accuracy and ladder.is_smooth(shape):
                return Measured(_rounded(bound), PSI, "Ψ at the end"), []
            if band and (share := self._bound_from_below(shape)) is not None:
                return Measured(_rounded(share), LEVELS, band.text(run.sheet), energies), []
        readings = self._read(shape) if band else ending_of(run, self._name)
        found = ladder.estimate(shape, readings)
        if found.share <= self.accuracy and finer != shape and not is_chosen:
            direct, name = readings.worst(readings.differences(self._read(finer)))
            found = max(found, Estimate(direct, name, found.order, False))
        self._allowance = self._allowance_of_check(shape) if is_chosen else self._allowance
        share, findings = ladder.judge(shape, readings, found, finer)
        aim = LEVELS if band else self._name
        return Measured(_rounded(share), aim, readings.subject(found.name), energies), findings

    def _bound_from_below(self, shape: Shape) -> float | None:
        """Return the error of the levels if a coarser grid shows that it meets the accuracy."""
        ladder = self._ladder
        if self.problem.is_stencil:
            coarser = ladder.moved(self._guess(self.accuracy), 1)
            if coarser[0] >= shape[0] or coarser[1] > shape[1] or not ladder.is_smooth(coarser):
                return None
            share = ladder.carried(coarser, coarser)
        elif self._seconds(shape) > _SECONDS_OF_A_SHORT_CHECK:
            share = ladder.carried(ladder.moved(shape, -HALVING), shape)
        else:
            return None
        return share if share <= self.accuracy else None

    def without_limit(self) -> Study:
        """Return a study that measures a given grid as it would a chosen one."""
        problem = self.problem
        request = replace(problem.request, chosen=("nx", "ny"))
        initial = problem.initial.off_grid(problem.sheet.lattice)
        problem = replace(problem, request=request, initial=initial)
        return Study(problem, self.duration, self.duration, self._world)

    def _take(self, stencil: Stencil) -> None:
        """Give the open keys the values of a stencil. Trials of another one no longer count."""
        if (problem := self._asked.choosing(stencil)).stencil != self.problem.stencil:
            self._readings.clear()
        self.problem, self._pilot = problem, replace(self._pilot, request=problem.request)

    def _choose_precision(self, shape: Shape, share: float) -> None:
        """Take single precision if its error on a grid is within a share of what is allowed."""
        problem = self.problem
        error = self._workload.round_off(problem, shape, self.duration)
        # A sheet that moves promises its norm and its tolerance to more digits than single has.
        is_enough = error <= share * problem.allowed_round_off and not problem.sheet.moving_keys
        is_enough &= self._round_off(shape) <= share * self.accuracy
        precision = self._world.broadcast(SINGLE if is_enough else DOUBLE)
        self._take(replace(problem.stencil, precision=precision))

    def _refuse_round_off(self, shape: Shape) -> None:
        error = self._round_off(shape) * (self.problem.stencil.precision == SINGLE)
        if self._world.broadcast(math.inf > error > self.accuracy / 2):
            message = f"single precision may add an error of {error:.2g} to this run"
            cure = f"{ACCURACY_KEY} is {self.accuracy:g}. Use double"
            raise InputError(f"{message}, and {cure}", PRECISION_KEY)

    def _pilot_of(self, problem: Problem) -> tuple[Problem, float]:
        """Return the problem that the trials solve, and for how long."""
        if self.accuracy < _LEAST_ACCURACY:
            message = f"can be {_LEAST_ACCURACY:g} at the least here, not {self.accuracy:g}"
            raise InputError(message, ACCURACY_KEY)
        if (
            problem.sheet.moving_keys
            and self.accuracy < problem.tolerance
            and problem.request.chosen
        ):
            message = f"is less than the time steps may add, which is {problem.tolerance:g}"
            raise InputError(f"{message}. Lower run.tolerance too", ACCURACY_KEY)
        tolerance = max(_OF_THE_TIME_STEPS * self.accuracy, LEAST_TOLERANCE)
        pilot = replace(problem, observables=(), map_energies=(), tolerance=tolerance)
        if self._band is None:
            return pilot, self.duration
        if problem.initial.is_band_limited:
            # The levels of a sheet that moves are judged as they are at the start.
            pilot = replace(pilot, sheet=problem.sheet.at(0.0), initial=self._tried, aim=AUTO)
        time = self._band.pilot_time(problem, self.duration)
        return replace(pilot, sample_every=None), time

    def _read(self, shape: Shape) -> Readings:
        """Return the readings of a trial, or raise BeyondReach."""
        if shape not in self._readings:
            seconds, name = self._seconds(shape), "{} x {} grid points".format(*shape)
            self._is_within_reach(shape)
            self._allowance.spend(seconds, name)
            try:
                setup = self._pilot.setup_on(shape, self._world)
            except InputError as error:
                if error.key == "lattice.nx":
                    raise BeyondReach(f"{name} would not fit in memory") from None
                raise
            trial = Trial(setup, self._pilot_time, has_glimpses=self._band is None)
            if self._runner is None or seconds < _SAVED_SECONDS:
                trial.advance_to_end(seconds)
            else:
                self._runner(trial, name)
            if self._band is None:
                self._readings[shape] = trial.ending(self._name, self._energy)
            else:  # a given grid keeps the more cautious measure of earlier releases
                lines = trial.lines(self._band)
                self._readings[shape] = replace(lines, is_anchored=self.problem.chooses_stencil)
        return self._readings[shape]

    def _seconds(self, shape: Shape) -> float:
        return self._workload.seconds(self._pilot, shape, self._pilot_time)

    def _is_within_reach(self, shape: Shape) -> bool:
        if shape in self._readings or self._allowance.covers(self._seconds(shape)):
            return True
        self._denied = self._denied or shape
        return False

    def _allowance_of_choice(self) -> Allowance:
        usual = self._guess(max(self.accuracy, OF_ENERGIES if self._band else OF_CURVES))
        return Allowance.of_choice(self._seconds(usual), self._world.size)

    def _allowance_of_check(self, shape: Shape) -> Allowance:
        run = self.seconds(shape)
        short = _SECONDS_OF_A_SHORT_CHECK + _TIMES_A_SHORT_RUN * run
        return Allowance(total=min(Allowance.of_check(run).left, short))

    @cached_property
    def _ladder(self) -> EvolutionLadder:
        """The ladder that measures an error, which moves both axes."""
        problem, shape = self.problem, self.problem.sheet.lattice.shape
        # The stencil has the order of Wilson's term. `paper` damps Ψ at first order, but moves a
        # level only at the second.
        order = problem.order - 1 if problem.is_stencil else 2
        order -= problem.scheme == "paper" and self._band is None
        common = self._read, self._is_within_reach, self._survey, shape, self.accuracy, order
        are_whole = self._band is None or not problem.is_stencil
        own = self._state_order, self._seconds, are_whole, self._hidden_errors
        return EvolutionLadder(*common, (True, True), *own)

    @cached_property
    def _ladder_of_choice(self) -> EvolutionLadder:
        if self.problem.is_stencil:
            first = self._guess(self.accuracy, 1 if self._band else 1 / RATIO)
        else:
            usual = max(self.accuracy, OF_ENERGIES if self._band else OF_CURVES)
            first = self._guess(usual, 1 / _BELOW_THE_GUESS)
        lattice = self.problem.sheet.lattice
        free = "nx" in lattice.left_out, "ny" in lattice.left_out
        first = first[0] if free[0] else lattice.nx, first[1] if free[1] else lattice.ny
        return replace(self._ladder, first=first, free=free)


def _rounded(share: float) -> float:
    """Keep two digits, so that a rerun on any number of ranks states the same."""
    return float(f"{share:.2g}")

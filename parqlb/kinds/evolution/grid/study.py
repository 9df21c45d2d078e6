"""A study chooses the grid of an evolution, and measures the error of a run on any grid."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from fractions import Fraction
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from parqlb.accuracy import OF_CURVES, OF_ENERGIES
from parqlb.accuracy.allowance import Allowance, BeyondReach
from parqlb.accuracy.first_grid import FEWEST_SITES, Waves
from parqlb.accuracy.grid_ladder import RATIO
from parqlb.accuracy.readings import Readings
from parqlb.accuracy.request import ACCURACY_KEY, Demand
from parqlb.accuracy.survey import Shape, SheetSurvey, provisional
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.resolution import potential_warnings
from parqlb.diagnostics.start import summarise_start
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.evolution.grid.ending import DENSITY
from parqlb.kinds.evolution.grid.ladder import HALVING, Estimate, EvolutionLadder
from parqlb.kinds.evolution.grid.levels import Band, StandIn, band_of, is_for_levels
from parqlb.kinds.evolution.grid.problem import AUTO, LEVELS, PSI, Problem
from parqlb.kinds.evolution.grid.start_waves import StartWaves
from parqlb.kinds.evolution.grid.trial import Trial, ending_of
from parqlb.kinds.evolution.stepper import Stepper
from parqlb.kinds.evolution.timing import Workload
from parqlb.model.drives.motion import LEAST_TOLERANCE
from parqlb.model.fields import GOLDEN
from parqlb.model.lattice import with_sites
from parqlb.parallel.world import World
from parqlb.qlb.error_model import FACTORS
from parqlb.runner.calculation import Calculation

#: Takes a long trial from its start to its end. The text is a name that no other trial has.
Runner = Callable[[Calculation, str], None]

# Each number here is a choice.
_LEAST_ACCURACY = 1e-7  # above what the interpolation and the window of a pilot leave
_OF_THE_TIME_STEPS = 1 / 20  # the share of the accuracy that those of a trial may spend
_BELOW_THE_GUESS = 2.5  # the ratio of the cells of the first lattice Boltzmann trial to a guess's
_FEWEST_LATTICE_SITES = 16  # of that trial, whose companions have a half and a quarter
_OF_A_ROUGH_STATE = 0.2  # the accuracy of the first trial of a state with a step
_FELT = 0.05  # of the accuracy; the steps of a state do not matter if their error is less
_SAVED_SECONDS = 5.0  # a trial that takes less is not worth saving
# The check of a short run may take so many seconds, and so many times the run.
_SECONDS_OF_A_SHORT_CHECK, _TIMES_A_SHORT_RUN = 0.2, 3.0


class Measured(NamedTuple):
    """The grid's error as a `share` of what a run `aim`s at, with the words for that."""

    share: float
    aim: str
    subject: str

    def attributes(self) -> dict[str, Any]:
        return {"grid_error": self.share, "aim": self.aim, "grid_error_of": self.subject}


class Study:
    """The trials of one problem that lasts for a `duration`. All methods are collective.

    A run that has been made longer keeps the aim of the duration that was `planned`.
    """

    def __init__(self, problem: Problem, duration: float, planned: float, world: World) -> None:
        self._problem, self.duration, self._world = problem, duration, world
        self._allowance = Allowance()
        self._runner: Runner | None = None
        self._readings: dict[Shape, Readings] = {}
        #: The last grid for which the allowance was too small.
        self._denied: Shape | None = None
        self._state_order = cache(lambda shape: world.on_root(lambda: self._order_of_state(shape)))

        def look() -> tuple[Band | None, float, Workload]:
            sheet, initial = problem.sheet, problem.initial
            # No choice may change these, so a sheet whose grid was chosen is seen as it was then.
            self._draft = initial.adapt(provisional(sheet) if problem.request.chosen else sheet)
            self._waves = waves = (
                None if initial.is_band_limited else StartWaves(self._draft, initial)
            )
            start = waves.start if waves else summarise_start(self._draft, initial)
            band = None
            if is_for_levels(problem, waves, planned):
                band = band_of(problem, self._draft, waves, start.potential)
            return band, start.energy, Workload.of(self._draft)

        self._band, self._energy, self._workload = world.on_root(look)
        self.aim = LEVELS if self._band else PSI
        request = problem.request
        is_asked = bool(request.chosen or request.accuracy or problem.aim != AUTO)
        # A grid that is given, with no word on its accuracy, is only held to 1%, and not in phase.
        self.accuracy = request.accuracy or (OF_ENERGIES if self._band and is_asked else OF_CURVES)
        self._name = PSI if is_asked else DENSITY
        self._pilot, self._pilot_time = self._pilot_of(problem)

    def seconds(self, shape: Shape) -> float:
        """Foresee the time of the run itself on a grid."""
        return self._workload.seconds(self._problem, shape, self.duration)

    def choose(self, runner: Runner | None = None) -> Shape:
        """Return the grid for the accuracy. The `runner` takes the trials that are long."""
        self._allowance, self._runner = self._allowance_of_choice(), runner
        try:
            return self._ladder_of_choice.choose()
        finally:
            self._runner = None
            # The stencil's last trials will be the companions of the run.
            if not (self._problem.is_stencil or self._band):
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
        return shape, self._seconds(shape) * (2 if self._problem.is_stencil else 0.5)

    def review(
        self, run: Stepper, bound: float = math.inf, guesses: Iterable[Finding] = ()
    ) -> tuple[Measured, list[Finding]]:
        """Measure the error of a run that has ended, and judge it, or raise BeyondReach.

        A given grid is checked only within an allowance. With the stencil, the `bound` on the error
        of Ψ that the run has taken from its short waves may make that needless. The `guesses` are
        what was foreseen about the grid.
        """
        shape, is_chosen = run.block.shape, self._problem.request.chooses_grid
        self._allowance = Allowance() if is_chosen else self._allowance_of_check(shape)
        ladder, band, finer = self._ladder, self._band, _without_aliases(shape, guesses)
        if finer == shape or is_chosen:
            if not (is_chosen or band) and bound <= self.accuracy and ladder.is_smooth(shape):
                return Measured(_rounded(bound), PSI, "Ψ at the end"), []
            if band and (share := self._bound_from_below(shape)) is not None:
                return Measured(_rounded(share), LEVELS, band.text(run.sheet)), []
        readings = self._read(shape) if band else ending_of(run, self._name)
        found = ladder.estimate(shape, readings)
        if found.share <= self.accuracy and finer != shape and not is_chosen:
            direct, name = readings.worst(readings.differences(self._read(finer)))
            found = max(found, Estimate(direct, name, found.order, False))
        self._allowance = self._allowance_of_check(shape) if is_chosen else self._allowance
        share, findings = ladder.judge(shape, readings, found, finer)
        aim = LEVELS if band else self._name
        return Measured(_rounded(share), aim, readings.subject(found.name)), findings

    def _bound_from_below(self, shape: Shape) -> float | None:
        """Return the error of the levels if a coarser grid shows that it meets the accuracy."""
        ladder = self._ladder
        if self._problem.is_stencil:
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
        problem = self._problem
        request = replace(problem.request, chosen=("nx", "ny"))
        initial = problem.initial.off_grid(problem.sheet.lattice)
        problem = replace(problem, request=request, initial=initial)
        return Study(problem, self.duration, self.duration, self._world)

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
            initial = StandIn(problem.initial, problem.sheet, self._band)
            pilot = replace(pilot, sheet=problem.sheet.at(0.0), initial=initial, aim=AUTO)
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
            band = self._band
            self._readings[shape] = (
                trial.lines(band) if band else trial.ending(self._name, self._energy)
            )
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
        problem, shape = self._problem, self._problem.sheet.lattice.shape
        # The stencil has the order of Wilson's term. `paper` damps Ψ at first order, but moves a
        # level only at the second.
        order = problem.order - 1 if problem.is_stencil else 2
        order -= problem.scheme == "paper" and self._band is None
        common = self._read, self._is_within_reach, self._survey, shape, self.accuracy, order
        are_whole = self._band is None or not problem.is_stencil
        return EvolutionLadder(*common, (True, True), self._state_order, self._seconds, are_whole)

    @cached_property
    def _ladder_of_choice(self) -> EvolutionLadder:
        if self._problem.is_stencil:
            first = self._guess(self.accuracy, 1 if self._band else 1 / RATIO)
        else:
            usual = max(self.accuracy, OF_ENERGIES if self._band else OF_CURVES)
            first = self._guess(usual, 1 / _BELOW_THE_GUESS)
        lattice = self._problem.sheet.lattice
        free = "nx" in lattice.left_out, "ny" in lattice.left_out
        first = first[0] if free[0] else lattice.nx, first[1] if free[1] else lattice.ny
        return replace(self._ladder, first=first, free=free)

    @cached_property
    def _survey(self) -> SheetSurvey:
        """The roughness of the sheet. One that moves is seen off the nodes of its drive."""
        problem = self._problem

        def momentum() -> float:
            if self._band or self._waves is None:
                return self._band.reach if self._band else 0.0
            return max(self._waves.quantile(axis, 0.9) for axis in self._waves.axes)

        sheet = provisional(problem.sheet) if problem.request.chosen else problem.sheet
        time = max(self.duration / sheet.units.time_scale, sheet.lattice.dx)
        # An error of the energy acts on Ψ for the whole run.
        tolerance = self.accuracy * (self._band.reach if self._band else 1 / time)
        still = sheet.at(GOLDEN * self.duration)
        return SheetSurvey(still, self._world, self._world.on_root(momentum), tolerance)

    def _guess(self, accuracy: float, share: float = 1.0) -> Shape:
        """Return a share of the sites that the waves need for an accuracy, fields aside."""
        problem, lattice, varies = self._problem, self._problem.sheet.lattice, self._survey.varies
        sides = np.array([lattice.lx, lattice.ly])
        needed = np.array(self._world.on_root(lambda: self._sites_of_waves(accuracy))) * share
        is_still = (needed <= 1) & ~np.array(varies) & (not problem.sheet.b)
        # A field turns a wave from one axis to the other, and so does anything that scatters it.
        # Lattice Boltzmann is at its best on square cells.
        if problem.sheet.b or all(varies) or not problem.is_stencil:
            densest = (needed / sides)[: 1 + (lattice.ny > 1)].max()
            needed = np.where(is_still, needed, densest * sides)
        fewest = FEWEST_SITES + 2 if problem.is_stencil else _FEWEST_LATTICE_SITES
        nx, ny = (2 * math.ceil(max(count, fewest) / 2) for count in needed)
        nx, ny = self._survey.seeing_all((nx, ny if lattice.ny > 1 else 1))
        if not problem.is_stencil:
            nx, ny = self._world.on_root(lambda: self._beyond_aliases((nx, ny)))
        form = Fraction(lattice.lx / lattice.ly).limit_denominator(FEWEST_SITES**2)
        if not (problem.is_stencil or is_still.any() or lattice.ny == 1) and form:
            unit = 2 * math.ceil(max(nx / form.numerator, ny / form.denominator) / 2)
            if unit >= _FEWEST_LATTICE_SITES / 2:
                nx, ny = unit * form.numerator, unit * form.denominator
        return nx, ny

    def _beyond_aliases(self, shape: Shape) -> Shape:
        """Return a grid on which U and M are no larger than a trial can judge. It is for rank 0."""
        initial, draft = self._pilot.initial, self._draft
        if not (draft.mass or draft.given("potential", "scalar_potential")):
            return shape
        sheet = draft.with_fields(lattice=with_sites(draft.lattice, *shape))
        cell = min(sheet.lattice.dx, sheet.lattice.dy)
        guesses = potential_warnings(Patch(sheet, initial, initial.valleys), cell)
        nx, ny = _without_aliases(shape, guesses)
        return nx + nx % 2, ny + ny % 2 * (ny > 1)

    def _sites_of_waves(self, accuracy: float) -> tuple[float, float]:
        """Return the sites along x and y that the waves need. It is for rank 0."""
        problem, sheet, band, waves = self._problem, self._draft, self._band, self._waves
        order = problem.order if problem.is_stencil else None
        if band is not None:
            demand = Demand((band.centre - band.reach, band.centre + band.reach), band.reach, 0.0)
            of_band = Waves(sheet.at(0.0), problem.initial.valleys, demand, problem.order)
            if order:
                return of_band.sites(accuracy)
            wave = max(of_band.momenta)
            error = FACTORS["unitary"]["dispersion"] * wave**3 / (accuracy * band.reach)
            return math.sqrt(error) * sheet.lattice.lx, math.sqrt(error) * sheet.lattice.ly
        assert waves is not None
        time = self.duration / sheet.units.time_scale

        def along(axis: int) -> float:
            loose = waves.sites(axis, max(accuracy, _OF_A_ROUGH_STATE), time, order)
            # A smooth state needs few more sites for a far better accuracy, and a rough one many.
            return min(waves.sites(axis, accuracy, time, order), (3 if order else 5) * loose)

        nx, ny = [*map(along, waves.axes), 1.0][:2]
        return (nx if nx > 1.1 else 1.0), (ny if ny > 1.1 else 1.0)

    def _order_of_state(self, shape: Shape) -> float:
        """Return the order with which the error of a rough state falls. It is for rank 0."""
        problem, waves, lattice = self._problem, self._waves, self._problem.sheet.lattice
        if waves is None or self._band:
            return math.inf
        time = self.duration / problem.sheet.units.time_scale
        scheme = time, problem.order if problem.is_stencil else None, _FELT * self.accuracy
        cells = lattice.lx / shape[0], lattice.ly / shape[1]
        return min(waves.order(axis, cells[axis], *scheme) for axis in waves.axes)


def _without_aliases(shape: Shape, guesses: Iterable[Finding]) -> Shape:
    """Return the grid on which a large U or M is foreseen to turn the state by little in a cell.

    Lattice Boltzmann cannot tell angles that differ by π, so coarser grids may all let a wave
    through a wall, and agree.
    """
    cures = [each.cures for each in guesses if each.subject in ("large_mass", "large_potential")]
    nx, ny = (
        max([count, *(int(each.get(key) or 0) for each in cures)])
        for count, key in zip(shape, ("lattice.nx", "lattice.ny"), strict=True)
    )
    return nx, ny


def _rounded(share: float) -> float:
    """Keep two digits, so that a rerun on any number of ranks states the same."""
    return float(f"{share:.2g}")

"""A study chooses the grid and the Bloch momenta of a static run, and measures their errors.

It sets the ladders of `accuracy/` to work on the trials of one problem.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from parqlb.accuracy.allowance import Allowance, BeyondReach
from parqlb.accuracy.box_ladder import BoxLadder, Counts
from parqlb.accuracy.grid_ladder import GridLadder, Shape
from parqlb.accuracy.images import Factors, image_findings, isolated_axes
from parqlb.accuracy.readings import AboveNoise, Curves, Readings
from parqlb.accuracy.request import ACCURACY_KEY, Demand
from parqlb.accuracy.start import MANY_POINTS, Start, round_off, start_of_ladder
from parqlb.arguments import percent
from parqlb.errors import InputError, Notice, warn
from parqlb.findings import Finding
from parqlb.kinds.static import StaticCalculation
from parqlb.kinds.trials import Problem, Runner, Trial, Trials
from parqlb.model.momenta import Momenta
from parqlb.operators.hamiltonian import cells_of
from parqlb.operators.stencil import DOUBLE, SINGLE
from parqlb.parallel.stopping import StopRequested
from parqlb.parallel.world import World

# The share of a result that noise may excuse. The bars of a few vectors can be far larger at a peak
# than beside it, where the same error would stand out of them.
_MOST_EXCUSED = 0.1
_BRIEF_SECONDS = 0.5  # of a trial that nobody would wait for
_IMAGES = "the images of the object in the box"


def planned(
    problem: Problem, world: World, runner: Runner | None = None, recall: Runner | None = None
) -> StaticCalculation:
    """Return the problem's run, with what was left out chosen. It may be done already. Collective.

    The `runner` takes the long trials of the choice, and `recall` those that state its errors.
    """
    draft = drafted(problem, world)
    demand = draft.demand()
    return draft if demand is None else Study(problem, draft, demand).run(runner, recall)


def forecast(problem: Problem, world: World) -> tuple[StaticCalculation, float]:
    """Return the run as far as some seconds of trials tell, and the time of all its trials."""
    draft = drafted(problem, world)
    demand = draft.demand()
    return (draft, 0.0) if demand is None else Study(problem, draft, demand).forecast()


def drafted(problem: Problem, world: World) -> StaticCalculation:
    """Check the keys by making the calculation, on the provisional grid if there is no other."""
    k_grid = problem.request.k_grid
    return problem.on(
        problem.sheet, Momenta(k_grid if isinstance(k_grid, tuple) else (1, 1)), world
    )


class Study:
    """The choices and the checks of one problem. All methods are collective."""

    def __init__(self, problem: Problem, draft: StaticCalculation, demand: Demand) -> None:
        self._problem, self._draft, self._demand = problem, draft, demand
        self._sheet, self._request, self._world = problem.sheet, problem.request, draft.world
        self._accuracy = draft.accuracy
        self._counts: Counts = draft.setup.momenta.counts
        self._unchecked: dict[str, None] = {}
        self._has_run_long = False
        # A deck that asks for no accuracy is not warned of errors that its own noise exceeds.
        self._noise: dict[str, float] = {}
        self._has_choices = bool(self._sheet.lattice.left_out) or self._request.k_grid == "auto"
        if self._accuracy < demand.least_accuracy:
            message = f"can be {demand.least_accuracy:g} at the least here, not {self._accuracy:g}"
            raise InputError(message, ACCURACY_KEY)
        if not (self._sheet.lattice.left_out or self._request.chooses_grid):
            draft.setup.stencil.require_band(cells_of(self._sheet.lattice))
        if self._request.chooses_grid or self._request.precision == "auto":
            self._choose_discretisation()

    def _choose_discretisation(self) -> None:
        """Choose the stencil as far as it is open, and filter the singular fields."""
        start = self._start
        request = self._request.choosing(self._sheet.lattice.left_out, start.stencil)
        if request.chooses_grid:
            request = replace(
                request,
                filters_fields=start.survey.has_singular_term(start.first),
                filters_kinetics=start.survey.has_singular_kinetics(start.first),
            )
        if request != self._request:
            self._problem = replace(self._problem, request=request)
            self._draft = drafted(self._problem, self._world)

    def run(self, runner: Runner | None, recall: Runner | None) -> StaticCalculation:
        """Return the run, which will `review` itself at its end."""
        made = self._draft
        if self._has_choices:
            self._trials.allowance = self._allowance_of_choice
            self._trials.runner = partial(self._run_long_trial, runner)
            made = self._chosen()
        made.review = partial(self._review, recall)
        return made

    def _run_long_trial(self, runner: Runner | None, trial: StaticCalculation, name: str) -> None:
        """Run a trial, but first tell of a seam, whose states could keep the ladders busy."""
        if not self._has_run_long:
            self._has_run_long, seams = True, self._draft.seam_warnings()
            if seams and self._world.is_root:
                warn(f"the trials may take very long, because {seams[0].text}", Notice)
        return runner(trial, name) if runner else trial.advance_to_end()

    def forecast(self) -> tuple[StaticCalculation, float]:
        """Choose within the allowance of a short check, or else take the trial that comes next."""
        if not self._has_choices:
            self._draft.require_memory(is_gathered=False)
            if self._request.verify and not self._request.chosen:
                self._trials.allowance = Allowance.of_check(0.0)
                self._draft.findings.add(self._checks(self._sheet.lattice.shape))
            return self._draft, self._seconds_of_check(self._draft)
        trials, trials.allowance = self._trials, Allowance.of_check(0.0)
        try:
            made = self._chosen()
        except InputError as error:
            next_trial = trials.denied
            if error.key != ACCURACY_KEY or next_trial is None:
                raise
            if not self._allowance_of_choice.covers(trials.seconds(next_trial)):
                raise
            self._counts = next_trial.momenta.counts
            made = self._run_on(max(next_trial.shape, self._grid_ladder.moved(self._first, 1)))
        # A ladder's lower rungs add up to the cost of its last, which may serve as the run.
        last = trials.seconds(Trial(made.setup.block.shape, made.setup.momenta))
        return made, max(trials.spent, 2 * last) - last * trials.are_whole

    def _chosen(self) -> StaticCalculation:
        lattice, of_box = self._sheet.lattice, 0.0
        if self._request.k_grid == "auto" and self._demand.periods is not None:
            self._counts = self._demand.fewest_momenta
            if self._tries_box:
                self._counts, of_box = self._box_ladder.choose()
        return self._run_on(self._grid_ladder.choose(of_box) if lattice.left_out else lattice.shape)

    def _run_on(self, shape: Shape) -> StaticCalculation:
        """Return the run on a grid, of which it takes the numbers that were left out."""
        lattice, momenta = self._sheet.lattice, Momenta(self._counts)
        nx = shape[0] if "nx" in lattice.left_out else lattice.nx
        ny = shape[1] if "ny" in lattice.left_out else lattice.ny
        sheet = self._sheet.on_grid(nx, ny) if lattice.left_out else self._sheet
        trial = Trial((nx, ny), momenta)
        run = self._trials.take_finished(trial) or self._problem.on(sheet, momenta, self._world)
        run.earlier_work = self._trials.reusable_work.get(trial)
        return run

    def _review(self, recall: Runner | None, run: StaticCalculation) -> None:
        """Give a finished run the errors of what was chosen, and findings on what was given."""
        request, shape = self._request, run.setup.block.shape
        run.findings.add(self._round_off_findings(run))
        if not (request.verify or request.chosen):
            return
        trials, trials.allowance = self._trials, Allowance()
        trials.runner = recall
        trials.count_run(run)
        with _unless_stopped(run):
            if request.chooses_grid:
                self._add_errors_of_grid(run, shape)
            if request.chooses_momenta and self._demand.periods is not None and self._tries_box:
                run.add_errors(self._box_ladder.errors(self._counts))
            if request.verify and not any(each.is_jump for each in run.findings):
                trials.allowance = Allowance.of_check(run.seconds())
                if request.accuracy is None and not request.chosen:
                    self._noise = run.readings().largest_noise()
                run.findings.add(self._checks(shape))
        if self._unchecked and self._world.is_root:
            cure = "The errors are measured if nx, ny and run.k_grid are left out"
            if list(self._unchecked) == [_IMAGES]:
                cure = "If one object is meant, compare with a box of twice the size"
            subjects = " and ".join(self._unchecked)
            warn(f"{subjects} could not be checked in a quarter of the run's time. {cure}", Notice)

    def _add_errors_of_grid(self, run: StaticCalculation, shape: Shape) -> None:
        """State the errors of a chosen grid. It misses the accuracy only if nx or ny was given."""
        ladder, own, enough = self._grid_ladder, self._read(shape), None
        errors = ladder.errors(shape, own)
        given = [axis for axis, name in enumerate(("nx", "ny")) if name not in self._request.chosen]
        if any(shape[axis] < self._first[axis] for axis in given):
            # Below the ladder's foot, still coarser grids tell nothing.
            nx, ny = map(max, ladder.choose(), shape)
            enough = nx, ny
            further = own.differences(self._read(enough))
            errors = {name: np.maximum(each, further[name]) for name, each in errors.items()}
        run.add_errors(errors)
        run.findings.add(ladder.findings(shape, own, errors, enough))

    def _round_off_findings(self, run: StaticCalculation) -> Iterator[Finding]:
        """Yield a finding if the run is in single precision, and that can spoil its accuracy."""
        if run.setup.stencil.precision != SINGLE:
            return
        share = round_off(run.setup.rough_spectrum()[1], self._demand)
        if share > self._accuracy / 2:
            text = (
                f"single precision can put an error of {percent(share)} into the results, where "
                f"{ACCURACY_KEY} allows {percent(self._accuracy)}; use run.precision = double"
            )
            yield Finding("single_precision", text, {"run.precision": DOUBLE})

    def _checks(self, shape: Shape) -> Iterator[Finding]:
        """Check a given grid, given momenta and the images, as far as the allowance reaches."""
        # Whoever writes out k_grid = 1, 1 means this very box, and with more momenta an array.
        written = None if self._request.chooses_momenta else self._request.k_grid
        has_given_momenta = self._demand.periods is not None and not self._request.chooses_momenta
        has_given_momenta &= written != (1, 1)
        enough: Counts | None = self._counts
        if has_given_momenta:
            with self._trying("the box"):  # these two trials come before any that are costly
                self._box_ladder.errors(self._counts)
        if not self._request.chooses_grid:
            with self._trying("the grid"):
                found = self._grid_ladder.check(shape)
                if found:  # its errors could pass for the box's
                    self._box_grid = self._first
                yield from found
        if has_given_momenta:
            with self._trying("the box"):
                found, enough = self._box_ladder.check(self._counts)
                yield from found
        if self._demand.local and enough and written is None:
            with self._trying(_IMAGES):
                yield from self._images(enough)

    @contextmanager
    def _trying(self, subject: str) -> Iterator[None]:
        """Note a check that cannot be made. A pole on another grid's site must not lose the run."""
        try:
            yield
        except (BeyondReach, InputError):
            self._unchecked[subject] = None

    def _images(self, counts: Counts) -> list[Finding]:
        if not (axes := self._world.on_root(lambda: isolated_axes(self._sheet))):
            return []
        nx, ny = (count + count % 2 * (count > 1) for count in self._box_grid)

        def read(factors: Factors) -> Readings:
            n1, n2 = (math.ceil(n / factor) for n, factor in zip(counts, factors, strict=True))
            return self._trials.read(Trial((nx, ny), Momenta((n1, n2)), True, factors))

        return image_findings(self._sheet, axes, read, self._demand.local, self._accuracy)

    def _seconds_of_check(self, run: StaticCalculation) -> float:
        """Foresee a check that finds nothing: two trials of the grid, and two of the box."""
        if not (self._request.verify or self._request.chosen):
            return 0.0
        first = self._trials.seconds(Trial(self._first, Momenta(self._counts)))
        return min(5 * first, Allowance.of_check(run.seconds()).left)

    def _read(self, shape: Shape) -> Readings:
        return self._read_trial(Trial(shape, Momenta(self._counts)))

    def _read_trial(self, trial: Trial) -> Readings:
        readings = self._trials.read(trial)
        if not (self._noise and isinstance(readings, Curves)):
            return readings
        most = {name: _MOST_EXCUSED * readings.scale(name) for name in readings.values}
        return AboveNoise(readings, {n: min(most[n], self._noise.get(n, 0)) for n in most})

    @cached_property
    def _start(self) -> Start:
        known = self._sheet, self._draft.setup.valleys, self._problem.order, self._request
        return start_of_ladder(*known, self._demand, self._accuracy, self._world)

    @property
    def _first(self) -> Shape:
        return self._start.first

    @cached_property
    def _box_grid(self) -> Shape:
        """The grid of the box's trials, which may be coarse since it hardly changes that error."""
        given = self._sheet.lattice.shape
        return self._first if self._request.chooses_grid else min(self._first, given, key=math.prod)

    @cached_property
    def _tries_box(self) -> bool:
        """Whether chosen momenta get trials. A run that averages the box takes only brief ones."""
        momenta = Momenta(self._demand.fewest_momenta)
        if self._trials.seconds(Trial(self._box_grid, momenta, is_of_box=True)) < _BRIEF_SECONDS:
            return True
        # On a finer grid, exact traces are still less likely to take the place of the vectors.
        sheet = self._sheet.on_grid(*self._box_grid)
        return not self._problem.on(sheet, momenta, self._world).averages_box

    @cached_property
    def _trials(self) -> Trials:
        # The first grid lets a rerun have the very pilots of the run that chose its grid.
        typical = self._first if self._request.chooses_grid else self._sheet.lattice.shape
        return Trials(self._problem, self._world, typical)

    @cached_property
    def _allowance_of_choice(self) -> Allowance:
        first = self._trials.seconds(Trial(self._first, Momenta()))
        return Allowance.of_choice(first, self._world.size)

    @cached_property
    def _grid_ladder(self) -> GridLadder:
        def is_within_reach(shape: Shape) -> bool:
            return self._trials.is_within_reach(Trial(shape, Momenta(self._counts)))

        stencil, survey, first = self._start
        order = stencil.order - 1  # that of Wilson's term
        is_fitted, known = any(stencil.k_max), (survey, first, self._accuracy, order)
        looks_up = is_fitted and self._request.chooses_grid and not self._trials.are_whole
        looks_up &= math.prod(first) >= MANY_POINTS
        return GridLadder(
            self._read, is_within_reach, *known, has_fitted_taps=is_fitted, looks_up=looks_up
        )

    @cached_property
    def _box_ladder(self) -> BoxLadder:
        def read(momenta: Momenta) -> Readings:
            return self._read_trial(Trial(self._box_grid, momenta, is_of_box=True))

        return BoxLadder(read, self._demand, self._accuracy)


@contextmanager
def _unless_stopped(run: StaticCalculation) -> Iterator[None]:
    """Let a run whose own work is done end at once if it is told to stop, and say what it lacks."""
    try:
        yield
    except StopRequested:
        text = (
            "the job was stopped before the errors of the grid and of the box had been measured. "
            "To measure them, remove results.h5 and run again with --resume"
        )
        run.findings.add([Finding("not_verified", text)])

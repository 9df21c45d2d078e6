"""Run the deck of an evolution, or say what running it would take."""

import math
import time
from typing import Any, cast

from parqlb.arguments import percent, plural
from parqlb.cli import exits
from parqlb.cli.command import Command, stop_text
from parqlb.deck import Deck
from parqlb.deck.choices import request_of
from parqlb.deck.objects import arguments_for
from parqlb.errors import warn
from parqlb.kinds.evolution.calculation import Evolution
from parqlb.kinds.evolution.foreseen import folded_energies, survey
from parqlb.kinds.evolution.grid.problem import LEVELS, PSI, Problem, refuse_steps
from parqlb.kinds.evolution.grid.review import Review
from parqlb.kinds.evolution.observables import as_observables
from parqlb.kinds.evolution.plan import EvolutionPlan, TimeSteps
from parqlb.kinds.evolution.psi_error import ERROR, TIME_ERROR
from parqlb.kinds.evolution.recorder import sample_bytes
from parqlb.kinds.evolution.sampling import Sampling
from parqlb.kinds.evolution.setup import Setup
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.kinds.evolution.timing import Workload
from parqlb.kinds.evolution.warnings import foreseen_in_time, is_guess
from parqlb.model.sheet import Sheet
from parqlb.parallel.decomposition import TooManyRanks
from parqlb.parallel.groups import Division
from parqlb.parallel.stopping import StopRequested, stopping_at
from parqlb.parallel.world import World
from parqlb.runner.calculation import rows_on_disk
from parqlb.runner.checks import check_directory, check_disk, format_bytes
from parqlb.runner.loop import Summary

_NOT_SHOWN = 1e-6  # a smaller error of the grid is not worth its digits
_OF_A_CHECK = 0.2  # the usual share of a run that the check of its grid adds


class _MeasuredSimulation(Simulation):
    """The command knows when its run ends, so it measures the grid's error then."""

    foresees_grid = False

    def __init__(self, review: Review, sheet: Sheet, **keys: Any) -> None:
        self.review = review  # which knows what was chosen, and holds its trials
        super().__init__(sheet, review.problem.initial, **keys)

    def _review_of(self, problem: Problem) -> Review:
        return self.review

    def _go_alone(self, error: TooManyRanks) -> None:
        raise error  # the command lets ranks idle instead, as only one copy may write


def run_evolution(command: Command, plan: EvolutionPlan) -> int:
    """Run the deck of an evolution, and return the exit status. Collective."""
    deck, world, say, began = command.deck, command.world, command.progress.say, time.monotonic()
    earlier = command.earlier_run(plan)
    trials, review = command.saved_trials(plan), _review(deck, world)
    sheet, duration = review.problem.sheet, deck.settings.run.time
    is_open = bool(sheet.lattice.left_out or review.problem.request.open_stencil(()))
    if sheet.lattice.left_out:
        try:
            with stopping_at(command.deadline):
                sheet = review.chosen_sheet(_duration(deck), trials)
        except StopRequested:
            say(f"stopped while the grid was being chosen: continue {plan.directory} with --resume")
            return exits.STOPPED
    elif review.problem.request.chooses_grid:
        review.duration = earlier.get("chosen_for", duration)
    review.choose_precision(duration)
    if is_open:
        deck = deck.choosing(sheet.lattice.shape, stencil=review.problem.stencil)
        with world.together():
            plan = cast(EvolutionPlan, deck.run_plan(command.arguments.output))
    choosing = (time.monotonic() - began) * bool(review.problem.sheet.lattice.left_out)
    simulation = _simulation(deck, sheet, review, world)
    simulation.adopt_steps(earlier)
    model = deck.settings.model
    order = f" of order {model.order}" if model.scheme == "chebyshev" else ""
    evolution, step = Evolution(simulation, plan), f"{simulation.dt:.6g}{_unit(simulation.sheet)}"
    work = f"{plural(evolution.target, 'step')} of dt = {step}, by the scheme {model.scheme}{order}"
    command.say_opening("evolution", simulation.sheet, Division.whole(world), work)
    if text := review.problem.stencil.text:
        say(f"stencil: {text}")
    summary = command.run(evolution, plan, simulation.sheet)
    world.on_root(trials.remove)
    if command.prints_results:
        _say_ending(command, summary, simulation, plan, choosing)
    return exits.FINISHED if summary.finished else exits.STOPPED


def _review(deck: Deck, world: World) -> Review:
    """Return the review of the deck's problem, which may still lack its grid. Collective."""
    model, run, output = deck.settings.model, deck.settings.run, deck.settings.output
    with world.together():
        sheet, initial = deck.sheet(), deck.initial_state()
    method = model.scheme, model.order, run.courant, run.tolerance
    recorded = output.sample_every, as_observables(output.observables), output.map_energies
    asked = request_of(deck.settings), run.aim
    problem = Problem(sheet, initial, *method, *recorded, *asked)
    if sheet.lattice.left_out:  # bad input is refused before any trial
        _setup(deck, problem, sheet, world).examine(run.courant, run.tolerance)
    return Review(problem, world)


def _duration(deck: Deck) -> float:
    """Return the time for which a grid is to be chosen."""
    if deck.settings.run.time is None:
        refuse_steps()
    return deck.settings.run.time


def _setup(deck: Deck, problem: Problem, sheet: Sheet, world: World) -> Setup:
    probes, halo_steps = deck.settings.output.probes, deck.settings.run.halo_steps
    return problem.setup_of_run(sheet, world, probes, halo_steps)


def _simulation(deck: Deck, sheet: Sheet, review: Review, world: World) -> Simulation:
    run = deck.settings.run
    given = arguments_for(Simulation, deck.settings, "model", "run", "output")
    length = {"map_time": run.time, "map_steps": run.steps}
    return _MeasuredSimulation(review, sheet, **given, **length, comm=world)


def check_evolution(command: Command, plan: EvolutionPlan) -> int:
    """Set up all that needs neither the state nor the kernels, and print what the run takes.

    A grid that is left out is foreseen from a few seconds of trials.
    """
    deck, world, say = command.deck, command.world, command.progress.say
    settings, review = deck.settings, _review(deck, world)
    output, maps = settings.output, len(settings.output.map_energies)
    problem, sheet, of_trials = review.problem, review.problem.sheet, None
    if sheet.lattice.left_out:
        study = review.study(_duration(deck))
        shape, of_trials = study.forecast()
        problem, sheet = study.problem, problem.sheet_on(shape)
    else:
        review.choose_precision(settings.run.time)
        problem = review.problem
    setup = _setup(deck, problem, sheet, world)
    command.say_deck(setup.sheet, Division.whole(world), setup.memory)
    setup.examine(settings.run.courant, settings.run.tolerance)
    sampling = Sampling(setup)
    sampling.foresee(setup.time_steps.length(settings.run.time, settings.run.steps))
    sampling.plan(settings.run.time)
    if command.arguments.resume and setup.is_continuous:
        earlier = world.on_root(lambda: check_directory(plan, resume=True, overwrite=False))
        sampling.steps = TimeSteps.of_run(earlier) if earlier else sampling.steps
    steps, target = sampling.steps, plan.target(sampling.steps)
    disk = plan.disk_needed(steps, math.prod(setup.block.shape), len(setup.valleys), maps)
    if setup.stencil.text:
        say(f"; stencil    {setup.stencil.text}")
    say(f"; time step  dt = {steps.dt:.6g}{_unit(setup.sheet)}, {target} steps")
    command.say_time(
        _seconds(problem, setup, plan.end(steps) * steps.dt, of_trials), Division.whole(world)
    )
    samples = target // sampling.every + 1
    series = rows_on_disk(samples * sample_bytes(setup))
    say(
        f"; disk       up to {format_bytes(disk + series)} in {plan.directory}, of which "
        f"{format_bytes(series)} for the series"
    )
    texts = world.on_root(lambda: check_disk(plan, disk, plan.size_key, series, plan.length_key))
    found = world.on_root(lambda: foreseen_in_time(setup, plan.end(steps) * steps.dt))
    if maps:
        start = world.on_root(lambda: survey(setup.patch(), None, has_steps=False))
        found += folded_energies(output.map_energies, sampling.nyquist, start)
    if subject := sampling.foreseen_aliasing(found):
        found.append(sampling.warning(subject))
    if problem.request.chooses_grid or not problem.request.verify:
        found = [finding for finding in found if not is_guess(finding)]
    for text in (*texts, *found):
        if world.is_root:
            warn(text)
    return exits.FINISHED


def _seconds(problem: Problem, setup: Setup, duration: float, of_trials: float | None) -> float:
    """Foresee one core's time for the run, and for the trials or the check. Collective."""
    workload = setup.block.world.on_root(lambda: Workload.of(setup.sheet))
    run = workload.seconds(problem, setup.block.shape, duration)
    return run + (_OF_A_CHECK * run * problem.request.verify if of_trials is None else of_trials)


def _say_ending(
    command: Command, summary: Summary, simulation: Simulation, plan: EvolutionPlan, choosing: float
) -> None:
    """Print the answer, its error, where the files are, and where the time has gone."""
    from parqlb.analysis.series import absorbed_text  # which the other ranks need not load
    from parqlb.cli.answer import say_answer

    say, state = command.progress.say, _state_text(summary, simulation, plan)
    # The time of the analysis is no part of the run's set-up.
    times = command.times_text(summary, simulation.timings["compile"], choosing)
    if summary.finished:
        reader = say_answer(command, plan.directory, simulation.review.problem)
    elif absorbed := absorbed_text(summary.results, simulation.attributes()):
        say(absorbed)
    if errors := _errors_text(summary, simulation):
        say(errors)
    if not summary.finished:
        say(f"{stop_text(summary)}, {state}: continue {plan.directory} with --resume")
    else:
        is_old = summary.first_step == summary.step > 0 and not summary.seconds["writing"]
        outcome = "already finished" if is_old else "finished"
        say(f"{outcome} at step {summary.step}, {state}: results in {plan.directory}")
        command.say_next(plan, *reader)
        if is_old:
            return
    # A grid point counts once, whether one valley runs or two. Job scripts read these words.
    updates = math.prod(simulation.block.shape) * (summary.step - summary.first_step)
    stepping = summary.seconds["stepping"]  # 0 for a short run on Windows, whose clock is coarse
    say(f"{times}; {stepping and updates / stepping / 1e6:.4g} million site updates per second")


def _state_text(summary: Summary, simulation: Simulation, plan: EvolutionPlan) -> str:
    reached = plan.end(simulation.sampling.steps) if summary.finished else summary.step
    time = f"t = {reached * simulation.dt:.6g}{_unit(simulation.sheet)}"
    return f"{time}, norm {summary.results['norm'][-1]:.6g}"


def _errors_text(summary: Summary, simulation: Simulation) -> str:
    """Return what is known of the error of the grid and, where it says more, of that of Ψ."""
    results, attributes, parts = summary.results, simulation.attributes(), []
    if "grid_error" in attributes:
        share, subject = attributes["grid_error"], attributes["grid_error_of"]
        size = (
            f"{'up to about' if share > _NOT_SHOWN else 'under'} {percent(max(share, _NOT_SHOWN))}"
        )
        grid = "chosen grid" if simulation.review.problem.request.chooses_grid else "grid"
        parts.append(f"the {grid} causes an error of {size} in {subject}")
    is_for_levels = "spectral_weight" in attributes or attributes.get("aim") == LEVELS
    if attributes.get("aim") == PSI:  # which has been measured, where the series has only a bound
        if TIME_ERROR in results:
            parts.append(f"the time steps add about {percent(results[TIME_ERROR][-1])}")
    elif ERROR in results and not is_for_levels:
        parts.append(f"the error of Ψ is at most about {percent(results[ERROR][-1])}")
    return "accuracy: " + "; ".join(parts) if parts else ""


def _unit(sheet: Sheet) -> str:
    return f" {sheet.units.time}".rstrip()

"""Run the deck of an evolution, or say what running it would take."""

import math
import time
from typing import Any, cast

from parqlb.accuracy.grid_ladder import percent
from parqlb.cli import exits
from parqlb.cli.command import Command, layout_text, stop_text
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
from parqlb.parallel.stopping import StopRequested, stopping_at
from parqlb.parallel.world import World
from parqlb.runner.calculation import rows_on_disk
from parqlb.runner.checks import check_directory, check_disk, format_bytes
from parqlb.runner.loop import Summary
from parqlb.storage.series import absorbed_by_edge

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


def run_evolution(command: Command, plan: EvolutionPlan) -> int:
    """Run the deck of an evolution, and return the exit status. Collective."""
    deck, world, say, began = command.deck, command.world, command.progress.say, time.monotonic()
    earlier = command.earlier_run(plan)
    trials, review = command.saved_trials(plan), _review(deck, world)
    sheet, duration = review.problem.sheet, deck.settings.run.time
    if sheet.lattice.left_out:
        try:
            with stopping_at(command.deadline):
                sheet = review.chosen_sheet(_duration(deck), trials)
        except StopRequested:
            say(f"stopped while the grid was being chosen: continue {plan.directory} with --resume")
            return exits.STOPPED
        deck = deck.choosing(sheet.lattice.shape)
        with world.together():
            plan = cast(EvolutionPlan, deck.run_plan(command.arguments.output))
    elif review.problem.request.chooses_grid:
        review.duration = earlier.get("chosen_for", duration)
    choosing = (time.monotonic() - began) * bool(review.problem.sheet.lattice.left_out)
    simulation = _simulation(deck, sheet, review, world)
    simulation.adopt_steps(earlier)
    model = deck.settings.model
    order = f" of order {model.order}" if model.scheme == "chebyshev" else ""
    say(
        f"{deck.name}: {layout_text(simulation.block)}, scheme {model.scheme}{order}, "
        f"dt = {simulation.dt:.6g}{_unit(simulation.sheet)}"
    )
    summary = command.run(Evolution(simulation, plan), plan, simulation.sheet)
    world.on_root(trials.remove)
    times = command.times_text(summary, simulation.timings["compile"], choosing)
    say(_summary_text(summary, simulation, plan, times))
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
        shape, of_trials = review.study(_duration(deck)).forecast()
        sheet = problem.sheet_on(shape)
    setup = _setup(deck, problem, sheet, world)
    command.say_deck(setup.sheet, setup.block, setup.memory)
    setup.examine(settings.run.courant, settings.run.tolerance)
    sampling = Sampling(setup)
    sampling.foresee(setup.time_steps.length(settings.run.time, settings.run.steps))
    sampling.plan(settings.run.time)
    if command.arguments.resume and setup.is_continuous:
        earlier = world.on_root(lambda: check_directory(plan, resume=True, overwrite=False))
        sampling.steps = TimeSteps.of_run(earlier) if earlier else sampling.steps
    steps, target = sampling.steps, plan.target(sampling.steps)
    disk = plan.disk_needed(steps, math.prod(setup.block.shape), len(setup.valleys), maps)
    say(f"; time step  dt = {steps.dt:.6g}{_unit(setup.sheet)}, {target} steps")
    command.say_time(_seconds(problem, setup, plan.end(steps) * steps.dt, of_trials))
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


def _summary_text(summary: Summary, simulation: Simulation, plan: EvolutionPlan, times: str) -> str:
    results = summary.results
    reached = plan.end(simulation.sampling.steps) if summary.finished else summary.step
    state = f"t = {reached * simulation.dt:.6g}{_unit(simulation.sheet)}"
    state += f", norm {results['norm'][-1]:.12g}"
    attributes = simulation.attributes()
    is_for_levels = "spectral_weight" in attributes or attributes.get("aim") == LEVELS
    if ERROR in results and not is_for_levels:
        error = results[ERROR][-1]
        if attributes.get("aim") == PSI:  # which has been measured, where the series has a bound
            error = attributes["grid_error"] + results.get(TIME_ERROR, [0])[-1]
        state += f", error of Ψ up to about {error:.1g}"
    by_edge = absorbed_by_edge(summary.results, attributes)
    edges = ", ".join(f"{lost:.6f} at {edge}" for edge, lost in by_edge.items())
    absorbed = f"absorbed: {edges}\n" if edges else ""
    if "grid_error" in attributes:
        absorbed += _error_text(attributes, simulation.review.problem.request.chooses_grid)
    outcome = f"finished at step {summary.step}, {state}: results in {plan.directory}"
    if not summary.finished:
        outcome = f"{stop_text(summary)}, {state}: continue {plan.directory} with --resume"
    elif summary.first_step == summary.step > 0 and not summary.seconds["writing"]:
        return f"{absorbed}already {outcome}"
    # A site counts once, whether one valley runs or two.
    updates = math.prod(simulation.block.shape) * (summary.step - summary.first_step)
    stepping = summary.seconds["stepping"]  # 0 for a short run on Windows, whose clock is coarse
    rate = stepping and updates / stepping / 1e6
    return f"{absorbed}{outcome}\n{times}; {rate:.4g} million site updates per second"


def _error_text(attributes: dict[str, Any], is_chosen: bool) -> str:
    share, subject = attributes["grid_error"], attributes["grid_error_of"]
    error = (
        f"up to about {percent(share)}" if share > _NOT_SHOWN else f"under {percent(_NOT_SHOWN)}"
    )
    return f"the {'chosen ' * is_chosen}grid puts an error of {error} into {subject}\n"


def _unit(sheet: Sheet) -> str:
    return f" {sheet.units.time}".rstrip()

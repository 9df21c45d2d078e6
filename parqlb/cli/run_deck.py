"""Run a deck, or say what running it would take."""

import argparse
import math
import time
from dataclasses import dataclass, replace
from typing import Any

from parqlb.accuracy.allowance import duration_text
from parqlb.arguments import plural
from parqlb.cli import exits
from parqlb.cli.progress import Progress
from parqlb.cli.trials import SavedTrials
from parqlb.deck import Deck, read_deck
from parqlb.errors import DriveLimitError, InputError, warn
from parqlb.kinds.evolution.calculation import Evolution
from parqlb.kinds.evolution.foreseen import folded_energies, survey
from parqlb.kinds.evolution.observables import as_observables
from parqlb.kinds.evolution.plan import EvolutionPlan, TimeSteps
from parqlb.kinds.evolution.recorder import ERROR, sample_bytes
from parqlb.kinds.evolution.sampling import Sampling
from parqlb.kinds.evolution.setup import Setup
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.kinds.evolution.warnings import foreseen_in_time
from parqlb.model.sheet import Sheet
from parqlb.parallel.decomposition import Block
from parqlb.parallel.stopping import StopRequested, stopping_at
from parqlb.parallel.world import World, get_world
from parqlb.runner.calculation import Calculation, RunPlan, rows_on_disk
from parqlb.runner.checks import check_directory, check_disk, earlier_attributes, format_bytes
from parqlb.runner.loop import Summary, run
from parqlb.storage.series import absorbed_by_edge
from parqlb.storage.sharing import require_shared

_START_SECONDS = 1.0  # of the interpreter, the imports and the deck


def run_deck(arguments: argparse.Namespace, started: float) -> int:
    """Do what the command line asks for, and return the exit status. Collective.

    `started` is the time at which the process began, on the monotonic clock.
    """
    world = get_world()
    deck = Deck.from_root(lambda: _read_deck(arguments), world)
    progress = Progress(quiet=arguments.quiet or not world.is_root)
    command = _Command(deck, arguments, world, progress, started)
    try:
        with world.together():
            plan = deck.run_plan(arguments.output)
        require_shared(world, plan.directory)
        if not isinstance(plan, EvolutionPlan):
            return (_check_static if arguments.check else _run_static)(command, plan)
        return (_check_evolution if arguments.check else _run_evolution)(command, plan)
    except DriveLimitError as error:
        raise deck.with_parameters(deck.locate(error)) from None
    except InputError as error:
        raise deck.locate(error) from None
    finally:
        progress.close()


def _read_deck(arguments: argparse.Namespace) -> Deck:
    """Read the deck. With --resume, it takes the numbers with which the run began."""
    deck = read_deck(arguments.deck, arguments.overrides)
    if not arguments.resume:
        return deck
    try:
        earlier = earlier_attributes(EvolutionPlan(arguments.output or deck.directory).paths)
    except (InputError, OSError):
        return deck  # there is no run yet, or `check_directory` will say what is wrong
    return deck.continuing(earlier)


@dataclass(frozen=True)
class _Command:
    """One call of `parqlb`, with what it does and prints alike for every kind."""

    deck: Deck
    arguments: argparse.Namespace
    world: World
    progress: Progress
    started: float

    @property
    def deadline(self) -> float:
        """The end of the wall time, on the monotonic clock."""
        return self.started + (self.arguments.wall_time or math.inf)

    def earlier_run(self, plan: RunPlan) -> Any:
        """Refuse the directory as the runner would, but before a long set-up. Collective."""
        choices = self.arguments.resume, self.arguments.overwrite
        return self.world.on_root(lambda: check_directory(plan, *choices))

    def run(self, calculation: Calculation, plan: RunPlan, sheet: Sheet) -> Summary:
        """Describe the sheet, and run the calculation as the flags say. Collective."""
        if self.deck.surface_summary:
            self.progress.say(f"surface: {self.deck.surface_summary}")
        if strain := sheet.strain_summary():
            self.progress.say(f"strain: {strain}")
        wall_time = self.arguments.wall_time
        summary = run(
            calculation,
            plan,
            resume=self.arguments.resume,
            overwrite=self.arguments.overwrite,
            wall_time=wall_time and wall_time - (time.monotonic() - self.started),
            progress=self.progress.update,
        )
        self.progress.close()
        return summary

    def say_deck(self, sheet: Sheet, block: Block, memory: float) -> None:
        """Print the start of a --check. All of it is a valid deck: the figures are comments."""
        say = self.progress.say
        say(self.deck.text())
        if self.deck.surface_summary:
            say(f"; surface    {' '.join(self.deck.surface_summary.splitlines())}")
        if strain := sheet.strain_summary():
            say(f"; strain     {strain}")
        say(f"; lattice    {_layout_text(block)}")
        say(f"; memory     {format_bytes(memory)} per rank, beside the interpreter's")

    def say_time(self, seconds: float) -> None:
        """Print the foreseen time of a run that would take one core so many seconds."""
        total = _START_SECONDS + seconds / self.world.size
        self.progress.say(
            f"; time       about {duration_text(total)}, once its kernels are compiled"
        )

    def times_text(self, summary: Summary, compiling: float, choosing: float = 0.0) -> str:
        """Return the line that says where the time has gone."""
        total = time.monotonic() - self.started
        stepping, writing = summary.seconds["stepping"], summary.seconds["writing"]
        # Imports and reading the deck count as set-up, so that the parts add up to the whole.
        trials = choosing + summary.seconds["concluding"]
        setup = total - compiling - stepping - writing - trials
        return (
            f"{total:.2f} s: set-up {setup:.2f}, compile {compiling:.2f}, "
            f"stepping {stepping:.2f}, writing {writing:.2f}"
        ) + f", trials {trials:.2f}" * (trials >= 0.005)


def _check_static(command: _Command, plan: RunPlan) -> int:
    from parqlb.kinds.study import forecast  # which an evolution need not load

    if command.arguments.resume:
        command.earlier_run(plan)
    calculation, of_trials = forecast(command.deck.problem(command.world), command.world)
    calculation.examine()
    disk, say = calculation.disk_needed(), command.progress.say
    command.say_deck(calculation.setup.sheet, calculation.setup.block, calculation.memory)
    say(f"; work       {calculation.work()}")
    command.say_time(calculation.seconds() + of_trials)
    say(f"; disk       up to about {format_bytes(disk)} in {plan.directory}")
    size_key, length_key = calculation.size_key, calculation.length_key
    command.world.on_root(lambda: check_disk(plan, disk, size_key, 0, length_key))
    return exits.FINISHED


def _run_static(command: _Command, plan: RunPlan) -> int:
    from parqlb.analysis.run import read_results  # which an evolution need not load
    from parqlb.kinds.study import planned

    world, say, began = command.world, command.progress.say, time.monotonic()
    command.earlier_run(plan)
    trials = SavedTrials(plan, command.deadline, say)
    try:
        with stopping_at(command.deadline):
            calculation = planned(command.deck.problem(world), world, trials)
    except StopRequested:
        say(f"stopped while the grid was being chosen: continue {plan.directory} with --resume")
        return exits.STOPPED
    setup, choosing = calculation.setup, time.monotonic() - began
    deck = command.deck.choosing(setup.block.shape, setup.momenta.counts)
    with world.together():
        plan = deck.run_plan(command.arguments.output)
    calculation.examine()
    compiled = setup.compile_seconds
    if not calculation.step:  # or else it has been a trial
        calculation.start()
    say(f"{deck.name}: {_layout_text(setup.block)}, {calculation.kind} {calculation.method}")
    say(f"work: {calculation.work()}")
    compiling = setup.compile_seconds - compiled
    # The table is read from the file, and a second copy of the results need not be held meanwhile.
    summary = replace(command.run(calculation, plan, setup.sheet), results={})
    world.on_root(trials.remove)
    if summary.finished:
        if world.is_root and not command.arguments.quiet:
            say(read_results(plan.paths.results).table())
        outcome = "finished" if summary.seconds["writing"] else "already finished"
        say(f"{outcome}: results in {plan.directory}")
    else:
        say(f"{_stop_text(summary)}: continue {plan.directory} with --resume")
    say(command.times_text(summary, compiling, choosing * bool(setup.request.chosen)))
    return exits.FINISHED if summary.finished else exits.STOPPED


def _run_evolution(command: _Command, plan: EvolutionPlan) -> int:
    deck, say = command.deck, command.progress.say
    earlier = command.earlier_run(plan)
    simulation = deck.simulation()
    simulation.adopt_steps(earlier)
    model = deck.settings.model
    order = f" of order {model.order}" if model.scheme == "chebyshev" else ""
    say(
        f"{deck.name}: {_layout_text(simulation.block)}, scheme {model.scheme}{order}, "
        f"dt = {simulation.dt:.6g}{_unit(simulation.sheet)}"
    )
    summary = command.run(Evolution(simulation, plan), plan, simulation.sheet)
    times = command.times_text(summary, simulation.timings["compile"])
    say(_summary_text(summary, simulation, plan, times))
    return exits.FINISHED if summary.finished else exits.STOPPED


def _check_evolution(command: _Command, plan: EvolutionPlan) -> int:
    """Set up all that needs neither the state nor the kernels, and print what the run takes."""
    deck, world, say = command.deck, command.world, command.progress.say
    settings = deck.settings
    model, output, maps = settings.model, settings.output, len(settings.output.map_energies)
    with world.together():
        sheet, initial = deck.sheet(), deck.initial_state()
    observed = as_observables(output.observables)
    asked = output.probes, observed, settings.run.halo_steps, output.sample_every
    setup = Setup(sheet, initial, model.scheme, model.order, maps, world, *asked)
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
    for text in (*texts, *found):
        if world.is_root:
            warn(text)
    return exits.FINISHED


def _summary_text(summary: Summary, simulation: Simulation, plan: EvolutionPlan, times: str) -> str:
    results = summary.results
    reached = plan.end(simulation.sampling.steps) if summary.finished else summary.step
    state = f"t = {reached * simulation.dt:.6g}{_unit(simulation.sheet)}"
    state += f", norm {results['norm'][-1]:.12g}"
    if ERROR in results and "spectral_weight" not in simulation.attributes():
        state += f", error of Ψ up to about {results[ERROR][-1]:.1g}"
    by_edge = absorbed_by_edge(summary.results, simulation.attributes())
    edges = ", ".join(f"{lost:.6f} at {edge}" for edge, lost in by_edge.items())
    absorbed = f"absorbed: {edges}\n" if edges else ""
    outcome = f"finished at step {summary.step}, {state}: results in {plan.directory}"
    if not summary.finished:
        outcome = f"{_stop_text(summary)}, {state}: continue {plan.directory} with --resume"
    elif summary.first_step == summary.step > 0 and not summary.seconds["writing"]:
        return f"{absorbed}already {outcome}"
    # A site counts once, whether one valley runs or two.
    updates = math.prod(simulation.block.shape) * (summary.step - summary.first_step)
    stepping = summary.seconds["stepping"]  # 0 for a short run on Windows, whose clock is coarse
    rate = stepping and updates / stepping / 1e6
    return f"{absorbed}{outcome}\n{times}; {rate:.4g} million site updates per second"


def _stop_text(summary: Summary) -> str:
    return f"stopped by {summary.stopped_by} at step {summary.step} of {summary.target_step}"


def _layout_text(block: Block) -> str:
    ranks = plural(block.world.size, "rank")
    return "{} x {} sites on {} ({} x {})".format(*block.shape, ranks, *block.grid)


def _unit(sheet: Sheet) -> str:
    return f" {sheet.units.time}".rstrip()

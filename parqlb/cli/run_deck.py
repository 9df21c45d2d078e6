"""Run a deck, or say what running it would take."""

import argparse
import math
import time

from parqlb.cli import exits
from parqlb.cli.opening import open_deck
from parqlb.cli.progress import Progress
from parqlb.deck import Deck
from parqlb.errors import InputError, warn
from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World, get_world
from parqlb.physics.sheet import Sheet
from parqlb.runner.calculation import rows_on_disk
from parqlb.runner.checks import check_directory, check_disk, format_bytes
from parqlb.runner.loop import Summary, run
from parqlb.simulation.core import Simulation
from parqlb.simulation.evolution import Evolution
from parqlb.simulation.plan import EvolutionPlan, TimeSteps
from parqlb.simulation.recorder import ERROR, sample_bytes
from parqlb.simulation.setup import Setup
from parqlb.storage.series import absorbed_by_edge
from parqlb.storage.sharing import require_shared


def run_deck(arguments: argparse.Namespace, started: float) -> int:
    """Collective. `started` is when the process began, on the monotonic clock."""
    world = get_world()
    deck = open_deck(arguments, world)
    progress = Progress(quiet=arguments.quiet or not world.is_root)
    try:
        with world.together():
            plan = deck.run_plan(arguments.output)
        require_shared(world, plan.directory)
        if arguments.check:
            return _check(deck, plan, world, progress, arguments.resume)
        return _run(deck, plan, arguments, started, progress)
    except InputError as error:
        raise deck.locate(error) from None
    finally:
        progress.close()


def _run(
    deck: Deck,
    plan: EvolutionPlan,
    arguments: argparse.Namespace,
    started: float,
    progress: Progress,
) -> int:
    # The runner checks again; this spares the user a long set-up that ends in a refusal.
    choices = arguments.resume, arguments.overwrite
    earlier = get_world().on_root(lambda: check_directory(plan, *choices))
    simulation = deck.simulation()
    simulation.adopt_steps(earlier)
    model, time_unit = deck.settings.model, _unit(simulation.sheet)
    order = f" of order {model.order}" * (model.scheme == "chebyshev")
    progress.say(
        f"{deck.name}: {_layout(simulation.block)}, scheme {model.scheme}{order}, "
        f"dt = {simulation.dt:.6g}{time_unit}"
    )
    if deck.surface_summary:
        progress.say(f"surface: {deck.surface_summary}")
    if strain := simulation.sheet.strain_summary():
        progress.say(f"strain: {strain}")
    summary = run(
        Evolution(simulation, plan),
        plan,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        wall_time=arguments.wall_time and arguments.wall_time - (time.monotonic() - started),
        progress=progress.update,
    )
    progress.close()
    progress.say(_summary_text(summary, simulation, plan, time.monotonic() - started))
    return exits.FINISHED if summary.finished else exits.STOPPED


def _check(deck: Deck, plan: EvolutionPlan, world: World, progress: Progress, resume: bool) -> int:
    """Print a valid deck: the figures follow as comments."""
    settings = deck.settings
    model, output, maps = settings.model, settings.output, len(settings.output.map_energies)
    with world.together():
        sheet, initial = deck.sheet(), deck.initial_state()
    setup = Setup(sheet, initial, model.scheme, model.order, maps, world)
    progress.say(deck.text())
    if deck.surface_summary:
        progress.say(f"; surface    {' '.join(deck.surface_summary.splitlines())}")
    if strain := setup.sheet.strain_summary():
        progress.say(f"; strain     {strain}")
    progress.say(f"; lattice    {_layout(setup.block)}")
    progress.say(f"; memory     {format_bytes(setup.memory)} per rank, beside the interpreter's")
    setup.examine(settings.run.courant)
    group = setup.sample_group(output.sample_every, bool(output.observables))
    steps = setup.time_steps.fitted(settings.run.time, group)
    if resume and steps.is_continuous:
        earlier = world.on_root(lambda: check_directory(plan, resume, overwrite=False))
        steps = TimeSteps.of_run(earlier) if earlier else steps
    disk = plan.disk_needed(steps, math.prod(setup.block.shape), len(setup.valleys), maps)
    progress.say(
        f"; time step  dt = {steps.dt:.6g}{_unit(setup.sheet)}, {plan.target(steps)} steps"
    )
    samples = plan.target(steps) // steps.rounded(output.sample_every or 1) + 1
    series = rows_on_disk(samples * sample_bytes(setup, len(output.probes), output.observables))
    progress.say(
        f"; disk       up to {format_bytes(disk + series)} in {plan.directory}, of which "
        f"{format_bytes(series)} for the series"
    )
    texts = world.on_root(lambda: check_disk(plan, disk, plan.size_key, series, plan.length_key))
    for text in texts + world.on_root(lambda: setup.foreseen_warnings(setup.patch())):
        if world.is_root:
            warn(text)
    return exits.FINISHED


def _summary_text(
    summary: Summary, simulation: Simulation, plan: EvolutionPlan, total_seconds: float
) -> str:
    results = summary.results
    reached = plan.end(simulation.time_steps) if summary.finished else summary.step
    state = f"t = {reached * simulation.dt:.6g}{_unit(simulation.sheet)}"
    state += f", norm {results['norm'][-1]:.12g}"
    if ERROR in results and "spectral_weight" not in simulation.attributes():
        state += f", error of Ψ up to about {results[ERROR][-1]:.1g}"
    by_edge = absorbed_by_edge(summary.results, simulation.attributes())
    edges = ", ".join(f"{lost:.6f} at {edge}" for edge, lost in by_edge.items())
    absorbed = f"absorbed: {edges}\n" if edges else ""
    if (
        summary.finished
        and summary.first_step == summary.step > 0
        and not summary.seconds["writing"]
    ):
        where = f"results in {plan.directory}"
        return f"{absorbed}already finished at step {summary.step}, {state}: {where}"
    if summary.finished:
        outcome = f"finished at step {summary.step}, {state}: results in {plan.directory}"
    else:
        outcome = (
            f"stopped by {summary.stopped_by} at step {summary.step} of {summary.target_step}, "
            f"{state}: continue {plan.directory} with --resume"
        )
    compiling = simulation.timings["compile"]
    stepping, writing = summary.seconds["stepping"], summary.seconds["writing"]
    # Imports and reading the deck count as set-up, so that the parts add up to the whole.
    setup = total_seconds - compiling - stepping - writing
    # A site counts once, whether one valley runs or two.
    updates = math.prod(simulation.block.shape) * (summary.step - summary.first_step)
    return (
        f"{absorbed}{outcome}\n"
        f"{total_seconds:.2f} s: set-up {setup:.2f}, compile {compiling:.2f}, "
        f"stepping {stepping:.2f}, writing {writing:.2f}; "
        f"{updates and updates / stepping / 1e6:.4g} million site updates per second"
    )


def _layout(block: Block) -> str:
    ranks = "1 rank" if block.world.size == 1 else f"{block.world.size} ranks"
    return "{} x {} sites on {} ({} x {})".format(*block.shape, ranks, *block.grid)


def _unit(sheet: Sheet) -> str:
    return f" {sheet.units.time}".rstrip()

"""Run a deck, or say what running it would take."""

import argparse
import math
import time

from parqlb.cli import exits
from parqlb.cli.progress import Progress
from parqlb.deck import Deck, read_deck
from parqlb.errors import InputError, warn
from parqlb.parallel.decomposition import Block, decompose
from parqlb.parallel.world import World, get_world
from parqlb.physics.patch import Patch
from parqlb.physics.sheet import Sheet
from parqlb.physics.warnings import foreseen_warnings
from parqlb.simulation import admission, sizing, start
from parqlb.simulation.admission import format_bytes
from parqlb.simulation.plan import RunPlan, Summary
from parqlb.simulation.runner import run


def run_deck(arguments: argparse.Namespace, started: float) -> int:
    """Collective. `started` is when the process began, on the monotonic clock."""
    world = get_world()
    with world.together():
        deck = read_deck(arguments.deck, arguments.overrides)
    progress = Progress(quiet=arguments.quiet or not world.is_root)
    try:
        with world.together():
            plan = deck.run_plan(arguments.output)
        if arguments.check:
            return _check(deck, plan, world, progress)
        return _run(deck, plan, arguments, started, progress)
    except InputError as error:
        raise deck.locate(error) from None
    finally:
        progress.close()


def _run(
    deck: Deck, plan: RunPlan, arguments: argparse.Namespace, started: float, progress: Progress
) -> int:
    # The runner checks again; this spares the user a long set-up that ends in a refusal.
    get_world().on_root(
        lambda: admission.check_directory(plan, arguments.resume, arguments.overwrite)
    )
    simulation = deck.simulation()
    time_unit = _unit(simulation.sheet)
    progress.say(
        f"{deck.name}: {_layout(simulation.block)}, scheme {deck.settings.model.scheme}, "
        f"dt = {simulation.dt:.6g}{time_unit}"
    )
    if deck.surface_summary:
        progress.say(f"surface: {deck.surface_summary}")
    summary = run(
        simulation,
        plan,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        wall_time=arguments.wall_time and arguments.wall_time - (time.monotonic() - started),
        progress=progress.update,
    )
    progress.close()
    progress.say(_summary_text(summary, time_unit, time.monotonic() - started))
    return exits.FINISHED if summary.finished else exits.STOPPED


def _check(deck: Deck, plan: RunPlan, world: World, progress: Progress) -> int:
    """Print a valid deck: the figures follow as comments."""
    with world.together():
        initial = deck.initial_state()
        sheet = initial.adapt(deck.sheet())
    settings = deck.settings
    scheme, maps = settings.model.scheme, len(settings.output.map_energies or ())
    block = decompose(sheet.lattice.shape, world)
    memory = sizing.memory_per_rank(sheet, initial, block, scheme, maps)
    progress.say(deck.text())
    if deck.surface_summary:
        progress.say(f"; surface    {' '.join(deck.surface_summary.splitlines())}")
    progress.say(f"; lattice    {_layout(block)}")
    progress.say(f"; memory     {format_bytes(memory)} per rank, beside the interpreter's")
    sizing.require_memory(memory, block)
    start.require_finite_fields(sheet, block)
    dt = sizing.time_step(sheet, block, scheme, settings.run.courant) * sheet.units.time_scale
    valleys = start.occupied_valleys(sheet, initial, block)
    steps = plan.target_step(dt)
    disk = admission.disk_needed(plan, math.prod(block.shape), len(valleys), maps, steps)
    progress.say(f"; time step  dt = {dt:.6g}{_unit(sheet)}, {steps} steps")
    progress.say(f"; disk       up to {format_bytes(disk)} in {plan.directory}, beside the series")
    world.on_root(lambda: admission.check_disk(plan, disk))

    def foresee() -> None:
        patch = Patch(sheet, initial, valleys)
        for text in foreseen_warnings(patch, initial, dt / sheet.units.time_scale, scheme):
            warn(text)

    world.on_root(foresee)
    return exits.FINISHED


def _summary_text(summary: Summary, time_unit: str, total_seconds: float) -> str:
    state = f"t = {summary.time:.6g}{time_unit}, norm {summary.norm:.12g}"
    edges = ", ".join(f"{lost:.6f} at {edge}" for edge, lost in summary.absorbed.items())
    absorbed = f"absorbed: {edges}\n" if edges else ""
    if summary.finished and summary.first_step == summary.step > 0:
        where = f"results in {summary.directory}"
        return f"{absorbed}already finished at step {summary.step}, {state}: {where}"
    if summary.finished:
        outcome = f"finished at step {summary.step}, {state}: results in {summary.directory}"
    else:
        outcome = (
            f"stopped by {summary.stopped_by} at step {summary.step} of {summary.target_step}, "
            f"{state}: continue {summary.directory} with --resume"
        )
    seconds = summary.seconds
    # Imports and reading the deck count as set-up, so that the parts add up to the whole.
    setup = total_seconds - seconds["compile"] - seconds["stepping"] - seconds["writing"]
    return (
        f"{absorbed}{outcome}\n"
        f"{total_seconds:.2f} s: set-up {setup:.2f}, compile {seconds['compile']:.2f}, "
        f"stepping {seconds['stepping']:.2f}, writing {seconds['writing']:.2f}; "
        f"{summary.site_updates_per_second / 1e6:.4g} million site updates per second"
    )


def _layout(block: Block) -> str:
    ranks = "1 rank" if block.world.size == 1 else f"{block.world.size} ranks"
    return "{} x {} sites on {} ({} x {})".format(*block.shape, ranks, *block.grid)


def _unit(sheet: Sheet) -> str:
    return f" {sheet.units.time}".rstrip()

"""Run a deck that is no evolution, or say what running it would take."""

import argparse
import time
from dataclasses import replace

from parqlb.analysis.reading import read_results
from parqlb.cli import exits
from parqlb.cli.progress import Progress
from parqlb.cli.running import drive, layout_text, say_deck, say_surface, times_text
from parqlb.deck import Deck
from parqlb.parallel.world import get_world
from parqlb.runner.calculation import RunPlan
from parqlb.runner.checks import check_directory, check_disk, format_bytes


def run_static(
    deck: Deck, plan: RunPlan, arguments: argparse.Namespace, started: float, progress: Progress
) -> int:
    """Collective."""
    world = get_world()
    if arguments.resume or not arguments.check:  # before a long set-up that ends in a refusal
        world.on_root(lambda: check_directory(plan, arguments.resume, arguments.overwrite))
    calculation = deck.calculation(world)
    calculation.examine()
    setup = calculation.setup
    if arguments.check:
        disk = calculation.disk_needed()
        say_deck(deck, setup.sheet, setup.block, calculation.memory, progress)
        progress.say(f"; work       {calculation.work()}")
        progress.say(f"; disk       up to about {format_bytes(disk)} in {plan.directory}")
        world.on_root(
            lambda: check_disk(plan, disk, calculation.size_key, 0, calculation.length_key)
        )
        return exits.FINISHED

    calculation.start()
    compiled = setup.compile_seconds
    progress.say(
        f"{deck.name}: {layout_text(setup.block)}, {calculation.kind} {calculation.method}"
    )
    progress.say(f"work: {calculation.work()}")
    say_surface(deck, setup.sheet, progress)
    # The table is read from the file, and a second copy of the results need not be held meanwhile.
    summary = replace(drive(calculation, plan, arguments, started, progress), results={})
    if not summary.finished:
        progress.say(
            f"stopped by {summary.stopped_by} at step {summary.step} of {summary.target_step}: "
            f"continue {plan.directory} with --resume"
        )
    else:
        if world.is_root and not arguments.quiet:
            progress.say(read_results(plan.paths.results).table())
        progress.say(
            f"{'already ' * (not summary.seconds['writing'])}finished: results in {plan.directory}"
        )
    progress.say(times_text(summary, compiled, time.monotonic() - started))
    return exits.FINISHED if summary.finished else exits.STOPPED

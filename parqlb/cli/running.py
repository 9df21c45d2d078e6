"""What the `parqlb` command does and prints alike for every kind of calculation."""

import argparse
import time

from parqlb.cli.progress import Progress
from parqlb.deck import Deck
from parqlb.model.sheet import Sheet
from parqlb.parallel.decomposition import Block
from parqlb.runner.calculation import Calculation, RunPlan
from parqlb.runner.checks import format_bytes
from parqlb.runner.loop import Summary, run


def drive(
    calculation: Calculation,
    plan: RunPlan,
    arguments: argparse.Namespace,
    started: float,
    progress: Progress,
) -> Summary:
    """Run it as the flags say. Collective."""
    summary = run(
        calculation,
        plan,
        resume=arguments.resume,
        overwrite=arguments.overwrite,
        wall_time=arguments.wall_time and arguments.wall_time - (time.monotonic() - started),
        progress=progress.update,
    )
    progress.close()
    return summary


def say_surface(deck: Deck, sheet: Sheet, progress: Progress) -> None:
    if deck.surface_summary:
        progress.say(f"surface: {deck.surface_summary}")
    if strain := sheet.strain_summary():
        progress.say(f"strain: {strain}")


def say_deck(deck: Deck, sheet: Sheet, block: Block, memory: float, progress: Progress) -> None:
    """The start of what `--check` prints. It is a valid deck: the figures follow as comments."""
    progress.say(deck.text())
    if deck.surface_summary:
        progress.say(f"; surface    {' '.join(deck.surface_summary.splitlines())}")
    if strain := sheet.strain_summary():
        progress.say(f"; strain     {strain}")
    progress.say(f"; lattice    {layout_text(block)}")
    progress.say(f"; memory     {format_bytes(memory)} per rank, beside the interpreter's")


def layout_text(block: Block) -> str:
    ranks = "1 rank" if block.world.size == 1 else f"{block.world.size} ranks"
    return "{} x {} sites on {} ({} x {})".format(*block.shape, ranks, *block.grid)


def times_text(summary: Summary, compiling: float, total: float) -> str:
    stepping, writing = summary.seconds["stepping"], summary.seconds["writing"]
    # Imports and reading the deck count as set-up, so that the parts add up to the whole.
    setup = total - compiling - stepping - writing
    return (
        f"{total:.2f} s: set-up {setup:.2f}, compile {compiling:.2f}, "
        f"stepping {stepping:.2f}, writing {writing:.2f}"
    )

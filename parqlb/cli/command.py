"""One call of `parqlb` on a deck, with what it does and prints alike for every kind."""

import argparse
import math
import shlex
import time
from dataclasses import dataclass
from typing import Any

from parqlb.accuracy.allowance import duration_text
from parqlb.arguments import plural
from parqlb.cli.progress import Progress
from parqlb.cli.trials import SavedTrials, problem_text
from parqlb.deck import Deck
from parqlb.model.sheet import Sheet
from parqlb.parallel.decomposition import rank_grid
from parqlb.parallel.groups import Division
from parqlb.parallel.world import World
from parqlb.results.text import units_text
from parqlb.runner.calculation import Calculation, RunPlan
from parqlb.runner.checks import check_directory, format_bytes
from parqlb.runner.loop import Summary, run

_START_SECONDS = 1.0  # of the interpreter, the imports and the deck


@dataclass(frozen=True)
class Command:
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

    def saved_trials(self, plan: RunPlan) -> SavedTrials:
        """Return the runner of the long trials that choose the planned run's grid."""
        problem = problem_text(self.deck, plan)
        return SavedTrials(plan, problem, self.deadline, not self.prints_results)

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
            progress=None if calculation.step else self.progress.update,  # or it has been a trial
        )
        self.progress.close()
        return summary

    def say_opening(
        self, what: str, sheet: Sheet, division: Division, work: str, layout: str = ""
    ) -> None:
        """Print what is run on which grid, in which units, and how much `work` that is."""
        units, where = units_text(sheet.units.name), layout_text(sheet, division, layout)
        self.progress.say(f"{self.deck.name}: {what}, {where}, in {units}")
        self.progress.say(f"work: {work}")

    def say_next(self, plan: RunPlan, reader: str = "", purpose: str = "") -> None:
        """Print the commands to type next: one for pictures, and perhaps a `reader` of numbers."""
        directory = shlex.quote(str(plan.directory))
        more = f", or {reader.format(directory)} ({purpose})" if reader else ""
        self.progress.say(f"next: parqlb-plot {directory} (pictures){more}")

    @property
    def prints_results(self) -> bool:
        """Whether this rank is to print a run's results."""
        return self.world.is_root and not self.arguments.quiet

    def say_deck(self, sheet: Sheet, division: Division, memory: float) -> None:
        """Print the start of a --check. All of it is a valid deck: the figures are comments."""
        say = self.progress.say
        say(self.deck.text())
        if self.deck.surface_summary:
            say(f"; surface    {' '.join(self.deck.surface_summary.splitlines())}")
        if strain := sheet.strain_summary():
            say(f"; strain     {strain}")
        say(f"; units      {units_text(sheet.units.name)}")
        say(f"; grid       {layout_text(sheet, division)}")
        say(f"; memory     {format_bytes(memory)} per rank, in addition to Python's own")

    def say_time(self, seconds: float, division: Division) -> None:
        """Print the foreseen time of a run that would take one core so many seconds."""
        total = _START_SECONDS + seconds / (division.ranks - division.idle)
        self.progress.say(f"; time       about {duration_text(total)}, not counting compilation")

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


def stop_text(summary: Summary) -> str:
    """Return the words that say why a run has stopped, and where."""
    return f"stopped by {summary.stopped_by} at step {summary.step} of {summary.target_step}"


def layout_text(sheet: Sheet, division: Division, layout: str = "") -> str:
    """Return the words that say what the grid is, and how the ranks share it.

    A calculation that is not solved on the grid has its own `layout`.
    """
    shape, ranks = sheet.lattice.shape, plural(division.ranks, "rank")
    if layout:
        return f"{layout} on {ranks}"
    text = "{} x {} grid points on {}".format(*shape, ranks)
    if division.groups > 1:
        return f"{text} ({division})" if division.size > 1 else text
    if division.size > 1:
        return "{} ({} x {})".format(text, *rank_grid(shape, division.size))
    return text

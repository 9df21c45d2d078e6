"""Run a deck, or say what running it would take."""

import argparse
import textwrap
import time
from dataclasses import replace

from parqlb.cli import exits, options
from parqlb.cli.command import Command, stop_text
from parqlb.cli.progress import Progress
from parqlb.deck import Deck, read_deck
from parqlb.errors import DriveLimitError, InputError, Notice, warn
from parqlb.kinds.evolution.plan import EvolutionPlan
from parqlb.parallel.decomposition import TooManyRanks
from parqlb.parallel.groups import Division
from parqlb.parallel.stopping import StopRequested, stopping_at
from parqlb.parallel.world import get_world, on_first_ranks
from parqlb.results.tables import MOST_COLUMNS
from parqlb.runner.calculation import RunPlan
from parqlb.runner.checks import check_disk, earlier_attributes, format_bytes
from parqlb.storage.sharing import require_shared


def run_deck(arguments: argparse.Namespace, started: float) -> int:
    """Do what the command line asks for, and return the exit status. Collective.

    `started` is the time at which the process began, on the monotonic clock.
    """
    world = get_world()
    deck = Deck.from_root(lambda: _read_deck(arguments), world)
    progress = Progress(quiet=arguments.quiet or not world.is_root)
    command = Command(deck, arguments, world, progress, started)
    try:
        with world.together():
            plan = deck.run_plan(arguments.output)
        require_shared(world, plan.directory)
        with progress.announcing(as_comments=arguments.check):
            if not isinstance(plan, EvolutionPlan):
                return (_check_static if arguments.check else _run_static)(command, plan)
            return _evolve(command, plan)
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


def _evolve(command: Command, plan: EvolutionPlan) -> int:
    """Run or check an evolution, on as many ranks as its grid can use."""
    from parqlb.cli import run_evolution as module  # which a static kind need not load

    try:
        work = module.check_evolution if command.arguments.check else module.run_evolution
        return work(command, plan)
    except TooManyRanks as error:
        world, usable = command.world, error.usable
        if world.is_root:
            warn(Division(world.size, 1, usable).idle_notice(error.message), Notice)
    return on_first_ranks(world, usable, lambda team: _evolve(replace(command, world=team), plan))


def _check_static(command: Command, plan: RunPlan) -> int:
    from parqlb.kinds.study import forecast  # which an evolution need not load

    if command.arguments.resume:
        command.earlier_run(plan)
    calculation, of_trials = forecast(command.deck.problem(command.world), command.world)
    calculation.examine()
    disk, say = calculation.disk_needed(), command.progress.say
    command.say_deck(calculation.setup.sheet, calculation.division, calculation.memory)
    if calculation.layout:
        say(f"; method     {calculation.layout}; the grid only surveys the fields")
    if stencil := calculation.setup.stencil.text:
        say(f"; stencil    {stencil}")
    say(f"; work       {calculation.work()}")
    for remark in calculation.remarks():
        first, further = "; remark     ", ";            "
        say(textwrap.fill(remark, MOST_COLUMNS, initial_indent=first, subsequent_indent=further))
    command.say_time(calculation.seconds() + of_trials, calculation.division)
    say(f"; disk       up to about {format_bytes(disk)} in {plan.directory}")
    size_key, length_key = calculation.size_key, calculation.length_key
    command.world.on_root(lambda: check_disk(plan, disk, size_key, 0, length_key))
    return exits.FINISHED


def _run_static(command: Command, plan: RunPlan) -> int:
    from parqlb.analysis.run import read_results  # which an evolution need not load
    from parqlb.kinds.study import planned

    world, say, began = command.world, command.progress.say, time.monotonic()
    command.earlier_run(plan)
    trials = command.saved_trials(plan)
    try:
        with stopping_at(command.deadline):
            calculation = planned(command.deck.problem(world), world, trials, trials.recall)
    except StopRequested:
        say(f"stopped while the grid was being chosen: continue {plan.directory} with --resume")
        return exits.STOPPED
    setup, choosing = calculation.setup, time.monotonic() - began
    deck = command.deck.choosing(setup.block.shape, setup.momenta.counts, setup.stencil)
    with world.together():
        plan = deck.run_plan(command.arguments.output)
    calculation.examine()
    compiled = setup.compile_seconds
    if not calculation.step:  # or else it has been a trial
        calculation.start()
    what = f"{calculation.kind} {calculation.method}"
    command.say_opening(
        what, setup.sheet, calculation.division, calculation.work(), calculation.layout
    )
    if setup.stencil.text:
        say(f"stencil: {setup.stencil.text}")
    compiling = setup.compile_seconds - compiled
    # The table is read from the file, and a second copy of the results need not be held meanwhile.
    summary = replace(command.run(calculation, plan, setup.sheet), results={})
    if summary.finished:
        world.on_root(trials.remove)  # until then a later job needs them, to state the errors
        if command.prints_results:
            say(read_results(plan.paths.results).table(rows=options.rows(command.arguments)))
        outcome = "finished" if summary.seconds["writing"] else "already finished"
        say(f"{outcome}: results in {plan.directory}")
        command.say_next(plan, "parqlb-spectroscopy {} --csv FILE", "the numbers")
    else:
        say(f"{stop_text(summary)}: continue {plan.directory} with --resume")
    say(command.times_text(summary, compiling, choosing * bool(setup.request.chosen)))
    return exits.FINISHED if summary.finished else exits.STOPPED

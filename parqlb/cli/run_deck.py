"""Run a deck, or say what running it would take."""

import argparse
import math
import time

from parqlb.cli import exits
from parqlb.cli.opening import open_deck
from parqlb.cli.progress import Progress
from parqlb.cli.running import drive, layout_text, say_deck, say_surface, times_text
from parqlb.deck import Deck
from parqlb.deck.moving import with_parameters
from parqlb.errors import DriveLimitError, InputError, warn
from parqlb.kinds.evolution.calculation import Evolution
from parqlb.kinds.evolution.foreseen import folded_energies
from parqlb.kinds.evolution.observables import as_observables
from parqlb.kinds.evolution.plan import EvolutionPlan, TimeSteps
from parqlb.kinds.evolution.recorder import ERROR, probe_sites, sample_bytes
from parqlb.kinds.evolution.sampling import Sampling
from parqlb.kinds.evolution.setup import Setup, check_counts
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.kinds.evolution.survey import survey
from parqlb.kinds.evolution.warnings import foreseen_in_time
from parqlb.model.sheet import Sheet
from parqlb.parallel.world import World, get_world
from parqlb.runner.calculation import rows_on_disk
from parqlb.runner.checks import check_directory, check_disk, format_bytes
from parqlb.runner.loop import Summary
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
        if not isinstance(plan, EvolutionPlan):
            from parqlb.cli.run_static import run_static  # an evolution need not load the analysis

            return run_static(deck, plan, arguments, started, progress)
        if arguments.check:
            return _check(deck, plan, world, progress, arguments.resume)
        return _run(deck, plan, arguments, started, progress)
    except DriveLimitError as error:
        raise with_parameters(deck.locate(error), deck.text()) from None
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
        f"{deck.name}: {layout_text(simulation.block)}, scheme {model.scheme}{order}, "
        f"dt = {simulation.dt:.6g}{time_unit}"
    )
    say_surface(deck, simulation.sheet, progress)
    summary = drive(Evolution(simulation, plan), plan, arguments, started, progress)
    progress.say(_summary_text(summary, simulation, plan, time.monotonic() - started))
    return exits.FINISHED if summary.finished else exits.STOPPED


def _check(deck: Deck, plan: EvolutionPlan, world: World, progress: Progress, resume: bool) -> int:
    """Print a valid deck: the figures follow as comments."""
    settings = deck.settings
    model, output, maps = settings.model, settings.output, len(settings.output.map_energies)
    with world.together():
        sheet, initial = deck.sheet(), deck.initial_state()
    sites = probe_sites(sheet.lattice, output.probes)
    check_counts(maps, settings.run.halo_steps, output.sample_every)
    setup = Setup(sheet, initial, model.scheme, model.order, maps, world, sites)
    say_deck(deck, setup.sheet, setup.block, setup.memory, progress)
    setup.examine(settings.run.courant, settings.run.tolerance)
    group = setup.sample_group(output.sample_every, bool(output.observables))
    sampling = Sampling(setup, as_observables(output.observables))
    sampling.foresee(setup.time_steps.length(settings.run.time, settings.run.steps))
    steps = sampling.planned(setup.time_steps, settings.run.time, group)
    if resume and steps.is_continuous:
        earlier = world.on_root(lambda: check_directory(plan, resume, overwrite=False))
        steps = TimeSteps.of_run(earlier) if earlier else steps
    disk = plan.disk_needed(steps, math.prod(setup.block.shape), len(setup.valleys), maps)
    progress.say(
        f"; time step  dt = {steps.dt:.6g}{_unit(setup.sheet)}, {plan.target(steps)} steps"
    )
    samples = plan.target(steps) // steps.rounded(output.sample_every or 1) + 1
    series = rows_on_disk(samples * sample_bytes(setup, len(sites), output.observables))
    progress.say(
        f"; disk       up to {format_bytes(disk + series)} in {plan.directory}, of which "
        f"{format_bytes(series)} for the series"
    )
    texts = world.on_root(lambda: check_disk(plan, disk, plan.size_key, series, plan.length_key))
    length, every = plan.end(steps) * steps.dt, steps.rounded(output.sample_every or 1)
    found = world.on_root(lambda: foreseen_in_time(setup, length))
    if maps:
        limit = math.pi * setup.sheet.units.hbar / (every * steps.dt)
        start = world.on_root(lambda: survey(setup.patch(), None, has_steps=False))
        found += folded_energies(output.map_energies, limit, start)
    if subject := sampling.foreseen_aliasing(steps, every, found):
        found.append(sampling.warning(subject, steps, every))
    for text in (*texts, *found):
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
    # A site counts once, whether one valley runs or two.
    updates = math.prod(simulation.block.shape) * (summary.step - summary.first_step)
    stepping = summary.seconds["stepping"]  # 0 for a short run on Windows, whose clock is coarse
    rate = stepping and updates / stepping / 1e6
    times = times_text(summary, simulation.timings["compile"], total_seconds)
    return f"{absorbed}{outcome}\n{times}; {rate:.4g} million site updates per second"


def _unit(sheet: Sheet) -> str:
    return f" {sheet.units.time}".rstrip()

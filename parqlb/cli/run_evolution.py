"""Run the deck of an evolution, or say what running it would take."""

import math

from parqlb.cli import exits
from parqlb.cli.command import Command, layout_text, stop_text
from parqlb.errors import warn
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
from parqlb.runner.calculation import rows_on_disk
from parqlb.runner.checks import check_directory, check_disk, format_bytes
from parqlb.runner.loop import Summary
from parqlb.storage.series import absorbed_by_edge


def run_evolution(command: Command, plan: EvolutionPlan) -> int:
    """Run the deck of an evolution, and return the exit status. Collective."""
    deck, say = command.deck, command.progress.say
    earlier = command.earlier_run(plan)
    simulation = deck.simulation()
    simulation.adopt_steps(earlier)
    model = deck.settings.model
    order = f" of order {model.order}" if model.scheme == "chebyshev" else ""
    say(
        f"{deck.name}: {layout_text(simulation.block)}, scheme {model.scheme}{order}, "
        f"dt = {simulation.dt:.6g}{_unit(simulation.sheet)}"
    )
    summary = command.run(Evolution(simulation, plan), plan, simulation.sheet)
    times = command.times_text(summary, simulation.timings["compile"])
    say(_summary_text(summary, simulation, plan, times))
    return exits.FINISHED if summary.finished else exits.STOPPED


def check_evolution(command: Command, plan: EvolutionPlan) -> int:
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
        outcome = f"{stop_text(summary)}, {state}: continue {plan.directory} with --resume"
    elif summary.first_step == summary.step > 0 and not summary.seconds["writing"]:
        return f"{absorbed}already {outcome}"
    # A site counts once, whether one valley runs or two.
    updates = math.prod(simulation.block.shape) * (summary.step - summary.first_step)
    stepping = summary.seconds["stepping"]  # 0 for a short run on Windows, whose clock is coarse
    rate = stepping and updates / stepping / 1e6
    return f"{absorbed}{outcome}\n{times}; {rate:.4g} million site updates per second"


def _unit(sheet: Sheet) -> str:
    return f" {sheet.units.time}".rstrip()

"""How the run in a case's directory stands to the one that is planned, for each kind."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from parqlb.deck import parse_deck
from parqlb.errors import InputError
from parqlb.kinds.evolution.plan import EvolutionPlan, TimeSteps
from parqlb.methods.moments import Moments
from parqlb.parallel.world import World
from parqlb.results.text import rounded_up
from parqlb.runner.calculation import RunPlan
from parqlb.runner.checks import check_same_physics, past_the_end
from parqlb.storage.hdf5 import open_file

_LAST_BITS = 1e-12  # in which a formula may differ on another type of CPU

Attributes = Mapping[str, Any]


class Standing(NamedTuple):
    is_finished: bool
    difference: str = ""  # why no resume can make it the run that is planned


def kind_of(physics: Mapping[str, str]) -> str:
    return physics.get("run.kind", "evolution")


def standing(plan: RunPlan, earlier: Attributes) -> Standing:
    """Of the run whose results have these attributes."""
    stored, kind = json.loads(earlier.get("physics", "{}")), kind_of(plan.physics)
    if kind_of(stored) != kind:
        return Standing(False, "it was run with another run.kind")
    is_off_end = isinstance(plan, EvolutionPlan) and 0 < abs(plan.remaining(earlier)) < 1
    if plan.physics != stored or is_off_end:
        plan = _as_begun(plan, earlier)
    try:
        check_same_physics(plan, earlier)
    except InputError as error:
        return Standing(False, f"it was run with another {error.key}")
    return _KINDS.get(kind, _fixed)(plan, earlier)


def _as_begun(plan: RunPlan, earlier: Attributes) -> RunPlan:
    """With the numbers of the run, which may have been made on another type of CPU."""
    try:
        return parse_deck(plan.deck_text).continuing(earlier).run_plan(plan.directory)
    except InputError:
        return plan


def _fixed(plan: RunPlan, earlier: Attributes) -> Standing:
    """Of a kind in which a resume can change nothing."""
    return Standing(earlier["finished"])


def _evolution(plan: EvolutionPlan, earlier: Attributes) -> Standing:
    steps, remaining = TimeSteps.of_run(earlier), plan.remaining(earlier)
    if remaining < 0:
        return Standing(False, f"it is {past_the_end(earlier['step'], plan.target(steps))}")
    every, present = plan.snapshot_interval(steps), plan.paths.snapshots()
    if every and any(step not in present for step in range(0, earlier["step"], every)):
        return Standing(False, "it lacks snapshots that output.snapshot_every asks for")
    return Standing(earlier["finished"] and not remaining and plan.paths.final.exists())


def _of_vectors(plan: RunPlan, earlier: Attributes) -> Standing:
    """Of a kind to which a resume adds random vectors."""
    key, basis = f"{kind_of(plan.physics)}.vectors", 2 * earlier["nx"] * earlier["ny"]
    decks = plan.deck_text, earlier["deck"]
    wanted, begun = (min(parse_deck(text).settings[key], basis) for text in decks)
    if wanted < begun and wanted <= earlier["vectors"]:
        return Standing(False, f"it is already beyond the {wanted} {key} asked for")
    return Standing(earlier["finished"] and earlier["vectors"] >= wanted)


def _spectrum(plan: RunPlan, earlier: Attributes) -> Standing:
    """A resume adds vectors, and makes the curves anew from the stored moments."""
    deck = parse_deck(plan.deck_text)
    asked: Any = deck.settings.spectrum
    before = parse_deck(earlier["deck"]).settings.spectrum
    if (found := _of_vectors(plan, earlier)).difference:
        return found
    if asked.broadening < earlier["broadening"] * (1 - _LAST_BITS):
        with open_file(plan.paths.results) as file:
            least = Moments.among(file).least_broadening
        if asked.broadening < least * (1 - _LAST_BITS):
            return Standing(
                False, f"its moments allow a spectrum.broadening from {rounded_up(least):.3g} up"
            )
    if not found.is_finished:
        return found
    if asked.energy_range is None and before.energy_range is not None:
        is_shown = deck.calculation(World()).has_all_files(plan.paths)  # it knows the default
    else:
        curves = asked.broadening, *(asked.energy_range or ())
        shown = earlier["broadening"], *earlier["energy_range"]
        pairs = zip(curves, shown, strict=False)
        is_shown = all(math.isclose(*pair, rel_tol=_LAST_BITS) for pair in pairs)
    return Standing(is_shown)


def _conductivity(plan: RunPlan, earlier: Attributes) -> Standing:
    """A resume adds vectors, and gives other temperatures and ranges within its moments."""
    if (found := _of_vectors(plan, earlier)).difference or plan.deck_text == earlier["deck"]:
        return found
    calculation: Any = parse_deck(plan.deck_text).calculation(World())
    try:
        calculation.require_covered(earlier)
    except InputError as error:
        return Standing(False, f"its moments do not reach so far as this {error.key}")
    return Standing(found.is_finished and calculation.has_all_files(plan.paths))


_KINDS: dict[str, Callable[[Any, Attributes], Standing]] = {
    "evolution": _evolution,
    "spectrum": _spectrum,
    "conductivity": _conductivity,
}

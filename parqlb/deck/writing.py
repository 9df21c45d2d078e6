"""A resolved deck is written as text for a rerun, and as the values that a resume must keep.

exp(2.1) differs in its last bit between types of CPU, and exp(2.1) − 8 in many more. No tolerance
can tell that from a user's small change. But a run keeps its deck as it was typed, and on one
processor two decks that say the same come to the very same bits.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from parqlb.accuracy.request import OF_STENCIL
from parqlb.deck.entries import read_entries, written
from parqlb.deck.objects import build_lattice
from parqlb.deck.resolve import Resolved, misplaced_keys, resolve
from parqlb.deck.rules import defaults, has_value, values_in_effect
from parqlb.deck.schema import READERS, ROLES, SECTIONS, STATES, Settings, has_formulas
from parqlb.errors import InputError
from parqlb.keys.formula import Formula, constant, number_text
from parqlb.keys.section import Role
from parqlb.kinds import KINDS
from parqlb.surfaces.load import HeightMap

_SAME_END = 1e-9  # a relative difference of two times, chosen far above round-off


def value_text(value: Any) -> str:
    """Return a value as a deck would give it."""
    if isinstance(value, tuple):
        items = (f"({value_text(v)})" if isinstance(v, tuple) else value_text(v) for v in value)
        return ", ".join(items)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number_text(value) if isinstance(value, float) else str(value)


def resolved_text(resolved: Resolved) -> str:
    """Return the deck with its values as typed, so that the parameters can still be overridden."""
    entries, scope, settings = resolved
    values = {f"parameters.{name}": formula for name, formula in scope.parameters.items()}
    values |= values_in_effect(settings, entries)
    for key in ("output.directory", *misplaced_keys(resolved)):
        values.pop(key, None)
    lines: dict[str, list[str]] = {section: [] for section in SECTIONS}
    for key, value in values.items():
        section, name = key.split(".")
        text = written(entries[key].value if key in entries else value_text(value))
        lines[section].append(f"{name} = {text}\n")
    return "\n".join(f"[{name}]\n{''.join(body)}" for name, body in lines.items() if body)


def canonical_physics(resolved: Resolved, height_map: HeightMap | None) -> dict[str, str]:
    """Return all that a resume must not change, by key, in a form that ignores spelling."""
    entries, _, settings = resolved
    lattice = build_lattice(settings)
    values = values_in_effect(settings, entries)
    values.pop("lattice.boundary", None)
    values["lattice.ly"] = lattice.ly
    values["lattice.boundary_x"], values["lattice.boundary_y"] = settings.lattice.boundaries
    # The stencil's values are compared, and it does not matter who chose them.
    values.pop("run.chosen", None)
    if chosen := tuple(name for name in settings.run.chosen if name not in OF_STENCIL):
        values["run.chosen"] = chosen
    if height_map is not None:
        values["surface.height_file"] = f"sha256:{height_map.digest}"
    free = {Role.OUTPUT, Role.VIEW}
    if not settings.output.map_energies:  # whose window in time spans the run, and fixes its length
        free.add(Role.LENGTH)
    fixed = [f"{kind}.{name}" for kind in KINDS for name in getattr(settings, kind).fixed_keys()]
    return {
        key: value_text(value)
        for key, value in values.items()
        if ROLES[key] not in free or key in fixed
        if not (isinstance(value, Formula) and value.value == value_if_left_out(key))
    }


def default_physics(physics: Mapping[str, str]) -> dict[str, str]:
    """Return the value of each key that a run with this `canonical_physics` may lack."""
    state = physics.get("initial.kind", "")
    found = defaults(physics.get("model.units", ""), state if state in STATES else "formula")
    return {key: value_text(value) for key, value in found.items() if has_value(value)}


def value_if_left_out(key: str) -> int:
    """Return the number for which a key that holds a formula stands if it is left out."""
    return 1 if key in ("surface.gxx", "surface.gyy") else 0


def with_numbers_of(resolved: Resolved, attributes: Mapping[str, Any]) -> Resolved:
    """Give each key that says what an earlier run's deck said the value that it had in that run.

    `attributes` are those of one of the run's files. A key that the user has changed stays so.
    """
    earlier = _resolved_here(attributes.get("deck", ""))
    if earlier is None:
        return resolved
    stored = json.loads(attributes.get("physics", "{}"))
    now, settings = canonical_physics(resolved, None), resolved.settings
    for key in _alike(resolved, earlier):
        if key not in resolved.entries or stored.get(key) == now.get(key):
            continue
        if key in stored:
            settings = settings.changed(key, _value(key, stored[key], resolved))
        elif stored and isinstance(settings[key], Formula):
            settings = settings.changed(key, constant(value_if_left_out(key)))
    if _has_ended(settings, earlier.settings, attributes):
        settings = settings.changed("run.time", float(attributes["time"]))
    return resolved._replace(settings=settings)


def keys_said_alike(one: str, other: str) -> list[str]:
    """Return the keys to which two decks give the same numbers on this processor."""
    first, second = _resolved_here(one), _resolved_here(other)
    return _alike(first, second) if first and second else []


def _resolved_here(text: str) -> Resolved | None:
    try:
        return resolve(read_entries(text, "deck")[0], {}, Path())
    except InputError:
        return None  # a run with no deck has only its stored values to compare


def _alike(first: Resolved, second: Resolved) -> list[str]:
    one, other = canonical_physics(first, None), canonical_physics(second, None)
    return [key for key in READERS if has_formulas(key) and one.get(key) == other.get(key)]


def _value(key: str, text: str, resolved: Resolved) -> Any:
    try:
        return READERS[key].read(text, resolved.scope.parse)
    except InputError:
        # With its parameters filled in, a formula may be longer or deeper than one can type it.
        own = resolved.settings[key]
        return replace(own, text=text) if isinstance(own, Formula) else own


def _has_ended(settings: Settings, earlier: Settings, attributes: Mapping[str, Any]) -> bool:
    """Tell whether a run that ends at `run.time`, and not at a whole step, is there already."""
    time = settings.run.time
    if time is None or "span" not in attributes or settings.output.map_energies:
        return False
    return time == earlier.run.time and math.isclose(time, attributes["time"], rel_tol=_SAME_END)

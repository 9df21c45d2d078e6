"""A deck's entries and its overrides are merged, checked against each other, and validated."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from parqlb.arguments import suggest
from parqlb.deck import rules
from parqlb.deck.box import with_box
from parqlb.deck.entries import Entry
from parqlb.deck.kind import promised, with_kind
from parqlb.deck.schema import KEYS, PATH_KEYS, READERS, Settings, has_formulas, keys_named
from parqlb.deck.scope import Scope, validated
from parqlb.keys import values
from parqlb.keys.formula import TIME
from parqlb.model.sheet_keys import FIELD_KEYS

# Decks are older than these keys, and may have an unused parameter that is named like one.
_YOUNGER_KEYS = (
    *("lattice.angle", "lattice.derived", "fields.flux_quanta", "spectrum.map_method"),
    *(f"run.{name}" for name in ("accuracy", "k_grid", "aim", "verify", "chosen")),
    *(f"spectrum.{n}" for n in ("temperature", "lock_in", "fermi_level", "setpoint", "decay")),
    *(f"eigenstates.{name}" for name in ("k", "k_points", "chern", "berry_points")),
)


class Resolved(NamedTuple):
    """The entries that are in effect, the names that they use, and their validated values."""

    entries: dict[str, Entry]
    scope: Scope
    settings: Settings


def resolve(
    own: Mapping[str, Entry],
    overrides: Mapping[str, Entry],
    directory: Path,
    headers: Mapping[str, str] = {},
) -> Resolved:
    """Apply the overrides, and refuse what has no effect. Paths become absolute."""
    given = {key: entry for key, entry in overrides.items() if entry.value}
    replaced = {other for key in given for other in rules.REPLACES.get(key, ())}
    changed = replaced | set(overrides)
    entries = {
        key: _anchored(entry, directory)
        for key, entry in {**own, **overrides}.items()
        if key in given or key not in changed
    }
    entries = with_box(_no_longer_chosen(with_kind(entries, headers), given), changed)
    scope = Scope(entries)
    settings = validated(entries, scope)
    while idle := _idle_key(entries, settings, changed):
        del entries[idle]
        changed.add(idle)
        settings = validated(entries, scope)
    if implied := promised(entries, settings):
        entries |= implied
        settings = validated(entries, scope)
    resolved = Resolved(entries, scope, settings)
    _check_parameter_overrides(resolved, own, overrides)
    for key, meant in misplaced_keys(resolved).items():
        # An override may have replaced the value that used it.
        mention = re.compile(rf"\b{key.partition('.')[2]}\b", re.IGNORECASE)
        if not any(mention.search(entry.value) for entry in own.values()):
            raise entries[key].error(f"no value uses this parameter; did you mean {meant}?")
    rules.check_complete(settings, entries)
    return resolved


def misplaced_keys(resolved: Resolved) -> dict[str, str]:
    """Map each unused parameter that is named like a key which the deck lacks to that key."""
    entries, scope, settings = resolved
    used = scope.uses(filter(has_formulas, entries))
    return {
        f"parameters.{name}": key
        for name in scope.parameters
        for key in keys_named(name)
        if f"parameters.{name}" not in used
        and key not in (*entries, *_YOUNGER_KEYS)
        and not rules.broken_rule(key, settings)
    }


def hidden_time(resolved: Resolved) -> str | None:
    """Return a warning if a field has a t that may mean the time, but is the parameter T."""
    entries, scope, _ = resolved
    if (parameter := entries.get(f"parameters.{TIME}")) is None:
        return None

    def spell(name: str, keys: Iterable[str]) -> list[str]:
        word = re.compile(rf"\b{name}\b")
        return [key for key in keys if key in entries and word.search(entries[key].value)]

    fields = spell(TIME, [*FIELD_KEYS, *sorted(scope.uses(FIELD_KEYS))])
    if not (fields and (parameter.spelling == "T" or spell("T", filter(has_formulas, entries)))):
        return None
    return (
        f"{entries[fields[0]].location}: the t in {fields[0]} is the parameter T and not the time, "
        "since letter case does not count. If the field is to move, rename the parameter"
    )


def _no_longer_chosen(
    entries: dict[str, Entry], overrides: Mapping[str, Entry]
) -> dict[str, Entry]:
    """Take each key that an override gives out of `run.chosen`, since it is the user's now."""
    if (chosen := entries.get("run.chosen")) is None or chosen.is_override:
        return entries
    with chosen.blamed():
        names = READERS[chosen.key].read(chosen.value, Scope({}).parse)
    left = ", ".join(name for name in names if overrides.keys().isdisjoint(keys_named(name)))
    others = {key: entry for key, entry in entries.items() if entry is not chosen}
    return others | {chosen.key: replace(chosen, value=left)} if left else others


def _anchored(entry: Entry, directory: Path) -> Entry:
    if entry.key not in PATH_KEYS:
        return entry
    with entry.blamed():
        path = (Path() if entry.is_override else directory) / values.path(entry.value)
        return replace(entry, value=os.path.realpath(path))


def _idle_key(entries: Mapping[str, Entry], settings: Settings, changed: set[str]) -> str | None:
    """Return a key that has no effect and may be dropped in silence, and refuse any other."""
    idle = [(e, rule) for e in entries.values() if (rule := rules.broken_rule(e.key, settings))]
    for entry, rule in idle:
        switched_off = not entry.is_override and changed.intersection(rule.switches)
        is_stencil = entry.key == "model.scheme" and settings.model.scheme == "chebyshev"
        if switched_off or is_stencil or settings[entry.key] == KEYS[entry.key].default:
            return entry.key
    for entry, rule in idle:
        raise entry.error(f"cannot be used here; it has an effect only {rule.condition}")
    return None


def _check_parameter_overrides(
    resolved: Resolved, own: Mapping[str, Entry], overrides: Mapping[str, Entry]
) -> None:
    used = resolved.scope.uses(key for key in resolved.entries if key in KEYS and has_formulas(key))
    for key, entry in overrides.items():
        if key in KEYS or key in used or (key in own and not entry.value):
            continue
        if key in own:
            raise entry.error("no value uses this parameter, so changing it would do nothing")
        known = (other.partition(".")[2] for other in own if other not in KEYS)
        advice = suggest(key.partition(".")[2], known)
        raise entry.error(f"the deck has no such parameter; {advice}")

"""A deck's entries and its overrides are merged, checked against each other, and validated."""

import os
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from parqlb.accuracy.request import OF_STENCIL
from parqlb.arguments import suggest
from parqlb.deck import rules
from parqlb.deck.box import BOX_SOURCES, with_box
from parqlb.deck.entries import Entry
from parqlb.deck.kind import KIND_KEY, promised, with_kind
from parqlb.deck.mistakes import Mistakes
from parqlb.deck.schema import KEYS, PATH_KEYS, READERS, Settings, has_formulas, keys_named
from parqlb.deck.scope import Names, Scope, validated
from parqlb.errors import InputError
from parqlb.keys import values
from parqlb.kinds import KINDS
from parqlb.model.lattice import MISSING_SIDE

# Decks are older than these keys, and may have an unused parameter that is named like one.
_YOUNGER_KEYS = (
    *("lattice.angle", "lattice.derived", "fields.flux_quanta", "spectrum.map_method"),
    *("surface.taper_to", "model.k_max", "model.wilson", "run.precision"),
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
    headers: Mapping[str, str] | None = None,
    mistakes: Mistakes | None = None,
) -> Resolved:
    """Apply the overrides, and refuse what has no effect. Paths become absolute.

    Without `mistakes` to collect them in, the first one is raised. If there are any, the result
    has only what could be made out.
    """
    mistakes = mistakes or Mistakes()
    given = {key: entry for key, entry in overrides.items() if entry.value}
    replaced = {other for key in given for other in rules.REPLACES.get(key, ())}
    changed = replaced | set(overrides)
    entries = {}
    for key, entry in {**own, **overrides}.items():
        if key in given or key not in changed:
            with mistakes.noting(key):
                entries[key] = _anchored(entry, directory)
    with mistakes.noting(KIND_KEY):
        entries = with_kind(entries, headers or {})
    with mistakes.noting("run.chosen"):
        entries = _no_longer_chosen(entries, overrides)
    try:
        entries = with_box(entries, changed)
    except InputError as error:
        _note_box(error, entries, mistakes)
    scope = Scope(entries, mistakes)
    settings = validated(entries, scope)
    if KIND_KEY not in entries and _has_hidden_kind(mistakes.in_doubt):
        mistakes.in_doubt.add(KIND_KEY)
    while idle := _needless_key(entries, settings, changed, mistakes.in_doubt):
        del entries[idle]
        changed.add(idle)
        settings = validated(entries, scope)
    for entry in entries.values():
        mistakes.check(partial(_refuse_idle, entry), settings, entries)
    implied: dict[str, Entry] = {}
    mistakes.check(lambda values: implied.update(promised(entries, values)), settings, entries)
    if implied:
        entries |= implied
        settings = validated(entries, scope)
    resolved = Resolved(entries, scope, settings)
    if not mistakes.found:  # or else the value that uses a parameter may be missing
        _check_parameters(resolved, own, overrides, mistakes)
    for check in rules.checks_of_completeness(settings, entries):
        mistakes.check(check, settings, entries)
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


def _no_longer_chosen(
    entries: dict[str, Entry], overrides: Mapping[str, Entry]
) -> dict[str, Entry]:
    """Take each key that an override gives out of `run.chosen`, since it is the user's now.

    A stencil that was chosen for a grid goes with that grid.
    """
    if (chosen := entries.get("run.chosen")) is None or chosen.is_override:
        return entries
    with chosen.blamed():
        names = READERS[chosen.key].read(chosen.value, Scope({}).parse)
    given = {key for key, entry in overrides.items() if entry.value}
    names = [name for name in names if given.isdisjoint(keys_named(name))]
    dropped = [name for name in names if name in OF_STENCIL and "lattice.nx" in overrides]
    left = ", ".join(name for name in names if name not in dropped)
    gone = {chosen.key, *(key for name in dropped for key in keys_named(name))}
    others = {key: entry for key, entry in entries.items() if key not in gone}
    return others | {chosen.key: replace(chosen, value=left)} if left else others


def _anchored(entry: Entry, directory: Path) -> Entry:
    if entry.key not in PATH_KEYS:
        return entry
    with entry.blamed():
        path = (Path() if entry.is_override else directory) / values.path(entry.value)
        return replace(entry, value=os.path.realpath(path))


def _note_box(error: InputError, entries: Mapping[str, Entry], mistakes: Mistakes) -> None:
    """Note why the box cannot be worked out, unless a key that it follows from is in doubt."""
    if error.message == MISSING_SIDE:
        sources = {"lattice.lx", "lattice.ly", "surface.height_file"}
    else:
        sources = {*BOX_SOURCES, *Names(entries, mistakes).uses(BOX_SOURCES)}
    if mistakes.in_doubt.isdisjoint(sources) and "parameters.lx" not in entries:
        mistakes.add(error)
    mistakes.in_doubt |= {f"lattice.{name}" for name in ("lx", "ly", "boundary")} - entries.keys()


def _has_hidden_kind(in_doubt: Collection[str]) -> bool:
    """Tell whether a line that was refused may belong to a static kind's section."""
    return any(key.partition(".")[0] in KINDS for key in in_doubt)


def _needless_key(
    entries: Mapping[str, Entry], settings: Settings, changed: set[str], in_doubt: Collection[str]
) -> str | None:
    """Return a key that has no effect and may be dropped in silence."""
    for key, entry in entries.items():
        if key not in in_doubt and (rule := rules.broken_rule(key, settings)):
            switched_off = not entry.is_override and changed.intersection(rule.switches)
            is_stencil = key == "model.scheme" and settings.model.scheme == "chebyshev"
            if switched_off or is_stencil or settings[key] == KEYS[key].default:
                return key
    return None


def _refuse_idle(entry: Entry, settings: Settings) -> None:
    if rule := rules.broken_rule(entry.key, settings):
        raise entry.error(f"cannot be used here; it has an effect only {rule.condition}")


def _check_parameters(
    resolved: Resolved, own: Mapping[str, Entry], overrides: Mapping[str, Entry], mistakes: Mistakes
) -> None:
    """Note each unused parameter that an override changes, or that looks like a misplaced key."""
    used = resolved.scope.uses(key for key in resolved.entries if key in KEYS and has_formulas(key))
    for key, entry in overrides.items():
        if key in KEYS or key in used or (key in own and not entry.value):
            continue
        if key in own:
            mistakes.add(
                entry.error("no value uses this parameter, so changing it would do nothing")
            )
        else:
            known = (other.partition(".")[2] for other in own if other not in KEYS)
            advice = suggest(key.partition(".")[2], known)
            mistakes.add(entry.error(f"the deck has no such parameter; {advice}"))
    for key, meant in misplaced_keys(resolved).items():
        # An override may have replaced the value that used it.
        mention = re.compile(rf"\b{key.partition('.')[2]}\b", re.IGNORECASE)
        if not any(mention.search(entry.value) for entry in own.values()):
            message = f"no value uses this parameter; did you mean {meant}?"
            mistakes.add(resolved.entries[key].error(message), [meant])

"""A deck's entries and its overrides are merged, checked against each other, and validated."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from parqlb.arguments import nearest, suggest
from parqlb.deck import rules, schema
from parqlb.deck.entries import Entry
from parqlb.deck.schema import KEYS, LIST_KEYS, PATH_KEYS, Settings, has_formulas, keys_named
from parqlb.errors import InputError
from parqlb.keys import values
from parqlb.keys.formula import FUNCTIONS, TIME, Formula, constant, coordinate
from parqlb.keys.parser import WORD_OPERATORS, parse_formula, tokenize
from parqlb.model.lattice import Lattice
from parqlb.model.sheet_keys import FIELD_KEYS, VARYING_COUNTERPARTS

_GIVEN = {
    "x": coordinate("x"),
    "y": coordinate("y"),
    "pi": constant(math.pi),
    "π": constant(math.pi),
}
_BOX = {"lx": "lattice.lx", "ly": "lattice.ly"}
_SQUARE_CELLS = ("lattice.lx", "lattice.ny", "lattice.nx")
_ADVICE = {
    "e": "write exp(x) for e^x and 1e3 for 1000, or define it in [parameters]",
    "time": "the time is t, or define it in [parameters]",
    **dict.fromkeys("ij", "the imaginary unit is 1j"),
    **dict.fromkeys(("inf", "infinity", "nan"), "a value must be a finite number"),
}


class Scope:
    """The names in formulas: x, y, t, pi, lx, ly and the parameters, each defined before use."""

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self._entries = entries
        self._keys = dict(_BOX)
        self._meanings = dict(_GIVEN)
        self._counts: dict[str, Any] = {}
        for key, entry in entries.items():
            section, _, name = key.partition(".")
            if section == "parameters":
                if name in (*_GIVEN, *_BOX, *WORD_OPERATORS):
                    raise entry.error(f"{name} already has a meaning in formulas; use another name")
                self._keys[name] = key
        for key in self._in_order():
            self._define(key)

    @property
    def parameters(self) -> dict[str, Formula]:
        return {name: self._meanings[name] for name in self._keys if name not in _BOX}

    def parse(self, text: str) -> Formula:
        """Return the formula in a text, with the parameters filled in."""
        return parse_formula(text, self._lookup)

    def uses(self, keys: Iterable[str]) -> set[str]:
        """Return the keys that the values of `keys` depend on, directly or through others."""
        found: set[str] = set()
        waiting = list(keys)
        while waiting:
            new = self._direct_uses(waiting.pop()) - found
            found |= new
            waiting += new
        return found

    def _direct_uses(self, key: str) -> set[str]:
        if key not in self._entries:
            return set(_SQUARE_CELLS) if key == "lattice.ly" else set()
        entry = self._entries[key]
        text = values.as_list(entry.value).replace(":", ",") if key in LIST_KEYS else entry.value
        with entry.blamed():
            tokens = tokenize(text)
        names = (token.text for token, following in pairwise(tokens) if following.text != "(")
        return {self._keys[name] for name in names if name in self._keys}

    def _in_order(self) -> list[str]:
        # Sorted, so that every rank meets the same mistake first.
        keys = (*_SQUARE_CELLS, *self._keys.values())
        graph = {key: sorted(self._direct_uses(key)) for key in keys}
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            entry = next(self._entries[key] for key in cycle if key in self._entries)
            chain = " needs ".join(key.partition(".")[2] for key in cycle)
            raise entry.error(f"depends on itself: {chain}") from None

    def _define(self, key: str) -> None:
        name = key.partition(".")[2]
        if key not in self._entries:
            if key != "lattice.ly":
                return
            lx = values.real(self._meanings["lx"])
            self._meanings["ly"] = constant(Lattice(**self._counts, lx=lx).ly)
            return
        with self._entries[key].blamed():
            formula = values.finite(self.parse(self._entries[key].value))
            if key in _BOX.values():
                values.positive(formula)
            if key in ("lattice.nx", "lattice.ny"):
                self._counts[name] = values.count(formula)
            else:
                self._meanings[name] = formula

    def _lookup(self, name: str) -> Formula:
        if name in self._meanings:
            return self._meanings[name]
        if name == TIME:  # a parameter of that name has come first
            return coordinate(TIME)
        if name in FUNCTIONS:
            raise InputError(f"{name} is a function, and needs brackets: {name}(...)")
        if name in _ADVICE:
            advice = _ADVICE[name]
        elif match := nearest(name, (*self._keys, *_GIVEN)):
            advice = f"did you mean {match}? Names are defined in [parameters]"
        else:
            advice = "define it in [parameters]"
        raise InputError(f"unknown name {name}; {advice}")


class Resolved(NamedTuple):
    """The entries that are in effect, the names that they use, and their validated values."""

    entries: dict[str, Entry]
    scope: Scope
    settings: Settings


def resolve(own: Mapping[str, Entry], overrides: Mapping[str, Entry], directory: Path) -> Resolved:
    """Apply the overrides, and refuse what has no effect. Paths become absolute."""
    given = {key: entry for key, entry in overrides.items() if entry.value}
    replaced = {other for key in given for other in rules.REPLACES.get(key, ())}
    changed = replaced | set(overrides)
    entries = {
        key: _anchored(entry, directory)
        for key, entry in {**own, **overrides}.items()
        if key in given or key not in changed
    }
    for key, info in KEYS.items():
        if info.is_required() and key not in entries:
            raise InputError(f"is missing ({info.description})", key)
    scope = Scope(entries)
    settings = _validated(entries, scope)
    while idle := _idle_key(entries, settings, changed):
        del entries[idle]
        changed.add(idle)
        settings = _validated(entries, scope)
    resolved = Resolved(entries, scope, settings)
    _check_parameter_overrides(resolved, own, overrides)
    for key, meant in misplaced_keys(resolved).items():
        # An override may have replaced the value that used it.
        mention = re.compile(rf"\b{key.partition('.')[2]}\b", re.IGNORECASE)
        if not any(mention.search(entry.value) for entry in own.values()):
            raise entries[key].error(f"no value uses this parameter; did you mean {meant}?")
    rules.check_complete(settings)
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
        and key not in entries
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


def _anchored(entry: Entry, directory: Path) -> Entry:
    if entry.key not in PATH_KEYS:
        return entry
    with entry.blamed():
        path = (Path() if entry.is_override else directory) / values.path(entry.value)
        return replace(entry, value=os.path.realpath(path))


def _validated(entries: Mapping[str, Entry], scope: Scope) -> Settings:
    sections = {}
    for section, declared in schema.SECTION_CLASSES.items():
        given = {name: entries.get(f"{section}.{name}") for name in schema.NAMES_IN[section]}
        texts = {name: entry.value for name, entry in given.items() if entry}
        try:
            sections[section] = declared.model_validate(texts, context=scope.parse)
        except ValidationError as failure:
            first = failure.errors()[0]
            entry, error = entries[f"{section}.{first['loc'][0]}"], first["ctx"]["error"]
            message = str(error)
            if isinstance(error, values.NotConstantError) and entry.key in VARYING_COUNTERPARTS:
                message += f". {VARYING_COUNTERPARTS[entry.key]}"
            raise entry.error(message) from None
    return Settings(**sections)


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

"""A resume keeps the numbers with which its run began, though this processor rounds otherwise.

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

from parqlb.deck.entries import read_entries
from parqlb.deck.resolve import Resolved, has_formulas, resolve
from parqlb.deck.schema import READERS, Settings
from parqlb.deck.writing import canonical_physics, value_if_left_out
from parqlb.errors import InputError
from parqlb.keys.formula import Formula, constant

_SAME_END = 1e-9  # a relative difference of two times, chosen far above round-off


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

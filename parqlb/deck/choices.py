"""A deck may leave its grid, its stencil and its momenta to the run, whose deck records them."""

import json
from collections.abc import Mapping
from typing import Any

from parqlb.accuracy.request import OF_STENCIL, Request
from parqlb.deck.entries import CHOSEN, Entry
from parqlb.deck.objects import build_lattice
from parqlb.deck.resolve import Resolved
from parqlb.deck.rules import broken_rule
from parqlb.deck.schema import READERS, Settings
from parqlb.deck.writing import value_text
from parqlb.keys.formula import number_text
from parqlb.kinds import KINDS
from parqlb.operators.stencil import Stencil

_KEYS = {"nx": "lattice.nx", "ny": "lattice.ny", "k_grid": "run.k_grid"}
_KEYS |= {"k_max": "model.k_max", "wilson": "model.wilson", "precision": "run.precision"}


def request_of(settings: Settings) -> Request:
    """Return what the deck asks of the accuracy, with its defaults."""
    run, kind = settings.run, KINDS.get(settings.run.kind)
    k_grid: Any = run.k_grid
    of_stencil: Any = {"k_max": settings.model.k_max, "wilson": settings.model.wilson}
    asked = Request(
        run.accuracy, k_grid, run.verify, run.chosen, precision=run.precision, **of_stencil
    )
    return asked.completed(build_lattice(settings).left_out, bool(kind and kind.takes_k_grid))


def open_keys(settings: Settings) -> list[str]:
    """Return the keys whose values have yet to be chosen."""
    request = request_of(settings)
    names = *request.chosen, *request.open_stencil(build_lattice(settings).left_out)
    keys = (_KEYS[name] for name in names if settings[_KEYS[name]] in (None, "auto"))
    return [key for key in keys if not broken_rule(key, settings)]


def choice_texts(
    shape: tuple[int, int], k_grid: tuple[int, int], stencil: Stencil
) -> dict[str, str]:
    """Return what a run has for the keys that can be chosen, as a deck would give it."""
    values = *shape, k_grid, *(getattr(stencil, name) for name in OF_STENCIL)
    return dict(zip(_KEYS.values(), map(value_text, values), strict=True))


def with_choices(resolved: Resolved, choices: Mapping[str, str]) -> Resolved:
    """Return the deck with the texts of those `choices` that it leaves open, and what they rest on.

    The accuracy is written out for a static kind. An evolution's default depends on its aim.
    """
    entries, scope, settings = resolved
    if not (keys := open_keys(settings)):
        return resolved
    texts = {key: choices[key] for key in keys if key in choices}
    chosen = request_of(settings).chosen
    of_stencil = (n for n in OF_STENCIL if _KEYS[n] in texts or n in settings.run.chosen)
    if names := ", ".join((*chosen, *of_stencil)):
        texts["run.chosen"] = names
    if chosen and settings.run.accuracy is None and (kind := KINDS.get(settings.run.kind)):
        texts["run.accuracy"] = number_text(kind.accuracy)
    for key, text in texts.items():
        entries = entries | {key: Entry(key, text, CHOSEN)}
        settings = settings.changed(key, READERS[key].read(text, scope.parse))
    return Resolved(entries, scope, settings)


def stored_choices(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Return the values that an earlier run has for the keys that can be chosen.

    One that has a grid and no keys of the stencil had Taylor's, which they then stay.
    """
    physics = json.loads(attributes.get("physics", "{}"))
    return {key: physics[key] for key in _KEYS.values() if key in physics}

"""A deck may leave its grid and its Bloch momenta to the run, whose own deck then records them."""

import json
from collections.abc import Mapping
from typing import Any

from parqlb.accuracy.request import Request
from parqlb.deck.entries import CHOSEN, Entry
from parqlb.deck.objects import build_lattice
from parqlb.deck.resolve import Resolved
from parqlb.deck.schema import READERS, Settings
from parqlb.keys.formula import number_text
from parqlb.kinds import KINDS

_KEYS = {"nx": "lattice.nx", "ny": "lattice.ny", "k_grid": "run.k_grid"}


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
    keys = (_KEYS[name] for name in request_of(settings).chosen)
    return [key for key in keys if settings[key] in (None, "auto")]


def with_choices(resolved: Resolved, choices: Mapping[str, str]) -> Resolved:
    """Return the deck with the texts of those `choices` that it leaves open, and what they rest on.

    The accuracy is written out for a static kind. An evolution's default depends on its aim.
    """
    entries, scope, settings = resolved
    if not (keys := open_keys(settings)):
        return resolved
    texts = {key: choices[key] for key in keys if key in choices}
    texts["run.chosen"] = ", ".join(request_of(settings).chosen)
    if settings.run.accuracy is None and (kind := KINDS.get(settings.run.kind)):
        texts["run.accuracy"] = number_text(kind.accuracy)
    for key, text in texts.items():
        entries = entries | {key: Entry(key, text, CHOSEN)}
        settings = settings.changed(key, READERS[key].read(text, scope.parse))
    return Resolved(entries, scope, settings)


def stored_choices(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Return the values that an earlier run has for the keys that can be chosen."""
    physics = json.loads(attributes.get("physics", "{}"))
    return {key: physics[key] for key in _KEYS.values() if key in physics}

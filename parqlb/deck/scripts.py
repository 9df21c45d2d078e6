"""What a script borrows from decks: formulas as text, and the place of each key in Python."""

import inspect
from collections.abc import Collection
from typing import Any

from parqlb.arguments import asking, from_later_layer
from parqlb.deck.advice import keys_meant
from parqlb.deck.objects import as_argument
from parqlb.deck.schema import READERS, STATES
from parqlb.deck.scope import GIVEN, constants_in, unknown_name
from parqlb.errors import InputError
from parqlb.keys.formula import TIME, Formula, constant, coordinate
from parqlb.keys.parser import parse_formula
from parqlb.kinds import KINDS
from parqlb.model.lattice import Lattice
from parqlb.model.units import Units

# The sections whose keys each class takes, if it has an argument of their name.
_SECTIONS_OF = {
    "Lattice": ("lattice",),
    "Sheet": ("model", "surface", "fields"),
    **{state.__name__: ("initial",) for state in STATES.values()},
    **{kind.function: (name, "model", "run") for name, kind in KINDS.items()},
    "Simulation": ("model", "run", "output"),
}
_OF_THE_COMMAND = "it belongs to a run's directory, which only the parqlb command writes"
_WITHOUT_ARGUMENT = {
    "initial.kind": "each kind of state is a class, such as parqlb.Gaussian",
    "run.kind": "each kind of calculation is a function, such as parqlb.spectrum",
    **{f"run.{n}": f"it goes to the method Simulation.advance({n}=...)" for n in ("time", "steps")},
    **dict.fromkeys(
        ("output.directory", "output.snapshot_every"),
        f"{_OF_THE_COMMAND}. A script saves a result with its method save()",
    ),
    **dict.fromkeys(
        ("output.checkpoint_every", "output.checkpoint_seconds", "lattice.derived", "run.chosen"),
        f"{_OF_THE_COMMAND}, from a deck",
    ),
}


def field_of(text: str, lattice: Lattice, units: Units, key: str) -> Any:
    """Return the field for which a formula stands, as the deck's `key` would read it."""
    has_no_width = lattice.ny == 1 and "nx" in lattice.left_out and lattice.ly == lattice.dx
    box = {"lx": constant(lattice.lx), "ly": constant(lattice.lx if has_no_width else lattice.ly)}
    names = GIVEN | constants_in(units) | box | {TIME: coordinate(TIME)}

    def lookup(name: str) -> Formula:
        if name not in names:
            raise unknown_name(name, names, "put its value into the text, as with an f-string")
        return names[name]

    try:
        return as_argument(READERS[key].read(text, lambda each: parse_formula(each, lookup)))
    except InputError as error:
        raise InputError(error.message, key) from None


def argument_advice(name: str, known: Collection[str]) -> str:
    """Return the end of a message about an argument that is not among the `known` ones."""
    keys, note = keys_meant(name.lower(), known)
    if own := [key for key in keys if key in known]:
        return asking(own, note)
    places: dict[str, list[str]] = {}
    for key in keys:
        if key in _WITHOUT_ARGUMENT:
            return _WITHOUT_ARGUMENT[key]
        places.setdefault(key.partition(".")[2], []).extend(_takers(key))
    calls = (f"parqlb.{taker}({each}=...)" for each in places for taker in places[each])
    return asking(dict.fromkeys(calls), note) if places else "help() lists the arguments"


def _takers(key: str) -> list[str]:
    """Return the public classes and functions that take a key as an argument."""
    section, _, name = key.partition(".")
    if key == "run.tolerance":  # a transmission has a tolerance of its own
        return ["Simulation"]
    return [
        taker
        for taker, sections in _SECTIONS_OF.items()
        if section in sections and name in inspect.signature(from_later_layer(taker)).parameters
    ]

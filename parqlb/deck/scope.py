"""The names that a deck's values may use: x, y, t, pi, lx, ly and its parameters."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from parqlb.arguments import nearest
from parqlb.deck.entries import Entry
from parqlb.deck.schema import LIST_KEYS
from parqlb.errors import InputError
from parqlb.keys import values
from parqlb.keys.formula import FUNCTIONS, TIME, Formula, constant, coordinate
from parqlb.keys.parser import WORD_OPERATORS, parse_formula, tokenize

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


@contextmanager
def blaming(entry: Entry) -> Iterator[None]:
    """Give an InputError the key and the location of `entry`."""
    try:
        yield
    except InputError as error:
        raise entry.error(error.message) from None


class Scope:
    """The values of the parameters and the box, each worked out after those that it uses."""

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self._entries = entries
        self._keys = dict(_BOX)
        self._meanings = dict(_GIVEN)
        self._counts: dict[str, int] = {}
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
        with blaming(entry):
            text = (
                values.as_list(entry.value).replace(":", ",") if key in LIST_KEYS else entry.value
            )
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
            lx = values.real(self._meanings["lx"])
            self._meanings["ly"] = constant(lx * self._counts["ny"] / self._counts["nx"])
            return
        with blaming(self._entries[key]):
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

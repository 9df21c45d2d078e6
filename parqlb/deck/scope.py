"""The names in a deck's formulas get their meanings, and its entries their values."""

import math
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from pydantic import ValidationError

from parqlb.arguments import nearest
from parqlb.deck import schema
from parqlb.deck.entries import Entry
from parqlb.deck.schema import LIST_KEYS, Settings
from parqlb.errors import InputError
from parqlb.keys import values
from parqlb.keys.formula import FUNCTIONS, TIME, Formula, constant, coordinate
from parqlb.keys.parser import WORD_OPERATORS, parse_formula, tokenize
from parqlb.model.lattice import Lattice
from parqlb.model.sheet_keys import VARYING_COUNTERPARTS
from parqlb.model.units import NATURAL, Units, physical

GIVEN = {
    "x": coordinate("x"),
    "y": coordinate("y"),
    "pi": constant(math.pi),
    "π": constant(math.pi),
}
_BOX = {"lx": "lattice.lx", "ly": "lattice.ly"}
_SQUARE_CELLS = ("lattice.lx", "lattice.ny", "lattice.nx")
_UNITS, _VELOCITY = "model.units", "model.fermi_velocity"
# The constants of nature, each with the keys that its value follows from.
_CONSTANTS = {"flux_quantum": (_UNITS,), "hbar": (_UNITS,), "hbar_vf": (_UNITS, _VELOCITY)}
_ADVICE = {
    **dict.fromkeys(("h", "phi0", "phi_0"), "h/e is flux_quantum and ħ is hbar, or {cure}"),
    **dict.fromkeys(("vf", "v_f"), "ħ v_F is hbar_vf, or {cure}"),
    "r": "the distance from the centre is hypot(x, y), or {cure}",
    "e": "write exp(x) for e^x and 1e3 for 1000, or {cure}",
    "time": "the time is t, or {cure}",
    **dict.fromkeys("ij", "the imaginary unit is 1j"),
    **dict.fromkeys(("inf", "infinity", "nan"), "a value must be a finite number"),
}


def constants_in(units: Units) -> dict[str, Formula]:
    """Return h/e, ħ and ħ v_F in these units, by their names in formulas."""
    numbers = 2 * math.pi * units.field_scale, units.hbar, units.energy_scale
    return dict(zip(_CONSTANTS, map(constant, numbers), strict=True))


def unknown_name(name: str, known: Iterable[str], cure: str) -> InputError:
    """Return the refusal of a name in a formula. The `cure` says how to give it a value."""
    if name in FUNCTIONS:
        return InputError(f"{name} is a function, and needs brackets: {name}(...)")
    if name in _ADVICE:
        return InputError(f"unknown name {name}; {_ADVICE[name].format(cure=cure)}")
    match = nearest(name, known)
    return InputError(
        f"unknown name {name}; {f'did you mean {match}? If not, ' if match else ''}{cure}"
    )


class Names:
    """The names that the entries define, and which entries use them. Nothing is worked out."""

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self._entries = entries
        self._keys = dict(_BOX)
        for key, entry in entries.items():
            section, _, name = key.partition(".")
            if section == "parameters":
                if name in (*GIVEN, *_BOX, *WORD_OPERATORS):
                    raise entry.error(f"{name} already has a meaning in formulas; use another name")
                self._keys[name] = key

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
        if key == _UNITS:
            return set()
        if key not in self._entries:
            return set(_SQUARE_CELLS) if key == "lattice.ly" else set()
        entry = self._entries[key]
        text = values.as_list(entry.value).replace(":", ",") if key in LIST_KEYS else entry.value
        with entry.blamed():
            tokens = tokenize(text)
        names = {token.text for token, following in pairwise(tokens) if following.text != "("}
        of_constants = (key for name in names - set(self._keys) for key in _CONSTANTS.get(name, ()))
        return {*(self._keys[name] for name in names if name in self._keys), *of_constants}


class Scope(Names):
    """The names in formulas: x, y, t, lx, ly, the constants and the parameters."""

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        super().__init__(entries)
        self._meanings = dict(GIVEN)
        self._counts: dict[str, Any] = {}
        self._model: dict[str, Any] = {}
        for key in self._in_order():
            self._define(key)

    @property
    def parameters(self) -> dict[str, Formula]:
        return {name: self._meanings[name] for name in self._keys if name not in _BOX}

    def parse(self, text: str) -> Formula:
        """Return the formula in a text, with the parameters filled in."""
        return parse_formula(text, self._lookup)

    def _in_order(self) -> list[str]:
        # Sorted, so that every rank meets the same mistake first.
        keys = (*_SQUARE_CELLS, _UNITS, _VELOCITY, *self._keys.values())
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
            if key != "lattice.ly" or "lx" not in self._meanings:
                return
            lx = values.real(self._meanings["lx"])
            self._meanings["ly"] = constant(Lattice(**self._counts, lx=lx).ly)
            return
        with self._entries[key].blamed():
            if key in (_UNITS, _VELOCITY):
                self._model[key] = schema.READERS[key].read(self._entries[key].value, self.parse)
                return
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
        if name in _CONSTANTS:
            is_physical = self._model.get(_UNITS) == "physical"
            speed = self._model.get(_VELOCITY, schema.KEYS[_VELOCITY].default)
            return constants_in(physical(speed) if is_physical else NATURAL)[name]
        raise unknown_name(name, (*self._keys, *GIVEN, *_CONSTANTS), "define it in [parameters]")


def validated(entries: Mapping[str, Entry], scope: Scope) -> Settings:
    """Return the values of the entries, with the defaults of all other keys."""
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

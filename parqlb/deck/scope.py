"""The names in a deck's formulas get their meanings, and its entries their values."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

from parqlb.arguments import nearest
from parqlb.deck import schema
from parqlb.deck.entries import Entry
from parqlb.deck.mistakes import Mistakes
from parqlb.deck.schema import LIST_KEYS, Settings
from parqlb.errors import InputError
from parqlb.keys import values
from parqlb.keys.formula import FUNCTIONS, TIME, Formula, constant, coordinate
from parqlb.keys.parser import WORD_OPERATORS, SeveralValuesError, parse_formula, tokenize
from parqlb.model.lattice import Lattice
from parqlb.model.sheet_keys import VARYING_COUNTERPARTS
from parqlb.model.units import NATURAL, Units, physical
from parqlb.words import RANGE_ADVICE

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

    def __init__(self, entries: Mapping[str, Entry], mistakes: Mistakes | None = None) -> None:
        self._entries, self.mistakes = entries, mistakes or Mistakes()
        self._keys = dict(_BOX)
        for key in (*entries, *sorted(self.mistakes.in_doubt)):
            section, _, name = key.partition(".")
            if section != "parameters":
                continue
            if name not in (*GIVEN, *_BOX, *WORD_OPERATORS):
                self._keys[name] = key
            elif key in entries:
                cure = "it belongs in [lattice]" if name in _BOX else "use another name"
                error = entries[key].error(f"{name} already has a meaning in formulas; {cure}")
                self.mistakes.add(error, {_BOX.get(name, key)}.difference(entries))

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
        if key in self.mistakes.in_doubt or not schema.has_formulas(key):
            return set()
        if key not in self._entries:
            return set(_SQUARE_CELLS) if key == "lattice.ly" else set()
        entry = self._entries[key]
        text = values.as_list(entry.value).replace(":", ",") if key in LIST_KEYS else entry.value
        try:
            tokens = tokenize(text)
        except InputError:  # which is reported when the value is parsed
            return set()
        names = {token.text for token, following in pairwise(tokens) if following.text != "("}
        of_constants = (key for name in names - set(self._keys) for key in _CONSTANTS.get(name, ()))
        return {*(self._keys[name] for name in names if name in self._keys), *of_constants}


class Scope(Names):
    """The names in formulas: x, y, t, lx, ly, the constants and the parameters."""

    def __init__(self, entries: Mapping[str, Entry], mistakes: Mistakes | None = None) -> None:
        super().__init__(entries, mistakes)
        self._meanings = dict(GIVEN)
        self._counts: dict[str, Any] = {}
        self._model: dict[str, Any] = {}
        for key in self._in_order():
            with self.judging(key):
                self._define(key)

    @property
    def parameters(self) -> dict[str, Formula]:
        return {name: self._lookup(name) for name in self._keys if name not in _BOX}

    def parse(self, text: str) -> Formula:
        """Return the formula in a text, with the parameters filled in."""
        return parse_formula(text, self._lookup)

    @contextmanager
    def judging(self, key: str) -> Iterator[None]:
        """Note what is wrong with a key's value. Beside a name in doubt, only its form counts."""
        in_doubt = self.mistakes.in_doubt
        is_unknown = bool(in_doubt) and not in_doubt.isdisjoint(self._direct_uses(key))
        try:
            yield
        except InputError as error:
            message = error.message
            if isinstance(error, values.NotConstantError) and key in VARYING_COUNTERPARTS:
                message += f". {VARYING_COUNTERPARTS[key]}"
            if isinstance(error, SeveralValuesError) and key not in LIST_KEYS:
                sweep = f"For a run at each value, use parqlb-sweep DECK {key}=VALUES"
                message += f". {RANGE_ADVICE.get(key, sweep)}"
            if not (is_unknown and isinstance(error, values.NotConstantError)):
                entry = self._entries.get(key)
                self.mistakes.add(entry.error(message) if entry else error, [key])
        if is_unknown:
            in_doubt.add(key)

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
            circle = entry.error(f"depends on itself: {chain}")
        self.mistakes.add(circle, cycle)
        return self._in_order()

    def _define(self, key: str) -> None:
        name, entry = key.partition(".")[2], self._entries.get(key)
        if key in self.mistakes.in_doubt:
            return
        if entry is None:
            if key == "lattice.ly" and "lx" in self._meanings:
                lx = values.real(self._meanings["lx"])
                self._meanings["ly"] = constant(Lattice(**self._counts, lx=lx).ly)
        elif key in (_UNITS, _VELOCITY):
            self._model[key] = schema.READERS[key].read(entry.value, self.parse)
        elif key in ("lattice.nx", "lattice.ny"):
            self._counts[name] = values.count(values.finite(self.parse(entry.value)))
        else:
            formula = values.finite(self.parse(entry.value))
            if key in _BOX.values():
                values.positive(formula)
            self._meanings[name] = formula

    def _lookup(self, name: str) -> Formula:
        sources = [self._keys[name]] if name in self._keys else _CONSTANTS.get(name, ())
        if not self.mistakes.in_doubt.isdisjoint(sources):
            return GIVEN["x"]  # which has no value that could be found wrong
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
    """Return the values of the entries, with defaults for all other keys and those in doubt."""
    found: dict[str, dict[str, Any]] = {section: {} for section in schema.SECTION_CLASSES}
    for key in filter(entries.__contains__, schema.KEYS):
        section, _, name = key.partition(".")
        if key not in scope.mistakes.in_doubt:
            with scope.judging(key):
                found[section][name] = schema.READERS[key].read(entries[key].value, scope.parse)
    classes = schema.SECTION_CLASSES
    return Settings(**{name: classes[name](**found[name]) for name in classes})

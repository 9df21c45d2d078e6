"""The types of a deck's values. Each reads a text, and annotates a key in its section."""

import cmath
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Annotated, Any, get_args

from parqlb.arguments import MOST_VALUES, excerpt, suggest
from parqlb.errors import InputError
from parqlb.keys.formula import Formula
from parqlb.keys.parser import NAME, NUMBER, plain
from parqlb.surfaces.lengths import nanometres

Parse = Callable[[str], Formula]

_LARGEST_COUNT = 2**53 - 1  # beyond it, a float cannot tell one whole number from the next
_FORGIVEN = Decimal("1e-12")  # chosen above the round-off of a step such as pi/7
_SPACED_NUMBERS = re.compile(rf"[-+]?{NUMBER}((\s+|:)[-+]?{NUMBER})+")
_MAYBE_DECIMAL_COMMA = re.compile(r"(?<![\w.])(?<!\d,)\d+,\d+(?![\d.]|,[-+\d])")
_YES, _NO = ("yes", "on", "true", "1"), ("no", "off", "false", "0")
_LIST_PUNCTUATION = str.maketrans("[];", "(),", "\"'")


class NotConstantError(InputError):
    """The refusal of a value that depends on x, y or t where the key does not allow that."""


def finite(formula: Formula) -> Formula:
    if formula.value is not None and not cmath.isfinite(formula.value):
        raise InputError(f"is not finite: it comes to {formula}")
    return formula


def timeless(formula: Formula) -> Formula:
    if formula.has_time:
        raise NotConstantError(
            "cannot depend on the time t. Only the surface, the mass, ax, ay and potentials can"
        )
    return finite(formula)


def real_field(formula: Formula) -> Formula:
    if formula.is_complex:
        raise InputError("must be real; use real(), imag() or abs()")
    return finite(formula)


def real(formula: Formula) -> float:
    value = real_field(timeless(formula)).value
    if value is None:
        raise NotConstantError("must be one number, which cannot depend on x or y")
    return value.real


def number_or_field(formula: Formula) -> float | Formula:
    return real_field(formula) if formula.value is None else real(formula)


def positive(formula: Formula) -> float:
    if real(formula) <= 0:
        raise InputError(f"must be greater than 0, not {formula}")
    return real(formula)


def non_negative(formula: Formula) -> float:
    if real(formula) < 0:
        raise InputError(f"must be 0 or more, not {formula}")
    return real(formula)


def integer(formula: Formula) -> int:
    """Return a whole number, forgiving the round-off of a quotient such as 0.3/0.1."""
    value = real(formula)
    if abs(value) > _LARGEST_COUNT:
        raise InputError(f"{formula} is too large for a whole number, which ends at 2^53")
    if abs(value - round(value)) > min(1e-14 * abs(value), 1e-3):
        raise InputError(f"must be a whole number, not {formula}")
    return round(value)


def index(formula: Formula) -> int:
    non_negative(formula)
    return integer(formula)


def count(formula: Formula) -> int:
    if integer(formula) < 1:
        raise InputError(f"must be 1 or more, not {formula}")
    return integer(formula)


def length_unit(text: str, parse: Parse) -> str | float:
    """Return a unit's name, which the surface reader checks, or a number of deck lengths."""
    name = plain(text).strip().lower()
    if not re.fullmatch(NAME, name):
        return positive(parse(text))
    try:
        formula = parse(name)
    except InputError:
        return name
    if name == "a" or nanometres(name):
        raise InputError(f"{name} is both a unit and a parameter; rename the parameter")
    return positive(formula)


def path(text: str) -> Path:
    """Return a path, in which ~ and the backslashes of a deck from Windows are understood."""
    if re.search("[\0\r\n]", text):
        raise InputError("a path cannot hold a line break")
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        raise InputError("this locale cannot spell the path; set LC_ALL=C.UTF-8") from None
    return Path(os.path.expanduser(text if "/" in text else text.replace("\\", "/")))


def numbers(text: str, parse: Parse) -> tuple[float, ...]:
    """Return a list of numbers and ranges, and refuse what may be a decimal comma."""
    text = as_list(text)
    if match := _MAYBE_DECIMAL_COMMA.search(text):
        whole, fraction = match[0].split(",")
        raise InputError(
            f"{match[0]} is ambiguous: write {whole}.{fraction} for one number, with a decimal "
            f"point and no decimal comma, or put a space after the comma for two"
        )
    items = (item for part in _items(text) for item in _spaced(part))
    return tuple(number for item in items for number in _expanded(item, parse))


def interval(text: str, parse: Parse) -> tuple[float, float]:
    """Return two rising numbers, with a comma or a colon between. So 0,300 is not ambiguous."""
    items = [item for part in _items(as_list(text).replace(":", ",")) for item in _spaced(part)]
    if len(items) != 2:
        raise InputError(
            f"expected two numbers such as -200, 200, with decimal points, not {excerpt(text)}"
        )
    low, high = (real(parse(item)) for item in items)
    if not low < high:
        raise InputError(f"must go from the lower end to the higher, not from {low:g} to {high:g}")
    return low, high


def k_grid(text: str, parse: Parse) -> tuple[int, int] | str:
    """Return "auto", or two counts with a comma or an x between. One count stands for both."""
    if plain(text).strip().lower() == "auto":
        return "auto"
    listed = re.sub(r"(?<=\d)\s*[x×]\s*(?=\d)", ",", as_list(text.replace("×", "x")))
    items = [item for part in _items(listed) for item in _spaced(part)]
    if len(items) not in (1, 2):
        raise InputError(f"expected auto, or two whole numbers such as 4, 4, not {excerpt(text)}")
    return count(parse(items[0])), count(parse(items[-1]))


def switch(text: str, _: Parse) -> bool:
    """Return whether a text says yes, in any of the usual ways."""
    spelling = plain(text).strip().lower()
    if spelling not in _YES + _NO:
        raise InputError(f"must be yes or no, not {excerpt(text)}")
    return spelling in _YES


def _expanded(item: str, parse: Parse) -> list[float]:
    """Return one number, or those of a range START:STOP:STEP, which includes STOP."""
    if ":" not in item:
        return [real(parse(item))]
    parts = item.split(":")
    if len(parts) > 3 or not all(map(str.strip, parts)):
        raise InputError(f"a range is START:STOP:STEP, not {excerpt(item)}")
    # In decimals 0:0.3:0.1 ends at exactly 0.3.
    start, stop, step = (Decimal(repr(real(parse(part)))) for part in [*parts, "1"][:3])
    steps = (stop - start) / step * (1 + _FORGIVEN) if step else -1
    if steps < 1 and (stop != start or not step):
        raise InputError(
            f"steps of {step:g} do not lead from {start:g} to {stop:g}; a range is START:STOP:STEP"
        )
    if steps > MOST_VALUES:
        raise InputError(
            f"{excerpt(item)} has more than the {MOST_VALUES:,} values at which a range ends"
        )
    found = (start + k * step for k in range(int(steps) + 1))
    return [0.0 if abs(value) < _FORGIVEN * abs(step) else float(value) for value in found]


def points(text: str, parse: Parse) -> tuple[tuple[float, float], ...]:
    """Return points written as "(x, y), (x, y)", "x y, x y" or "x, y; x, y", or one as "x, y"."""
    rounded = re.sub(r"\)\s*\(", "), (", as_list(text))
    if ";" in text:
        groups = [_items(as_list(part)) for part in text.split(";") if part.strip()]
    else:
        groups = [_items(item) for item in _items(rounded)]
    groups = [[item for part in group for item in _spaced(part)] for group in groups]
    if ";" not in text and [len(group) for group in groups] == [1, 1]:
        groups = [groups[0] + groups[1]]
    if not groups or any(len(group) != 2 for group in groups):
        raise InputError(
            f"expected points such as (0, 0), (2.5, 10), with decimal points, not {excerpt(text)}"
        )
    return tuple((real(parse(x)), real(parse(y))) for x, y in groups)


def as_list(text: str) -> str:
    """Return a list's text with round brackets and commas only, and no quotes."""
    return plain(text).translate(_LIST_PUNCTUATION)


def _spaced(text: str) -> list[str]:
    return text.split() if _SPACED_NUMBERS.fullmatch(text) else [text]


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets, once a bracket around the whole is taken off."""
    text = text.strip().removesuffix(",").strip()
    depths = list(accumulate((c == "(") - (c == ")") for c in text))
    outer = int(text.startswith("(") and 0 in depths and depths.index(0) == len(text) - 1)
    commas = [i for i, c in enumerate(text) if c == "," and depths[i] == outer]
    edges = [outer - 1, *commas, len(text) - outer]
    items = [text[start + 1 : stop].strip() for start, stop in pairwise(edges)]
    return items if items[-1] else items[:-1]


@dataclass(frozen=True)
class Reader:
    """A type of value. `read` takes the text and the deck's parser of formulas."""

    label: str
    read: Callable[[str, Parse], Any]
    has_formulas: bool = True


def reader_in(annotations: Sequence[Any]) -> Reader | None:
    """Return the reader among some annotations or inside them, as in `Count | None`."""
    for annotation in annotations:
        found = annotation if isinstance(annotation, Reader) else reader_in(get_args(annotation))
        if found:
            return found
    return None


def _choice(text: str, choices: Sequence[str]) -> str:
    """Return the choice that `text` spells, in any letter case; K' is Kp."""
    spelling = re.sub(r"[\s-]+", "_", re.sub("['′’]", "p", plain(text).strip())).lower()
    for name in choices:
        if name.lower() == spelling:
            return name
    raise InputError(f"{excerpt(text)} is not a choice; {suggest(spelling, choices)}")


def one_of(*choices: str) -> Reader:
    """Return the type of a key that takes one of these names."""
    label = ", ".join(f"`{name}`" for name in choices)
    return Reader(label, lambda text, _: _choice(text, choices), has_formulas=False)


def some_of(*choices: str) -> Reader:
    """Return the type of a key that takes any of these names, which it puts in this order."""

    def read(text: str, _: Parse) -> tuple[str, ...]:
        chosen = {_choice(word, choices) for word in re.findall(r"[^\s,()]+", as_list(text))}
        return tuple(name for name in choices if name in chosen)

    return Reader(f"any of {one_of(*choices).label}", read, has_formulas=False)


def _parsed(label: str, convert: Callable[[Formula], Any]) -> Reader:
    return Reader(label, lambda text, parse: convert(parse(text)))


Real = Annotated[float, _parsed("number", real)]
Positive = Annotated[float, _parsed("number > 0", positive)]
NonNegative = Annotated[float, _parsed("number ≥ 0", non_negative)]
Integer = Annotated[int, _parsed("integer", integer)]
Index = Annotated[int, _parsed("integer ≥ 0", index)]
Count = Annotated[int, _parsed("integer ≥ 1", count)]
RealField = Annotated[Formula, _parsed("formula", real_field)]
NumberOrField = Annotated[float | Formula, _parsed("formula", number_or_field)]
ComplexField = Annotated[Formula, _parsed("complex formula", timeless)]
Numbers = Annotated[tuple[float, ...], Reader("numbers", numbers)]
Interval = Annotated[tuple[float, float], Reader("two numbers", interval)]
Points = Annotated[tuple[tuple[float, float], ...], Reader("points", points)]
KGrid = Annotated[tuple[int, int] | str, Reader("two integers, or `auto`", k_grid)]
Switch = Annotated[bool, Reader("`yes`, `no`", switch, has_formulas=False)]
LengthUnit = Annotated[str | float, Reader("unit or number", length_unit)]
Label = Annotated[str, Reader("name or number", lambda text, _: text.strip(), has_formulas=False)]
FilePath = Annotated[Path, Reader("path", lambda text, _: path(text), has_formulas=False)]

"""The arguments of a script: checks that refuse a wrong one by name, and their look in help()."""

import difflib
import functools
import inspect
import itertools
import math
import pkgutil
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from parqlb.errors import InputError, UnknownArgumentError
from parqlb.words import meant

#: The longest list of points, energies, wave numbers or temperatures. A curve needs a few thousand.
MOST_VALUES = 100_000
# The most names that a message lists. The choice keeps it to two or three lines.
_LONGEST_LIST = 16
_Target = TypeVar("_Target")


def is_real(value: Any) -> bool:
    """Tell whether a value is one real number, of Python or of numpy, and not NaN."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return isinstance(value, Real) and value == value


def require_real(value: Any, key: str, positive: bool = False) -> None:
    if not (is_real(value) and (0 if positive else -math.inf) < value < math.inf):
        wanted = "positive and finite" if positive else "finite"
        wanted = wanted if isinstance(value, float | int) else f"one number, {wanted}"
        raise InputError(f"must be {wanted}, not {value!r:.60}", key)


def require_count(count: Any, key: str, least: int = 1, most: float = math.inf) -> None:
    if not (isinstance(count, Integral) and least <= int(count) <= most):
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"must be an integer {bounds}, not {count!r:.60}", key)


def require_type(value: Any, kind: Any, wanted: str, key: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"must be {wanted}, not {value!r:.60}", key)


def require_choice(value: Any, choices: Sequence[str], key: str) -> None:
    if not (isinstance(value, str) and value in choices):
        names, note = meant(str(value), choices)
        advice = f"; {asking(names, note)}" if names else ""
        raise InputError(f"must be one of {', '.join(choices)}, not {value!r:.60}{advice}", key)


def real_rows(values: Any, width: int, wanted: str, key: str) -> np.ndarray:
    """Return finite numbers as rows of `width`. One row may stand alone, and None is no row."""
    given = values if np.iterable(values) else [] if values is None else [values]
    if len(given := list(itertools.islice(given, MOST_VALUES + 1))) > MOST_VALUES:
        raise InputError(f"may hold at most {MOST_VALUES:,} values", key)
    try:
        rows = np.array(given)
    except ValueError:  # rows of unequal lengths
        rows = np.asarray(None)
    is_flat = rows.ndim == 1 and (width == 1 or len(rows) in (0, width))
    fits = rows.dtype.kind in "iuf" and (is_flat or rows.shape[1:] == (width,))
    if not (fits and np.isfinite(rows).all()):
        raise InputError(f"must be {wanted}, not {values!r:.60}", key)
    return rows.astype(float).reshape(-1, width)


def checked_range(energy_range: Any, key: str = "energy_range") -> tuple[float, float]:
    wanted = "two finite energies, the lower first"
    ends = real_rows(energy_range, 2, wanted, key).ravel().tolist()
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(f"must be {wanted}, not {energy_range!r:.60}", key)
    return ends[0], ends[1]


def percent(share: float) -> str:
    """Return a share as a percentage of two digits."""
    return f"{float(f'{100 * share:.2g}'):g}%"


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that `name` most resembles, if any does."""
    spellings = {candidate.lower(): candidate for candidate in known}
    matches = difflib.get_close_matches(name.lower(), spellings, n=1, cutoff=0.5)
    return spellings[matches[0]] if matches else None


def asking(names: Iterable[str], note: str = "") -> str:
    """Return the end of a message that offers these names, with a note on them."""
    return f"did you mean {' or '.join(names)}? {note}".strip()


def suggest(name: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the one meant, or else all of them."""
    names = list(known)
    if (found := meant(name, names))[0]:
        return asking(*found)
    if match := nearest(name, names):
        return asking([match])
    if len(names) > _LONGEST_LIST:
        return "the manual's deck reference lists what is known"
    return f"choose from {', '.join(names)}" if names else "there are none"


def excerpt(text: str, length: int = 40) -> str:
    """Return a user's text, quoted and cut short for a message."""
    return repr(text if len(text) <= length else text[: length - 3] + "...")


def plural(count: int, noun: str) -> str:
    """Return the count with its noun, as in "1 map" and "3 maps"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def from_later_layer(name: str) -> Any:
    """Return a member of a layer that the caller's may not import, such as "deck.read_deck".

    A script can give a sheet whatever a deck can, such as a file or a formula. Their readers are
    loaded only then, so that the physics does not depend on them.
    """
    return pkgutil.resolve_name(f"parqlb.{name}")


class _WrappedSignature(inspect.Signature):
    def __str__(self) -> str:
        text = super().__str__()
        for parameter in self.parameters.values():
            for before in ("(", ", "):
                text = text.replace(f"{before}{parameter}", f"{before.strip()}\n    {parameter}", 1)
        return text


def wrap_signature(target: _Target) -> _Target:
    """Decorate a public function, or a class after `dataclass`, to make its arguments easy to find.

    help() then shows one argument on each line, and an unknown one is refused with the name or the
    function that is probably meant. The module also needs `from __future__ import annotations`, or
    each alias is spelled out.
    """
    function: Any = target.__init__ if isinstance(target, type) else target  # type: ignore[misc]
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    known = [each.name for each in parameters if each.name != "self"]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for name in () if takes_any else (name for name in keywords if name not in known):
            advice = from_later_layer("deck.scripts.argument_advice")(name, known)
            owner = function.__qualname__.removesuffix(".__init__")
            raise UnknownArgumentError(f"is not an argument of {owner}; {advice}", name)
        return function(*arguments, **keywords)

    wrapper: Any = checked
    wrapper.__signature__ = _WrappedSignature(
        parameters, return_annotation=signature.return_annotation
    )
    if not isinstance(target, type):
        return wrapper
    target.__init__ = wrapper  # type: ignore[misc]
    return target

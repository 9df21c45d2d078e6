"""Fields that depend on time. Called with x and y alone, such a field is that of t = 0.

So all that looks at a sheet before a run sees its start. Times here are in the deck's units.
"""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parqlb.errors import InputError, Notice, warn
from parqlb.model.fields import Field, terms_of

# The error of Ψ that the time steps may add over a run; see "The tolerance" in docs/driven.md.
# Both are choices. The cost grows as the tolerance's inverse fourth root, and round-off adds up.
DEFAULT_TOLERANCE, LEAST_TOLERANCE = 3e-5, 1e-10
_TIME_NAMES = "t", "time"


class Parts(NamedTuple):
    """A field moves by Σ factor(t) shape(x, y) over its `products`, plus the `rest`."""

    products: list[tuple[MovingField, Field]]
    rest: list[MovingField]


class MovingField:
    """A function of (x, y, t), of which nothing more is known."""

    #: Whether it is known to take an array of times, which broadcasts against x and y.
    takes_many_times = False

    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        self._function = function

    def __call__(self, x: np.ndarray, y: np.ndarray, t: Any = 0.0) -> ArrayLike:
        return self._function(x, y, t)

    def at(self, time: float) -> Field:
        return partial(_at_time, self._function, float(time))

    def parts(self) -> Parts:
        return Parts([], [self])

    def switches(self, times: np.ndarray) -> np.ndarray:
        """Return rows of values at these times. A pulse is likely where one changes its sign."""
        return np.zeros((0, len(times)))


def as_moving(field: Any, key: str) -> Any:
    """Return a function that needs a third argument as a `MovingField`, and any other as is."""
    if isinstance(field, MovingField) or not callable(field):
        return field
    if hasattr(field, "nin"):  # a ufunc, as from numba.vectorize
        return MovingField(field) if field.nin == 3 else field
    try:
        signature = inspect.signature(field.pyfunc if isinstance(field, np.vectorize) else field)
    except (TypeError, ValueError):
        return field
    if _takes(signature, 2):
        if any(_is_zero_time(parameter) for parameter in list(signature.parameters.values())[2:]):
            warn(
                f"{key} is taken to be static, since its time has the default 0. If it is to "
                "move, make it a function of (x, y, t) with no default",
                Notice,
            )
        return field
    if _takes(signature, 3):
        return MovingField(field)
    for name in _TIME_NAMES:
        if _takes(signature, 2, name):
            return MovingField(partial(_with_keyword, field, name))
    return field


def moves(field: Field | float | None) -> bool:
    """Tell whether any term of a field depends on time."""
    return any(isinstance(term, MovingField) for term in terms_of(field))


def field_at(field: Any, time: float) -> Any:
    """Return the static field that a field is at this time."""
    if isinstance(field, MovingField):
        return field.at(time)
    if not moves(field):
        return field
    frozen = copy.copy(field)
    frozen.terms = tuple(field_at(term, time) for term in field.terms)
    return frozen


def parts_of(field: Field | float | None) -> Parts:
    """Return the moving parts of all the terms of a field."""
    each = [term.parts() for term in terms_of(field) if isinstance(term, MovingField)]
    return Parts(
        [product for parts in each for product in parts.products],
        [term for parts in each for term in parts.rest],
    )


def refuse_motion(moving_keys: Sequence[str], refuser: str) -> None:
    """Refuse the first field that moves, on behalf of a `refuser` that needs a static sheet."""
    if moving_keys:
        raise InputError(
            f"depends on the time t, which {refuser} cannot take. Only an evolution with "
            "model.scheme = chebyshev does. For the sheet at one time, define t in [parameters], "
            "or in Python use sheet.at(time)",
            moving_keys[0],
        )


def _takes(signature: inspect.Signature, count: int, *names: str) -> bool:
    """Tell whether a function can be called with so many arguments and these keywords."""
    try:
        signature.bind(*range(count), **dict.fromkeys(names))
    except TypeError:
        return False
    return True


def _is_zero_time(parameter: inspect.Parameter) -> bool:
    """Tell whether it is a time with the default 0, which `functools.partial` has not fixed."""
    default, is_time = parameter.default, parameter.name in _TIME_NAMES
    is_open = parameter.kind == parameter.POSITIONAL_OR_KEYWORD
    return is_time and is_open and type(default) in (int, float) and default == 0


def _at_time(function: Any, time: float, x: np.ndarray, y: np.ndarray) -> ArrayLike:
    return function(x, y, time)


def _with_keyword(function: Any, name: str, x: np.ndarray, y: np.ndarray, t: Any) -> ArrayLike:
    return function(x, y, **{name: t})

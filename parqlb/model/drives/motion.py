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

DEFAULT_TOLERANCE, LEAST_TOLERANCE = 3e-5, 1e-10
_TIME_NAMES = "t", "time"


class Parts(NamedTuple):
    """What moves in a field: Σ factor(t) shape(x, y) over the `products`, plus the `rest`."""

    products: list[tuple[MovingField, Field]]
    rest: list[MovingField]


class MovingField:
    """A function of (x, y, t), of which nothing more is known."""

    takes_many_times = False  # for certain, as an array that broadcasts against x and y

    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        self._function = function

    def __call__(self, x: np.ndarray, y: np.ndarray, t: Any = 0.0) -> ArrayLike:
        return self._function(x, y, t)

    def at(self, time: float) -> Field:
        return partial(_at_time, self._function, float(time))

    def parts(self) -> Parts:
        return Parts([], [self])

    def switches(self, times: np.ndarray) -> np.ndarray:
        """Rows of values at these times. A pulse is likely where one of them changes its sign."""
        return np.zeros((0, len(times)))


def as_moving(field: Any, key: str) -> Any:
    """A function that needs a third argument as a `MovingField`, and anything else as it is."""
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
    return any(isinstance(term, MovingField) for term in terms_of(field))


def field_at(field: Any, time: float) -> Any:
    """The static field that it is at this time."""
    if isinstance(field, MovingField):
        return field.at(time)
    if not moves(field):
        return field
    frozen = copy.copy(field)
    frozen.terms = tuple(field_at(term, time) for term in field.terms)
    return frozen


def parts_of(field: Field | float | None) -> Parts:
    each = [term.parts() for term in terms_of(field) if isinstance(term, MovingField)]
    return Parts(
        [product for parts in each for product in parts.products],
        [term for parts in each for term in parts.rest],
    )


def refuse_motion(moving_keys: Sequence[str], refuser: str) -> None:
    """`refuser` is what needs a static sheet."""
    if moving_keys:
        raise InputError(
            f"depends on the time t, which {refuser} cannot take. Only an evolution with "
            "model.scheme = chebyshev does. For the sheet at one time, define t in [parameters], "
            "or in Python use sheet.at(time)",
            moving_keys[0],
        )


def _takes(signature: inspect.Signature, count: int, *names: str) -> bool:
    try:
        signature.bind(*range(count), **dict.fromkeys(names))
    except TypeError:
        return False
    return True


def _is_zero_time(parameter: inspect.Parameter) -> bool:
    """Not one that `functools.partial` has fixed, which is meant to stand still."""
    default, is_time = parameter.default, parameter.name in _TIME_NAMES
    is_open = parameter.kind == parameter.POSITIONAL_OR_KEYWORD
    return is_time and is_open and type(default) in (int, float) and default == 0


def _at_time(function: Any, time: float, x: np.ndarray, y: np.ndarray) -> ArrayLike:
    return function(x, y, time)


def _with_keyword(function: Any, name: str, x: np.ndarray, y: np.ndarray, t: Any) -> ArrayLike:
    return function(x, y, **{name: t})

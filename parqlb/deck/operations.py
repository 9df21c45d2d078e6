"""The whitelist: every operator and function that a formula may use.

A result must not depend on the array that its point is in, or runs on different rank counts would
differ. numpy's complex product and modulus may round differently in the middle and at the end of
an array, so they are taken in real arithmetic.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from parqlb.physics.fields import complex_product


class Operation(NamedTuple):
    name: str
    function: Callable[..., Any]
    arity: int = 1
    takes_complex: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        """It goes to another rank by its name, since a lambda cannot be pickled."""
        return _named, (self.name, self.arity)


def _named(name: str, arity: int) -> Operation:
    known = (*OPERATORS.values(), NEGATE, NOT, *FUNCTIONS.values())
    return next(each for each in known if (each.name, each.arity) == (name, arity))


def _multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return complex_product(a, b) if np.iscomplexobj(a) or np.iscomplexobj(b) else a * b


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    if exponent.ndim == 0 and not np.iscomplexobj(exponent) and exponent in (2, 3, 4):
        return reduce(_multiply, [base] * int(exponent))
    # numpy takes short cuts for a lone exponent such as 0.5; a spare element rules them out.
    base, exponent = np.broadcast_arrays(base, exponent)
    return np.power(np.append(base, 1), np.append(exponent, 1))[:-1].reshape(base.shape)


def _modulus(a: np.ndarray) -> np.ndarray:
    return np.hypot(a.real, a.imag) if np.iscomplexobj(a) else np.abs(a)


def _zero_or_one(test: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """A test whose result is a number. NaN stays NaN, so that a test cannot hide a mistake."""

    def function(*operands: np.ndarray) -> np.ndarray:
        undefined = reduce(np.logical_or, map(np.isnan, operands))
        return np.where(undefined, np.nan, test(*operands))

    return function


def _where(condition: np.ndarray, if_true: np.ndarray, if_false: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(condition), np.nan, np.where(condition, if_true, if_false))


def _erf(a: np.ndarray) -> np.ndarray:
    from scipy.special import erf

    return erf(a)


def _by_name(*operations: Operation) -> dict[str, Operation]:
    return {operation.name: operation for operation in operations}


OPERATORS = _by_name(
    Operation("+", np.add, 2, True),
    Operation("-", np.subtract, 2, True),
    Operation("*", _multiply, 2, True),
    Operation("/", np.divide, 2, True),
    Operation("**", _power, 2, True),
    Operation("//", np.floor_divide, 2),
    Operation("%", np.mod, 2),
    Operation("<", _zero_or_one(np.less), 2),
    Operation("<=", _zero_or_one(np.less_equal), 2),
    Operation(">", _zero_or_one(np.greater), 2),
    Operation(">=", _zero_or_one(np.greater_equal), 2),
    Operation("==", _zero_or_one(np.equal), 2),
    Operation("!=", _zero_or_one(np.not_equal), 2),
    Operation("and", _zero_or_one(np.logical_and), 2),
    Operation("or", _zero_or_one(np.logical_or), 2),
)
NEGATE = Operation("-", np.negative, 1, True)
NOT = Operation("not", _zero_or_one(np.logical_not))

_COMPLEX_NUMPY_FUNCTIONS = (
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh "
    "exp expm1 log log10 log2 log1p sqrt real imag conj angle"
)
_REAL_NUMPY_FUNCTIONS = "cbrt sinc sign floor ceil round trunc deg2rad rad2deg"

FUNCTIONS = _by_name(
    *(Operation(name, getattr(np, name), 1, True) for name in _COMPLEX_NUMPY_FUNCTIONS.split()),
    *(Operation(name, getattr(np, name)) for name in _REAL_NUMPY_FUNCTIONS.split()),
    Operation("abs", _modulus, 1, True),
    Operation("square", lambda a: _multiply(a, a), 1, True),
    Operation("sech", lambda a: 1 / np.cosh(a), 1, True),
    Operation("erf", _erf),
    Operation("power", _power, 2, True),
    Operation("arctan2", np.arctan2, 2),
    Operation("hypot", np.hypot, 2),
    Operation("mod", np.mod, 2),
    Operation("minimum", np.minimum, 2),
    Operation("maximum", np.maximum, 2),
    Operation("heaviside", np.heaviside, 2),
    Operation("clip", np.clip, 3),
    Operation("where", _where, 3, True),
)

FUNCTION_ALIASES = {
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
    "asinh": "arcsinh",
    "acosh": "arccosh",
    "atanh": "arctanh",
    "ln": "log",
    "pow": "power",
    "min": "minimum",
    "max": "maximum",
    "absolute": "abs",
    "fabs": "abs",
    "rint": "round",
    "conjugate": "conj",
    "radians": "deg2rad",
    "degrees": "rad2deg",
}

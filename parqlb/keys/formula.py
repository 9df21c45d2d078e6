"""A parsed formula is a function of (x, y, t), held as a flat list of operations.

A result must not depend on the array that its point is in, or runs on different rank counts would
differ. numpy's complex product and modulus may round differently in the middle and at the end of
an array, so they are taken in real arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parqlb.errors import InputError
from parqlb.model.fields import complex_product

_COMPLEX_NUMPY_FUNCTIONS = (
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh "
    "exp expm1 log log10 log2 log1p sqrt real imag conj angle"
)
_REAL_NUMPY_FUNCTIONS = "cbrt sinc sign floor ceil round trunc deg2rad rad2deg"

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

# A choice, far above any formula that is typed. Parameters that use each other twice would
# otherwise double a formula's size with each line.
MAX_TERMS = 10_000
TIME = "t"

# How tightly each operator binds, as in Python.
OR, AND, NEGATION, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(9)
BINDING = {
    "or": OR,
    "and": AND,
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), COMPARISON),
    **dict.fromkeys(("+", "-"), SUM),
    **dict.fromkeys(("*", "/", "//", "%"), PRODUCT),
    "**": POWER,
}


class Operation(NamedTuple):
    """An operator or a function, with the number of its operands."""

    name: str
    function: Callable[..., Any]
    arity: int = 1
    takes_complex: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Send the operation to another rank by its name, since a lambda cannot be pickled."""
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
    """Make a test give 0 or 1. NaN stays NaN, so that a test cannot hide a mistake."""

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

Note = Callable[[Operation, list[np.ndarray], np.ndarray], None]


@dataclass(frozen=True)
class Formula:
    """A function of x, y and t that a deck has given.

    It takes x of shape (n, 1) and y of shape (1, m), and an unused axis keeps length 1.

    `text` is canonical: parameters are filled in, constants are folded, and spacing, spelling and
    needless brackets are gone. `program` is the same in postfix order.
    """

    text: str
    program: tuple[Operation | str | complex, ...] = field(repr=False, compare=False)
    is_complex: bool = field(default=False, repr=False)
    binding: int = field(default=ATOM, repr=False, compare=False)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        return self.evaluate(x, y, 0.0)

    def evaluate(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, note: Note | None = None
    ) -> np.ndarray:
        """Return the values. `note` is shown each operation with its operands and its result."""
        given = {"x": x, "y": y, TIME: t}
        coordinates = {name: np.array(at, float, ndmin=1) for name, at in given.items()}
        stack: list[np.ndarray] = []
        # where() may discard a value that is not finite, so only the result is checked, later.
        with np.errstate(all="ignore"):
            for step in self.program:
                if isinstance(step, Operation):
                    result = np.asarray(step.function(*stack[-step.arity :]))
                    if note is not None:
                        note(step, stack[-step.arity :], result)
                    stack[-step.arity :] = [result]
                else:
                    stack.append(coordinates[step] if isinstance(step, str) else np.asarray(step))
        return np.atleast_2d(stack[0])

    def __str__(self) -> str:
        return self.text

    @property
    def value(self) -> complex | None:
        """The number, if the formula uses none of x, y and t."""
        only, *rest = self.program
        return None if rest or isinstance(only, str | Operation) else only

    @property
    def variables(self) -> set[str]:
        return {step for step in self.program if isinstance(step, str)}

    @property
    def has_time(self) -> bool:
        return TIME in self.variables

    def bracketed(self, binding: int) -> str:
        """Return the text, in brackets if it binds less tightly than `binding`."""
        return self.text if self.binding >= binding else f"({self.text})"


def number_text(value: complex) -> str:
    """Return the shortest text that reads back as `value`."""
    if isinstance(value, complex):
        return repr(value)
    return repr(value + 0).removesuffix(".0")


def constant(value: complex) -> Formula:
    """Return the formula that is one number."""
    value += 0.0  # a float, and never −0, so that equal numbers have equal text
    text = number_text(value)
    return Formula(text, (value,), isinstance(value, complex), SIGN if text[0] == "-" else ATOM)


def coordinate(name: str) -> Formula:
    """Return the formula that is x, y or t."""
    return Formula(name, (name,))


def apply(operation: Operation, *operands: Formula) -> Formula:
    """Return the formula for an operation on formulas. Constants are worked out at once."""
    if not operation.takes_complex and any(operand.is_complex for operand in operands):
        raise InputError(f"{operation.name} needs real values; use real(), imag() or abs()")
    if all(operand.value is not None for operand in operands):
        return _folded(operation, operands)
    program = (*(step for operand in operands for step in operand.program), operation)
    if len(program) > MAX_TERMS:
        raise InputError(f"has more than {MAX_TERMS} terms once its parameters are filled in")
    with np.errstate(all="ignore"):
        sample = operation.function(*(np.array([1j if o.is_complex else 1.0]) for o in operands))
    text, binding = _written(operation, operands)
    return Formula(text, program, np.iscomplexobj(sample), binding)


def _folded(operation: Operation, operands: tuple[Formula, ...]) -> Formula:
    try:
        with np.errstate(all="ignore", over="raise"):
            result = operation.function(*(np.asarray(operand.value) for operand in operands))
    except FloatingPointError:
        text, _ = _written(operation, operands)
        raise InputError(f"{text} overflows: numbers end at 1.8e308") from None
    return constant(np.asarray(result).item())


def _written(operation: Operation, operands: tuple[Formula, ...]) -> tuple[str, int]:
    """Return the canonical text of an operation, and how tightly it binds."""
    name = operation.name
    if name in FUNCTIONS:
        return f"{name}({', '.join(operand.text for operand in operands)})", ATOM
    if name == "not":
        return f"not {operands[0].bracketed(NEGATION)}", NEGATION
    if operation.arity == 1:
        return f"-{operands[0].bracketed(SIGN)}", SIGN
    binding = BINDING[name]
    left = operands[0].bracketed(binding + (binding in (POWER, COMPARISON)))
    right = operands[1].bracketed(SIGN if binding == POWER else binding + 1)
    space = " " if binding <= SUM else ""
    return f"{left}{space}{name}{space}{right}", binding

"""A parsed formula: a function of (x, y, t), held as a flat list of whitelisted operations."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from parqlb.deck.operations import FUNCTIONS, Operation
from parqlb.errors import InputError

MAX_TERMS = 10_000
TIME = "t"

Instruction = Operation | str | complex
Note = Callable[[Operation, list[np.ndarray], np.ndarray], None]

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


@dataclass(frozen=True)
class Formula:
    """Call it with x of shape (n, 1) and y of shape (1, m); an unused axis keeps length 1.

    `text` is canonical: parameters are filled in, constants are folded, and spacing, spelling and
    needless brackets are gone. `program` is the same in postfix order.
    """

    text: str
    program: tuple[Instruction, ...] = field(repr=False, compare=False)
    is_complex: bool = field(default=False, repr=False)
    binding: int = field(default=ATOM, repr=False, compare=False)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        return self.evaluate(x, y, 0.0)

    def evaluate(
        self, x: ArrayLike, y: ArrayLike, t: ArrayLike, note: Note | None = None
    ) -> np.ndarray:
        """`note` is shown each operation with its operands and its result."""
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
        return self.text if self.binding >= binding else f"({self.text})"


def number_text(value: complex) -> str:
    """The shortest text that reads back as `value`."""
    if isinstance(value, complex):
        return repr(value)
    return repr(value + 0).removesuffix(".0")


def constant(value: complex) -> Formula:
    value += 0.0  # a float, and never −0, so that equal numbers have equal text
    text = number_text(value)
    return Formula(text, (value,), isinstance(value, complex), SIGN if text[0] == "-" else ATOM)


def coordinate(name: str) -> Formula:
    return Formula(name, (name,))


def apply(operation: Operation, *operands: Formula) -> Formula:
    """The formula for an operation on formulas; constants are worked out at once."""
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

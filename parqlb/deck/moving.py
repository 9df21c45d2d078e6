"""A formula that holds the time, taken apart so that little of it has to be evaluated again."""

from itertools import product
from typing import NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.keys.formula import (
    NEGATE,
    OPERATORS,
    TIME,
    Formula,
    Operation,
    apply,
    constant,
    coordinate,
)
from parqlb.model.drives.motion import MovingField, Parts
from parqlb.model.fields import ZERO

_ONE = constant(1.0)
_MOST_TERMS = 8  # of a product that is multiplied out; each costs an array
_COMPARING = "<", "<=", ">", ">=", "==", "!=", "minimum", "maximum", "clip"


class _Term(NamedTuple):
    """`factor` has no x or y. If `shape` has no t, the term is a product f(t) g(x, y)."""

    factor: Formula
    shape: Formula


class MovingFormula(MovingField):
    takes_many_times = True

    def __init__(self, formula: Formula) -> None:
        super().__init__(formula.evaluate)
        self._formula = formula

    def parts(self) -> Parts:
        try:
            terms = _terms(self._formula)
            whole = [apply(OPERATORS["*"], *term) for term in terms if term.shape.has_time]
        except InputError:  # multiplied out, it is too long or overflows
            return Parts([], [self])
        separable = (term for term in terms if term.factor.has_time and not term.shape.has_time)
        products = [(MovingFormula(factor), shape) for factor, shape in separable]
        return Parts([*products], [*map(MovingFormula, whole)])

    def switches(self, times: np.ndarray) -> np.ndarray:
        """All that it works out on the way, at the origin: t − t0 vanishes where a pulse peaks."""
        rows = []

        def note(operation: Operation, operands: list[np.ndarray], result: np.ndarray) -> None:
            rows.append(result)
            if operation.name in _COMPARING:
                rows.extend(operands[0] - other for other in operands[1:])
            elif operation.name in ("%", "mod"):
                rows.append(result - operands[1] / 2)

        self._formula.evaluate(ZERO, ZERO, times[None, :], note)
        varying = [row.real.ravel() for row in rows if row.size == times.size]
        return np.array(varying).reshape(-1, times.size)


def _terms(formula: Formula) -> list[_Term]:
    stack: list[tuple[Formula, list[_Term]]] = []
    for step in formula.program:
        if isinstance(step, Operation):
            operands, stack = stack[-step.arity :], stack[: -step.arity]
            whole = apply(step, *(operand for operand, _ in operands))
            terms = _combined(step.name, [terms for _, terms in operands])
        else:
            whole, terms = coordinate(step) if isinstance(step, str) else constant(step), []
        if not whole.variables - {TIME}:
            terms = [_Term(whole, _ONE)]
        elif not (terms and whole.has_time) or whole.is_complex:
            terms = [_Term(_ONE, whole)]
        stack.append((whole, terms))
    return stack[0][1]


def _combined(name: str, operands: list[list[_Term]]) -> list[_Term]:
    """The terms of an operation's result; none if it cannot be taken apart."""
    if name in ("+", "-"):
        *first, last = operands
        if name == "-":
            last = [term._replace(factor=apply(NEGATE, term.factor)) for term in last]
        return [*(first[0] if first else ()), *last]
    if name == "*" or (name == "/" and len(operands[1]) == 1):
        pairs = list(product(*operands))
        is_separable = not any(term.shape.has_time for pair in pairs for term in pair)
        if is_separable and len(pairs) <= _MOST_TERMS:
            operation = OPERATORS[name]
            return [
                _Term(apply(operation, a.factor, b.factor), apply(operation, a.shape, b.shape))
                for a, b in pairs
            ]
    return []

"""A formula that holds the time is taken apart, so that little of it is evaluated at each step."""

from itertools import product
from typing import NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.keys.formula import NEGATE, OPERATORS, Formula, Operation, apply, constant, coordinate
from parqlb.model.drives.motion import MovingField, Parts
from parqlb.model.fields import ZERO

_ONE = constant(1.0)
_MOST_TERMS = 8  # a choice: each term of a product that is multiplied out costs an array
_SMOOTH = "+", "-", "*"
_COMPARING = "<", "<=", ">", ">=", "==", "!=", "minimum", "maximum", "clip"


class _Term(NamedTuple):
    """A product whose `factor` has no x or y. If its `shape` has no t, it is f(t) g(x, y)."""

    factor: Formula
    shape: Formula


class MovingFormula(MovingField):
    """A deck's formula in x, y and t, as a field that moves."""

    takes_many_times = True

    def __init__(self, formula: Formula) -> None:
        super().__init__(formula.evaluate)
        self._formula = formula

    def parts(self) -> Parts:
        """Return the terms f(t) g(x, y) that move, and the rest that cannot be written so."""
        try:
            terms = _terms(self._formula)
            whole = [apply(OPERATORS["*"], *term) for term in terms if term.shape.has_time]
        except InputError:  # multiplied out, it is too long or overflows
            return Parts([], [self])
        separable = (term for term in terms if term.factor.has_time and not term.shape.has_time)
        products = [(MovingFormula(factor), shape) for factor, shape in separable]
        return Parts([*products], [*map(MovingFormula, whole)])

    def switches(self, times: np.ndarray) -> np.ndarray:
        """Return the intermediate values at the origin, whose zeros mark the drive's events.

        For example, t − t0 vanishes where a pulse peaks. Values that are only added up and
        multiplied from there on make no events, and the last of those are left out.
        """
        rows: list[np.ndarray] = []
        waiting: list[np.ndarray] = []

        def note(operation: Operation, operands: list[np.ndarray], result: np.ndarray) -> None:
            if operation.name not in _SMOOTH:
                rows.extend(waiting)
                waiting.clear()
            waiting.append(result)
            if operation.name in _COMPARING:
                rows.extend(operands[0] - other for other in operands[1:])
            elif operation.name in ("%", "mod"):
                rows.append(result - operands[1] / 2)

        self._formula.evaluate(ZERO, ZERO, times[None, :], note)
        varying = [row.real.ravel() for row in rows if row.size == times.size]
        return np.array(varying).reshape(-1, times.size)


def _terms(formula: Formula) -> list[_Term]:
    """Return a formula as a sum of terms, by running its program on lists of terms."""
    stack: list[tuple[Formula, list[_Term]]] = []
    for step in formula.program:
        if isinstance(step, Operation):
            operands, stack = stack[-step.arity :], stack[: -step.arity]
            whole = apply(step, *(operand for operand, _ in operands))
            terms = _combined(step.name, [terms for _, terms in operands])
        else:
            whole, terms = coordinate(step) if isinstance(step, str) else constant(step), []
        if whole.variables.isdisjoint(("x", "y")):
            terms = [_Term(whole, _ONE)]
        elif not (terms and whole.has_time) or whole.is_complex:
            terms = [_Term(_ONE, whole)]
        stack.append((whole, terms))
    return stack[0][1]


def _combined(name: str, operands: list[list[_Term]]) -> list[_Term]:
    """Return the terms of an operation's result, or none if it cannot be taken apart."""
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

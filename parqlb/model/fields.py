"""Functions of position, and arithmetic that keeps their broadcast shape.

A field is called with x of shape (n, 1) and y of shape (1, m). An axis on which it does not depend
keeps length 1, and what is absent is the (1, 1) `ZERO`: the schemes choose their kernels by these
shapes. No value depends on the array that it is in, so that all rank counts give the same bits.
Only the displacements of the bond model, and the height beside them, also get x and y of (n, m).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from parqlb.errors import InputError

Field = Callable[[np.ndarray, np.ndarray], ArrayLike]
Vector = tuple[np.ndarray, np.ndarray]
Tensor = tuple[np.ndarray, np.ndarray, np.ndarray]  # symmetric: xx, xy, yy

LARGEST = 1e100  # of any input, so that the products of a few stay finite
# The golden ratio less 1, which fractions approximate worse than any other number (Hurwitz). So its
# multiples modulo 1 spread evenly, and samples placed at them fall into step with no wave.
GOLDEN = (math.sqrt(5) - 1) / 2
# The Gauss-Legendre rules by their number of points: each point's place on [0, 1], and its weight
# on [−1, 1]. They are in closed form, so that their bits are the same on every machine.
_INNER, _OUTER = (math.sqrt(5 + sign * 2 * math.sqrt(10 / 7)) / 6 for sign in (-1, 1))
GAUSS_RULES = {
    2: [(0.5 + side * 0.5 / math.sqrt(3), 1.0) for side in (-1, 1)],
    5: [
        (0.5, 128 / 225),
        *((0.5 + side * _INNER, (322 + 13 * math.sqrt(70)) / 900) for side in (-1, 1)),
        *((0.5 + side * _OUTER, (322 - 13 * math.sqrt(70)) / 900) for side in (-1, 1)),
    ],
}
_FEW_POINTS = 2**13  # on so few, a call of a field costs more than its arithmetic
ZERO, ONE = np.zeros((1, 1)), np.ones((1, 1))
ZERO.flags.writeable = ONE.flags.writeable = False


def is_zero(values: np.ndarray) -> bool:
    """Tell whether the values are a single 0, as those of an absent field are."""
    return values.size == 1 and not values.item()


def times(a: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    """Return the product, which is `ZERO` if a factor is."""
    return ZERO if is_zero(a) or is_zero(np.asarray(b)) else a * b


def plus(*terms: np.ndarray) -> np.ndarray:
    """Return the sum, at no cost for terms that are `ZERO`."""
    total = None
    for term in terms:
        if not is_zero(term):
            total = term if total is None else total + term
    return ZERO if total is None else total


def dot(a: Vector, b: tuple[np.ndarray | float, np.ndarray | float]) -> np.ndarray:
    """Return the scalar product of two vectors, at no cost for components that are `ZERO`."""
    return plus(times(a[0], b[0]), times(a[1], b[1]))


def terms_of(field: Field | float | None) -> list[Field]:
    """Return the functions of which a field is the sum: itself, unless it lists its `terms`."""
    return [term for term in getattr(field, "terms", [field]) if callable(term)]


def polar(angle: np.ndarray, length: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the complex numbers length × exp(i angle)."""
    return _complex(length * np.cos(angle), length * np.sin(angle))


def complex_product(a: np.ndarray, b: np.ndarray | complex) -> np.ndarray:
    """Return a b by real arithmetic, since numpy's complex product rounds by the layout."""
    return _complex(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    values = np.empty(np.shape(real), complex)
    values.real, values.imag = real, imaginary
    return values


def point(x: float, y: float) -> Vector:
    """Return the coordinates of one point, in the shape that fields take."""
    return np.full((1, 1), float(x)), np.full((1, 1), float(y))


def first_place(mask: np.ndarray, x: np.ndarray, y: np.ndarray) -> str:
    """Name the first point at which `mask` holds, for a message."""
    mask, x, y = np.broadcast_arrays(mask, x, y)
    first = np.argmax(mask)
    return f"x = {x.flat[first]:.6g}, y = {y.flat[first]:.6g}"


def off_grid(length: float, count: int) -> np.ndarray:
    """Return even points over ±length/2, shifted by the golden ratio to miss a ripple's nodes."""
    return (np.arange(count) + 0.618) * (length / count) - length / 2


def is_grid(x: ArrayLike, y: ArrayLike) -> bool:
    """Tell whether x and y are the two axes of a grid, and not each point's coordinates."""
    return np.ndim(x) < 2 or np.ndim(y) < 2 or (np.shape(x)[1] == 1 and np.shape(y)[0] == 1)


def evaluate_complex(
    field: Field | ArrayLike, x: np.ndarray, y: np.ndarray, key: str
) -> np.ndarray:
    """Return the values of a field or a number as a 2-D array. `key` names it in errors."""
    with np.errstate(all="ignore"):
        try:
            values = field(x, y) if callable(field) else field
        except InputError:
            raise
        except (TypeError, ValueError) as error:  # as from math.cos, or `if x > 0`
            message = f"must be a function of the two arrays x and y, but calling it gave: {error}"
            raise InputError(message, key) from error
        return _checked(values, x, y, key, field if callable(field) else None)


def evaluate(field: Field | float | None, x: np.ndarray, y: np.ndarray, key: str) -> np.ndarray:
    """Return the checked values of a real field, where None stands for zero."""
    return ZERO if field is None else _real(evaluate_complex(field, x, y, key), x, y, key)


def sample(field: Field | float | None, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return a field's values for an estimate, with 0 at a pole, which is no fault there."""
    with np.errstate(all="ignore"):
        values = field(x, y) if callable(field) else field or 0.0
    values = np.atleast_2d(np.real(values))
    return np.where(np.isfinite(values), values + 0.0, 0.0)


def _checked(
    result: ArrayLike, x: np.ndarray, y: np.ndarray, key: str, field: Field | None = None
) -> np.ndarray:
    values = np.asarray(result)
    if values.size == 1:
        values = values.reshape(1, 1)
    rows, columns = (x.size, y.size) if is_grid(x, y) else np.broadcast_shapes(x.shape, y.shape)
    fits = values.ndim == 2 and values.shape[0] in (1, rows) and values.shape[1] in (1, columns)
    if values.dtype.kind not in "biufc" or not fits:
        raise InputError(
            f"must give numbers that broadcast like x {x.shape} and y {y.shape}, "
            f"not {values.dtype} of shape {values.shape}",
            key,
        )
    if not np.isfinite(values).all():
        has_failed = ~np.isfinite(values)
        message = f"is not finite at {first_place(has_failed, x, y)}"
        if field is not None and _has_pole(field, has_failed, x, y):
            message += (
                ": it has a pole there, on which a site lies. Round it off over the size a of its "
                "source, as in 1 / sqrt(x**2 + y**2 + a**2)"
            )
        raise InputError(message, key)
    return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


def _has_pole(field: Field, has_failed: np.ndarray, x: np.ndarray, y: np.ndarray) -> bool:
    """Tell whether a field is finite all around the first point that fails, and grows toward it."""
    has_failed, x, y = np.broadcast_arrays(has_failed, x, y)
    first, size = np.argmax(has_failed), max(np.abs(x).max(), np.abs(y).max()) or 1.0
    steps = size * np.array([[-1e-4, 1e-4, -1e-8, 1e-8]])
    values = np.abs(np.atleast_2d(field(x.flat[first] + steps.T, y.flat[first] + GOLDEN * steps)))
    if not (set(values.shape) <= {1, 4} and np.isfinite(values).all()):
        return False
    along_line = np.broadcast_to(values, (4, 4)).diagonal()
    return bool(along_line[2:].max() > 1.2 * along_line[:2].max())  # even a logarithm does that


def _real(values: np.ndarray, x: np.ndarray, y: np.ndarray, key: str) -> np.ndarray:
    if values.dtype.kind == "c" and values.imag.any():
        where = first_place(values.imag != 0, x, y)
        raise InputError(f"must be real, but is complex at {where}", key)
    if max(values.real.max(), -values.real.min()) > LARGEST:
        where = first_place(np.abs(values) > LARGEST, x, y)
        raise InputError(f"is larger than {LARGEST:g} at {where}", key)
    return values.real


def derivative(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    axis: int,
    x: np.ndarray,
    y: np.ndarray,
    step: float,
) -> np.ndarray:
    """Return the fourth-order central difference, or `ZERO` along an axis that is ignored."""
    points = [((x + d, y) if axis == 0 else (x, y + d)) for d in (step, -step, 2 * step, -2 * step)]
    if x.size * y.size <= _FEW_POINTS and is_grid(x, y):
        joined = np.concatenate([point[axis] for point in points], axis)  # all four in one call
        values = function(joined, y) if axis == 0 else function(x, joined)
        if values.shape[axis] == 1:
            return ZERO
        if axis == 0:
            parts = values.reshape(4, x.size, -1)
        else:
            parts = values.reshape(-1, 4, y.size).swapaxes(0, 1)
        near, far = parts[0] - parts[1], parts[2] - parts[3]
    elif function(x[[0, 0], :1], y[:1, [0, 0]]).shape[axis] == 1:
        return ZERO
    else:
        near, far = (function(*points[k]) - function(*points[k + 1]) for k in (0, 2))
    return (8 * near - far) / (12 * step)


def wave_number(squared_difference: float, square: float, step: float) -> float:
    """Return the k of a wave whose difference over `step` is |Δf| = 2 |f| sin(k step / 2)."""
    if not square > 0:
        return 0.0
    return 2 * math.asin(min(1.0, math.sqrt(squared_difference / square) / 2)) / step


def gradient(
    field: Field | float | None, x: np.ndarray, y: np.ndarray, step: float, key: str
) -> Vector:
    """Return the field's own `.gradient(x, y)` if it has one, or else differences over `step`."""
    if not callable(field):
        return ZERO, ZERO
    if hasattr(field, "gradient"):
        with np.errstate(all="ignore"):
            slopes = field.gradient(x, y)
        along_x, along_y = (_real(_checked(slope, x, y, key), x, y, key) for slope in slopes)
        return along_x, along_y
    values = partial(evaluate, field, key=key)
    return derivative(values, 0, x, y, step), derivative(values, 1, x, y, step)

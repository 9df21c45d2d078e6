"""Values on a grid as a smooth field, through a spline that fades to zero at its edges if asked.

A spline has the form Σ c_ij X_i(x) Y_j(y), in which few of the X_i and Y_j reach any one point.
So a rank needs only the coefficients near its own sites.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.model.fields import Field, Vector, evaluate_complex, is_grid
from parqlb.model.lattice import Lattice, box_of, cartesian_gradient

Interval = tuple[float, float]
#: An interval along x and one along y, which may wrap round the box.
Region = tuple[Interval, Interval]
Self = TypeVar("Self", bound="GriddedField")

# Samples added beyond an open edge. An end condition decays by 0.27 a sample, or 0.43 at degree 5.
_PADDING = 12


class Taps(NamedTuple):
    """The basis functions that reach each of n points on an axis, as arrays of shape (taps, n)."""

    knots: np.ndarray
    weights: np.ndarray


def uniform_taps(weight: float) -> Taps:
    """Return the one tap of an axis along which nothing varies, and which so keeps length 1."""
    return Taps(np.zeros((1, 1), dtype=np.int64), np.full((1, 1), weight))


def separable_sum(
    coefficients: Callable[[np.ndarray, np.ndarray], np.ndarray], along_x: Taps, along_y: Taps
) -> np.ndarray:
    """Return Σ c_ij X_i Y_j on a slab. `coefficients(i, j)` gives c for sorted i and j.

    Axes of c before those two are components, and stay in front unless all weights vanish. The
    terms are added one by one in a fixed order. A matrix product would be shorter, but its rounding
    depends on the slab's shape and so on the number of ranks.
    """
    if not along_x.weights.any() or not along_y.weights.any():
        return np.zeros((along_x.knots.shape[1], along_y.knots.shape[1]))
    rows, row_of_tap = np.unique(along_x.knots, return_inverse=True)
    columns, column_of_tap = np.unique(along_y.knots, return_inverse=True)
    table, weights = coefficients(rows, columns), along_x.weights[:, :, None]
    table = _contract(table, row_of_tap.reshape(along_x.knots.shape), weights, -2)
    return _contract(table, column_of_tap.reshape(along_y.knots.shape), along_y.weights, -1)


def _pointwise_sum(
    coefficients: Callable[[np.ndarray, np.ndarray], np.ndarray],
    along_x: Taps,
    along_y: Taps,
    shapes: tuple[tuple[int, ...], ...],
) -> np.ndarray:
    """Return that sum, to the bit, at points that are no grid. Their x and y have `shapes`."""
    used = [np.flatnonzero(np.bincount(taps.knots.ravel())) for taps in (along_x, along_y)]
    (rows, of_rows), (columns, of_columns) = (
        [
            part.reshape(len(part), *(shape if part.shape[1] > 1 else (1, 1)))
            for part in (knots.searchsorted(taps.knots), taps.weights)
        ]
        for taps, knots, shape in zip((along_x, along_y), used, shapes, strict=True)
    )
    table, total = coefficients(*used), np.zeros((1, 1))
    for column, weight in zip(columns, of_columns, strict=True):
        line = sum(table[..., row, column] * w for row, w in zip(rows, of_rows, strict=True))
        total = total + line * weight
    return total


def _contract(table: np.ndarray, indices: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    total = table.take(indices[0], axis) * weights[0]
    term = np.empty_like(total)
    for index, weight in zip(indices[1:], weights[1:], strict=True):
        table.take(index, axis, out=term, mode="clip")  # "clip" spares numpy a buffer
        term *= weight
        total += term
    total += 0.0  # −0 becomes +0, as in a slab whose weights all vanish
    return total


@dataclass(frozen=True)
class SampledAxis:
    """An axis with `count` samples at start + i step, in a box of length `box` centred on 0.

    A single sample means that nothing varies along the axis. With `taper` > 0 the surface fades
    to zero over that width inside ±extent/2, and is zero outside. `degree` is 3 or 5.
    """

    start: float
    step: float
    count: int
    box: float
    extent: float
    periodic: bool = False
    taper: float = 0.0
    degree: int = 3

    def taps(self, position: ArrayLike, derivative: bool = False) -> Taps:
        """Return the B-splines that reach each position, times the taper, or their slopes."""
        if self.count == 1:
            return uniform_taps(0.0 if derivative else 1.0)
        position = np.asarray(position, dtype=float).ravel()
        cell, t = self._locate(position)
        values, twice_slopes = _cubic(t) if self.degree == 3 else _quintic(t)
        fade, fade_slope = self._fade(position)
        weights = values * fade
        if derivative:
            weights = twice_slopes / (2 * self.step) * fade + values * fade_slope
        reach = self.degree // 2
        return Taps(self._wrap(cell + np.arange(-reach, reach + 2)[:, None]), weights)

    def knots_between(self, low: float, high: float) -> np.ndarray:
        """Return the knots that reach an interval, with any part that wraps round the box."""
        if self.count == 1:
            return np.zeros(1, dtype=np.int64)
        margin = max(-self.box / 2 - low, high - self.box / 2, 0.0)
        reach, beside = self.box / 2 + margin, self.degree // 2
        knots = []
        for shift in (-self.box, 0.0, self.box):
            ends = np.array([max(low + shift, -reach), min(high + shift, reach)])
            if ends[0] <= ends[1]:
                first, last = self._locate(ends)[0]
                knots.append(self._wrap(np.arange(first - beside, last + beside + 2)))
        return np.unique(np.concatenate(knots))

    def _locate(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell of each position, and its fraction of that cell."""
        scaled = (position - self.start) / self.step
        if not self.periodic:
            reach = self.degree // 2
            scaled = np.clip(scaled + _PADDING, reach, self.count + 2 * _PADDING - reach - 2)
        cell = np.floor(scaled)
        return cell.astype(np.int64), scaled - cell

    def _wrap(self, knots: np.ndarray) -> np.ndarray:
        return knots % self.count if self.periodic else knots

    def _fade(self, position: np.ndarray) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Return 6d⁵ − 15d⁴ + 10d³ and its slope. A pseudo-field needs its two derivatives."""
        if self.taper == 0:
            return 1.0, 0.0
        d = np.clip((self.extent / 2 - np.abs(position)) / self.taper, 0, 1)
        slope = -np.sign(position) * 30 * (d * (1 - d)) * (d * (1 - d)) / self.taper
        return d * d * d * (10 + d * (6 * d - 15)), slope


def _cubic(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the four B-splines that reach the fraction t of a cell, and twice their slopes."""
    s = 1 - t
    values = np.stack([s * s * s, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t * t * t])
    return values / 6, np.stack([-s * s, t * (3 * t - 4), s * (4 - 3 * s), t * t])


def _quintic(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for the six of degree 5, by the recurrence of Cox and de Boor."""
    values, edge = _cubic(t)[0], np.zeros((1, t.size))
    for degree in (4, 5):
        rising, falling = np.vstack([edge, values]), np.vstack([values, edge])
        knots = np.arange(degree + 1)[:, None]
        values = ((t + degree - knots) * rising + (knots + 1 - t) * falling) / degree
    return values, 2 * (rising - falling)


class Spline:
    """The field through `values`, an array indexed [x, y] or [component, x, y]."""

    def __init__(self, values: np.ndarray, axes: tuple[SampledAxis, SampledAxis]) -> None:
        self._axes = axes
        self._coefficients = self._solved(values)

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        return self._sum(x, y)

    @property
    def axes(self) -> tuple[SampledAxis, SampledAxis]:
        return self._axes

    def gradient(self, x: ArrayLike, y: ArrayLike) -> Vector:
        along_x, along_y = (
            self._sum(x, y, k) if axis.count > 1 else np.zeros((1, 1))
            for k, axis in enumerate(self.axes)
        )
        return along_x, along_y

    def _sum(self, x: ArrayLike, y: ArrayLike, derivative: int = -1) -> np.ndarray:
        taps = self.axes[0].taps(x, derivative == 0), self.axes[1].taps(y, derivative == 1)
        if is_grid(x, y):
            return separable_sum(self._lookup, *taps)
        return _pointwise_sum(self._lookup, *taps, (np.shape(x), np.shape(y)))

    def _solved(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients of the B-splines that pass through `values`."""
        from scipy.ndimage import spline_filter1d

        for index, axis in enumerate(self.axes, values.ndim - 2):
            if axis.count == 1:
                continue
            if not axis.periodic:
                padding = [(_PADDING * (k == index),) * 2 for k in range(values.ndim)]
                values = np.pad(values, padding, "reflect", reflect_type="odd")
            mode = "grid-wrap" if axis.periodic else "mirror"
            values = spline_filter1d(values, axis.degree, index, mode=mode)
        return values

    def _lookup(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._coefficients[..., rows[:, None], columns]


class Outline(NamedTuple):
    """A gridded field without its values. `base` is added to them, and a taper fades to it."""

    axes: tuple[SampledAxis, SampledAxis]
    summary: str  # one line on what was found when the field was made
    warnings: tuple[Finding, ...] = ()
    base: np.ndarray | None = None


class _Part(NamedTuple):
    """The spline's coefficients at some knots, which are sorted."""

    rows: np.ndarray
    columns: np.ndarray
    coefficients: np.ndarray


class GriddedField(Spline):
    """A spline that one rank works out for all, and of which each rank keeps only some parts.

    `make` gives the values, indexed [x, y] or [component, x, y]. It is called when the field is
    wanted where no part of it is held.
    """

    def __init__(self, make: Callable[[], tuple[np.ndarray, Outline]]) -> None:
        self._make = make
        self._outline: Outline | None = None
        self._parts: list[_Part] = []
        self._holds_all = False

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        values, base = super().__call__(x, y), self.outline.base
        return values if base is None else values + base

    @property
    def outline(self) -> Outline:
        return self._outline or self._hold(*self._make())

    @outline.setter
    def outline(self, outline: Outline) -> None:
        if self._outline is None or self._outline.axes != outline.axes:
            self._outline, self._parts, self._holds_all = outline, [], False

    @property
    def axes(self) -> tuple[SampledAxis, SampledAxis]:
        return self.outline.axes

    @property
    def summary(self) -> str:
        return self.outline.summary

    @property
    def nbytes(self) -> int:
        return sum(part.coefficients.nbytes for part in self._parts)

    def emptied(self: Self) -> Self:
        """Return a copy that holds no part, and so is cheap to send."""
        empty = copy.copy(self)
        empty._parts, empty._holds_all = [], False
        return empty

    def holds(self, region: Region) -> bool:
        return self._part_with(*self._knots(region)) is not None

    def hold_all(self) -> None:
        """Make the field again, if any of it has been dropped."""
        if not self._holds_all:
            self._hold(*self._make())

    def part(self, region: Region) -> np.ndarray:
        """Return the coefficients that cover a region, for `add` on another rank."""
        return self._lookup(*self._knots(region))

    def add(self, region: Region, part: np.ndarray) -> None:
        self._parts.append(_Part(*self._knots(region), part))

    def restrict(self, x_range: Interval, y_range: Interval) -> None:
        """Free all but the part that covers these intervals, which may wrap round the box."""
        knots = self._knots((x_range, y_range))
        self._parts, self._holds_all = [_Part(*knots, self._lookup(*knots))], False

    def _knots(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        return self.axes[0].knots_between(*region[0]), self.axes[1].knots_between(*region[1])

    def _hold(self, values: np.ndarray, outline: Outline) -> Outline:
        self._outline = outline
        coefficients = self._solved(values)
        rows, columns = coefficients.shape[-2:]
        self._parts = [_Part(np.arange(rows), np.arange(columns), coefficients)]
        self._holds_all = True
        return outline

    def _part_with(self, rows: np.ndarray, columns: np.ndarray) -> _Part | None:
        for part in self._parts:
            if np.isin(rows, part.rows).all() and np.isin(columns, part.columns).all():
                return part
        return None

    def _lookup(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        part = self._parts[0] if self._holds_all else self._part_with(rows, columns)
        if part is None:
            self.hold_all()
            part = self._parts[0]
        row, column = part.rows.searchsorted(rows), part.columns.searchsorted(columns)
        return part.coefficients[..., row[:, None], column]


def has_atoms(height: Field) -> bool:
    """Tell whether a height comes from a file of atoms, and so has their `bonds` too."""
    return getattr(height, "has_atoms", False)


def on_lattice(field: Any, old: Lattice, new: Lattice) -> Any:
    """Return a field as it would be had it been made for the `new` lattice, and not the `old`.

    A field that knows its lattice has a method of this name. Any other stays as it is.
    """
    return field.on_lattice(old, new) if hasattr(field, "on_lattice") else field


def must_be_remade(own: Lattice, old: Lattice, new: Lattice) -> bool:
    """Tell whether a field that was made for the box `own` has to follow a sheet to another."""
    return np.array_equal(box_of(own), box_of(old)) and not np.array_equal(box_of(own), box_of(new))


def as_field(value: object, lattice: Lattice, key: str) -> Any:
    """Return an array on the sites as a smooth function, and any other field as it is."""
    if value is None or callable(value):
        return value
    values = numbers_in(value, key)
    if values.size == 1:
        return values.item()
    nx, ny = lattice.shape
    if values.ndim == 1 and ny == 1 and (len(values) == nx or "nx" in lattice.left_out):
        values = values[:, None]
    if values.ndim == 2 and values.size:  # the array has the sites that the lattice leaves open
        nx = len(values) if "nx" in lattice.left_out else nx
        ny = values.shape[1] if "ny" in lattice.left_out else ny
    elif lattice.left_out:
        message = "an array is indexed [x, y], so it needs two axes, as in values[:, None]"
        raise InputError(f"{message}; not the shape {values.shape}", key)
    if values.shape not in ((nx, ny), (nx, 1), (1, ny)):
        raise InputError(
            f"an array holds the values on the grid, indexed [x, y], so its shape must be "
            f"{(nx, ny)}, or {(nx, 1)} or {(1, ny)} if it varies along one axis; "
            f"not {values.shape}",
            key,
        )
    x, y = (
        side * (np.arange(n) / n - 0.5) * (n > 1)
        for side, n in ((lattice.lx, nx), (lattice.ly, ny))
    )
    x, y = lattice.cartesian(x[:, None], y[None, :])
    return SiteValues(evaluate_complex(values, x, y, key), lattice)


def numbers_in(value: object, key: str) -> np.ndarray:
    """Return the number or the array that stands for a field, and refuse anything else."""
    try:
        values = np.asarray(value)
    except ValueError:  # rows of unequal lengths
        values = np.asarray(None)
    if values.dtype.kind not in "biufc" or np.ma.is_masked(value):
        given = "a masked array" if np.ma.is_masked(value) else f"{value!r:.40}"
        hint = ". Formulas are for decks" if isinstance(value, str) else ""
        wanted = "a number, a function of (x, y) or an array on the grid"
        raise InputError(f"must be {wanted}, not {given}{hint}", key)
    return values


class SiteValues:
    """The cubic spline through values on the sites, which is periodic if they join up."""

    def __init__(self, values: np.ndarray, lattice: Lattice) -> None:
        for axis in (0, 1):  # the schemes save memory and time on an axis that a field ignores
            if (values == values.take([0], axis)).all():
                values = values.take([0], axis)
        axes = _axis(values, lattice.lx), _axis(values.T, lattice.ly)
        parts = (values.real, values.imag) if values.imag.any() else (values.real,)
        self._lattice = lattice
        self._splines = [Spline(part.copy(), axes) for part in parts]

    def __call__(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        x, y = self._lattice.box_coordinates(x, y)
        real, *imaginary = (spline(x, y) for spline in self._splines)
        return real + 1j * imaginary[0] if imaginary else real

    def on_lattice(self, old: Lattice, new: Lattice) -> "SiteValues":
        """Serve any grid, but refuse to be stretched over a side that was fitted to the field."""
        for name, axis in zip(("lx", "ly"), self._splines[0].axes, strict=True):
            if axis.count > 1 and new.ny > 1 and getattr(old, name) != getattr(new, name):
                raise InputError(
                    f"is needed for an array, whose values span it. In this field {name} = "
                    f"{getattr(new, name):.10g} would hold whole flux quanta",
                    f"lattice.{name}",
                )
        return self

    def gradient(self, x: ArrayLike, y: ArrayLike) -> Vector:
        slopes = self._splines[0].gradient(*self._lattice.box_coordinates(x, y))
        return cartesian_gradient(self._lattice, *slopes)


def _axis(values: np.ndarray, box: float) -> SampledAxis:
    """Return the first axis of `values`, which join up unless they bend far more at the seam."""
    bends = np.abs(np.roll(values, 1, 0) + np.roll(values, -1, 0) - 2 * values).max(axis=1)
    periodic = len(bends) < 4 or bends[[0, -1]].max() <= 2 * bends[1:-1].max()
    return SampledAxis(-box / 2, box / len(values), len(values), box, box, periodic)

"""A close look at how the fields move within a step, so that no step goes over a pulse.

A step evaluates the fields at a few times only. That is enough if they follow the polynomial
through such times, its "nodes". What they differ from it at many more times is `unseen`.
"""

import math
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.model.drives.motion import MovingField, parts_of
from parqlb.model.fields import ZERO, Vector, sample
from parqlb.model.sheet import Sheet
from parqlb.model.sheet_keys import METRIC, SHAPE

# The numbers of times in one step of the run at which a part is looked at: if it is uniform and
# takes all of them in one call, if it is uniform, and otherwise. They fall as a look costs more.
_AT_ONCE, _UNIFORM, _ON_SITES = 256, 64, 16
# A uniform formula needs fewer, since its `switches` show where to look so many times closer.
_OF_A_FORMULA, _CLOSER = 8, 32
_FEWEST = 8  # in a shortened step
MAGNUS_NODES = 6  # a Magnus step and its halves have six times between them
_END = 0.5 - 1e-10  # a jump at the very end of a window is not within it
_ROUND_OFF = 1e-14  # of a value, which the fit amplifies
_BATCH = 2**16  # values in one call of a field, which keeps its temporaries to a few MB
# The search for a change of sign ends within 64⁻⁶ = 1.5e-11 of the interval in which it began.
_SHARES, _ROUNDS = np.arange(65) / 64, 6
_MOST_SWITCHES = 4096  # bounds the memory of that search


class PolynomialFit(NamedTuple):
    """The fit of a uniform field in n windows of one length."""

    series: np.ndarray  # (n, nodes): the coefficients of Chebyshev's polynomials
    length: float
    unseen: np.ndarray  # (n,): the most by which the field leaves the fit

    def derivatives(self) -> np.ndarray:
        """Return the value and the derivatives in the middle of each window, as (n, nodes)."""
        orders = np.arange(self.series.shape[1])
        return np.einsum("wk,kd->wd", self.series, _at_middle(len(orders))) / self.length**orders


class Pulses:
    """The search for pulses on some sites. Times are in the deck's units, and `dt` is a step."""

    def __init__(self, sheet: Sheet, rows: np.ndarray, columns: np.ndarray) -> None:
        lattice = sheet.lattice
        x, y = lattice.x(rows), lattice.y(columns)
        # What the grid resolves is wider than a cell, so every second site will do.
        self._kept = rows % 2 == 0, columns % 2 == 0
        self._sites = x[self._kept[0]], y[:, self._kept[1]]
        self._whole = x, y  # on which a field shows whether it is uniform
        self._batch = max(1, _BATCH // math.prod(lattice.shape))  # the same on any number of ranks
        # Each moving term or factor, with its key and a rough scale to an energy in internal units.
        self._parts: list[tuple[str, MovingField, float]] = []
        for key in sheet.moving_keys:
            products, rest = parts_of(sheet.value_of(key))
            scale = strength(sheet, key)
            self._parts += [(key, term, scale) for term in rest]
            self._parts += [(key, f, scale * np.abs(sample(g, x, y)).max()) for f, g in products]

    def unseen(
        self, start: float, length: float, dt: float, skipped: np.ndarray, nodes: int
    ) -> float:
        """Return the most by which H may leave its polynomial, on all sites but the `skipped`."""
        found = 0.0
        for key, field, scale in self._parts:
            try:
                fit = follow(field, self._whole, start, length, 1, dt, nodes)
                span = start, length, dt
                most = fit.unseen.item() if fit else self._on_sites(field, span, skipped, nodes)
            except (TypeError, ValueError, ArithmeticError) as error:
                raise InputError(f"calling it gave: {error}", key) from error
            found = max(found, scale * most)
        return found

    def _on_sites(
        self, field: MovingField, span: tuple[float, ...], skipped: np.ndarray, nodes: int
    ) -> float:
        (start, length, dt), (at, to_series) = span, chebyshev_nodes(nodes)

        def values(places: np.ndarray) -> np.ndarray:
            times = start + (places + 0.5) * length
            found = _at_once(field, self._sites, times) if self._batch > 1 else None
            return _one_by_one(field, self._sites, times) if found is None else _finite(found)

        places = _places(_ON_SITES * length / dt)
        places = np.append(places, _critical_places(field, start, length, 1, places)[1])
        at_nodes, most = values(at), ZERO
        for first in range(0, len(places), self._batch):
            part = places[first : first + self._batch]
            weights = np.einsum("pk,kn->np", _polynomials(part, nodes), to_series)
            fitted = sum(w[:, None, None] * node for w, node in zip(weights, at_nodes, strict=True))
            most = np.maximum(most, np.abs(values(part) - fitted).max(axis=0))
        most = most - _noise(at_nodes, start / length)
        for axis, kept in enumerate(self._kept):
            skipped = skipped.compress(kept, axis) if skipped.shape[axis] > 1 else skipped
        return float(np.where(skipped, 0.0, most).max(initial=0.0))


def strength(sheet: Sheet, key: str) -> float:
    """Return the factor from a change of this field to that of H, at worst for a surface."""
    cell, name = min(sheet.lattice.dx, sheet.lattice.dy), key.partition(".")[2]
    if name in ("ax", "ay"):
        return abs(sheet.charge) / sheet.units.field_scale
    if name not in (*SHAPE, *METRIC):
        return 1 / sheet.units.energy_scale
    return 1 / cell if name in METRIC else 1 / (8 * cell * cell)


@cache
def chebyshev_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes in a window from −1/2 to 1/2, and the matrix from values to their series."""
    places = np.cos(np.pi * (np.arange(count) + 0.5) / count) / 2
    matrix = _polynomials(places, count).T * (2 / count)
    matrix[0] /= 2
    return places, matrix


def follow(
    field: MovingField,
    sites: Vector,
    start: float,
    length: float,
    count: int,
    dt: float,
    nodes: int = MAGNUS_NODES,
) -> PolynomialFit | None:
    """Fit a field in `count` windows of this length. Return None unless it is uniform in all."""
    if _one_by_one(field, sites, np.array([start + length / 2])).size > 1:
        return None
    (at, to_series), at_once = chebyshev_nodes(nodes), _AT_ONCE
    if field.takes_many_times:
        at_once = _OF_A_FORMULA
    for values, density in ((_at_once, at_once), (_while_uniform, _UNIFORM)):
        places = _places(density / dt * length)  # at which the fit is tested
        windows, further = _critical_places(field, start, length, count, places)
        regular = np.arange(count)[:, None] + np.append(at, places)
        found = values(field, sites, start + (np.append(regular, windows + further) + 0.5) * length)
        if found is not None and found.size <= len(found):
            break
    else:
        return None
    found = _finite(found).ravel()
    table, beyond = found[: regular.size].reshape(regular.shape), found[regular.size :]
    series = np.einsum("kn,wn->wk", to_series, table[:, :nodes])
    fitted = np.einsum("wk,kp->wp", series, _on_places(len(places) - 1, nodes))
    unseen = np.abs(table[:, nodes:] - fitted).max(axis=1)
    if further.size:
        fitted = np.einsum("pk,pk->p", series[windows], _polynomials(further, nodes))
        np.maximum.at(unseen, windows, np.abs(beyond - fitted))
    noise = _noise(table[:, :nodes].T, start / length + count).max()
    return PolynomialFit(series, length, np.maximum(unseen - noise, 0))


def uniform_values(field: MovingField, sites: Vector, times: np.ndarray) -> np.ndarray | None:
    """Return a field as (times, 1, 1), or None unless it is uniform, real and finite at them."""
    if _one_by_one(field, sites, times[:1]).size > 1:
        return None
    values = _at_once(field, sites, times)
    if values is None or values.size > len(times):
        values = _while_uniform(field, sites, times)
    if values is None or not np.isfinite(values).all() or np.imag(values).any():
        return None
    return np.real(values).astype(float).reshape(-1, 1, 1)


def round_off(size: Any, swing: Any, windows_before: Any) -> Any:
    """Return the round-off of a fit, from that of the values and that of the times."""
    return _ROUND_OFF * (size + windows_before * swing)


def values_at(field: MovingField, sites: Vector, times: np.ndarray) -> np.ndarray:
    """Return the field with the times on a first axis, and NaN at those at which it fails."""
    if (values := _at_once(field, sites, times)) is not None:
        return _finite(values)
    each = []
    with np.errstate(all="ignore"):
        for time in times.tolist():
            try:
                each.append(_finite(np.array(field(*sites, time), ndmin=2)))
            except Exception:  # the run says so itself, if it gets that far
                each.append(np.full((1, 1), np.nan))
    return _stacked(each)


def _noise(at_nodes: np.ndarray, windows_before: float) -> np.ndarray:
    """Return the `round_off` of a fit whose nodes are on the first axis."""
    return round_off(np.abs(at_nodes).max(axis=0), np.ptp(at_nodes, axis=0), windows_before)


def _polynomials(places: np.ndarray, count: int) -> np.ndarray:
    """Return the first of Chebyshev's polynomials, with a row for each place in a window."""
    rows = [np.ones_like(places), 2 * places]
    while len(rows) < count:
        rows.append(4 * places * rows[-1] - rows[-2])
    return np.array(rows).T


@lru_cache(maxsize=32)
def _on_places(intervals: int, count: int) -> np.ndarray:
    return _polynomials(_evenly(intervals), count).T


@cache
def _at_middle(count: int) -> np.ndarray:
    """Return the derivatives of each of Chebyshev's polynomials in the middle of a window."""
    series = np.polynomial.Chebyshev
    basis = [series.basis(k, domain=(-0.5, 0.5)) for k in range(count)]
    return np.array([[each.deriv(order)(0) for order in range(count)] for each in basis])


def _at_once(field: MovingField, sites: Vector, times: np.ndarray) -> np.ndarray | None:
    """Return the field with the times on a first axis, or None if it does not take an array."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(field(*sites, times[:, None, None].copy()))
    except Exception:  # whatever a function that was written for one time does with many
        return None
    if values.dtype.kind not in "biufc" or values.ndim != 3 or len(values) != len(times):
        return None
    if field.takes_many_times:
        return values
    tried = [0, len(times) // 2, -1]
    singly = _one_by_one(field, sites, times[tried])
    at_once = _finite(values[tried])
    is_same = singly.shape == at_once.shape and np.allclose(singly, at_once, 1e-9, 0)
    return values if is_same else None


def _one_by_one(field: MovingField, sites: Vector, times: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return _finite(_stacked([np.array(field(*sites, t), ndmin=2) for t in times.tolist()]))


def _stacked(arrays: list[np.ndarray]) -> np.ndarray:
    is_alike = len({each.shape for each in arrays}) == 1  # as is usual, and far quicker
    return np.array(arrays if is_alike else np.broadcast_arrays(*arrays))


def _while_uniform(field: MovingField, sites: Vector, times: np.ndarray) -> np.ndarray | None:
    values = []
    with np.errstate(all="ignore"):
        for time in times.tolist():
            if (value := np.asarray(field(*sites, time))).size > 1:
                return None
            values.append(value.item())
    return np.array(values)


def _finite(values: Any) -> np.ndarray:
    """Return the real values with 0 at a pole, which the step that meets it will report."""
    values = np.real(values)
    return np.where(np.isfinite(values), values, 0.0)


def _places(count: float) -> np.ndarray:
    """Return at least `count` even intervals of a window, by their ends."""
    return _evenly(_FEWEST * math.ceil(count / _FEWEST * (1 - 1e-9)))


@cache
def _evenly(count: int) -> np.ndarray:
    return np.linspace(-_END, _END, count + 1)


def _critical_places(
    field: MovingField, start: float, length: float, count: int, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the windows and the places in them where a field's `switches` change sign or turn."""

    def switches(at: np.ndarray) -> np.ndarray:
        return field.switches(start + (at.ravel() + 0.5) * length).reshape(-1, *at.shape)

    # One more place at each end shows a turn that is close to it.
    spacing = places[1] - places[0]
    grid = np.arange(count)[:, None] + np.r_[places[0] - spacing, places, places[-1] + spacing]
    _, turns, crosses = _events(switches(grid))
    is_eventful = (turns[..., 1:] | turns[..., :-1] | crosses).any(axis=0)
    if not is_eventful.any():
        return np.zeros(0, int), np.zeros(0)

    # One event may hide another, as where t % T wraps just before a pulse. So look closer there.
    spacing /= _CLOSER
    grid = grid[:, 1:-2][is_eventful][:, None] + spacing * np.arange(-1, _CLOSER + 2)
    slopes, turns, crosses = _events(switches(grid))

    # A switch may cross zero twice between two places. The vertex of a parabola lies in between.
    rows, parts, first = np.nonzero(turns)
    before, after = slopes[rows, parts, first], slopes[rows, parts, first + 1]
    with np.errstate(all="ignore"):
        found = grid[parts, first] + spacing * (0.5 + np.nan_to_num(before / (before - after)))

    rows, parts, first = np.nonzero(crosses)
    if rows.size > _MOST_SWITCHES:
        found = np.append(found, grid)
        rows, parts, first = (each[:_MOST_SWITCHES] for each in (rows, parts, first))
    if rows.size:
        low, high, each = grid[parts, first + 1], grid[parts, first + 2], np.arange(len(rows))
        for _ in range(_ROUNDS):
            sections = low[:, None] + (high - low)[:, None] * _SHARES
            sections[:, -1] = high
            is_up = switches(sections)[rows, each] > 0
            first = (is_up[:, 1:] != is_up[:, :-1]).argmax(axis=1)
            low, high = sections[each, first], sections[each, first + 1]
        crossings = np.sort(np.append(low, high))
        found = np.concatenate([found, crossings, (crossings[1:] + crossings[:-1]) / 2])
    windows = np.clip(np.rint(found), 0, count - 1).astype(int)
    return windows, np.clip(found - windows, -_END, _END)


def _events(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the slopes along the last axis, and the turns and changes of sign within its ends."""
    with np.errstate(all="ignore"):
        slopes = np.diff(values.astype(float, copy=False))
    return slopes, np.diff(slopes > 0), np.diff(values[..., 1:-1] > 0)

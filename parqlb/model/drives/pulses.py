"""A close look at how the fields move within a step, so that no step goes over a pulse.

A step evaluates the fields at a few times only. That is enough if they follow the polynomial of
degree 5 through six such times. What they differ from it at many more times is `unseen`.
"""

import math
from functools import cache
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
_FEWEST = 8  # in a shortened step
_NODES = np.cos(np.pi * (np.arange(6) + 0.5) / 6) / 2  # Chebyshev's, on a window from −1/2 to 1/2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_END = 0.5 - 1e-10  # a jump at the very end of a window is not within it
_ROUND_OFF = 1e-14  # of a value, which the fit amplifies
_BATCH = 2**16  # values in one call of a field, which keeps its temporaries to a few MB
# The search for a change of sign ends within 64⁻⁷ = 2e-13 of the interval in which it began.
_SECTIONS, _ROUNDS = 64, 7
_MOST_SWITCHES = 4096  # bounds the memory of that search


class PolynomialFit(NamedTuple):
    """The fit of a uniform field in n windows, with its derivatives 0 to 5 in their middles."""

    derivatives: np.ndarray  # (n, 6)
    unseen: float  # the most by which the field leaves the fit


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

    def unseen(self, start: float, length: float, dt: float, skipped: np.ndarray) -> float:
        """Return the most by which H may leave its polynomial, on all sites but the `skipped`."""
        found = 0.0
        for key, field, scale in self._parts:
            try:
                fit = follow(field, self._whole, start, length, 1, dt)
                most = fit.unseen if fit else self._on_sites(field, start, length, dt, skipped)
            except (TypeError, ValueError, ArithmeticError) as error:
                raise InputError(f"calling it gave: {error}", key) from error
            found = max(found, scale * most)
        return found

    def _on_sites(
        self, field: MovingField, start: float, length: float, dt: float, skipped: np.ndarray
    ) -> float:
        def values(places: np.ndarray) -> np.ndarray:
            times = start + (places + 0.5) * length
            found = _at_once(field, self._sites, times) if self._batch > 1 else None
            return _one_by_one(field, self._sites, times) if found is None else found

        _, further = _critical_places(field, start, length, 1, _places(_AT_ONCE * length / dt))
        places = np.append(_places(_ON_SITES * length / dt), further)
        at_nodes, most = values(_NODES), ZERO
        for first in range(0, len(places), self._batch):
            part = places[first : first + self._batch]
            weights = np.einsum("pk,kn->np", np.vander(part, 6, increasing=True), _TO_POWERS)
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


def follow(
    field: MovingField, sites: Vector, start: float, length: float, count: int, dt: float
) -> PolynomialFit | None:
    """Fit a field in `count` windows of this length. Return None unless it is uniform in all."""
    if _one_by_one(field, sites, np.array([start + length / 2])).size > 1:
        return None
    for values, density in ((_at_once, _AT_ONCE), (_while_uniform, _UNIFORM)):
        places = _places(density / dt * length)  # at which the fit is tested
        windows, further = _critical_places(field, start, length, count, places)
        regular = np.arange(count)[:, None] + np.append(_NODES, places)
        found = values(field, sites, start + (np.append(regular, windows + further) + 0.5) * length)
        if found is not None and found.size <= len(found):
            break
    else:
        return None
    found = found.ravel()
    table, beyond = found[: regular.size].reshape(regular.shape), found[regular.size :]
    powers = np.einsum("kn,wn->wk", _TO_POWERS, table[:, :6])
    misses = (
        table[:, 6:] - np.einsum("wk,pk->wp", powers, np.vander(places, 6, increasing=True)),
        beyond - np.einsum("pk,pk->p", powers[windows], np.vander(further, 6, increasing=True)),
    )
    unseen = max(np.abs(miss).max(initial=0.0) for miss in misses)
    scales = [math.factorial(k) / length**k for k in range(6)]
    noise = _noise(table.T, start / length + count).max()
    return PolynomialFit(powers * scales, max(0.0, unseen - noise))


def values_at(field: MovingField, sites: Vector, times: np.ndarray) -> np.ndarray:
    """Return the field with the times on a first axis, and NaN at those at which it fails."""
    if (values := _at_once(field, sites, times)) is not None:
        return values
    each = []
    with np.errstate(all="ignore"):
        for time in times.tolist():
            try:
                each.append(_finite(np.array(field(*sites, time), ndmin=2)))
            except Exception:  # the run says so itself, if it gets that far
                each.append(np.full((1, 1), np.nan))
    return _stacked(each)


def _noise(at_nodes: np.ndarray, windows_before: float) -> np.ndarray:
    """Return the round-off of a fit, from that of the times and of the values on the first axis."""
    return _ROUND_OFF * (np.abs(at_nodes).max(axis=0) + windows_before * np.ptp(at_nodes, axis=0))


def _at_once(field: MovingField, sites: Vector, times: np.ndarray) -> np.ndarray | None:
    """Return the field with the times on a first axis, or None if it does not take an array."""
    try:
        with np.errstate(all="ignore"):
            values = _finite(field(*sites, times[:, None, None].copy()))
    except Exception:  # whatever a function that was written for one time does with many
        return None
    if values.ndim != 3 or len(values) != len(times):
        return None
    if field.takes_many_times:
        return values
    tried = [0, len(times) // 2, -1]
    singly = _one_by_one(field, sites, times[tried])
    is_same = singly.shape == values[tried].shape and np.allclose(singly, values[tried], 1e-9, 0)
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
    return _finite(values)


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
    """Return the windows and the places in them at and between a field's `switches` of sign."""

    def is_up(at: np.ndarray) -> np.ndarray:
        return field.switches(start + (at.ravel() + 0.5) * length).reshape(-1, *at.shape) > 0

    grid = np.arange(count)[:, None] + places
    signs = is_up(grid)
    rows, windows, first = (at[:_MOST_SWITCHES] for at in np.nonzero(np.diff(signs)))
    if not rows.size:
        return windows, np.zeros(0)
    low, high, each = grid[windows, first], grid[windows, first + 1], np.arange(len(rows))
    for _ in range(_ROUNDS):
        sections = np.linspace(low, high, _SECTIONS + 1, axis=1)
        first = np.diff(is_up(sections)[rows, each]).argmax(axis=1)
        low, high = sections[each, first], sections[each, first + 1]
    found = np.unique(np.append(low, high))
    found = np.append(found, (found[1:] + found[:-1]) / 2)
    windows = np.rint(found).astype(int)
    return windows, np.clip(found - windows, -_END, _END)

"""A close look at how the fields move within a step, so that no step goes over a pulse.

A step evaluates the fields at a few times only. That is enough if they follow the polynomial of
degree 5 through six such times. What they differ from it at many more times is `unseen`.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.model.drives.motion import MovingField, parts_of
from parqlb.model.fields import ZERO, Vector, sample
from parqlb.model.sheet import Sheet

# The times in one step of the run at which a part is looked at: if it is uniform and takes all of
# them in one call, if it is uniform, and otherwise.
AT_ONCE, UNIFORM, ON_SITES = 256, 64, 16
_FEWEST = 8
_NODES = np.cos(np.pi * (np.arange(6) + 0.5) / 6) / 2  # of a window from −1/2 to 1/2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_END = 0.5 - 1e-10  # a jump at the very end of a window is not within it
_ROUND_OFF = 1e-14
_BATCH = 2**16  # values in one call of a field
_SECTIONS, _ROUNDS, _MOST_SWITCHES = 64, 7, 4096  # of the search for a change of sign


class Course(NamedTuple):
    """A uniform field in n windows: its derivatives 0 to 5 in their middles, (n, 6), and more."""

    derivatives: np.ndarray
    unseen: float


class _Part(NamedTuple):
    key: str
    field: MovingField
    scale: float  # from its value to an energy in internal units, roughly


class Pulses:
    """Those on some sites. Times are in the deck's units, and `dt` is a step of the run."""

    def __init__(self, sheet: Sheet, rows: np.ndarray, columns: np.ndarray) -> None:
        lattice, self._parts = sheet.lattice, []
        x, y = lattice.x(rows), lattice.y(columns)
        # What the lattice resolves is wider than a cell, so every second site will do.
        self._kept = rows % 2 == 0, columns % 2 == 0
        self._sites = x[self._kept[0]], y[:, self._kept[1]]
        self._whole = x, y  # on which a field shows whether it is uniform
        self._batch = max(1, _BATCH // math.prod(lattice.shape))  # the same on any number of ranks
        for key in sheet.moving_keys:
            products, rest = parts_of(getattr(sheet, key.partition(".")[2]))
            scale = strength(sheet, key)
            self._parts += [_Part(key, term, scale) for term in rest]
            self._parts += [
                _Part(key, f, scale * np.abs(sample(g, x, y)).max()) for f, g in products
            ]

    def unseen(self, start: float, length: float, dt: float, skipped: np.ndarray) -> float:
        """The most by which H may leave that polynomial, but on the sites that are `skipped`."""
        found = 0.0
        for key, field, scale in self._parts:
            try:
                course = follow(field, self._whole, start, length, 1, dt)
                most = (
                    course.unseen if course else self._on_sites(field, start, length, dt, skipped)
                )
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

        _, further = _critical_places(field, start, length, 1, _places(AT_ONCE * length / dt))
        places = np.append(_places(ON_SITES * length / dt), further)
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
    """From a change of this field to that of H, as an inverse length; for a surface, at worst."""
    cell, name = min(sheet.lattice.dx, sheet.lattice.dy), key.partition(".")[2]
    if name in ("ax", "ay"):
        return abs(sheet.charge) / sheet.units.field_scale
    if key.startswith("fields."):
        return 1 / sheet.units.energy_scale
    return 1 / cell if name.startswith("g") else 1 / (8 * cell * cell)


def follow(
    field: MovingField, sites: Vector, start: float, length: float, count: int, dt: float
) -> Course | None:
    """In `count` windows of this length. None unless the field is uniform in all of them."""
    if _one_by_one(field, sites, np.array([start + length / 2])).size > 1:
        return None
    for values, density in ((_at_once, AT_ONCE), (_while_uniform, UNIFORM)):
        if course := _fitted(
            field, partial(values, field, sites), start, length, count, density / dt
        ):
            return course
    return None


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
    is_alike = len({values.shape for values in each}) == 1
    return np.array(each if is_alike else np.broadcast_arrays(*each))


def _fitted(
    field: MovingField,
    values: Callable[[np.ndarray], np.ndarray | None],
    start: float,
    length: float,
    count: int,
    density: float,
) -> Course | None:
    places = _places(density * length)
    windows, further = _critical_places(field, start, length, count, places)
    regular = np.arange(count)[:, None] + np.append(_NODES, places)
    found = values(start + (np.append(regular, windows + further) + 0.5) * length)
    if found is None or found.size > len(found):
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
    return Course(powers * scales, max(0.0, unseen - _noise(table.T, start / length + count).max()))


def _noise(at_nodes: np.ndarray, windows_before: float) -> np.ndarray:
    """From the round-off of the values, which are on the first axis, and that of the time."""
    return _ROUND_OFF * (np.abs(at_nodes).max(axis=0) + windows_before * np.ptp(at_nodes, axis=0))


def _at_once(field: MovingField, sites: Vector, times: np.ndarray) -> np.ndarray | None:
    """With the times on a first axis. None if the field does not take them as numpy would."""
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
        values = [np.array(field(*sites, time), ndmin=2) for time in times.tolist()]
    is_alike = len({each.shape for each in values}) == 1
    return _finite(values if is_alike else np.broadcast_arrays(*values))


def _while_uniform(field: MovingField, sites: Vector, times: np.ndarray) -> np.ndarray | None:
    values = []
    with np.errstate(all="ignore"):
        for time in times.tolist():
            if (value := np.asarray(field(*sites, time))).size > 1:
                return None
            values.append(value.item())
    return _finite(values)


def _finite(values: Any) -> np.ndarray:
    """A step that meets a pole will tell."""
    values = np.real(values)
    return np.where(np.isfinite(values), values, 0.0)


def _places(count: float) -> np.ndarray:
    return _evenly(_FEWEST * math.ceil(count / _FEWEST * (1 - 1e-9)))


@cache
def _evenly(count: int) -> np.ndarray:
    return np.linspace(-_END, _END, count + 1)


def _critical_places(
    field: MovingField, start: float, length: float, count: int, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The windows, and the places in them, at and between the sign changes of its `switches`."""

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

"""A close look at how the fields move within a step, so that no step goes over a pulse.

A step evaluates the fields at a few times only. That is enough if they follow the polynomial of
degree 5 through six such times. What they differ from it at many more times is `unseen`.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from parqlb.physics.fields import ZERO, sample
from parqlb.physics.motion import MovingField, parts_of
from parqlb.physics.sheet import Sheet

# The times in one step of the run at which a part is looked at: if it is uniform and takes all of
# them in one call, if it is uniform, and otherwise.
AT_ONCE, UNIFORM, ON_SITES = 256, 64, 16
_FEWEST = 8
_NODES = np.cos(np.pi * (np.arange(6) + 0.5) / 6) / 2  # of a window from −1/2 to 1/2
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_END = 0.5 - 1e-10  # a jump at the very end of a window is not within it
_ROUND_OFF = 1e-13
_SECTIONS, _ROUNDS, _MOST_SWITCHES = 64, 7, 4096  # of the search for a change of sign
_TWO = np.array([[0.0], [1.0]])  # places, on which a field shows whether it is uniform


class Course(NamedTuple):
    """A uniform field in n windows: its derivatives 0 to 5 in their middles, (n, 6), and more."""

    derivatives: np.ndarray
    unseen: float


class _Part(NamedTuple):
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
        for key in sheet.moving_keys:
            products, rest = parts_of(getattr(sheet, key.partition(".")[2]))
            scale = strength(sheet, key)
            self._parts += [_Part(term, scale) for term in rest]
            self._parts += [_Part(f, scale * np.abs(sample(g, x, y)).max()) for f, g in products]

    def unseen(self, start: float, length: float, dt: float, skipped: np.ndarray) -> float:
        """The most by which H may leave that polynomial, but on the sites that are `skipped`."""
        found = 0.0
        for field, scale in self._parts:
            course = follow(field, start, length, 1, dt)
            most = course.unseen if course else self._on_sites(field, start, length, dt, skipped)
            found = max(found, scale * most)
        return found

    def _on_sites(
        self, field: MovingField, start: float, length: float, dt: float, skipped: np.ndarray
    ) -> float:
        def values(place: float) -> np.ndarray:
            return sample(field.at(start + (place + 0.5) * length), *self._sites)

        places = _places(ON_SITES * length / dt)
        _, further = _critical_places(field, start, length, 1, _places(AT_ONCE * length / dt))
        at_nodes = np.array(np.broadcast_arrays(*map(values, _NODES)))
        most = ZERO
        for place in (*places, *further):
            weights = np.einsum("k,kn->n", place ** np.arange(6), _TO_POWERS)
            most = np.maximum(
                most, np.abs(values(place) - np.einsum("n,nij->ij", weights, at_nodes))
            )
        most = most - _ROUND_OFF * np.abs(at_nodes).max()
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


def follow(field: MovingField, start: float, length: float, count: int, dt: float) -> Course | None:
    """In `count` windows of this length. None unless the field is uniform in all of them."""
    if np.size(field(_TWO, _TWO.T, start + length / 2)) > 1:
        return None
    for values, density in ((_at_once, AT_ONCE), (_one_by_one, UNIFORM)):
        if course := _fitted(field, partial(values, field), start, length, count, density / dt):
            return course
    return None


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
    if found is None:
        return None
    found = np.where(np.isfinite(found), found, 0.0)  # a step that meets a pole will tell
    table, beyond = found[: regular.size].reshape(regular.shape), found[regular.size :]
    powers = np.einsum("kn,wn->wk", _TO_POWERS, table[:, :6])
    misses = (
        table[:, 6:] - np.einsum("wk,pk->wp", powers, np.vander(places, 6, increasing=True)),
        beyond - np.einsum("pk,pk->p", powers[windows], np.vander(further, 6, increasing=True)),
    )
    unseen = max(np.abs(miss).max(initial=0.0) for miss in misses)
    scales = [math.factorial(k) / length**k for k in range(6)]
    return Course(powers * scales, max(0.0, unseen - _ROUND_OFF * np.abs(table).max()))


def _at_once(field: MovingField, times: np.ndarray) -> np.ndarray | None:
    """None if the field does not take an array of times as numpy's functions do."""
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(field(_TWO, _TWO.T, times[:, None, None].copy()), float)
    except Exception:  # whatever a function that was written for one time does with many
        return None
    if values.shape != (len(times), 1, 1):
        return None
    tried = [0, len(times) // 2, -1]
    singly = _one_by_one(field, times[tried])
    is_same = singly is not None and np.allclose(singly, values.ravel()[tried], 1e-9, 0, True)
    return values.ravel() if is_same else None


def _one_by_one(field: MovingField, times: np.ndarray) -> np.ndarray | None:
    with np.errstate(all="ignore"):
        values = [np.asarray(field(_TWO, _TWO.T, time)) for time in times.tolist()]
    if any(value.size > 1 for value in values):
        return None
    return np.real([value.item() for value in values])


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

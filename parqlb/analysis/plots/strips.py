"""The spectra of a sweep as one map of colour, with a strip for each case.

Two neighbouring strips fade into each other only if their spectra are so alike that each peak of
one continues a peak of the other. Otherwise the sweep is too coarse to tell, and the strips show.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_COLUMNS = 400  # of the whole map, which is about one for every two pixels
# The share of their area that two spectra must have in common. Two Gaussians have this much at a
# distance of one standard deviation, which is half of that at which their mean splits in two.
_LEAST_OVERLAP = 0.617


class Case(NamedTuple):
    """A spectrum at its place on the axis of a sweep."""

    place: float
    energy: np.ndarray
    values: np.ndarray


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of cells that reach halfway to their neighbours."""
    if len(centres) == 1:
        return centres + np.array([-0.05, 0.05]) * (abs(centres[0]) or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([2 * centres[:1] - middles[0], middles, 2 * centres[-1:] - middles[-1]])


def strips(
    cases: Sequence[Case], places: np.ndarray, is_field: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the edges of each case's columns, and their values with the axes (energy, column).

    `places` are those of all cases, in rising order, also of those that have no spectrum.
    """
    sides, parts = cell_edges(places), max(_COLUMNS // (2 * len(places)), 1)
    at = {int(places.searchsorted(case.place)): case for case in cases}
    found = []
    for case in cases:
        index = int(places.searchsorted(case.place))
        knots = sides[index], case.place, sides[index + 1]
        edges = np.interp(np.arange(2 * parts + 1), (0, parts, 2 * parts), knots)
        middles = (edges[1:] + edges[:-1]) / 2
        halves = [
            _towards(case, at.get(index + step), own, is_field)
            for step, own in ((-1, middles[:parts]), (1, middles[parts:]))
        ]
        if all(half is None for half in halves):
            found.append((sides[index : index + 2], case.values[:, None]))
        else:
            plain = np.tile(case.values[:, None], parts)
            found.append((edges, np.hstack([plain if half is None else half for half in halves])))
    return found


def _towards(
    case: Case, other: Case | None, places: np.ndarray, is_field: bool
) -> np.ndarray | None:
    """Return the spectra at places between two cases, or None if the two are not alike.

    Landau levels rise as √B. Spectra are carried along such lines if that makes them more alike.
    """
    if other is None:
        return None
    powers = (0.0, 0.5) if is_field and case.place * other.place > 0 else (0.0,)
    first, second = sorted((case, other), key=lambda each: each.place)
    overlap, power = max((_overlap(first, second, power), power) for power in powers)
    if overlap < _LEAST_OVERLAP:
        return None
    columns = []
    for place in places:
        own, others = (_carried(each, place, case.energy, power) for each in (case, other))
        share = (place - case.place) / (other.place - case.place)
        mixed = own + share * (others - own)
        columns.append(np.where(np.isnan(mixed), np.fmax(own, others), mixed))
    return np.transpose(columns)


def _carried(case: Case, place: float, energy: np.ndarray, power: float) -> np.ndarray:
    """Return a spectrum at another place, if energies go as a power of it. NaN is not known."""
    stretch = (place / case.place) ** power if power else 1.0
    return np.interp(energy, stretch * case.energy, case.values, np.nan, np.nan)


def _overlap(one: Case, other: Case, power: float) -> float:
    """Return the share of their area that two spectra have in common, once carried to one place."""
    pair = np.array([one.values, _carried(other, one.place, one.energy, power)]).clip(0)
    pair = pair[:, np.isfinite(pair).all(axis=0)]
    areas = pair.sum(axis=1, keepdims=True)
    return float((pair / areas).min(axis=0).sum()) if areas.all() else 0.0

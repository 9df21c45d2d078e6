"""The fit of Landau levels to E_n = U ± √(M² + slope² |n|), from which ξ is taken.

Energies alone cannot tell such a ladder from other levels: those of an empty square box also begin
with 0, 1 and √2. So the sheet's fields say where a ladder would be, and the peaks must confirm it.
"""

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

Measured = tuple[float, float]  # a value and its error

# These are choices. A peak is a level if it lies within this share of the levels' spacing from it,
# and is so many times as high as any other peak that is nearer to this level than to the next.
_NEAR, _DOMINANT = 0.1, 2.0
_FIRM = 0.03  # of the slope: a guess that is as good leaves the fit no freedom to mimic a ladder
_ANCHORS, _TRIED = 4, 9  # the peaks through which trial ladders pass, and the trials for each


class Guess(NamedTuple):
    """The ladder that the fields suggest. Each spread says how much that field varies."""

    potential: float
    potential_spread: float
    gap: float
    gap_spread: float
    slope: float
    slope_spread: float


class Peaks(NamedTuple):
    """The peaks of a curve by rising energy, and the energies within which none can be missed."""

    energy: np.ndarray
    error: np.ndarray
    height: np.ndarray
    within: tuple[float, float]


class Ladder(NamedTuple):
    """The index n of each peak that is a Landau level, by the peak's number, and the fit."""

    indices: dict[int, int]
    potential: Measured
    gap: Measured
    slope: Measured | None  # None if the zero level is the only one


def find_ladder(peaks: Peaks, guess: Guess, has_zero_level: bool = True) -> Ladder | None:
    """Return the ladder that the peaks confirm, if there is one.

    Each parameter that the guess leaves free takes further levels as evidence. A peak has no index
    if two ladders fit equally well and disagree on it. One sublattice may lack the zero level.
    """
    if not len(peaks.energy) or not guess.slope > 0:
        return None
    has_free_slope = guess.slope_spread > _FIRM * guess.slope
    has_free_offset = guess.potential_spread + guess.gap_spread > _FIRM * guess.slope
    trials = []
    for potential, slope in _trial_ladders(peaks, guess, has_free_offset):
        indices, is_whole = _climb(peaks, potential, guess.gap, slope, has_zero_level)
        rungs = {abs(n) for n in indices.values()} - {0}
        evidence = len(rungs) + has_free_offset * (len(set(indices.values())) > len(rungs))
        is_plain = is_whole and not (has_free_slope or has_free_offset)
        if indices and (is_plain or (len(rungs) >= 2 and evidence >= 2 + 2 * has_free_offset)):
            trials.append(indices)
    most = max(map(len, trials), default=0)
    best = [indices for indices in trials if len(indices) == most]
    agreed = {
        peak: n
        for peak, n in (best[0] if best else {}).items()
        if all(other.get(peak, n) == n for other in best)
    }
    return _fitted(peaks, agreed, guess) if agreed else None


def _trial_ladders(peaks: Peaks, guess: Guess, has_free_offset: bool) -> Iterator[Measured]:
    """Yield the U and the slope of the guess, and of those ladders near it that meet a peak."""
    yield guess.potential, guess.slope
    potentials, reach = [guess.potential], 2 * guess.potential_spread
    anchors = peaks.energy[np.argsort(-peaks.height)[:_ANCHORS]]
    if has_free_offset:
        zeros = np.unique([anchors - guess.gap, anchors + guess.gap])
        potentials += [*zeros[np.abs(zeros - guess.potential) <= reach]]
        potentials += [*guess.potential + reach * np.linspace(-1, 1, _TRIED)]
    for potential in potentials:
        for square in (anchors - potential) ** 2 - guess.gap**2:
            lowest = max(round(square / guess.slope**2) - _TRIED // 2, 1)
            for slope in np.sqrt(max(square, 0) / np.arange(lowest, lowest + _TRIED)):
                if abs(slope - guess.slope) <= guess.slope_spread:
                    yield potential, slope


def _climb(
    peaks: Peaks, potential: float, gap: float, slope: float, has_zero_level: bool
) -> tuple[dict[int, int], bool]:
    """Index the peaks from the lowest level in the range upwards, until a level is missing.

    A level that has split into like peaks gives them no index, but does not end the ladder. Also
    return whether the ladder accounts for every peak.
    """

    def kinetic(n: int) -> float:
        return math.sqrt(gap**2 + slope**2 * n)

    offsets, (low, high) = peaks.energy - potential, np.subtract(peaks.within, potential)
    below = np.floor(np.maximum(offsets**2 - gap**2, 0) / slope**2)
    middle = (np.sqrt(gap**2 + slope**2 * below) + np.sqrt(gap**2 + slope**2 * (below + 1))) / 2
    nearest = (np.sign(offsets) * (below + (np.abs(offsets) > middle))).astype(int)
    indices: dict[int, int] = {}
    is_explained = np.zeros(len(offsets), bool)

    def is_found(n: int, level: float, own: np.ndarray) -> bool:
        if not len(own):
            return False
        near = _NEAR * (kinetic(abs(n) + 1) - kinetic(abs(n)))
        top, *others = own[np.argsort(-peaks.height[own])]
        if all(_DOMINANT * peaks.height[other] <= peaks.height[top] for other in others):
            if abs(offsets[top] - level) > near + min(2 * peaks.error[top], near):
                return False
            indices[int(top)] = n
        elif abs(np.average(offsets[own], weights=peaks.height[own]) - level) > near:
            return False
        is_explained[own] = True
        return True

    # A gap puts the zero level at U + M or at U − M, depending on the valley and the field.
    sides = (-1, 1) if gap > _NEAR * slope else (0,)
    zeros = [
        is_found(0, side * gap, np.flatnonzero((nearest == 0) & (side * offsets >= 0)))
        for side in sides
    ]
    if has_zero_level and low < -gap and gap < high and not any(zeros):
        return {}, False
    for sign, (first, last) in ((1, (low, high)), (-1, (-high, -low))):
        start = max(math.floor((max(first, 0) ** 2 - gap**2) / slope**2) - 1, 1)
        for n in count(start):
            is_there = is_found(sign * n, sign * kinetic(n), np.flatnonzero(nearest == sign * n))
            if not is_there and kinetic(n) > first:
                is_explained &= kinetic(n) > last or not (sign * nearest > n).any()
                break
    return indices, bool(is_explained.all())


def _fitted(peaks: Peaks, indices: dict[int, int], guess: Guess) -> Ladder:
    """Return the ladder through these peaks. The error of its slope includes their scatter."""
    numbers = list(indices)
    n, energy, error = np.array([*indices.values()]), peaks.energy[numbers], peaks.error[numbers]
    potential, gap = (guess.potential, guess.potential_spread), (guess.gap, guess.gap_spread)
    # Levels n and −n lie on either side of U, whatever the gap.
    pairs = [np.abs(n) == k for k in n[n > 0] if -k in n]
    if 0 in n and not guess.gap:
        pairs.append(n == 0)
    if pairs and guess.potential_spread:
        middles = [energy[pair].mean() for pair in pairs]
        potential = np.mean(middles), max(error[pair].mean() for pair in pairs) + np.std(middles)
    kinetic = np.abs(energy - potential[0])
    if not (is_rung := (n != 0) & (kinetic > gap[0])).any():
        return Ladder(indices, potential, gap, None)
    n, kinetic = np.abs(n[is_rung]), kinetic[is_rung]
    slope, slope_error = ladder_slope(n, kinetic, error[is_rung], potential[1], gap)
    scatter = float(np.std(np.sqrt((kinetic**2 - gap[0] ** 2) / n)))
    return Ladder(indices, potential, gap, (slope, slope_error + scatter))


def ladder_slope(
    n: np.ndarray,
    energy: np.ndarray,
    error: np.ndarray,
    offset_error: float,
    gap: Measured,
    unit: float = 1.0,
) -> Measured:
    """Return the least-squares slope in a `unit`, for levels |n| at the energies |E_n − U|.

    The errors of the levels, of U and of the gap |M| are not independent, so they add linearly.
    """
    kinetic = np.sqrt(energy**2 - gap[0] ** 2)
    # E_n = ξ √(2Bn): Debus et al., eq. (27) times the ξ that their eq. (28) fits.
    weights = np.sqrt(n) / n.sum() / unit
    from_gap = gap[1] * (gap[0] + gap[1] / 2)
    errors = ((error + offset_error) * energy + from_gap) / kinetic
    return float(weights @ kinetic), float(weights @ errors)

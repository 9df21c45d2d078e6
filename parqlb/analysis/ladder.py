"""The labelling of peaks as Landau levels, E_n = U ± √(M² + slope² |n|), where they are such.

The sheet says which ladders are possible, and the peaks must then show one of them alone. A peak's
`place` on a ladder is ((E − U)² − M²) / slope², which is a whole number for a level.

The thresholds and costs in this file are choices, which trade missing labels against wrong ones.
They were made on the sheets of tests/seeded_sheets.py, and docs/audits.md tests them on others.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parqlb.analysis.peaks import Peak, columns
from parqlb.diagnostics.level_errors import ExpectedLadder

N_TOLERANCE = 0.3  # how far a peak's place may be from its n
CLOSE_HIT = 0.12  # how far the places of two levels may shift against each other
FITTED_LEVELS = (11, 4)  # the second count is tried if the cone bends before the first is reached
INNER_PEAKS = 40  # so many peaks nearest to U set the scale of the weights
WORST_MISFIT = 0.3  # half of the 0.6 that peaks at random energies have
# These are weights of a peak, over those of the levels beside it or of the strongest peak.
STRAY_WEIGHT = 0.25  # so strong a peak between two levels ends the ladder
FAINT_WEIGHT = 0.02  # so does one this weak, where it may be a level that has moved off its n
RIVAL_WEIGHT = 0.25  # so strong a second peak with the same n makes the level a multiplet
# These are uncertainties of ln slope². On an even sheet one level is evidence enough, on an uneven
# one the lowest levels must show, and a wild one has no ladder.
EVEN_TOLERANCE, UNEVEN_TOLERANCE, WILD_TOLERANCE = 0.08, 0.5, 1.3
EVEN_ENOUGH = 1e-3  # a U or M that varies by less than this times the slope is not fitted


class NoLadderError(Exception):
    """The message says why the peaks get no labels."""


@dataclass(frozen=True)
class Ladder:
    """The energies U ± √(M² + slope² n): `offset` is U, `gap` is |M|, and `slope` ξ √(2|qB|)."""

    offset: float
    gap: float
    slope: float

    def energy(self, n: float) -> float:
        return self.offset + float(np.sqrt(self.gap**2 + self.slope**2 * n))

    def kinetic_squared(self, energy: np.ndarray) -> np.ndarray:
        """Return (E − U)² − M², which is slope² n."""
        return (energy - self.offset) ** 2 - self.gap**2


@dataclass(frozen=True)
class Level:
    """A Landau level, which joins the peaks that have one n.

    Attributes
    ----------
    n : int
        Its number.
    energy : float
        In meV in physical units.
    error : float
        In the same unit. It covers the errors of its peaks, with the grid's, and their spread.
    weight : float
        The sum of the peaks' heights.
    resolved : bool
        False if it holds several lines, or overlaps the next level.

    Examples
    --------
    The second level lies at √(4B) = 0.2. The run is that of ``open_run``.

    >>> import parqlb
    >>> levels = parqlb.landau_levels("runs/flat", max_n=3)
    >>> level = levels.levels[1]
    >>> print(level.n, abs(level.energy - 0.2) < level.error, level.resolved)
    2 True True
    """

    n: int
    energy: float
    error: float
    weight: float
    resolved: bool


class _Match(NamedTuple):
    """The peaks (`members`) at one n, whose mean place lies `miss` above it."""

    n: int
    members: np.ndarray
    miss: float
    is_faint: bool  # so faint that a level beside it could go unseen


def label_peaks(
    peaks: list[Peak], line_width: float, expected: ExpectedLadder, max_n: int
) -> tuple[Ladder, list[Peak]]:
    """Return the ladder, and the peaks with an n on those up to ±`max_n` that belong to it.

    If the sheet was not surveyed, the `expected` slope only decides between equal fits, and if
    that is 0 the fewest missing levels do.
    """
    is_known = expected.is_surveyed
    if not peaks:
        raise NoLadderError("no peak stands above the noise")
    if is_known and not expected.slope:
        raise NoLadderError(
            "no magnetic field or pseudo-field holds the state in closed orbits within the box"
        )
    if is_known and expected.tolerance > WILD_TOLERANCE:
        raise NoLadderError("U, M or the field varies too much within an orbit for a Landau ladder")
    reason = "its peaks follow no Landau ladder"
    if is_known:
        reason += f" with a first level near {expected.slope:.4g}, which the field there gives"
    for level_count in FITTED_LEVELS[: 1 + is_known]:
        fit = _best_fit(peaks, line_width, expected, level_count)
        if fit is None:
            continue
        ladder, is_ambiguous = fit
        highest = max(max_n, _lowest_n(peaks, ladder) + level_count)
        labels = _assign_n(peaks, ladder, line_width, expected, highest)
        count = len({abs(n) for n in labels if n})
        is_well_known = expected.tolerance < 2 * EVEN_TOLERANCE or not is_known
        if count >= 3 or (count and is_well_known and _all_explained(peaks, labels, ladder)):
            if is_ambiguous and is_known:
                raise NoLadderError("its peaks fit several ladders; give the field to expect")
            kept = (n if n is not None and abs(n) <= max_n else None for n in labels)
            return ladder, [replace(peak, n=n) for peak, n in zip(peaks, kept, strict=True)]
    raise NoLadderError(reason)


def levels_by_n(peaks: Sequence[Peak], ladder: Ladder) -> dict[int, Level]:
    """Join the labelled peaks into one level for each n."""
    members: dict[int, list[Peak]] = {}
    for peak in peaks:
        if peak.n is not None:
            members.setdefault(peak.n, []).append(peak)
    if 0 in members and ladder.gap > min(peak.error for peak in members[0]):
        # Both valleys have one, at U + M and at U − M; the upper one is reported.
        strongest = max(peak.weight for peak in members[0])
        upper = [p for p in members[0] if p.energy > ladder.offset and p.weight > 0.01 * strongest]
        members[0] = upper or members[0]
    return {n: _level(n, members[n]) for n in sorted(members)}


def _level(n: int, peaks: list[Peak]) -> Level:
    strongest = max(peak.weight for peak in peaks)
    peaks = [peak for peak in peaks if peak.weight >= RIVAL_WEIGHT * strongest]
    energy, error, weight = mean_of(peaks)
    return Level(n, energy, error, weight, len(peaks) == 1 and peaks[0].resolved)


def mean_of(peaks: Sequence[Peak]) -> tuple[float, float, float]:
    """Return the weighted mean energy, an error that covers each peak, and the whole weight."""
    weight = sum(peak.weight for peak in peaks)
    energy = sum(peak.energy * peak.weight for peak in peaks) / weight
    return energy, max(abs(peak.energy - energy) + peak.error for peak in peaks), weight


def is_even(spread: float, expected: ExpectedLadder) -> bool:
    return spread <= EVEN_ENOUGH * expected.slope


def _lowest_n(peaks: list[Peak], ladder: Ladder) -> int:
    energy, _, weight = columns(peaks)
    n = ladder.kinetic_squared(energy) / ladder.slope**2
    inner = np.argsort(n)[:INNER_PEAKS]
    return max(0, round(n[inner][weight[inner] > FAINT_WEIGHT * weight[inner].max()].min()))


def _all_explained(peaks: list[Peak], labels: list[int | None], ladder: Ladder) -> bool:
    """Tell whether one or two levels hold nearly all that lies below the level after them."""
    energy, _, weight = columns(peaks)
    last = max(abs(n) for n in labels if n)
    below = ladder.kinetic_squared(energy) < (last + 2 - N_TOLERANCE) * ladder.slope**2
    is_stray = np.array([n is None for n in labels])
    return weight[below & is_stray].sum() < STRAY_WEIGHT * weight[~is_stray].sum()


def _best_fit(
    peaks: list[Peak], line_width: float, expected: ExpectedLadder, level_count: int
) -> tuple[Ladder, bool] | None:
    """Return the ladder of the least cost, if any, and whether other labels fit as well."""
    energy, error, weight = columns(peaks)
    fits = []
    for offset, offset_cost in _offset_candidates(energy, error, line_width, expected):
        shifted = energy - offset
        # A point or a random state puts most of its weight far above the levels that matter.
        reach = max(np.sort(np.abs(shifted))[:INNER_PEAKS][-1], expected.gap + 4 * expected.slope)
        relative = weight / weight[np.abs(shifted) <= reach].max()
        for gap, gap_cost in _gap_candidates(shifted, relative, line_width, expected):
            if fit := _best_slope(shifted, relative, gap, line_width, expected, level_count):
                cost, slope, is_ambiguous = fit
                total = cost + offset_cost + gap_cost
                fits.append((total, Ladder(offset, gap, slope), is_ambiguous))
    return min(fits, key=lambda fit: fit[0])[1:] if fits else None


def _offset_candidates(
    energy: np.ndarray, error: np.ndarray, line_width: float, expected: ExpectedLadder
) -> list[tuple[float, float]]:
    """Return each possible U with a cost: the sheet's mean, the peaks' centre, or a zero level."""
    mean, spread = expected.offset, expected.offset_spread
    if is_even(spread, expected):
        return [(mean, 0.0)]
    found = {mean: 0.02} | {mean + _mirror_centre(energy - mean, error, line_width): 0.0}
    if expected.is_surveyed:
        by_zero_level = np.concatenate([energy - expected.gap, energy + expected.gap])
        for offset in by_zero_level[np.argsort(np.abs(by_zero_level - mean))[:3]]:
            found.setdefault(float(offset), 0.02)
    return [(offset, cost) for offset, cost in found.items() if abs(offset - mean) <= 1.5 * spread]


def _mirror_centre(energy: np.ndarray, error: np.ndarray, line_width: float) -> float:
    """Return the energy about which most peaks pair up as electrons and holes, or else 0."""
    sharpest = np.argsort(error)[:60]
    first, second = (sharpest[index] for index in np.triu_indices(len(sharpest), 1))
    middle = (energy[first] + energy[second]) / 2
    tolerance = np.clip(error[first] + error[second], 1e-3 * line_width, line_width / 2)
    candidates = np.append(0.0, middle[: 4 * len(sharpest)])
    paired = np.abs(candidates[:, None] - middle) <= tolerance
    evidence = paired @ np.log(3 * line_width / tolerance)
    best = evidence.argmax()
    if paired[best].sum() < 2 or evidence[0] > 0.7 * evidence[best]:
        return 0.0
    return float(np.average(middle, weights=paired[best] / (error[first] + error[second]) ** 2))


def _gap_candidates(
    shifted: np.ndarray, weight: np.ndarray, line_width: float, expected: ExpectedLadder
) -> list[tuple[float, float]]:
    """Return each possible |M| with a cost. Where M varies, the peaks have a say."""
    mass = expected.gap
    distance = np.where(weight > 0.01, np.abs(shifted), np.inf)
    innermost = float(abs(shifted[distance.argmin()]))
    if is_even(expected.gap_spread, expected) or abs(innermost - mass) < 0.1 * line_width:
        return [(mass, 0.0)]
    # In one valley the zero level is the only one without a mirror image.
    has_mirror = np.abs(shifted[:, None] + shifted).min(axis=1) < line_width
    stands_alone = has_mirror.mean() > 0.5 and not has_mirror[distance.argmin()]
    is_zero_level = stands_alone or innermost < line_width
    found = [(mass, 0.0), (0.0, 0.02), (innermost, -0.02 if is_zero_level else 0.15)]
    return [(gap, cost) for gap, cost in found if abs(gap - mass) <= 1.5 * expected.gap_spread]


def _best_slope(
    shifted: np.ndarray,
    weight: np.ndarray,
    gap: float,
    line_width: float,
    expected: ExpectedLadder,
    level_count: int,
) -> tuple[float, float, bool] | None:
    """Return the cost and slope of the best ladder, and whether other labels fit as well."""
    above = np.abs(shifted) - gap > 2 * line_width
    squares, weight = shifted[above] ** 2 - gap**2, weight[above]
    if not squares.size:
        return None
    is_strong = weight > FAINT_WEIGHT * min(weight.max(), 1)
    lowest, square = squares[is_strong].min(), expected.slope**2
    least, most = square * math.exp(-expected.shortfall), square * math.exp(expected.tolerance)
    least, most = (least, most) if square else (lowest / 2.5, 30 * lowest)
    least = max(least, 4 * line_width * np.sqrt(lowest))  # closer levels cannot be told apart
    if not least < most:
        return None
    # Each row tries one slope², 0.2% above the last, and each column is a peak.
    unit = np.exp(np.arange(np.log(least), np.log(most), 0.002))[:, None]
    near = squares < lowest + (level_count + 1) * most
    squares, weight = squares[near], weight[near]

    n = squares / unit
    nearest = np.rint(n).astype(int)
    first = np.maximum(np.rint(lowest / unit), 1).astype(int)
    seen = weight * (nearest < first + level_count)
    miss = np.where(nearest > 0, np.minimum(np.abs(n - nearest) / N_TOLERANCE, 1), 1)
    misfit = np.sum(seen * miss**2, axis=1) / seen.sum(axis=1)

    filled = np.zeros((len(unit), level_count), bool)
    trial, peak = np.nonzero((seen > 0.01 * seen.max(axis=1, keepdims=True)) & (miss < 1))
    filled[trial, np.maximum(nearest[trial, peak] - first[trial, 0], 0)] = True
    count = filled.sum(axis=1)
    span = level_count - filled[:, ::-1].argmax(axis=1)
    distance = np.abs(np.log(unit[:, 0] / square)) if square else 0.0

    # Symmetry can hide every other level. Wider gaps, like a box's n = 1, 4, 9, are no ladder.
    is_ladder = (misfit < WORST_MISFIT) & (2 * count >= span)
    is_ladder &= (count >= 3) | ((count > 0) & (square > 0) & (distance < 0.4))
    if not is_ladder.any():
        return None
    cost = misfit + 0.15 * (1 - count / level_count) + 0.25 * np.minimum(distance, 1)
    best = np.where(is_ladder, cost, np.inf).argmin()
    strongest = seen[best].argmax()
    rivals = is_ladder & (nearest[:, strongest] != nearest[best, strongest])
    is_ambiguous = bool((misfit[rivals] < misfit[best] + 0.05).any())
    return float(cost[best]), float(np.sqrt(unit[best, 0])), is_ambiguous


def _assign_n(
    peaks: list[Peak], ladder: Ladder, line_width: float, expected: ExpectedLadder, highest: int
) -> list[int | None]:
    """Return each peak's n. Level 0 is at U ± M, and the others are counted outwards from it."""
    energy, _, weight = columns(peaks)
    shifted = energy - ladder.offset
    place = ladder.kinetic_squared(energy) / ladder.slope**2
    floor = 0.01 * weight[place < max(place.min(), 0) + FITTED_LEVELS[0]].max()
    spacing = ladder.energy(1) - ladder.energy(0)
    towards_zero = expected.zero_side * shifted if expected.zero_side else np.abs(shifted)
    on_zero = np.abs(towards_zero - ladder.gap) < N_TOLERANCE * spacing
    # A second level below n = 1 of a column puts the count out, on both sides.
    is_inside = (place < 1 - N_TOLERANCE) & ~on_zero & (weight > floor)
    is_crowded = is_inside.any() or _is_split(shifted[on_zero] / spacing, weight[on_zero], floor)
    if expected.is_column and is_crowded:
        return [None] * len(peaks)

    # The n at which the levels come within two line widths of each other.
    resolved = int(((ladder.slope**2 / (4 * line_width)) ** 2 - ladder.gap**2) / ladder.slope**2)
    labels: list[int | None] = [0 if chosen else None for chosen in on_zero]
    for sign in (1, -1):
        side = np.flatnonzero((sign * shifted > 0) & ~on_zero)
        matches = _matches(place[side], weight[side], floor, expected, highest)
        last = _last_counted(matches, expected, resolved + 1)
        for match in (each for each in matches if each.n <= last):
            for index in side[match.members]:
                labels[index] = sign * match.n
    return labels


def _is_split(place: np.ndarray, weight: np.ndarray, floor: float) -> bool:
    """Tell whether one n holds two levels, and not one with the grid's faint copy beside it."""
    strong = place[weight > FAINT_WEIGHT * max(weight.max(initial=0), floor)]
    return len(strong) > 1 and np.ptp(strong) > N_TOLERANCE / 2


def _matches(
    place: np.ndarray, weight: np.ndarray, floor: float, expected: ExpectedLadder, highest: int
) -> list[_Match]:
    """Match the electrons or the holes to n = 1, 2, ..., until a peak spoils the count.

    A column has one level for each n, so there any peak between two whole places is a level.
    """
    matches: list[_Match] = []
    drift, is_uncertain = 0.0, False
    for n in range(1, min(highest, int(1.5 * place.max(initial=0)) + 1) + 1):
        miss = np.maximum(place - drift, N_TOLERANCE) - n
        is_whole = (np.abs(miss - np.rint(miss)) < N_TOLERANCE) & (place > 0.5)
        members = np.flatnonzero(is_whole & (np.abs(miss) < 0.5))
        beside = max(weight[is_whole & (np.abs(miss + 0.5) < 2)].sum() / 2, floor)
        strays = weight[~is_whole & (miss > -1) & (miss < 0)].sum()
        # An n that is empty, or was only just hit, may have lost its level to the gap.
        is_strict = expected.is_column or is_uncertain or not members.size
        if strays > beside * (FAINT_WEIGHT if is_strict else STRAY_WEIGHT):
            break
        if expected.is_column and _is_split(miss[members], weight[members], floor):
            break
        is_uncertain = not members.size
        if members.size:
            off = np.average(miss[members], weights=weight[members])
            matches.append(_Match(n, members, off, weight[members].sum() < floor / 3))
            is_uncertain = abs(matches[-1].miss) > N_TOLERANCE / 2
            if n >= FITTED_LEVELS[0] - 2:  # the grid bends the ladder at high n, so follow it
                drift += matches[-1].miss / 2
    return matches


def _last_counted(matches: list[_Match], expected: ExpectedLadder, resolved: int) -> int:
    """Return the highest n that is safe.

    On an uneven sheet, what looks like a missing level is more often a wide spacing. It is believed
    where a mirror symmetry hides every other level; and, if the places are close to whole, on an
    even sheet or below a fast packet's lowest level.
    """
    misses = {match.n: match.miss for match in matches}
    strong = [match.n for match in matches if not match.is_faint][:3]
    is_alternate = len(strong) == 3 and set(np.diff(strong)) == {2}
    last = 0
    for n, _, miss, is_faint in matches:
        if n > resolved * (4 if is_alternate else 1):
            break
        jump = abs(miss - misses.get(last, 0.0))
        if is_alternate and expected.is_symmetric and n <= last + 2 and (n - strong[0]) % 2 == 0:
            is_safe = jump < N_TOLERANCE
        elif n == last + 1:
            is_safe = jump < CLOSE_HIT or not is_faint
        else:
            is_lowest = not last and all(
                abs(misses.get(n + k, 1)) < CLOSE_HIT / 2 for k in range(4)
            )
            limit = UNEVEN_TOLERANCE if is_lowest else EVEN_TOLERANCE
            is_safe = jump < CLOSE_HIT and expected.tolerance < limit
        if expected.is_surveyed and not is_safe:
            break
        last = n
    return last

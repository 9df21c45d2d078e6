"""Which peaks are which Landau levels, E_n = U ± √(M² + slope² |n|), if any are.

The sheet says which ladders are possible, and the peaks must then show one of them alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parqlb.analysis.peaks import Peak, columns
from parqlb.diagnostics.expected_ladder import ExpectedLadder

RUNG_TOLERANCE = 0.3  # how far a peak's n may be from an integer
FITTED_RUNGS = (11, 4)  # the second is tried if the cone bends before the first
INNER_PEAKS = 40
WORST_MISFIT = 0.3  # peaks at random energies have a misfit of 0.6
STRAY_WEIGHT = 0.25  # of the rungs beside it: so strong a peak between two rungs ends the ladder
FAINT_WEIGHT = 0.02  # so does one this weak, where it may be a level that has left its rung
CLOSE_HIT = 0.12  # of a rung
# Of ln slope². On an even sheet one rung is evidence enough, on an uneven one the lowest rungs
# must show, and a wild one has no ladder.
EVEN_TOLERANCE, UNEVEN_TOLERANCE, WILD_TOLERANCE = 0.08, 0.5, 1.3
EVEN_ENOUGH = 1e-3  # of the slope: a U or M that varies less is known, and is not fitted


RIVAL_WEIGHT = 0.25  # a second peak this strong on one rung makes the level a multiplet


class NoLadderError(Exception):
    """The message says why the peaks get no labels."""


@dataclass(frozen=True)
class Ladder:
    """`offset` is U, `gap` is |M|, and `slope` is ξ √(2|qB|)."""

    offset: float
    gap: float
    slope: float

    def energy(self, n: float) -> float:
        return self.offset + float(np.sqrt(self.gap**2 + self.slope**2 * n))

    def kinetic_squared(self, energy: np.ndarray) -> np.ndarray:
        """(E − U)² − M², which is slope² n."""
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
        In the same unit. It covers the errors of its peaks, with the lattice's, and their spread.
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


class _Fit(NamedTuple):
    cost: float
    ladder: Ladder
    is_ambiguous: bool


class _Rung(NamedTuple):
    n: int
    members: np.ndarray
    miss: float
    is_faint: bool  # so faint that a level beside it could go unseen


def label_peaks(
    peaks: list[Peak], line_width: float, expected: ExpectedLadder, max_n: int
) -> tuple[Ladder, list[Peak]]:
    """The ladder, and the peaks with an n on those up to ±`max_n` that belong to it.

    If the sheet was not surveyed, the `expected` slope only decides between equal fits, and if
    that is 0 the fewest empty rungs do.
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
    for rungs in FITTED_RUNGS[: 1 + is_known]:
        fit = _best_fit(peaks, line_width, expected, rungs)
        if fit is None:
            continue
        labels = _assign_rungs(
            peaks,
            fit.ladder,
            line_width,
            expected,
            max(max_n, _lowest_n(peaks, fit.ladder) + rungs),
        )
        count = len({abs(n) for n in labels if n})
        is_sure = expected.tolerance < 2 * EVEN_TOLERANCE or not is_known
        if count >= 3 or (count and is_sure and _all_explained(peaks, labels, fit.ladder)):
            if fit.is_ambiguous and is_known:
                raise NoLadderError("its peaks fit several ladders; give the field to expect")
            kept = (n if n is not None and abs(n) <= max_n else None for n in labels)
            return fit.ladder, [replace(peak, n=n) for peak, n in zip(peaks, kept, strict=True)]
    raise NoLadderError(reason)


def rungs_of(peaks: Sequence[Peak], ladder: Ladder) -> dict[int, Level]:
    """The labelled peaks, joined into one level for each n."""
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
    """The weighted mean energy, an error that covers each peak, and the whole weight."""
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
    """Whether one or two rungs hold nearly all that lies below the rung after them."""
    energy, _, weight = columns(peaks)
    last = max(abs(n) for n in labels if n)
    below = ladder.kinetic_squared(energy) < (last + 2 - RUNG_TOLERANCE) * ladder.slope**2
    is_stray = np.array([n is None for n in labels])
    return weight[below & is_stray].sum() < STRAY_WEIGHT * weight[~is_stray].sum()


def _best_fit(
    peaks: list[Peak], line_width: float, expected: ExpectedLadder, rungs: int
) -> _Fit | None:
    energy, error, weight = columns(peaks)
    fits = []
    for offset, doubt in _offset_candidates(energy, error, line_width, expected):
        shifted = energy - offset
        # A point or a random state puts most of its weight far above the levels that matter.
        reach = max(np.sort(np.abs(shifted))[:INNER_PEAKS][-1], expected.gap + 4 * expected.slope)
        relative = weight / weight[np.abs(shifted) <= reach].max()
        for gap, surprise in _gap_candidates(shifted, relative, line_width, expected):
            if fit := _best_slope(shifted, relative, gap, line_width, expected, rungs):
                cost, slope, is_ambiguous = fit
                fits.append(_Fit(cost + doubt + surprise, Ladder(offset, gap, slope), is_ambiguous))
    return min(fits, key=lambda fit: fit.cost, default=None)


def _offset_candidates(
    energy: np.ndarray, error: np.ndarray, line_width: float, expected: ExpectedLadder
) -> list[tuple[float, float]]:
    """Each possible U with a cost: the sheet's mean, the peaks' centre, or by the zero level."""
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
    """The energy about which most peaks pair up as electrons and holes; 0 if none does better."""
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
    """Each possible |M| with a cost. Where M varies, the peaks have a say."""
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
    rungs: int,
) -> tuple[float, float, bool] | None:
    """The cost and slope of the best ladder, and whether one with other labels fits as well."""
    above = np.abs(shifted) - gap > 2 * line_width
    squares, weight = shifted[above] ** 2 - gap**2, weight[above]
    if not squares.size:
        return None
    is_strong = weight > FAINT_WEIGHT * min(weight.max(), 1)
    lowest, square = squares[is_strong].min(), expected.slope**2
    least, most = square * math.exp(-expected.shortfall), square * math.exp(expected.tolerance)
    least, most = (least, most) if square else (lowest / 2.5, 30 * lowest)
    least = max(least, 4 * line_width * np.sqrt(lowest))  # closer rungs cannot be told apart
    if not least < most:
        return None
    unit = np.exp(np.arange(np.log(least), np.log(most), 0.002))[:, None]
    near = squares < lowest + (rungs + 1) * most
    squares, weight = squares[near], weight[near]

    n = squares / unit
    rung = np.rint(n).astype(int)
    first = np.maximum(np.rint(lowest / unit), 1).astype(int)
    seen = weight * (rung < first + rungs)
    miss = np.where(rung > 0, np.minimum(np.abs(n - rung) / RUNG_TOLERANCE, 1), 1)
    misfit = np.sum(seen * miss**2, axis=1) / seen.sum(axis=1)

    filled = np.zeros((len(unit), rungs), bool)
    trial, peak = np.nonzero((seen > 0.01 * seen.max(axis=1, keepdims=True)) & (miss < 1))
    filled[trial, np.maximum(rung[trial, peak] - first[trial, 0], 0)] = True
    count = filled.sum(axis=1)
    span = rungs - filled[:, ::-1].argmax(axis=1)
    distance = np.abs(np.log(unit[:, 0] / square)) if square else 0.0

    # Symmetry can hide every other level. Wider gaps, like a box's n = 1, 4, 9, are no ladder.
    is_ladder = (misfit < WORST_MISFIT) & (2 * count >= span)
    is_ladder &= (count >= 3) | ((count > 0) & (square > 0) & (distance < 0.4))
    if not is_ladder.any():
        return None
    cost = misfit + 0.15 * (1 - count / rungs) + 0.25 * np.minimum(distance, 1)
    best = np.where(is_ladder, cost, np.inf).argmin()
    strongest = seen[best].argmax()
    rivals = is_ladder & (rung[:, strongest] != rung[best, strongest])
    is_ambiguous = bool((misfit[rivals] < misfit[best] + 0.05).any())
    return float(cost[best]), float(np.sqrt(unit[best, 0])), is_ambiguous


def _assign_rungs(
    peaks: list[Peak], ladder: Ladder, line_width: float, expected: ExpectedLadder, highest: int
) -> list[int | None]:
    """Each peak's n. Rung 0 is at U ± M, and the others are counted outwards from there."""
    energy, _, weight = columns(peaks)
    shifted = energy - ladder.offset
    place = ladder.kinetic_squared(energy) / ladder.slope**2
    floor = 0.01 * weight[place < max(place.min(), 0) + FITTED_RUNGS[0]].max()
    spacing = ladder.energy(1) - ladder.energy(0)
    towards_zero = expected.zero_side * shifted if expected.zero_side else np.abs(shifted)
    on_zero = np.abs(towards_zero - ladder.gap) < RUNG_TOLERANCE * spacing
    # A second level below the first rung of a column puts the count out, on both sides.
    is_inside = (place < 1 - RUNG_TOLERANCE) & ~on_zero & (weight > floor)
    is_crowded = is_inside.any() or _is_split(shifted[on_zero] / spacing, weight[on_zero], floor)
    if expected.is_column and is_crowded:
        return [None] * len(peaks)

    # The n at which the rungs come within two line widths of each other.
    resolved = int(((ladder.slope**2 / (4 * line_width)) ** 2 - ladder.gap**2) / ladder.slope**2)
    labels: list[int | None] = [0 if chosen else None for chosen in on_zero]
    for sign in (1, -1):
        side = np.flatnonzero((sign * shifted > 0) & ~on_zero)
        rungs = _climb(place[side], weight[side], floor, expected, highest)
        last = _last_counted(rungs, expected, resolved + 1)
        for rung in (rung for rung in rungs if rung.n <= last):
            for index in side[rung.members]:
                labels[index] = sign * rung.n
    return labels


def _is_split(place: np.ndarray, weight: np.ndarray, floor: float) -> bool:
    """Whether a rung holds two levels, and not one with the lattice's faint copy beside it."""
    strong = place[weight > FAINT_WEIGHT * max(weight.max(initial=0), floor)]
    return len(strong) > 1 and np.ptp(strong) > RUNG_TOLERANCE / 2


def _climb(
    place: np.ndarray, weight: np.ndarray, floor: float, expected: ExpectedLadder, highest: int
) -> list[_Rung]:
    """The rungs of electrons or of holes, up to the first peak that spoils the count.

    A column has one level on each rung, so there any peak between two rungs is a level.
    """
    rungs: list[_Rung] = []
    drift, is_doubtful = 0.0, False
    for n in range(1, min(highest, int(1.5 * place.max(initial=0)) + 1) + 1):
        miss = np.maximum(place - drift, RUNG_TOLERANCE) - n
        on_rung = (np.abs(miss - np.rint(miss)) < RUNG_TOLERANCE) & (place > 0.5)
        members = np.flatnonzero(on_rung & (np.abs(miss) < 0.5))
        beside = max(weight[on_rung & (np.abs(miss + 0.5) < 2)].sum() / 2, floor)
        strays = weight[~on_rung & (miss > -1) & (miss < 0)].sum()
        # An empty rung, or one that was only just hit, may have lost its level to the gap.
        is_strict = expected.is_column or is_doubtful or not members.size
        if strays > beside * (FAINT_WEIGHT if is_strict else STRAY_WEIGHT):
            break
        if expected.is_column and _is_split(miss[members], weight[members], floor):
            break
        is_doubtful = not members.size
        if members.size:
            off = np.average(miss[members], weights=weight[members])
            rungs.append(_Rung(n, members, off, weight[members].sum() < floor / 3))
            is_doubtful = abs(rungs[-1].miss) > RUNG_TOLERANCE / 2
            if n >= FITTED_RUNGS[0] - 2:  # the lattice bends the ladder at high n, so follow it
                drift += rungs[-1].miss / 2
    return rungs


def _last_counted(rungs: list[_Rung], expected: ExpectedLadder, resolved: int) -> int:
    """The highest n that is safe. On an uneven sheet an empty rung is more often a wide spacing.

    It is believed where a mirror empties every other rung; and, if the rungs are hit closely, on
    an even sheet or below a fast packet's lowest level.
    """
    misses = {rung.n: rung.miss for rung in rungs}
    strong = [rung.n for rung in rungs if not rung.is_faint][:3]
    is_alternate = len(strong) == 3 and set(np.diff(strong)) == {2}
    last = 0
    for n, _, miss, is_faint in rungs:
        if n > resolved * (4 if is_alternate else 1):
            break
        jolt = abs(miss - misses.get(last, 0.0))
        if is_alternate and expected.is_symmetric and n <= last + 2 and (n - strong[0]) % 2 == 0:
            is_safe = jolt < RUNG_TOLERANCE
        elif n == last + 1:
            is_safe = jolt < CLOSE_HIT or not is_faint
        else:
            is_lowest = not last and all(
                abs(misses.get(n + k, 1)) < CLOSE_HIT / 2 for k in range(4)
            )
            limit = UNEVEN_TOLERANCE if is_lowest else EVEN_TOLERANCE
            is_safe = jolt < CLOSE_HIT and expected.tolerance < limit
        if expected.is_surveyed and not is_safe:
            break
        last = n
    return last

"""A spectrum's peaks and levels, the ladder's fitted numbers, and their sums over valleys."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from parqlb.analysis.ladder import Ladder, is_even
from parqlb.analysis.peaks import Peak
from parqlb.physics.expected_ladder import ExpectedLadder

RIVAL_WEIGHT = 0.25  # a second peak this strong on one rung makes the level a multiplet


@dataclass(frozen=True)
class Level:
    """`error` includes the lattice's. A level that is not `resolved` holds several lines."""

    n: int
    energy: float
    error: float
    weight: float
    resolved: bool


@dataclass(frozen=True)
class Levels:
    """All `peaks` of a spectrum and, if they form a Landau ladder, its levels n ≥ 1.

    The ladder is E_n = offset ± √(gap² + slope² |n|), in the deck's units. `xi` is the slope over
    √(2|qB|): for offset = gap = 0, the slope through the origin of E_n against √(2|qB|n).
    `effective_field` is the field that gives a flat sheet this slope. Without a ladder these are
    None and the `notes` say why; `xi` also needs a field b. `valleys` has each valley's own
    result where the signal holds both, and `warnings` are those of the run.
    """

    levels: tuple[Level, ...] = ()
    xi: float | None = None
    xi_error: float | None = None
    zero_level: Level | None = None
    slope: float | None = None
    offset: float | None = None
    gap: float | None = None
    effective_field: float | None = None
    extrapolated: bool = False
    notes: tuple[str, ...] = ()
    peaks: tuple[Peak, ...] = ()
    slope_error: float | None = None
    offset_error: float | None = None
    gap_error: float | None = None
    effective_field_error: float | None = None
    warnings: tuple[str, ...] = ()
    valleys: Mapping[str, "Levels"] = field(default_factory=dict, hash=False)

    @property
    def n(self) -> np.ndarray:
        return np.array([level.n for level in self.levels], int)

    @property
    def energies(self) -> np.ndarray:
        return np.array([level.energy for level in self.levels])

    @property
    def errors(self) -> np.ndarray:
        return np.array([level.error for level in self.levels])

    @property
    def ladder(self) -> Ladder | None:
        if self.offset is None or self.gap is None or self.slope is None:
            return None
        return Ladder(self.offset, self.gap, self.slope)

    def as_dict(self) -> dict[str, Any]:
        report = asdict(replace(self, valleys={}))
        report |= {name: list(value) for name, value in report.items() if isinstance(value, tuple)}
        report["valleys"] = {name: found.as_dict() for name, found in self.valleys.items()}
        return {name: value for name, value in report.items() if name != "valleys" or value}


@dataclass(frozen=True)
class Scales:
    """The slope of a flat sheet in the run's field b, and in a field of 1."""

    flat: float
    unit_field: float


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


def fitted(
    peaks: Sequence[Peak], ladder: Ladder, expected: ExpectedLadder, scales: Scales
) -> Levels:
    """The levels of labelled peaks, with U and M from the sheet where it has one value of each."""
    rungs = rungs_of(peaks, ladder)
    offset = _offset(rungs, ladder, expected)
    if is_even(expected.gap_spread, expected) or 0 not in rungs:
        gap = ladder.gap, _finite(expected.gap_spread)
    else:
        gap = abs(rungs[0].energy - offset[0]), rungs[0].error + offset[1]
    return _with_slope(peaks, rungs, offset, gap, scales)


def joined(found: list[Levels], what: str, scales: Scales) -> Levels:
    """The result for the sum of some signals, such as the valleys'. `what` names them."""
    every = [peak for part in found for peak in part.peaks]
    notes = tuple(dict.fromkeys(note for part in found for note in part.notes))
    common = Levels(extrapolated=all(part.extrapolated for part in found), notes=notes)
    ladders = [part.ladder for part in found if part.ladder]
    if len(ladders) < len(found) or not _agree(found):
        if ladders:
            reason = (
                f"no joint levels: the {what} do not share one Landau ladder; see each by itself"
            )
            common = replace(common, notes=(reason,))
        return replace(common, peaks=tuple(_merged([replace(peak, n=None) for peak in every])))
    peaks = _merged(every)
    offset, gap = (_covering(_values(found, name)) for name in ("offset", "gap"))
    # Of all the peaks, so that a level's error covers each part's however weak that is.
    rungs = rungs_of(every, Ladder(offset[0], gap[0], 0))
    resolved = {peak.n: peak.resolved for peak in peaks}
    single = {n for n in rungs if n == 0 or sum(peak.n == n for peak in peaks) == 1}
    rungs |= {n: replace(rungs[n], resolved=resolved[n]) for n in single}
    result = _with_slope(peaks, rungs, offset, gap, scales)
    return replace(result, extrapolated=common.extrapolated, notes=notes)


def _level(n: int, peaks: list[Peak]) -> Level:
    strongest = max(peak.weight for peak in peaks)
    peaks = [peak for peak in peaks if peak.weight >= RIVAL_WEIGHT * strongest]
    energy, error, weight = _mean(peaks)
    return Level(n, energy, error, weight, len(peaks) == 1 and peaks[0].resolved)


def _mean(peaks: Sequence[Peak]) -> tuple[float, float, float]:
    """The weighted mean energy, an error that covers each peak, and the whole weight."""
    weight = sum(peak.weight for peak in peaks)
    energy = sum(peak.energy * peak.weight for peak in peaks) / weight
    return energy, max(abs(peak.energy - energy) + peak.error for peak in peaks), weight


def _merged(peaks: list[Peak]) -> list[Peak]:
    """Peaks of several signals by rising energy, as one where they lie well within their errors."""
    groups: list[list[Peak]] = []
    for peak in sorted(peaks, key=lambda peak: peak.energy):
        last = groups[-1][0] if groups else None
        if (
            last
            and last.n == peak.n
            and peak.energy - last.energy <= min(peak.error, last.error) / 4
        ):
            groups[-1].append(peak)
        else:
            groups.append([peak])
    return [Peak(*_mean(g), all(peak.resolved for peak in g), g[0].n) for g in groups]


def _values(found: Sequence[Levels], name: str) -> list[tuple[float, float]]:
    return [(getattr(part, name), getattr(part, f"{name}_error")) for part in found]


def _covering(values: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """The mean of some values with errors, and an error that covers them all."""
    mean = sum(value for value, _ in values) / len(values)
    return mean, max(abs(value - mean) + error for value, error in values)


def _agree(found: Sequence[Levels]) -> bool:
    """Whether each level that two parts show is the same within its errors, and so are U and M."""
    by_n: dict[int, list[tuple[float, float]]] = {}
    for part in found:
        assert part.ladder is not None
        for n, level in rungs_of(part.peaks, part.ladder).items():
            by_n.setdefault(n, []).append((level.energy, level.error))
    shared = [values for n, values in by_n.items() if n and len(values) > 1]
    groups = [
        *(shared or [_values(found, "slope")]),
        _values(found, "offset"),
        _values(found, "gap"),
    ]
    round_off = 1e-9 * max(part.slope or 0 for part in found)
    return all(max(v - e for v, e in g) <= min(v + e for v, e in g) + round_off for g in groups)


def _offset(
    rungs: Mapping[int, Level], ladder: Ladder, expected: ExpectedLadder
) -> tuple[float, float]:
    """U and its error. Where it varies: the middle between each n and −n, and the zero level."""
    if is_even(expected.offset_spread, expected):
        return expected.offset, expected.offset_spread
    pairs = [
        (rungs[n], rungs[-n])
        for n in rungs
        if -n in rungs and (n > 0 or (n == 0 and not ladder.gap))
    ]
    if not pairs:
        return ladder.offset, _finite(expected.offset_spread)
    middles = np.array([(a.energy + b.energy) / 2 for a, b in pairs])
    errors = np.array([(a.error + b.error) / 2 for a, b in pairs])
    best = errors.argmin()
    return float(middles[best]), float(errors[best] + np.mean(np.abs(middles - middles[best])))


def _finite(spread: float) -> float:
    return spread if math.isfinite(spread) else 0.0


def _with_slope(
    peaks: Sequence[Peak],
    rungs: Mapping[int, Level],
    offset: tuple[float, float],
    gap: tuple[float, float],
    scales: Scales,
) -> Levels:
    """Fit the slope through the origin, to the electrons or else the holes. Their errors add up."""
    electrons = tuple(level for n, level in rungs.items() if n > 0)
    found = Levels(electrons, zero_level=rungs.get(0), peaks=tuple(peaks))
    used = electrons or [level for n, level in rungs.items() if n < 0]
    if not used:
        return found
    n, energy, error = np.abs([(e.n, e.energy - offset[0], e.error) for e in used]).T
    kinetic = np.sqrt(energy**2 - gap[0] ** 2)
    lever = np.sqrt(n) / n.sum()
    slope = float(lever @ kinetic)
    from_gap = gap[1] * (gap[0] + gap[1] / 2)
    slope_error = float(lever @ (((error + offset[1]) * energy + from_gap) / kinetic))
    effective_field = (slope / scales.unit_field) ** 2
    return replace(
        found,
        offset=offset[0],
        offset_error=offset[1],
        gap=gap[0],
        gap_error=gap[1],
        slope=slope,
        slope_error=slope_error,
        xi=slope / scales.flat if scales.flat else None,
        xi_error=slope_error / scales.flat if scales.flat else None,
        effective_field=effective_field,
        effective_field_error=effective_field * ((1 + slope_error / slope) ** 2 - 1),
    )

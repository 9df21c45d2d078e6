"""The fit of U, M, the slope and ξ to labelled peaks, for one signal or for a sum of several."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from parqlb.analysis.ladder import Ladder, Level, is_even, levels_by_n, mean_of
from parqlb.analysis.level_results import Levels
from parqlb.analysis.peaks import Peak
from parqlb.analysis.run import Run
from parqlb.diagnostics.level_errors import ExpectedLadder
from parqlb.methods.landau_fit import ladder_slope


def flat_slopes(run: Run) -> tuple[float, float]:
    """Return the slope of a flat sheet in the run's field b, and in a field of 1."""
    given = run.attributes
    charge = abs(given.get("charge", 1.0)) or 1.0
    # Debus et al., eq. (27), for n = 1 and B = 1.
    unit = given.get("energy_scale", 1.0) * math.sqrt(2 * charge / given.get("field_scale", 1.0))
    return given.get("landau_scale", unit * abs(given.get("b", 0)) ** 0.5), unit


def fitted(peaks: Sequence[Peak], ladder: Ladder, expected: ExpectedLadder, run: Run) -> Levels:
    """Return the levels of labelled peaks. A U or M that is uniform is taken from the sheet."""
    levels = levels_by_n(peaks, ladder)
    offset = _offset(levels, ladder, expected)
    if is_even(expected.gap_spread, expected) or 0 not in levels:
        gap = ladder.gap, _finite(expected.gap_spread)
    else:
        gap = abs(levels[0].energy - offset[0]), levels[0].error + offset[1]
    return _with_slope(peaks, levels, offset, gap, run)


def joined(found: list[Levels], what: str, run: Run) -> Levels:
    """Return the levels of a sum of signals, which `what` names, such as "valleys"."""
    every = [peak for part in found for peak in part.peaks]
    notes = tuple(dict.fromkeys(note for part in found for note in part.notes))
    extrapolated = all(part.extrapolated for part in found)
    ladders = [part.ladder for part in found if part.ladder]
    if len(ladders) < len(found) or not _agree(found):
        reason = f"no joint levels: the {what} do not share one Landau ladder; see each by itself"
        return Levels(
            peaks=tuple(_merged([replace(peak, n=None) for peak in every])),
            extrapolated=extrapolated,
            notes=(reason,) if ladders else notes,
            drive_period=found[0].drive_period,
            drive_energy=found[0].drive_energy,
        )
    peaks = _merged(every)
    offset, gap = (_covering(_values(found, name)) for name in ("offset", "gap"))
    # The levels come from all the peaks, so that an error covers each part however weak it is.
    levels = levels_by_n(every, Ladder(offset[0], gap[0], 0))
    resolved = {peak.n: peak.resolved for peak in peaks}
    single = {n for n in levels if n == 0 or sum(peak.n == n for peak in peaks) == 1}
    levels |= {n: replace(levels[n], resolved=resolved[n]) for n in single}
    result = _with_slope(peaks, levels, offset, gap, run)
    return replace(result, extrapolated=extrapolated, notes=notes)


def _merged(peaks: list[Peak]) -> list[Peak]:
    """Sort the peaks of several signals, and merge those that lie well within their errors."""
    groups: list[list[Peak]] = []
    for peak in sorted(peaks, key=lambda peak: peak.energy):
        last = groups[-1][0] if groups else None
        reach = min(peak.error, last.error) / 4 if last else 0.0
        if last and last.n == peak.n and peak.energy - last.energy <= reach:
            groups[-1].append(peak)
        else:
            groups.append([peak])
    return [Peak(*mean_of(g), all(peak.resolved for peak in g), g[0].n) for g in groups]


def _values(found: Sequence[Levels], name: str) -> list[tuple[float, float]]:
    return [(getattr(part, name), getattr(part, f"{name}_error")) for part in found]


def _covering(values: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """Return the mean of some values with errors, and an error that covers them all."""
    mean = sum(value for value, _ in values) / len(values)
    return mean, max(abs(value - mean) + error for value, error in values)


def _agree(found: Sequence[Levels]) -> bool:
    """Tell whether the parts agree within their errors in U, M and each level that they share."""
    by_n: dict[int, list[tuple[float, float]]] = {}
    for part in found:
        assert part.ladder is not None
        for n, level in levels_by_n(part.peaks, part.ladder).items():
            by_n.setdefault(n, []).append((level.energy, level.error))
    shared = [values for n, values in by_n.items() if n and len(values) > 1]
    groups = shared or [_values(found, "slope")]
    groups += [_values(found, "offset"), _values(found, "gap")]
    round_off = 1e-9 * max(part.slope or 0 for part in found)
    return all(max(v - e for v, e in g) <= min(v + e for v, e in g) + round_off for g in groups)


def _offset(
    levels: Mapping[int, Level], ladder: Ladder, expected: ExpectedLadder
) -> tuple[float, float]:
    """Return U and its error. Where U varies, it is the middle between the levels n and −n."""
    if is_even(expected.offset_spread, expected):
        return expected.offset, expected.offset_spread
    pairs = [
        (levels[n], levels[-n])
        for n in levels
        if -n in levels and (n > 0 or (n == 0 and not ladder.gap))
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
    levels: Mapping[int, Level],
    offset: tuple[float, float],
    gap: tuple[float, float],
    run: Run,
) -> Levels:
    """Fit the slope through the origin, to the electrons or else the holes. Their errors add up."""
    electrons = tuple(level for n, level in levels.items() if n > 0)
    found = Levels(electrons, zero_level=levels.get(0), peaks=tuple(peaks))
    used = electrons or [level for n, level in levels.items() if n < 0]
    if not used:
        return found
    n, energy, error = np.abs([(e.n, e.energy - offset[0], e.error) for e in used]).T
    slope, slope_error = ladder_slope(n, energy, error, offset[1], gap)
    flat, in_unit_field = flat_slopes(run)
    effective_field = (slope / in_unit_field) ** 2
    return replace(
        found,
        offset=offset[0],
        offset_error=offset[1],
        gap=gap[0],
        gap_error=gap[1],
        slope=slope,
        slope_error=slope_error,
        xi=slope / flat if flat else None,
        xi_error=slope_error / flat if flat else None,
        effective_field=effective_field,
        effective_field_error=effective_field * ((1 + slope_error / slope) ** 2 - 1),
    )

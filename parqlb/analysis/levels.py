"""Landau levels, their errors and ξ, from one run or extrapolated from two."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from parqlb.analysis.compare import refinement_ratio
from parqlb.analysis.ladder import Ladder, assign_rungs, fit_ladder
from parqlb.analysis.lattice_error import ORDER, Discretisation
from parqlb.analysis.peaks import Peak, find_peaks
from parqlb.analysis.run import Run, as_run
from parqlb.analysis.signals import Signal, select_signal
from parqlb.analysis.spectrum import Spectrum, spectrum
from parqlb.errors import InputError

RIVAL_WEIGHT = 0.25  # a second peak this strong on one rung makes the level a multiplet
SMALLEST_ERROR = 1e-7  # of the slope: what the window leaves even for a perfect signal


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
    """The levels n ≥ 1, fitted by E_n = offset + √(gap² + slope² n), in the deck's units.

    `xi` is the slope over √(2|qB|): for offset = gap = 0, the slope through the origin of E_n
    against √(2|qB|n). It is None without a field or without levels. `effective_field` is the field
    that gives a flat sheet this slope.
    """

    levels: tuple[Level, ...] = ()
    xi: float | None = None
    xi_error: float | None = None
    zero_level: Level | None = None
    slope: float | None = None
    offset: float = 0.0
    gap: float = 0.0
    effective_field: float | None = None
    extrapolated: bool = False
    notes: tuple[str, ...] = ()

    @property
    def n(self) -> np.ndarray:
        return np.array([level.n for level in self.levels], int)

    @property
    def energies(self) -> np.ndarray:
        return np.array([level.energy for level in self.levels])

    @property
    def errors(self) -> np.ndarray:
        return np.array([level.error for level in self.levels])

    def as_dict(self) -> dict[str, Any]:
        return {**asdict(self), "levels": list(map(asdict, self.levels)), "notes": list(self.notes)}


def landau_levels(
    run: Any,
    finer: Any = None,
    *,
    max_n: int = 10,
    valley: str | None = None,
    sublattice: str | None = None,
    probe: int | None = None,
    component: int | None = None,
    field: float | None = None,
) -> Levels:
    """The levels up to `max_n` of a Run, a run's directory or a Simulation.

    With `finer`, the same problem on another lattice, they are extrapolated to zero spacing. The
    signal is the autocorrelation, or Ψ at the `probe`, restricted to a `valley` ("K", "Kp"), a
    `sublattice` ("A", "B") or a `component` (1 to 4). `field` is the effective field to expect,
    roughly, where a pseudo-field makes it differ from b.
    """
    if max_n < 1:
        raise InputError(f"must be at least 1, not {max_n}", "max_n")
    if field is not None and not 0 < abs(field) < math.inf:
        raise InputError(f"must be finite and not zero, not {field}", "field")

    def measure(run: Run) -> Levels:
        signal = select_signal(
            run, valley=valley, sublattice=sublattice, probe=probe, component=component
        )
        return _measure(run, signal, max_n, field)

    run = as_run(run)
    if finer is None:
        return _with_slope(_with_lattice_error(measure(run), run), run)
    finer = as_run(finer)
    ratio = refinement_ratio(run, finer)
    if ratio < 1:
        run, finer, ratio = finer, run, 1 / ratio
    return _with_slope(_extrapolate(measure(run), measure(finer), run, ratio), finer)


def _measure(run: Run, signal: Signal, max_n: int, field: float | None) -> Levels:
    """The levels on the run's own lattice, with the errors of the spectrum alone."""
    found, peaks = spectrum(signal), find_peaks(signal)
    notes = [] if run.finished else [f"{run.name} has not finished: these are its levels so far"]
    expected = _expected_slope(run, field)
    ladder = fit_ladder(peaks, found.line_width, expected, run.attributes.get("mass", 0.0))
    if ladder is None:
        cause = "its peaks follow no Landau ladder" if peaks else "no peak stands above the noise"
        notes.append(f"{run.name} shows no levels: {cause}")
        if expected and expected < 15 * found.line_width:
            notes.append("the run is too short to separate the levels: raise run.time")
        return Levels(notes=tuple(notes))

    rungs = assign_rungs(peaks, ladder, max_n)
    if ladder.gap > found.line_width and 0 in rungs:
        # With both valleys there is one at U + M and one at U − M; the upper one is reported.
        rungs[0] = [peak for peak in rungs[0] if peak.energy > ladder.offset] or rungs[0]
    levels = {n: _level(n, members, ladder) for n, members in rungs.items()}
    zero_level = levels.pop(0, None)
    notes += _cautions(list(levels.values()), found, run)
    return Levels(
        tuple(levels.values()), zero_level=zero_level, notes=tuple(notes), **asdict(ladder)
    )


def _expected_slope(run: Run, field: float | None) -> float:
    if field is not None:
        return math.sqrt(abs(field)) * _slope_of_unit_field(run)
    slowing = np.clip(1 - run.attributes.get("mean_deformation", 0.0), 0.5, 1)
    return _landau_scale(run) * math.sqrt(slowing)


def _landau_scale(run: Run) -> float:
    unit_field = _slope_of_unit_field(run)
    return run.attributes.get("landau_scale", unit_field * abs(run.attributes.get("b", 0)) ** 0.5)


def _slope_of_unit_field(run: Run) -> float:
    given = run.attributes
    charge = abs(given.get("charge", 1.0)) or 1.0
    return given.get("energy_scale", 1.0) * math.sqrt(2 * charge / given.get("field_scale", 1.0))


def _level(n: int, peaks: list[Peak], ladder: Ladder) -> Level:
    strongest = max(peak.weight for peak in peaks)
    peaks = [peak for peak in peaks if peak.weight >= RIVAL_WEIGHT * strongest]
    weight = sum(peak.weight for peak in peaks)
    energy = sum(peak.energy * peak.weight for peak in peaks) / weight
    error = max(abs(peak.energy - energy) + peak.error for peak in peaks)
    resolved = len(peaks) == 1 and peaks[0].resolved
    return Level(n, energy, error + SMALLEST_ERROR * ladder.slope, weight, resolved)


def _cautions(levels: list[Level], found: Spectrum, run: Run) -> list[str]:
    notes = []
    if unresolved := [str(level.n) for level in levels if not level.resolved]:
        notes.append(
            f"unresolved: n = {', '.join(unresolved)}. Each holds several lines or overlaps the "
            "next; a longer run, or one valley at a time, may separate them"
        )
    if len(levels) > 1 and all(level.n % 2 == 0 for level in levels):
        notes.append("only even n show: if a pseudo-field has doubled b, give the field to expect")
    can_sample_more = run.attributes.get("sample_every") != 2
    if (
        levels
        and can_sample_more
        and abs(found.amplitude[0]) > 0.1 * min(level.weight for level in levels)
    ):
        notes.append(
            f"the spectrum reaches the sampling limit, ±{-found.energy[0]:.4g}, and what lies "
            "beyond is folded back: lower output.sample_every"
        )
    return notes


def _with_lattice_error(found: Levels, run: Run) -> Levels:
    if found.slope is None:
        return found
    lattice, first, scale = Discretisation.of(run), found.slope, _landau_scale(run)
    deformation = min(abs(1 - first / scale), 0.2) if scale else 0.05
    deformation = max(deformation, run.attributes.get("mean_deformation", 0.0) / 2)

    def widen(level: Level) -> Level:
        extra = lattice.estimate(abs(level.energy - found.offset), first, found.gap, deformation)
        return replace(level, error=level.error + extra)

    zero_level = found.zero_level and widen(found.zero_level)
    return replace(found, levels=tuple(map(widen, found.levels)), zero_level=zero_level)


def _extrapolate(coarse: Levels, fine: Levels, coarse_run: Run, ratio: float) -> Levels:
    """Richardson: E = E_fine + (E_fine − E_coarse) / (ratio² − 1)."""
    notes = tuple(dict.fromkeys(coarse.notes + fine.notes))
    if coarse.slope is None or fine.slope is None:
        return Levels(extrapolated=True, notes=notes)
    lattice, first = Discretisation.of(coarse_run), fine.slope
    gain = 1 / (ratio**ORDER - 1)

    def combine(rough: Level, level: Level) -> Level:
        energy = level.energy + gain * (level.energy - rough.energy)
        left = lattice.remainder(abs(energy - fine.offset), first, rough.energy - energy, ratio)
        error = (1 + gain) * level.error + gain * rough.error + left
        return Level(level.n, energy, error, level.weight, level.resolved and rough.resolved)

    rough = {level.n: level for level in coarse.levels}
    levels = tuple(combine(rough[level.n], level) for level in fine.levels if level.n in rough)
    if unpaired := sorted(set(coarse.n) ^ set(fine.n)):
        notes += (f"left out, since only one run shows them: n = {', '.join(map(str, unpaired))}",)
    zero = coarse.zero_level and fine.zero_level and combine(coarse.zero_level, fine.zero_level)
    offset = fine.offset + gain * (fine.offset - coarse.offset)
    gap = abs(fine.gap + gain * (fine.gap - coarse.gap))
    fine = replace(fine, offset=offset, gap=gap, extrapolated=True)
    return replace(fine, levels=levels, zero_level=zero, notes=notes)


def _with_slope(found: Levels, run: Run) -> Levels:
    """Fit the slope through the origin. The errors share one cause, so they add up."""
    if not found.levels:
        return replace(found, slope=None)
    kinetic = np.sqrt(Ladder(found.offset, found.gap, 0).kinetic_squared(found.energies))
    lever = np.sqrt(found.n) / found.n.sum()
    slope = float(lever @ kinetic)
    found = replace(found, slope=slope, effective_field=(slope / _slope_of_unit_field(run)) ** 2)
    if scale := _landau_scale(run):
        error = lever @ (found.errors * (found.energies - found.offset) / kinetic)
        found = replace(found, xi=slope / scale, xi_error=float(error / scale))
    return found

"""A spectrum's peaks and levels, the ladder's fitted numbers, and their sums over valleys."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from parqlb.analysis.ladder import Ladder, is_even
from parqlb.analysis.peaks import Peak
from parqlb.analysis.signals import Signal
from parqlb.diagnostics.expected_ladder import ExpectedLadder
from parqlb.errors import InputError
from parqlb.signatures import wrap_signature

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RIVAL_WEIGHT = 0.25  # a second peak this strong on one rung makes the level a multiplet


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
    The second level lies at √(4B) = 0.2.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(512, 1, 200), b=0.01)
    >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(2, kx=0.1, sublattice="A"))
    >>> simulation.advance(time=1000)
    >>> levels = parqlb.landau_levels(simulation, max_n=3)
    >>> level = levels.levels[1]
    >>> print(level.n, abs(level.energy - 0.2) < level.error, level.resolved)
    2 True True
    """

    n: int
    energy: float
    error: float
    weight: float
    resolved: bool


@wrap_signature
@dataclass(frozen=True)
class Levels:
    """The peaks of a spectrum and, if they form a ladder, its Landau levels.

    ``landau_levels`` returns it. The ladder is fitted as::

        E_n = offset ± √(gap² + slope² |n|)

    Without a ladder ``levels`` is empty, the fitted numbers and their errors are None, and the
    ``notes`` say why. A run whose fields move never has one. If they are periodic, its ``peaks``
    are quasi-energies. Energies are in meV and fields in T if the run has physical units.

    Public members: the attributes, ``n``, ``energies``, ``errors``, ``as_dict``, ``plot`` and
    ``plot_ladder``.

    Attributes
    ----------
    peaks : tuple of Peak
        Every significant peak by rising energy, holes too.
    levels : tuple of Level
        Those n from 1 to ``max_n`` that show.
    zero_level : Level or None
        n = 0, if it shows.
    offset, gap, slope : float or None
        The ladder's three energies: the potential U, the size of the mass M, and the first level
        that it would have without them.
    xi : float or None
        The paper's ξ, which is ``slope`` over a flat sheet's, ``v_F √(2ħ|qB|)``. None if b = 0.
    effective_field : float or None
        The field that gives a flat sheet this slope.
    offset_error, gap_error, slope_error, xi_error, effective_field_error : float or None
        The errors of those five.
    extrapolated : bool
        Whether two runs were extrapolated to zero spacing.
    valleys : mapping of str to Levels
        The own results of "K" and "Kp" if the signal holds both, and else empty.
    notes : tuple of str
        Why levels are missing or unresolved.
    warnings : tuple of str
        Those of the runs, and any of a drive.
    drive_period, drive_energy : float or None
        The period T of a drive, in fs in physical units, and ħω = 2πħ/T. None unless the peaks
        are quasi-energies.

    Examples
    --------
    A flat sheet has ξ = 1, and its effective field is b.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(512, 1, 200), b=0.01)
    >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(2, kx=0.1, sublattice="A"))
    >>> simulation.advance(time=1000)
    >>> levels = parqlb.landau_levels(simulation, max_n=3)
    >>> abs(levels.xi - 1) < levels.xi_error, round(levels.effective_field, 4)
    (True, 0.01)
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
    valleys: Mapping[str, Levels] = field(default_factory=dict, hash=False)
    drive_period: float | None = None
    drive_energy: float | None = None

    # The signal and the name of its units, for the pictures. No field, since it is not a result.
    _source: ClassVar[tuple[Signal, str] | None] = None

    @property
    def n(self) -> np.ndarray:
        """The number of each of the ``levels``.

        Returns
        -------
        ndarray of int
            Rising. A level that the initial state does not excite is left out.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(512, 1, 200), b=0.01)
        >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(2, kx=0.1, sublattice="A"))
        >>> simulation.advance(time=1000)
        >>> levels = parqlb.landau_levels(simulation, max_n=3)
        >>> levels.n
        array([1, 2, 3])
        """
        return np.array([level.n for level in self.levels], int)

    @property
    def energies(self) -> np.ndarray:
        """The energy of each of the ``levels``.

        Returns
        -------
        ndarray
            In meV in physical units.

        Examples
        --------
        They are √(2Bn), with B = 0.01.

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(512, 1, 200), b=0.01)
        >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(2, kx=0.1, sublattice="A"))
        >>> simulation.advance(time=1000)
        >>> levels = parqlb.landau_levels(simulation, max_n=3)
        >>> levels.energies.round(3)
        array([0.141, 0.2  , 0.245])
        """
        return np.array([level.energy for level in self.levels])

    @property
    def errors(self) -> np.ndarray:
        """The error of each of the ``levels``, with the lattice's.

        Returns
        -------
        ndarray
            In meV in physical units.

        Examples
        --------
        They cover the distance to the exact √(2Bn).

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(512, 1, 200), b=0.01)
        >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(2, kx=0.1, sublattice="A"))
        >>> simulation.advance(time=1000)
        >>> levels = parqlb.landau_levels(simulation, max_n=3)
        >>> abs(levels.energies - (0.02 * levels.n) ** 0.5) < levels.errors
        array([ True,  True,  True])
        """
        return np.array([level.error for level in self.levels])

    @property
    def ladder(self) -> Ladder | None:
        if self.offset is None or self.gap is None or self.slope is None:
            return None
        return Ladder(self.offset, self.gap, self.slope)

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain Python values, ready for ``json.dump``.

        Returns
        -------
        dict
            What ``parqlb-levels --json`` prints, but for "units". It has "valleys" only if there
            are two.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(512, 1, 200), b=0.01)
        >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(2, kx=0.1, sublattice="A"))
        >>> simulation.advance(time=1000)
        >>> levels = parqlb.landau_levels(simulation, max_n=3)
        >>> round(levels.as_dict()["levels"][1]["energy"], 3)
        0.2
        """
        report = asdict(replace(self, valleys={}))
        report |= {name: list(value) for name, value in report.items() if isinstance(value, tuple)}
        report["valleys"] = {name: found.as_dict() for name, found in self.valleys.items()}
        return {name: value for name, value in report.items() if name != "valleys" or value}

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        energy_range: tuple[float, float] | None = None,
        labels: bool = True,
    ) -> Figure:
        """Draw the spectrum with a dot on each peak, as ``parqlb-levels --plot`` does.

        After an extrapolation the curve is the finer run's.

        Parameters
        ----------
        path : str or path, optional
            Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.
        energy_range : tuple of float, optional
            The lowest and highest energy to draw, in meV in physical units. By default they
            span the levels, the zone of the quasi-energies, or else the strong peaks.
        labels : bool, optional
            Whether to mark each level's n, a flat sheet's levels, and ξ.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it as a cell's value, and a script by its ``show()``.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(512, 1, 200), b=0.01)
        >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(2, kx=0.1, sublattice="A"))
        >>> simulation.advance(time=1000)
        >>> levels = parqlb.landau_levels(simulation, max_n=3)
        >>> figure = levels.plot("spectrum.png")
        >>> figure.axes[0].get_ylabel()
        'spectral weight'
        """
        from parqlb.analysis.plots.spectra import spectrum_figure
        from parqlb.results.plots.style import AxisUnits, save

        signal, units = self._required_source()
        figure = spectrum_figure(signal, self, AxisUnits.named(units), energy_range, labels)
        return save(figure, path)

    def plot_ladder(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the levels against √(2Bn) with the line of slope ξ, and their distances from it.

        Without a field b they are drawn against √n. Without ``levels`` it raises ``InputError``.

        Parameters
        ----------
        path : str or path, optional
            Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it as a cell's value, and a script by its ``show()``.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(512, 1, 200), b=0.01)
        >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(2, kx=0.1, sublattice="A"))
        >>> simulation.advance(time=1000)
        >>> levels = parqlb.landau_levels(simulation, max_n=3)
        >>> figure = levels.plot_ladder("ladder.png")
        >>> figure.axes[0].lines[-1].get_xdata().round(3)
        array([0.141, 0.2  , 0.245])
        """
        from parqlb.analysis.plots.spectra import ladder_figure
        from parqlb.results.plots.style import AxisUnits, save

        if not self.levels:
            raise InputError(f"there is no ladder to draw: {why_no_levels(self)}")
        return save(ladder_figure(self, AxisUnits.named(self._required_source()[1])), path)

    def _required_source(self) -> tuple[Signal, str]:
        if self._source is not None:
            return self._source
        is_empty = self.notes and not self.peaks
        cause = self.notes[0] if is_empty else "these levels are not as landau_levels gave them"
        raise InputError(f"there is no spectrum to draw: {cause}")


def with_source(levels: Levels, signal: Signal, units: str) -> Levels:
    """A copy that can draw itself."""
    levels = replace(levels)
    object.__setattr__(levels, "_source", (signal, units))
    return levels


def why_no_levels(levels: Levels) -> str:
    return "; ".join(levels.notes) or "the run shows only holes"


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
    common = Levels(
        extrapolated=all(part.extrapolated for part in found),
        notes=notes,
        drive_period=found[0].drive_period,
        drive_energy=found[0].drive_energy,
    )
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
    # E_n = ξ √(2Bn): Debus et al., eq. (27) times the ξ that their eq. (28) fits.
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

"""`Levels`, which is what `landau_levels` returns, and its figures."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from parqlb.analysis.ladder import Ladder, Level, levels_by_n
from parqlb.analysis.peaks import Peak
from parqlb.analysis.signals import Signal, spectrum_of
from parqlb.arguments import checked_range, wrap_signature
from parqlb.errors import InputError
from parqlb.results.choice import Range
from parqlb.results.plots import style
from parqlb.results.plots.style import BLUE, GREY, RED, AxisUnits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    A flat sheet in the field B = 0.01 has ξ = 1, and its levels lie at √(2Bn). The run is that of
    ``open_run``.

    >>> import parqlb
    >>> levels = parqlb.landau_levels("runs/flat", max_n=3)
    >>> abs(levels.xi - 1) < levels.xi_error, round(levels.effective_field, 4)
    (True, 0.01)
    >>> levels.n, abs(levels.energies - (0.02 * levels.n) ** 0.5) < levels.errors
    (array([1, 2, 3]), array([ True,  True,  True]))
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

    # The pictures need the signal and its units. They are no result, and so no field.
    _source: ClassVar[tuple[Signal, AxisUnits] | None] = None

    @property
    def n(self) -> np.ndarray:
        """The number of each of the ``levels``. One that the start does not excite is left out."""
        return np.array([level.n for level in self.levels], int)

    @property
    def energies(self) -> np.ndarray:
        """The energy of each of the ``levels``, in meV in physical units."""
        return np.array([level.energy for level in self.levels])

    @property
    def errors(self) -> np.ndarray:
        """The error of each of the ``levels``, with the grid's, in meV in physical units."""
        return np.array([level.error for level in self.levels])

    @property
    def ladder(self) -> Ladder | None:
        if self.offset is None or self.gap is None or self.slope is None:
            return None
        return Ladder(self.offset, self.gap, self.slope)

    def as_dict(self) -> dict[str, Any]:
        """Return the attributes as plain Python values, ready for ``json.dump``.

        Returns
        -------
        dict
            What ``parqlb-levels --json`` prints, but for "units". It has "valleys" only if there
            are two.

        Examples
        --------
        The run is that of ``open_run``.

        >>> import parqlb
        >>> levels = parqlb.landau_levels("runs/flat", max_n=3)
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
        The run is that of ``open_run``.

        >>> import parqlb
        >>> levels = parqlb.landau_levels("runs/flat", max_n=3)
        >>> figure = levels.plot("spectrum.png")
        >>> figure.axes[0].get_ylabel()
        'spectral weight'
        """
        signal, units = self._required_source()
        return style.save(spectrum_figure(signal, self, units, energy_range, labels), path)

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
        The run is that of ``open_run``.

        >>> import parqlb
        >>> levels = parqlb.landau_levels("runs/flat", max_n=3)
        >>> figure = levels.plot_ladder("ladder.png")
        >>> figure.axes[0].lines[-1].get_xdata().round(3)
        array([0.141, 0.2  , 0.245])
        """
        if not self.levels:
            raise InputError(f"there is no ladder to draw: {why_no_levels(self)}")
        return style.save(ladder_figure(self, self._required_source()[1]), path)

    def _required_source(self) -> tuple[Signal, AxisUnits]:
        if self._source is not None:
            return self._source
        is_empty = self.notes and not self.peaks
        cause = self.notes[0] if is_empty else "these levels are not as landau_levels gave them"
        raise InputError(f"there is no spectrum to draw: {cause}")


def with_source(levels: Levels, signal: Signal, units: AxisUnits) -> Levels:
    """Return a copy of the levels that keeps its signal, and so can draw itself."""
    levels = replace(levels)
    object.__setattr__(levels, "_source", (signal, units))
    return levels


def why_no_levels(levels: Levels) -> str:
    return "; ".join(levels.notes) or "the run shows only holes"


def spectrum_figure(
    signal: Signal,
    levels: Levels,
    units: AxisUnits,
    energy_range: Range | None = None,
    labels: bool = True,
) -> Figure:
    """Draw the spectrum with a dot on each peak. `labels` adds each n, and a flat sheet's too."""
    found = spectrum_of(signal)
    height = np.abs(found.amplitude)
    low, high = (
        given_range(energy_range, levels.drive_energy)
        or ladder_range(levels, holes=False)
        or _peak_range(levels)
        or bulk_range(found.energy, height)
    )
    shown = (found.energy >= low) & (found.energy <= high)
    figure, (axes,) = style.new_figure()
    axes.fill_between(found.energy[shown], height[shown], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(found.energy[shown], height[shown], linewidth=1.1, label=typeset(signal.name))

    top = height[shown].max(initial=0)
    if levels.levels:
        # The zero level often towers over the others, which are what the figure is for.
        top = min(top, 2.5 * np.interp(levels.energies, found.energy, height).max())
    places, capped = [peak.energy for peak in levels.peaks], np.minimum(height, top)
    axes.plot(places, np.interp(places, found.energy, capped), ".", color=GREY, markersize=3)
    label_energy_axis(axes, levels.drive_energy, units, "right")
    if signal.is_driven and not levels.drive_energy:
        axes.set_title("energy is not conserved: these are no levels", loc="right", fontsize=10)
    elif labels and not levels.drive_energy:
        label_levels(axes, levels, found.energy, capped)
    if labels and levels.ladder and levels.levels and levels.xi:
        flat = replace(levels.ladder, slope=levels.ladder.slope / levels.xi)
        marks = [flat.energy(n) for n in range(1, levels.n.max() + 1)]
        axes.plot(marks, np.full(len(marks), 1.17 * top), "|", color=GREY, label="flat sheet")
        for n, mark in enumerate(marks[:10], 1):
            axes.text(mark, 1.13 * top, n, color=GREY, size=7, ha="center", va="top", clip_on=True)
        axes.set_title(f"ξ = {_with_error(levels.xi, levels.xi_error)}", loc="right", fontsize=10)
    axes.set(xlim=(low, high), ylim=(0, 1.35 * top or 1), ylabel="spectral weight")
    axes.legend(frameon=False, loc="upper right", ncols=2, fontsize=9)
    return figure


def ladder_figure(levels: Levels, units: AxisUnits) -> Figure:
    """Draw E_n against √(2Bn) with the line of slope ξ, and each level's distance from it."""
    ladder = levels.ladder
    assert ladder is not None
    scale = ladder.slope / levels.xi if levels.xi else 1.0
    abscissa = scale * np.sqrt(levels.n)
    kinetic = np.sqrt(ladder.kinetic_squared(levels.energies))
    ends = np.array([0, 1.05 * abscissa.max()])
    figure, (axes, below) = style.new_figure(2, 1, (4.8, 4.8), sharex=True, height_ratios=(3, 1))
    if levels.xi:
        axes.plot(ends, ends, ":", color=GREY, label="flat sheet")
        fit = f"ξ = {_with_error(levels.xi, levels.xi_error)}"
        root = r"\sqrt{2Bn}" if units == AxisUnits() else r"v_F\sqrt{2e\hbar Bn}"
        below.set_xlabel(f"${root}$ ({units.energy})")
    else:
        field = _with_error(levels.effective_field or 0, levels.effective_field_error)
        fit = f"effective field {field} {units.field}"
        below.set_xlabel(r"$\sqrt{n}$")
    axes.plot(ends, ends * ladder.slope / scale, color=RED, linewidth=1, label=fit)
    axes.plot(abscissa, kinetic, "o", color=BLUE, markersize=4, label="levels")
    is_shifted = ladder.offset or ladder.gap
    quantity = r"\sqrt{(E_n - U)^2 - M^2}" if is_shifted else "E_n"
    axes.set(xlim=ends, ylim=(0, None), ylabel=f"${quantity}$ ({units.energy})")
    axes.legend(frameon=False)

    residual = kinetic - ladder.slope * np.sqrt(levels.n)
    below.axhline(0, color=RED, linewidth=1)
    below.errorbar(abscissa, residual, levels.errors, fmt="o", color=BLUE, markersize=3, capsize=2)
    below.set_ylabel(f"less the fit\n({units.energy})")
    return figure


def label_energy_axis(axes: Any, drive_energy: float | None, units: AxisUnits, side: str) -> None:
    """Name the axis. For quasi-energies, also mark the zone and write ħω on one `side`."""
    axes.set_xlabel(f"{style.QUASI_ENERGY if drive_energy else style.ENERGY} ({units.energy})")
    if drive_energy:
        for edge in (-drive_energy / 2, drive_energy / 2):
            axes.axvline(edge, ymax=0.88, color=GREY, linestyle="--", linewidth=0.7)
        axes.set_title(f"$ħω$ = {drive_energy:.6g} {units.energy}", loc=side, fontsize=10)


def given_range(energy_range: Range | None, drive_energy: float | None) -> Range | None:
    """Return the user's range, or else the zone of quasi-energies, if there is either."""
    if energy_range is not None:
        return checked_range(energy_range)
    # The margin lets a peak on the zone's edge show whole.
    return (-0.55 * drive_energy, 0.55 * drive_energy) if drive_energy else None


def ladder_range(levels: Levels, holes: bool) -> Range | None:
    """Return a range about the labelled peaks: the electrons', unless `holes` or there are none."""
    if (ladder := levels.ladder) is None:
        return None
    highest = max(abs(peak.n) for peak in levels.peaks if peak.n)
    slope = ladder.slope / min(levels.xi, 1) if levels.xi and not holes else ladder.slope
    reach = replace(ladder, offset=0, slope=slope).energy(highest + 0.5)
    below = reach if holes or not levels.levels else ladder.gap + 0.08 * reach
    return ladder.offset - below, ladder.offset + reach


def _peak_range(levels: Levels) -> Range | None:
    """Return a range about the strong peaks with the least errors, as many as a figure can show."""
    strongest = max((peak.weight for peak in levels.peaks), default=0)
    strong = [peak for peak in levels.peaks if peak.weight > 0.01 * strongest]
    energies = [peak.energy for peak in sorted(strong, key=lambda peak: peak.error)[:30]]
    if len(energies) < 3:
        return None
    margin = 0.1 * np.ptp(energies)
    return min(energies) - margin, max(energies) + margin


def bulk_range(energy: np.ndarray, height: np.ndarray) -> Range:
    """Return the range in which a curve reaches 2% of its highest value, with a margin."""
    low, high = energy[height >= 0.02 * height.max()][[0, -1]]
    margin = 0.1 * (high - low)
    return max(low - margin, energy[0]), min(high + margin, energy[-1])


def label_levels(axes: Any, levels: Levels, energy: np.ndarray, height: np.ndarray) -> None:
    """Write each level's n above the curve."""
    if levels.ladder is None:
        axes.set_title("no Landau ladder", loc="right", fontsize=10)
        return
    holes = [each for n, each in levels_by_n(levels.peaks, levels.ladder).items() if n < 0]
    labelled = [*holes, *filter(None, [levels.zero_level]), *levels.levels]
    if not all(level.resolved for level in labelled):
        axes.set_title("* unresolved", loc="left", fontsize=9, color=RED)
    crowded = len(levels.levels) > 15
    for level in labelled:
        if level.n < -5 or (crowded and level.n > 5 and level.n % 5):
            continue
        near = np.abs(energy - level.energy) <= level.error  # a split level dips in its middle
        axes.annotate(
            f"{level.n}{'' if level.resolved else '*'}".replace("-", "−"),
            (level.energy, height[near].max(initial=np.interp(level.energy, energy, height))),
            xytext=(0 if level.n else 7, 3),
            textcoords="offset points",
            ha="center",
            fontsize=9,
            color=RED,
        )


def _with_error(value: float, error: float | None) -> str:
    digits = int(np.clip(-np.floor(np.log10(error or 1e-6)), 1, 8))
    return f"{value:.{digits}f} ± {error or 0:.{digits}f}"


def typeset(name: str) -> str:
    return name.replace("Kp", "K′").replace("psi", "ψ")

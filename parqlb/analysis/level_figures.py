"""The figures of an evolution's spectrum, of its Landau ladder and of its density of states."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parqlb.analysis.ladder import levels_by_n
from parqlb.analysis.level_values import LevelValues
from parqlb.arguments import checked_range
from parqlb.results.choice import Range
from parqlb.results.plots import style
from parqlb.results.plots.style import BLUE, GREY, RED, AxisUnits
from parqlb.results.text import with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIGIT_WIDTH = 0.0016  # of a panel's width for each point of the font's size, with a little space
_LINES_ACROSS = 100  # broadenings to each side of a picture's middle, at which lines still show


class Curve(NamedTuple):
    """A density of states, with its standard error if that is known."""

    energy: np.ndarray
    density: np.ndarray
    error: np.ndarray | None


def spectrum_figure(
    levels: LevelValues, energy_range: Range | None = None, labels: bool = True
) -> Figure:
    """Draw the spectrum with a dot on each peak. `labels` adds each n, and a flat sheet's too."""
    found, units = levels.source, AxisUnits.named(levels.units)
    height = found.height
    low, high = _given_range(energy_range, levels.drive_energy) or _trusted_part(
        _ladder_range(levels, holes=False) or _peak_range(levels) or _bulk(found.energy, height),
        found.trusted,
    )
    shown = (found.energy >= low) & (found.energy <= high)
    figure, (axes,) = style.new_figure()
    axes.fill_between(found.energy[shown], height[shown], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(found.energy[shown], height[shown], linewidth=1.1, label=_typeset(found.signal))

    top = height[shown].max(initial=0)
    if levels.levels:
        # The zero level often towers over the others, which are what the figure is for.
        top = min(top, 2.5 * np.interp(levels.energies, found.energy, height).max())
    places, capped = [peak.energy for peak in levels.peaks], np.minimum(height, top)
    axes.plot(places, np.interp(places, found.energy, capped), ".", color=GREY, markersize=3)
    _label_energy_axis(axes, levels.drive_energy, units, "right")
    axes.set(xlim=(low, high), ylim=(0, 1.35 * top or 1), ylabel="spectral weight")
    if found.is_driven and not levels.drive_energy:
        style.title_panel(axes, "energy is not conserved, so these are not levels", "right")
    elif labels and not levels.drive_energy:
        _label_levels(axes, levels, found.energy, capped)
    if labels and levels.ladder and levels.levels and levels.xi:
        flat = replace(levels.ladder, slope=levels.ladder.slope / levels.xi)
        marks = [flat.energy(n) for n in range(1, levels.n.max() + 1)]
        axes.plot(marks, np.full(len(marks), 1.17 * top), "|", color=GREY, label="flat sheet")
        for mark, n in _spaced(axes, {mark: str(n) for n, mark in enumerate(marks[:10], 1)}, 7):
            axes.text(mark, 1.13 * top, n, color=GREY, size=7, ha="center", va="top")
        axes.set_title(f"ξ = {with_error(levels.xi, levels.xi_error)}", loc="right", fontsize=10)
    axes.legend(frameon=False, loc="upper right", ncols=2, fontsize=9)
    what = "quasi-energies" if levels.drive_energy else "energies"
    style.title_figure(figure, "Landau levels" if levels.ladder else f"spectrum of {what}")
    return figure


def ladder_figure(levels: LevelValues) -> Figure:
    """Draw E_n against √(2Bn) with the line of slope ξ, and each level's distance from it."""
    ladder, units = levels.ladder, AxisUnits.named(levels.units)
    assert ladder is not None
    scale = ladder.slope / levels.xi if levels.xi else 1.0
    abscissa = scale * np.sqrt(levels.n)
    kinetic = np.sqrt(ladder.kinetic_squared(levels.energies))
    ends = np.array([0, 1.05 * abscissa.max()])
    figure, (axes, below) = style.new_figure(2, 1, (4.8, 4.8), sharex=True, height_ratios=(3, 1))
    if levels.xi:
        axes.plot(ends, ends, ":", color=GREY, label="flat sheet")
        fit = f"ξ = {with_error(levels.xi, levels.xi_error)}"
        root = r"\sqrt{2Bn}" if units == AxisUnits() else r"v_F\sqrt{2e\hbar Bn}"
        below.set_xlabel(f"${root}$ ({units.energy})")
    else:
        field = with_error(levels.effective_field or 0, levels.effective_field_error)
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
    below.set_ylabel(f"level − fit\n({units.energy})")
    style.title_figure(figure, "Landau levels and their fit")
    return figure


def dos_figure(
    curves: Mapping[str, Curve],
    levels: LevelValues,
    quantity: tuple[str, str],
    broadening: float,
    energy_range: Range | None = None,
    labels: bool = True,
) -> Figure:
    """Draw each curve within its error. `quantity` holds the title, and the label of the axis."""
    first, units = next(iter(curves.values())), AxisUnits.named(levels.units)
    low, high = _given_range(energy_range, levels.drive_energy) or _trusted_part(
        _ladder_range(levels, holes=True) or _low_energies(first, levels, broadening),
        levels.source.trusted,
    )
    figure, (axes,) = style.new_figure()
    for name, (energy, density, error) in curves.items():
        shown = (energy >= low) & (energy <= high)
        band = None if error is None else error[shown]
        style.add_band(axes, energy[shown], density[shown], band, _typeset(name))
    for line in axes.lines[1:]:  # a valley's curve must not hide the total where they are equal
        line.set(linewidth=0.8, zorder=1.9)
    axes.set(xlim=(low, high), ylim=(0, 1.2 * axes.get_ylim()[1]), ylabel=quantity[1])
    if labels and levels.ladder:
        _label_levels(axes, levels, first.energy, first.density)
    _label_energy_axis(axes, levels.drive_energy, units, "left")
    style.title_panel(axes, units.broadening(broadening), "right")
    if len(curves) > 1:
        axes.legend(frameon=False, ncols=len(curves), fontsize=9, loc="upper left")
    style.title_figure(figure, quantity[0])
    return figure


def _label_energy_axis(axes: Any, drive_energy: float | None, units: AxisUnits, side: str) -> None:
    """Name the axis. For quasi-energies, also mark the zone and write ħω on one `side`."""
    axes.set_xlabel(f"{style.QUASI_ENERGY if drive_energy else style.ENERGY} ({units.energy})")
    if drive_energy:
        for edge in (-drive_energy / 2, drive_energy / 2):
            axes.axvline(edge, ymax=0.88, color=GREY, linestyle="--", linewidth=0.7)
        axes.set_title(f"$ħω$ = {drive_energy:.6g} {units.energy}", loc=side, fontsize=10)


def _given_range(energy_range: Range | None, drive_energy: float | None) -> Range | None:
    """Return the user's range, or else the zone of quasi-energies, if there is either."""
    if energy_range is not None:
        return checked_range(energy_range)
    # The margin lets a peak on the zone's edge show whole.
    return (-0.55 * drive_energy, 0.55 * drive_energy) if drive_energy else None


def _ladder_range(levels: LevelValues, holes: bool) -> Range | None:
    """Return a range about the labelled peaks: the electrons', unless `holes` or there are none."""
    if (ladder := levels.ladder) is None:
        return None
    highest = max(abs(peak.n) for peak in levels.peaks if peak.n)
    slope = ladder.slope / min(levels.xi, 1) if levels.xi and not holes else ladder.slope
    reach = replace(ladder, offset=0, slope=slope).energy(highest + 0.5)
    below = reach if holes or not levels.levels else ladder.gap + 0.08 * reach
    return ladder.offset - below, ladder.offset + reach


def _peak_range(levels: LevelValues) -> Range | None:
    """Return a range about the strong peaks with the least errors, as many as a figure can show."""
    energies = [peak.energy for peak in sorted(levels.strong_peaks, key=lambda p: p.error)[:30]]
    if len(energies) < 3:
        return None
    margin = 0.1 * np.ptp(energies)
    return min(energies) - margin, max(energies) + margin


def _bulk(energy: np.ndarray, height: np.ndarray) -> Range:
    """Return the range in which a curve reaches 2% of its highest value, with a margin."""
    low, high = energy[height >= 0.02 * height.max()][[0, -1]]
    margin = 0.1 * (high - low)
    return max(low - margin, energy[0]), min(high + margin, energy[-1])


def _low_energies(curve: Curve, levels: LevelValues, broadening: float) -> Range:
    """Return as much about the Dirac point as a picture resolves, and at least the lowest peaks."""
    low, high = _bulk(curve.energy, curve.density)
    centre = float(np.mean(levels.source.trusted or curve.energy[[0, -1]]))
    lowest = sorted(abs(peak.energy - centre) for peak in levels.strong_peaks)[:10]
    reach = max(_LINES_ACROSS * broadening, 1.1 * max(lowest, default=0))
    return _trusted_part((centre - reach, centre + reach), (low, high))


def _trusted_part(shown: Range, trusted: Range | None) -> Range:
    """Return the part of a range that lies in another one, unless there is none."""
    low, high = trusted or shown
    low, high = max(low, shown[0]), min(high, shown[1])
    return (low, high) if low < high else trusted or shown


def _label_levels(axes: Any, levels: LevelValues, energy: np.ndarray, height: np.ndarray) -> None:
    """Write each level's n above the curve."""
    if levels.ladder is None:
        axes.set_title("no Landau ladder", loc="right", fontsize=10)
        return
    holes = [each for n, each in levels_by_n(levels.peaks, levels.ladder).items() if n < 0]
    labelled = [*holes, *filter(None, [levels.zero_level]), *levels.levels]
    if not all(level.resolved for level in labelled):
        axes.set_title("* unresolved", loc="left", fontsize=9, color=RED)
    by_energy = {level.energy: level for level in labelled if level.n >= -5}
    texts = {
        place: f"{level.n}{'' if level.resolved else '*'}".replace("-", "−")
        for place, level in sorted(by_energy.items(), key=lambda item: abs(item[1].n))
    }
    for place, text in _spaced(axes, texts, 9):
        level = by_energy[place]
        near = np.abs(energy - place) <= level.error  # a split level dips in its middle
        summit = place, height[near].max(initial=np.interp(place, energy, height))
        look = {"textcoords": "offset points", "ha": "center", "fontsize": 9, "color": RED}
        axes.annotate(text, summit, xytext=(0 if level.n else 7, 3), **look)


def _spaced(axes: Any, texts: Mapping[float, str], size: int) -> Iterator[tuple[float, str]]:
    """Yield those of the texts at some energies that are in view, and clear of the earlier ones."""
    low, high = axes.get_xlim()
    taken: list[tuple[float, float]] = []
    for place, text in texts.items():
        reach = len(text) * size * _DIGIT_WIDTH * (high - low) / 2
        if low <= place <= high and all(abs(place - at) > reach + own for at, own in taken):
            taken.append((place, reach))
            yield place, text


def _typeset(name: str) -> str:
    return name.replace("Kp", "K′").replace("psi", "ψ")

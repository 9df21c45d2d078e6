"""Figures against energy: the spectrum, the Landau ladder and the density of states."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parqlb.analysis.dos import DensityOfStates
from parqlb.analysis.level_results import Levels, rungs_of
from parqlb.analysis.signals import Signal
from parqlb.analysis.spectrum import spectrum
from parqlb.arguments import checked_range
from parqlb.results.plots.style import (
    BLUE,
    ENERGY,
    GREY,
    QUASI_ENERGY,
    RED,
    AxisUnits,
    add_band,
    new_figure,
)

MOST_PEAKS, MOST_HOLE_LABELS = 30, 5

EnergyRange = tuple[float, float]


def spectrum_figure(
    signal: Signal,
    levels: Levels,
    units: AxisUnits,
    energy_range: EnergyRange | None = None,
    labels: bool = True,
) -> Figure:
    """The spectrum with a dot on each peak. `labels` adds each n, and a flat sheet's as ticks."""
    found = spectrum(signal)
    height = np.abs(found.amplitude)
    low, high = (
        _checked(energy_range)
        or _zone(levels.drive_energy)
        or _ladder_range(levels, holes=False)
        or _peak_range(levels)
        or _bulk(found.energy, height)
    )
    shown = (found.energy >= low) & (found.energy <= high)
    figure, (axes,) = new_figure()
    axes.fill_between(found.energy[shown], height[shown], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(found.energy[shown], height[shown], linewidth=1.1, label=_plain(signal.name))

    top = height[shown].max(initial=0)
    if levels.levels:
        # The zero level often towers over the others, which are what the figure is for.
        top = min(top, 2.5 * np.interp(levels.energies, found.energy, height).max())
    places, capped = [peak.energy for peak in levels.peaks], np.minimum(height, top)
    axes.plot(places, np.interp(places, found.energy, capped), ".", color=GREY, markersize=3)
    if levels.drive_energy:
        _mark_zone(axes, levels.drive_energy, units)
    elif signal.is_driven:
        axes.set_title("energy is not conserved: these are no levels", loc="right", fontsize=10)
    elif labels:
        _label_levels(axes, levels, found.energy, capped)
    if labels and levels.ladder and levels.levels and levels.xi:
        flat = replace(levels.ladder, slope=levels.ladder.slope / levels.xi)
        marks = [flat.energy(n) for n in range(1, levels.n.max() + 1)]
        axes.plot(marks, np.full(len(marks), 1.17 * top), "|", color=GREY, label="flat sheet")
        for n, mark in enumerate(marks[:10], 1):
            axes.text(mark, 1.13 * top, n, color=GREY, size=7, ha="center", va="top", clip_on=True)
        axes.set_title(f"ξ = {_with_error(levels.xi, levels.xi_error)}", loc="right", fontsize=10)
    axes.set(xlim=(low, high), ylim=(0, 1.35 * top or 1))
    axes.set(xlabel=_energy_label(levels.drive_energy, units), ylabel="spectral weight")
    axes.legend(frameon=False, loc="upper right", ncols=2, fontsize=9)
    return figure


def ladder_figure(levels: Levels, units: AxisUnits) -> Figure:
    """E_n against √(2Bn) with the line of slope ξ, and below it each level's distance from it."""
    assert levels.ladder is not None and levels.slope is not None
    scale = levels.slope / levels.xi if levels.xi else 1.0
    abscissa = scale * np.sqrt(levels.n)
    kinetic = np.sqrt(levels.ladder.kinetic_squared(levels.energies))
    ends = np.array([0, 1.05 * abscissa.max()])
    figure, (axes, below) = new_figure(2, 1, (4.8, 4.8), sharex=True, height_ratios=(3, 1))
    if levels.xi:
        axes.plot(ends, ends, ":", color=GREY, label="flat sheet")
        fit = f"ξ = {_with_error(levels.xi, levels.xi_error)}"
        root = r"\sqrt{2Bn}" if units == AxisUnits() else r"v_F\sqrt{2e\hbar Bn}"
        below.set_xlabel(f"${root}$ ({units.energy})")
    else:
        field = _with_error(levels.effective_field or 0, levels.effective_field_error)
        fit = f"effective field {field} {units.field}"
        below.set_xlabel(r"$\sqrt{n}$")
    axes.plot(ends, ends * levels.slope / scale, color=RED, linewidth=1, label=fit)
    axes.plot(abscissa, kinetic, "o", color=BLUE, markersize=4, label="levels")
    is_shifted = levels.offset or levels.gap
    quantity = r"\sqrt{(E_n - U)^2 - M^2}" if is_shifted else "E_n"
    axes.set(xlim=ends, ylim=(0, None), ylabel=f"${quantity}$ ({units.energy})")
    axes.legend(frameon=False)

    residual = kinetic - levels.slope * np.sqrt(levels.n)
    below.axhline(0, color=RED, linewidth=1)
    below.errorbar(abscissa, residual, levels.errors, fmt="o", color=BLUE, markersize=3, capsize=2)
    below.set_ylabel(f"less the fit\n({units.energy})")
    return figure


def dos_figure(
    curves: Mapping[str, DensityOfStates],
    levels: Levels,
    units: AxisUnits,
    energy_range: EnergyRange | None = None,
    labels: bool = True,
) -> Figure:
    """One curve for each name; the band around it is the standard error over the runs."""
    first = next(iter(curves.values()))
    low, high = _checked(energy_range) or default_dos_range(first, levels)
    figure, (axes,) = new_figure()
    for name, dos in curves.items():
        shown = (dos.energy >= low) & (dos.energy <= high)
        error = None if dos.error is None else dos.error[shown]
        add_band(axes, dos.energy[shown], dos.density[shown], error, _plain(name))
    if labels and levels.ladder:
        _label_levels(axes, levels, first.energy, first.density)
    quantity = f"DOS (states / {units.per_energy})"
    quantity = units.ldos_label(first.is_column) if first.is_local else quantity
    axes.set(xlim=(low, high), ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.set(xlabel=_energy_label(first.drive_energy, units), ylabel=quantity)
    if first.drive_energy:
        _mark_zone(axes, first.drive_energy, units, "left")
    axes.set_title(f"broadening {first.broadening:.3g} {units.energy}", loc="right", fontsize=10)
    if len(curves) > 1:
        axes.legend(frameon=False, ncols=len(curves), fontsize=9, loc="upper left")
    return figure


def default_dos_range(dos: DensityOfStates, levels: Levels) -> EnergyRange:
    """Around the levels, or else the low energies at which the lattice follows the continuum."""
    if zone := _zone(dos.drive_energy):
        return zone
    centre, edge = dos.energy[len(dos.energy) // 2], np.ptp(dos.energy) / 4
    low, high = _bulk(dos.energy, dos.density)
    return _ladder_range(levels, holes=True) or (max(low, centre - edge), min(high, centre + edge))


def _zone(drive_energy: float | None) -> EnergyRange | None:
    """With a margin, so that a peak on its edge shows whole."""
    return (-0.55 * drive_energy, 0.55 * drive_energy) if drive_energy else None


def _mark_zone(axes: Any, drive_energy: float, units: AxisUnits, side: str = "right") -> None:
    for edge in (-drive_energy / 2, drive_energy / 2):
        axes.axvline(edge, ymax=0.88, color=GREY, linestyle="--", linewidth=0.7)
    axes.set_title(f"$ħω$ = {drive_energy:.6g} {units.energy}", loc=side, fontsize=10)


def _energy_label(drive_energy: float | None, units: AxisUnits) -> str:
    return f"{QUASI_ENERGY if drive_energy else ENERGY} ({units.energy})"


def _checked(energy_range: EnergyRange | None) -> EnergyRange | None:
    return None if energy_range is None else checked_range(energy_range)


def _ladder_range(levels: Levels, holes: bool) -> EnergyRange | None:
    """Around the labelled peaks: the electrons', unless `holes` or there are none."""
    if (ladder := levels.ladder) is None:
        return None
    highest = max(abs(peak.n) for peak in levels.peaks if peak.n)
    slope = ladder.slope / min(levels.xi, 1) if levels.xi and not holes else ladder.slope
    reach = replace(ladder, offset=0, slope=slope).energy(highest + 0.5)
    below = reach if holes or not levels.levels else ladder.gap + 0.08 * reach
    return ladder.offset - below, ladder.offset + reach


def _peak_range(levels: Levels) -> EnergyRange | None:
    """Around the strong peaks that the lattice places best, as many as a figure can show."""
    strongest = max((peak.weight for peak in levels.peaks), default=0)
    strong = [peak for peak in levels.peaks if peak.weight > 0.01 * strongest]
    energies = [peak.energy for peak in sorted(strong, key=lambda peak: peak.error)[:MOST_PEAKS]]
    if len(energies) < 3:
        return None
    margin = 0.1 * np.ptp(energies)
    return min(energies) - margin, max(energies) + margin


def _bulk(energy: np.ndarray, height: np.ndarray) -> EnergyRange:
    low, high = energy[height >= 0.02 * height.max()][[0, -1]]
    margin = 0.1 * (high - low)
    return max(low - margin, energy[0]), min(high + margin, energy[-1])


def _label_levels(axes: Any, levels: Levels, energy: np.ndarray, height: np.ndarray) -> None:
    if levels.ladder is None:
        axes.set_title("no Landau ladder", loc="right", fontsize=10)
        return
    rungs = list(rungs_of(levels.peaks, levels.ladder).values())
    rungs = [level for level in rungs if level.n < 0] + [
        *filter(None, [levels.zero_level]),
        *levels.levels,
    ]
    if not all(level.resolved for level in rungs):
        axes.set_title("* unresolved", loc="left", fontsize=9, color=RED)
    crowded = len(levels.levels) > 15
    for level in rungs:
        if level.n < -MOST_HOLE_LABELS or (crowded and level.n > 5 and level.n % 5):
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


def _plain(name: str) -> str:
    return name.replace("Kp", "K′").replace("psi", "ψ")

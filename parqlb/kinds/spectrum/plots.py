"""The pictures of a run of kind spectrum."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from parqlb.errors import Notice, warn
from parqlb.kinds.spectrum.results import SpectrumResults
from parqlb.results.choice import MAP_OPTIONS, Choice, NoDataError, Output, spread
from parqlb.results.plots.local import maps_figure, stm_figure
from parqlb.results.plots.style import (
    VALLEY_LABELS,
    AxisUnits,
    add_band,
    add_colour_bar,
    add_legend_above,
    name_parts,
    new_figure,
    signed,
)
from parqlb.results.text import counted

MOST_POINTS = 6


def dos_figure(results: SpectrumResults, choice: Choice) -> Figure:
    if not results.vectors:
        raise NoDataError("a DOS needs a random vector, and the run has done none")
    units, shown = AxisUnits.of(results.attributes), results.shown(choice.energy_range)
    valleys = results.valley_indices(choice)
    energy = results.energy[shown]
    dos, error = results.dos[valleys, shown], results.dos_error[valleys, shown]
    figure, (axes,) = new_figure()
    if len(valleys) == 2:
        add_band(axes, energy, dos.sum(axis=0), np.linalg.norm(error, axis=0), "K + K′")
    for name, values, errors in zip(choice.valleys, dos, error, strict=True):
        add_band(axes, energy, values, errors, VALLEY_LABELS[name])
    axes.set(xlim=choice.energy_range, ylim=(0, None))
    axes.set(xlabel=f"energy $E$ ({units.energy})", ylabel=f"DOS (states / {units.per_energy})")
    vectors = "a whole basis" if results.is_exact else counted(results.vectors, "vector")
    axes.set_title(f"{_broadening(results)}, {vectors}", fontsize=9, loc="left")
    add_legend_above(axes)
    return figure


def ldos_figure(results: SpectrumResults, choice: Choice) -> Figure:
    """A panel for each of the points that are given singly, or else for some on the line."""
    if not len(results.points):
        raise NoDataError("an LDOS needs a run with spectrum.points")
    done = np.flatnonzero(np.isfinite(results.ldos[..., 0]).all(axis=(1, 2)))
    if not len(done):
        raise NoDataError("no point has been run yet")
    single = done[done < results.single_points]
    if len(single) > MOST_POINTS:
        warn(f"{MOST_POINTS} of the {len(single)} points are drawn: the CSV has all", Notice)
    points = single[:MOST_POINTS].tolist() or spread(done.tolist(), 3)

    units, shown = AxisUnits.of(results.attributes), results.shown(choice.energy_range)
    figure, all_axes = new_figure(len(points), 1, (6.4, 1.5 * len(points) + 1.9), sharex=True)
    for axes, point in zip(all_axes, points, strict=True):
        ldos = _chosen_ldos(results, choice, point)[..., shown]
        if len(ldos) == 2:
            add_band(axes, results.energy[shown], ldos.sum(axis=0), None, "A + B")
        for name, values, style in zip(choice.sublattices, ldos, ("-", "--"), strict=False):
            axes.plot(results.energy[shown], values, style, linewidth=1, label=name)
        axes.set(xlim=choice.energy_range, ylim=(0, None))
        axes.set_title(f"at {_place(results, point)} {units.length}", fontsize=10, loc="left")
    add_legend_above(all_axes[0])
    all_axes[-1].set_xlabel(f"energy $E$ ({units.energy})")
    figure.supylabel(units.ldos_label(results.is_column), fontsize=10)
    figure.suptitle(f"{name_parts(choice.valleys)}, {_broadening(results)}", fontsize=9)
    return figure


def line_figure(results: SpectrumResults, choice: Choice) -> Figure:
    """Energy against position. Points that have not been run are grey."""
    count = results.attributes.get("line_points", 0)
    if count < 2:
        raise NoDataError("it needs a run with points along a line")
    units, shown = AxisUnits.of(results.attributes), results.shown(choice.energy_range)
    ldos = _chosen_ldos(results, choice, np.s_[-count:]).sum(axis=-2)[:, shown]
    if not np.isfinite(ldos).any():
        raise NoDataError("no point of the line has been run yet")
    points = results.points[-count:]
    place = np.linalg.norm(points - points[0], axis=1)
    label = f"distance from {_place(results, -count)} towards {_place(results, -1)}"
    title = f"{name_parts(choice.valleys, choice.sublattices)}, {_broadening(results)}"
    for axis in (0, 1):
        if np.ptp(points[:, 1 - axis]) == 0:
            place = points[:, axis]
            label = f"${'xy'[axis]}$ at ${'yx'[axis]}$ = {signed(points[0, 1 - axis])}"

    figure, (axes,) = new_figure(size=(6.4, 4.4))
    colours = colormaps["magma"].with_extremes(bad="0.8")
    mesh = axes.pcolormesh(
        place, results.energy[shown], ldos.T, cmap=colours, vmin=0, rasterized=True
    )
    axes.set(xlabel=f"{label} ({units.length})", ylabel=f"energy $E$ ({units.energy})")
    axes.set_title(title, fontsize=9)
    add_colour_bar(figure, mesh, axes, units.ldos_label(results.is_column))
    return figure


def _chosen_ldos(results: SpectrumResults, choice: Choice, points: int | slice) -> np.ndarray:
    """Summed over the valleys, with the axes (sublattice, energy) last."""
    valleys = results.valley_indices(choice)
    return results.ldos[points].take(valleys, -3).sum(axis=-3).take(choice.sublattice_indices, -2)


def _place(results: SpectrumResults, point: int) -> str:
    return f"({', '.join(signed(value, 4) for value in results.points[point])})"


def _broadening(results: SpectrumResults) -> str:
    text = f"broadening {results.broadening:.3g} {AxisUnits.of(results.attributes).energy}"
    return text + ("" if results.finished else ", unfinished")


_CURVE_OPTIONS = ("energy_range", "broadening")
PICTURES = {
    "maps": Output(maps_figure, MAP_OPTIONS),
    "stm": Output(stm_figure, MAP_OPTIONS),
    "line": Output(line_figure, (*_CURVE_OPTIONS, "sublattice")),
    "dos": Output(dos_figure, _CURVE_OPTIONS),
    "ldos": Output(ldos_figure, (*_CURVE_OPTIONS, "sublattice")),
}

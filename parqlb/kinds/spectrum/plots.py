"""The pictures of a run of kind spectrum."""

from itertools import cycle

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from parqlb.arguments import plural
from parqlb.errors import Notice, warn
from parqlb.kinds.spectrum.results import SpectrumResults
from parqlb.results.choice import Choice, NoDataError, Output, spread
from parqlb.results.plots import style
from parqlb.results.plots.local import MAP_PICTURES

MOST_POINTS = 6  # panels of the LDOS in one picture, so that each stays legible


def dos_figure(results: SpectrumResults, choice: Choice) -> Figure:
    """Draw the DOS of each chosen valley and their sum, each within a band of one error."""
    if not results.vectors:
        raise NoDataError("a DOS needs a random vector, and the run has done none")
    units, shown = results.axis_units, results.shown(results.energy, choice)
    valleys = results.valley_indices(choice)
    energy = results.energy[shown]
    dos, error = results.dos[valleys, shown], results.dos_error[valleys, shown]
    figure, (axes,) = style.new_figure()
    if len(valleys) == 2:
        total, total_error = results.dos_of(choice)
        style.add_band(axes, energy, total[shown], total_error[shown], "K + K′")
    for name, values, errors in zip(choice.valleys, dos, error, strict=True):
        style.add_band(axes, energy, values, errors, style.VALLEY_LABELS[name])
    axes.set(xlim=choice.energy_range, ylim=(0, None))
    label = f"DOS (states / {units.per_energy} {units.length} along $y$)"
    axes.set(xlabel=units.energy_label, ylabel=label if results.is_over_ky else units.dos_label)
    vectors = "a whole basis" if results.is_exact else plural(results.vectors, "vector")
    title = [results.title(f"{units.broadening(results.broadening)}, {vectors}"), *results.remarks]
    axes.set_title("\n".join(title), fontsize=9, loc="left")
    style.add_legend_above(axes)
    return figure


def ldos_figure(results: SpectrumResults, choice: Choice) -> Figure:
    """Draw a panel for each of the points that are given singly, or else for some on the line."""
    if not len(results.points):
        raise NoDataError("an LDOS needs a run with spectrum.points")
    done = np.flatnonzero(np.isfinite(results.ldos[..., 0]).all(axis=(1, 2)))
    if not len(done):
        raise NoDataError("no point has been run yet")
    single = done[done < results.single_points]
    if len(single) > MOST_POINTS:
        warn(f"{MOST_POINTS} of the {len(single)} points are drawn: the CSV has all", Notice)
    points = single[:MOST_POINTS].tolist() or spread(done.tolist(), 3)

    units, shown = results.axis_units, results.shown(results.energy, choice)
    figure, all_axes = style.new_figure(len(points), 1, (6.4, 1.5 * len(points) + 1.9), sharex=True)
    for axes, point in zip(all_axes, points, strict=True):
        ldos, error = (
            results.chosen_parts(each[point], choice).sum(axis=0)[:, shown]
            for each in (results.ldos, results.ldos_error)
        )
        if len(ldos) > 1:
            label = " + ".join(choice.sublattices)
            style.add_band(axes, results.energy[shown], ldos.sum(axis=0), error.sum(axis=0), label)
        for name, values, dashes in zip(choice.components, ldos, cycle(("-", "--"))):
            axes.plot(results.energy[shown], values, dashes, linewidth=1, label=name)
        axes.set(xlim=choice.energy_range, ylim=(0, None))
        axes.set_title(f"at {_place(results, point)} {units.length}", fontsize=10, loc="left")
    style.add_legend_above(all_axes[0])
    all_axes[-1].set_xlabel(units.energy_label)
    figure.supylabel(units.ldos_label(results.is_per_length), fontsize=10)
    figure.suptitle(f"{style.name_parts(choice.valleys)}, {_broadening(results)}", fontsize=9)
    return figure


def line_figure(results: SpectrumResults, choice: Choice) -> Figure:
    """Draw the LDOS along the line against the energy. Points that have not been run are grey."""
    count = results.attributes.get("line_points", 0)
    if count < 2:
        raise NoDataError("it needs a run with points along a line")
    units, shown = results.axis_units, results.shown(results.energy, choice)
    parts = (results.chosen_parts(each, choice) for each in results.ldos[-count:])
    ldos = np.array([each.sum(axis=0).sum(axis=0)[shown] for each in parts])
    if not np.isfinite(ldos).any():
        raise NoDataError("no point of the line has been run yet")
    points = results.points[-count:]
    place = np.linalg.norm(points - points[0], axis=1)
    label = f"distance from {_place(results, -count)} towards {_place(results, -1)}"
    title = f"{style.name_parts(choice.valleys, choice.sublattices)}, {_broadening(results)}"
    for axis in (0, 1):
        if np.ptp(points[:, 1 - axis]) == 0:
            place = points[:, axis]
            label = f"${'xy'[axis]}$ at ${'yx'[axis]}$ = {style.signed(points[0, 1 - axis])}"

    figure, (axes,) = style.new_figure(size=(6.4, 4.4))
    colours = colormaps["magma"].with_extremes(bad="0.8")
    mesh = axes.pcolormesh(
        place, results.energy[shown], ldos.T, cmap=colours, vmin=0, rasterized=True
    )
    axes.set(xlabel=f"{label} ({units.length})", ylabel=units.energy_label)
    axes.set_title(title, fontsize=9)
    style.add_colour_bar(figure, mesh, axes, units.ldos_label(results.is_per_length))
    return figure


def _place(results: SpectrumResults, point: int) -> str:
    return f"({', '.join(style.signed(value, 4) for value in results.points[point])})"


def _broadening(results: SpectrumResults) -> str:
    broadening = results.axis_units.broadening(results.broadening)
    return results.title(", ".join([broadening, *results.remarks]))


_CURVE_OPTIONS = ("energy_range", "broadening")
PICTURES = {
    **MAP_PICTURES,
    "line": Output(line_figure, (*_CURVE_OPTIONS, "sublattice")),
    "dos": Output(dos_figure, _CURVE_OPTIONS),
    "ldos": Output(ldos_figure, (*_CURVE_OPTIONS, "sublattice")),
}

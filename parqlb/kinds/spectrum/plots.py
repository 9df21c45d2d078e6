"""The pictures of a run of kind spectrum."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from parqlb.errors import Notice, warn
from parqlb.kinds.spectrum.didv import didv_curve, line_cut
from parqlb.kinds.spectrum.levels import Line, field_text
from parqlb.kinds.spectrum.ranges import holds, overlap
from parqlb.kinds.spectrum.results import CURVE_OPTIONS, SpectrumResults
from parqlb.kinds.spectrum.table import didv_lines
from parqlb.results.choice import Choice, NoDataError, Output, spread
from parqlb.results.plots import style
from parqlb.results.plots.local import MAP_PICTURES
from parqlb.results.plots.smooth import fine_places, refined
from parqlb.results.tip import OF_CURVES

MOST_POINTS = 6  # panels of the LDOS in one picture, so that each stays legible
_LABEL_WIDTH = 0.02  # of a panel, for each character of an index


def dos_figure(results: SpectrumResults, choice: Choice) -> Figure:
    """Draw the DOS of each chosen valley and their sum, each within a band of one error."""
    if not results.vectors:
        raise NoDataError("a DOS needs a random vector, and the run has done none")
    units, shown = results.axis_units, results.shown(results.energy, choice)
    valleys = results.valley_indices(choice)
    energy = results.energy[shown]
    dos, error = results.dos[valleys, shown], results.dos_error[valleys, shown]
    figure, (axes,) = style.new_figure()
    total, total_error = (each[shown] for each in results.dos_of(choice))
    if len(valleys) == 2:
        style.add_band(axes, energy, total, total_error, "K + K′")
    for name, values, errors in zip(choice.valleys, dos, error, strict=True):
        style.add_band(axes, energy, values, errors, style.VALLEY_LABELS[name])
    _frame(results, choice, axes)
    label = f"DOS (states / {units.per_energy} {units.length} along $y$)"
    axes.set(xlabel=units.energy_label, ylabel=label if results.is_over_ky else units.dos_label)

    found = results.dos_lines(choice.valleys)
    if len(found) == 1:
        _add_indices(axes, choice, found[0].peaks, total)
        style.title_panel(axes, _field_title(results, found[0].ladder), "left")
    else:  # each valley's indices have its colour, in a row of their own
        for row, each in enumerate(found):
            _add_indices(axes, choice, each.peaks, total, row, style.COLOURS[1 + row])
    style.add_legend_above(axes)
    style.title_figure(figure, "density of states", _broadening(results))
    return figure


def ldos_figure(results: SpectrumResults, choice: Choice) -> Figure:
    """Draw a panel for each of the points that are given singly, or else for some on the line."""
    points, units = _drawn_points(results), results.axis_units
    shown = results.shown(results.energy, choice)
    energy = results.energy[shown]
    figure, all_axes = _panels(len(points))
    for axes, point in zip(all_axes, points, strict=True):
        ldos, error = (
            results.chosen_parts(each[point], choice).sum(axis=0)[:, shown]
            for each in (results.ldos, results.ldos_error)
        )
        if len(ldos) > 1:
            label = " + ".join(choice.sublattices)
            style.add_band(axes, energy, ldos.sum(axis=0), error.sum(axis=0), label)
        for name, values, dashes in zip(choice.components, ldos, cycle(("-", "--"))):
            axes.plot(energy, values, dashes, linewidth=1, label=name)
        _frame(results, choice, axes)
        found = results.ldos_lines(point, choice)
        assert found is not None
        _add_indices(axes, choice, found.peaks, ldos.sum(axis=0))
        title = f"at {_place(results, point)} {units.length}", _field_title(results, found.ladder)
        style.title_panel(axes, ", ".join(filter(None, title)), "left")
    style.add_legend_above(all_axes[0], columnspacing=1, handlelength=1.5)
    all_axes[-1].set_xlabel(units.energy_label)
    figure.supylabel(units.ldos_label(results.is_per_length), fontsize=10)
    heading = f"LDOS, {style.name_parts(choice.valleys)}, {_broadening(results)}"
    style.title_figure(figure, "\n".join([heading, *results.bare_remarks]))
    return figure


def didv_figure(results: SpectrumResults, choice: Choice) -> Figure:
    """Draw dI/dV against the bias at the points, or else its mean over the sheet."""
    if not results.has_didv:
        raise NoDataError("dI/dV needs a temperature, a lock-in amplitude or a Fermi level")
    points: list[Any] = _drawn_points(results) if len(results.points) else [None]
    units, tip = results.axis_units, results.tip(choice)
    figure, all_axes = _panels(len(points))
    for axes, point in zip(all_axes, points, strict=True):
        bias, values, errors = didv_curve(results, point, choice)
        style.add_band(axes, bias, values, errors, "d$I$/d$V$")
        axes.set(xlim=bias[[0, -1]], ylim=(0, None))
        _shade_unchecked(results, choice, axes, tip.fermi_level)
        peaks = didv_lines(results, point, choice)
        peaks = [peak._replace(energy=peak.energy - tip.fermi_level) for peak in peaks]
        _add_indices(axes, choice, peaks, values)
        place = "mean over the sheet" if point is None else f"at {_place(results, point)}"
        style.title_panel(axes, place + f" {units.length}" * (point is not None), "left")
    bias_label, didv_label, width = _didv_labels(results, choice)
    all_axes[-1].set_xlabel(bias_label)
    figure.supylabel(didv_label, fontsize=10)
    title = f"tunnelling spectrum at {results.settings_text(choice)}\n{width}"
    style.title_figure(figure, title, *results.remarks)
    return figure


def line_figure(results: SpectrumResults, choice: Choice) -> Figure:
    """Draw the LDOS along the line, or with an STM's settings dI/dV. What is not run is grey."""
    units, (energy, values, _) = results.axis_units, line_cut(results, choice)
    title, notes = "LDOS along the line", _broadening(results)
    upright, quantity = units.energy_label, units.ldos_label(results.is_per_length)
    if results.has_didv:
        title = results.title(f"line cut of d$I$/d$V$ at {results.settings_text(choice)}")
        upright, quantity, width = _didv_labels(results, choice)
        notes = ", ".join([width, *results.remarks])
    points = results.points[results.single_points :]
    place = np.linalg.norm(points - points[0], axis=1)
    label = f"distance from {_place(results, -len(points))} towards {_place(results, -1)}"
    for axis in (0, 1):
        if np.ptp(points[:, 1 - axis]) == 0:
            place = points[:, axis]
            label = f"${'xy'[axis]}$ at ${'yx'[axis]}$ = {style.signed(points[0, 1 - axis])}"

    figure, (axes,) = style.new_figure(size=(6.4, 4.4))
    if np.isfinite(values).all():
        place, energy, values = fine_places(place), fine_places(energy), refined(values)
    colours = colormaps["magma"].with_extremes(bad="0.8")
    mesh = axes.pcolormesh(place, energy, values.T, cmap=colours, vmin=0, rasterized=True)
    _shade_unchecked(results, choice, axes, results.tip(choice).fermi_level, is_upright=True)
    axes.set(xlabel=f"{label} ({units.length})", ylabel=upright)
    style.title_figure(figure, title)
    parts = style.name_parts(choice.valleys, choice.sublattices)
    style.title_panel(axes, (",\n" if results.has_didv else ", ").join([parts, notes]))
    style.add_colour_bar(figure, mesh, axes, quantity)
    return figure


def _didv_labels(results: SpectrumResults, choice: Choice) -> tuple[str, str, str]:
    """Return the labels of the bias and of dI/dV, and the words for the resolution."""
    units = results.axis_units
    volts = "mV" if results.units == "physical" else f"{units.energy}$e$"
    return (
        f"sample bias $V$ ({volts})",
        f"d$I$/d$V$ as an {units.ldos_label(results.is_per_length)}",
        f"resolution {results.tip(choice).line.full_width:.3g} {volts}, with the run's broadening",
    )


def _drawn_points(results: SpectrumResults) -> list[int]:
    if not len(results.points):
        raise NoDataError("an LDOS needs a run with spectrum.points")
    done = np.flatnonzero(np.isfinite(results.ldos[..., 0]).all(axis=(1, 2)))
    if not len(done):
        raise NoDataError("no point has been run yet")
    single = done[done < results.single_points]
    if len(single) > MOST_POINTS:
        warn(f"{MOST_POINTS} of the {len(single)} points are drawn: the CSV has all", Notice)
    return single[:MOST_POINTS].tolist() or spread(done.tolist(), 3)


def _panels(count: int) -> tuple[Figure, list[Any]]:
    return style.new_figure(count, 1, (6.4, 1.5 * count + 1.9), sharex=True)


def _frame(results: SpectrumResults, choice: Choice, axes: Any) -> None:
    axes.set(xlim=overlap(choice.energy_range, results.energy_range), ylim=(0, None))
    _shade_unchecked(results, choice, axes)


def _shade_unchecked(
    results: SpectrumResults, choice: Choice, axes: Any, origin: float = 0, is_upright: bool = False
) -> None:
    """Shade the energies that the run has not checked, and hatch those that it does not resolve."""
    shown, checked = overlap(choice.energy_range, results.energy_range), results.checked_range
    if holds(checked, shown):
        return
    usable, span = results.usable_range, axes.axhspan if is_upright else axes.axvspan
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    zones = {
        "not checked": (None, [(usable[0], checked[0]), (checked[1], usable[1])]),
        "not resolved": ("///", [(shown[0], usable[0]), (usable[1], shown[1])]),
    }
    patches = {}
    for name, (hatch, parts) in zones.items():
        for low, high in (overlap(part, shown) for part in parts):
            if low < high:
                look = {"facecolor": "#99999950", "edgecolor": "#999999", "linewidth": 0}
                patches[name] = span(low - origin, high - origin, hatch=hatch, **look)
    axes.set(**limits)
    if not axes.figure.legends:
        place = {"loc": "outside lower right", "ncols": 2, "frameon": False, "fontsize": 9}
        axes.figure.legend(patches.values(), patches, **place)


def _add_indices(
    axes: Any,
    choice: Choice,
    peaks: list[Line],
    curve: np.ndarray,
    row: int = 0,
    colour: str = "black",
) -> None:
    """Write the index of each Landau level above the curves, as far as there is room."""
    low, high = axes.get_xlim()
    levels = [(peak.n, peak.energy) for peak in peaks if peak.n is not None]
    taken: list[tuple[float, float]] = []
    for n, energy in sorted(levels, key=lambda level: abs(level[0])) * choice.has_labels:
        label = style.signed(n) if taken else f"$n$ = {style.signed(n)}"
        half = _LABEL_WIDTH * (high - low) * (len(label.replace("$", "")) + 1) / 2
        if low <= energy <= high and all(abs(energy - at) > half + other for at, other in taken):
            taken.append((energy, half))
            place = {"xycoords": axes.get_xaxis_transform(), "textcoords": "offset points"}
            look = {"ha": "center", "va": "top", "fontsize": 9, "color": colour}
            at = np.clip(energy, low + half / 2, high - half / 2)
            axes.annotate(label, (at, 1), (0, -3 - 11 * row), **place, **look)
    if taken:
        axes.set_ylim(0, max(axes.get_ylim()[1], (1.22 + 0.1 * row) * curve.max()))


def _field_title(results: SpectrumResults, ladder: Any) -> str:
    field = field_text(results, ladder)
    return f"$B_\\mathrm{{eff}}$ = {field}" if field else ""


def _place(results: SpectrumResults, point: int) -> str:
    return f"({', '.join(style.signed(value, 4) for value in results.points[point])})"


def _broadening(results: SpectrumResults) -> str:
    broadening = results.axis_units.broadening(results.broadening)
    return results.title(", ".join([broadening, *results.remarks]))


# The first that has data is the default. An image and dI/dV have data only if they were asked for.
PICTURES = {
    "topography": MAP_PICTURES["topography"],
    "didv": Output(didv_figure, (*CURVE_OPTIONS, *OF_CURVES)),
    **MAP_PICTURES,
    "line": Output(line_figure, (*CURVE_OPTIONS, *OF_CURVES)),
    "ldos": Output(ldos_figure, CURVE_OPTIONS),
    "dos": Output(dos_figure, ("energy_range", "broadening")),
}

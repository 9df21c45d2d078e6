"""The pictures of a run of kind transmission."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from parqlb.kinds.transmission.angles import (
    Angular,
    Row,
    filled_in,
    polarisation,
    solved_rows,
    stored_rows,
)
from parqlb.kinds.transmission.raster import Raster, rows_of
from parqlb.kinds.transmission.results import TransmissionResults
from parqlb.results.choice import Choice, NoDataError, Output
from parqlb.results.plots import style

# These are chosen for legibility. More energies make a map, and a curve of more points has no
# markers. Up to so many modes are drawn as lines, since a map of them would be a set of blocks.
MOST_CURVES, _FEW_POINTS, _FEW_MODES = 4, 30, 30
_DWARFED = 2  # times the largest G: the axis of the conductance reaches no higher for the flat one
_VISIBLE = 1e-3  # the least difference between two transmissions that a picture could show
_ANGLE = {"xlabel": "angle of incidence (degrees)", "xlim": (-90, 90), "xticks": range(-90, 91, 30)}
_POLARISATION = "$(T_K − T_{K'}) / (T_K + T_{K'})$"
# The cells of a map are somewhat fewer than its pixels, or some would not be drawn. A map is about
# 420 pixels high, and 710 wide if it stands alone or 340 if it is one of three.
_MAP_ROWS, _MAP_COLUMNS = 400, {1: 675, 3: 315}
_NO_VALUE = "0.8"  # the grey of a place where no mode is open


def conductance_figure(results: TransmissionResults, choice: Choice) -> Figure:
    """Draw the conductance beside the flat sheet's, above their ratio and the Fano factor."""
    rows, totals = results.shown(choice), results.totals(choice)
    if len(rows) < 2:
        raise NoDataError("a curve of the conductance needs two energies that have been run")
    energy, flat = results.energy[rows], results.flat_total(choice)[rows]
    conductance, error, fano = (
        totals[n][rows] for n in ("conductance", "conductance_error", "fano")
    )
    figure, (axes, shares) = style.new_figure(2, 1, (6.4, 5.0), sharex=True, height_ratios=(5, 2))
    style.add_band(axes, energy, conductance, error, "this sheet")
    if results.valleys_differ(choice, rows):
        for name, values in zip(choice.valleys, results.conductance[:, rows], strict=True):
            style.add_band(axes, energy, values, None, style.VALLEY_LABELS[name])
    if has_flat := np.isfinite(flat).all():
        ratio = conductance / np.where(flat > 0, flat, np.nan)
        shares.plot(energy, ratio, linewidth=1.1, label="$G$ / $G$ of the flat sheet")
    known = np.where(conductance > 2 * error, fano, np.nan)
    shares.plot(energy, known, color=style.PURPLE, linewidth=1.1, label="Fano factor")
    for line in (*axes.lines, *shares.lines) if len(rows) <= _FEW_POINTS else ():
        line.set(marker="o", markersize=3)
    if has_flat:
        look = {"color": style.GREY, "linestyle": "--", "linewidth": 1.1, "label": "flat sheet"}
        axes.plot(energy, flat, drawstyle="default" if results.averaging else "steps-mid", **look)
    axes.set(ylim=(0, None), ylabel="$G$ ($e^2/h$)")
    if 0 < _DWARFED * conductance.max() < flat.max():
        axes.set_ylim(0, 1.2 * conductance.max())
    shares.set(ylim=(-0.03, 1.03), xlabel=results.axis_units.energy_label)
    name = "Conductance of a transparent fold" if results.remarks else "Conductance"
    for panel, title in ((axes, "Conductance"), (shares, "Transparency and noise")):
        style.title_panel(panel, title, "left")
        style.add_legend_above(panel)
        panel.margins(x=0)
    style.title_figure(figure, name, style.name_parts(choice.valleys), _width(results))
    return figure


def transmission_figure(results: TransmissionResults, choice: Choice) -> Figure:
    """Draw T against the angle, as curves or as a map. Valleys that agree are drawn once."""
    valleys, (low, high) = results.valley_indices(choice), choice.energy_range
    names, solved = [style.VALLEY_LABELS[name] for name in choice.valleys], None
    if choice.energy is not None and low <= choice.energy <= high:  # which need not have been run
        solved = solved_rows(results, [choice.energy], valleys)
    rows = np.zeros(0, int) if solved else results.shown(choice)
    energies, places = np.unique(results.energy[rows], return_index=True)
    rows, is_map = rows[places], len(energies) > MOST_CURVES
    drawn = filled_in(energies) if is_map else energies
    if solved is None and len(drawn) <= 2 * _MAP_ROWS:
        solved = solved_rows(results, drawn, valleys)
    held = None if solved is None else list(solved)

    def source(order: np.ndarray) -> Iterable[Row]:
        """Return the modes once more. Those of a run can be too many to be held."""
        return held or stored_rows(results, order, valleys)

    facts = [(len(max(own, key=_count).angle), _differ(own)) for _, own in source(np.sort(rows))]
    most_modes, differ = np.max(facts, axis=0) if facts else (0, False)
    if not most_modes:
        raise NoDataError("no mode of the left lead is open at an energy that has been run")
    names = [f"Valley {name}" for name in names] if differ or len(names) < 2 else ["Both valleys"]
    if not is_map:
        figure = _curves(source(rows), names, results.axis_units.energy)
    else:
        count = 3 if differ else 1
        figure, panels = style.new_figure(1, count, (4.6 + 1.8 * count, 4.0), sharey=True)
        if most_modes <= _FEW_MODES and len(rows) <= _MAP_ROWS and not held:
            layers = _tracks(panels, list(source(rows)))
        else:
            layers = _maps(panels, source(np.sort(rows)), drawn if held else energies)
        _colour(figure, panels, layers, names)
        panels[0].set_ylabel(results.axis_units.energy_label)
    name = f"Transmission {'of a transparent fold' if results.remarks else 'against the angle'}"
    style.title_figure(figure, name, "" if held else _width(results))
    return figure


def _curves(rows: Iterable[Row], names: list[str], unit: str) -> Figure:
    """Draw a curve for each energy, and below them the polarisation of valleys that differ."""
    figure, panels = style.new_figure(len(names), 1, (6.4, 2 + 1.6 * len(names)), sharex=True)
    for (energy, modes), colour in zip(rows, style.COLOURS, strict=False):
        marker = "o" if _count(modes[0]) <= _FEW_POINTS else ""
        look = {"color": colour, "linewidth": 1.1, "marker": marker, "markersize": 3}
        panels[0].plot(*modes[0][:2], label=f"{style.signed(energy)} {unit}", **look)
        if len(names) == 2:
            panels[0].plot(*modes[1][:2], linestyle="--", **look)
            angles = np.union1d(modes[0].angle, modes[1].angle)
            panels[1].plot(angles, polarisation(modes[0], modes[1], angles), **look)
    panels[0].set(ylim=(0, 1.03), ylabel="transmission $T$")
    style.add_legend_above(panels[0], fontsize=8, ncols=2)
    title = "Valley K solid, K′ dashed" if len(names) == 2 else names[0]
    style.title_panel(panels[0], title, "left")
    if len(names) == 2:
        panels[1].axhline(0, color=style.GREY, linewidth=0.5)
        largest = max(0.01, *map(abs, panels[1].get_ylim()))
        panels[1].set(ylim=(-largest, largest), ylabel=_POLARISATION)
        style.title_panel(panels[1], "Valley polarisation", "left")
    panels[-1].set(**_ANGLE)
    return figure


def _tracks(panels: list[Any], rows: list[Row]) -> list[Any]:
    """Draw each mode as a line through the plane of angle and energy, coloured by its value."""
    layers = []
    for index, axes in enumerate(panels):
        points = []  # at each energy, the angle, the energy and the value of each mode by its k_y
        for energy, modes in rows:
            own = modes[index % 2]
            values = polarisation(modes[0], modes[1], own.angle) if index == 2 else own.transmission
            table = np.column_stack([own.angle, np.full(_count(own), energy), values])
            points.append(dict(zip(own.ky.tolist(), table, strict=True)))
        # Each point colours the half of the line to its neighbour on either side.
        pairs = [(a[ky], b[ky]) for a, b in pairwise(points) for ky in a.keys() & b.keys()]
        halves = [(each, each) for row in points for each in row.values()]
        halves += [(each, (a + b) / 2) for a, b in pairs for each in (a, b)]
        ends = np.array(sorted(halves, key=lambda half: half[0][1] + half[1][1]))
        width = min(7.0, 0.25 * _MAP_COLUMNS[len(panels)] / max(map(len, points)))
        lines = LineCollection(list(ends[..., :2]), linewidths=width, capstyle="round")
        lines.set_array(ends[:, 0, 2])
        layers.append(axes.add_collection(lines))
        axes.set(facecolor=_NO_VALUE, ylim=(rows[0][0], rows[-1][0]))
    return layers


def _maps(panels: list[Any], rows: Iterable[Row], energies: np.ndarray) -> list[Any]:
    """Draw maps in which each angle has the colour of the nearest mode.

    Every open mode at every energy counts towards its cell, as does the one nearest to the middle.
    """
    angles = np.linspace(-90, 90, _MAP_COLUMNS[len(panels)] + 1)
    middles = (angles[1:] + angles[:-1]) / 2
    map_rows, edges = rows_of(energies, _MAP_ROWS)
    rasters = [Raster(len(edges) - 1, len(middles)) for _ in panels]
    for energy, modes in rows:
        at = np.sort(np.hstack([middles, *(each.angle for each in modes)]))
        values = [np.where(each.tells_of(at), each.nearest(at), np.nan) for each in modes]
        if len(panels) == 3:
            is_known = np.isfinite(values).all(axis=0)
            values.append(np.where(is_known, polarisation(modes[0], modes[1], at), np.nan))
        row, starts = map_rows[energies.searchsorted(energy)], at.searchsorted(angles[:-1])
        for raster, each in zip(rasters, values, strict=False):
            raster.add(row, starts, each)
    pairs = zip(panels, rasters, strict=True)
    return [axes.pcolormesh(angles, edges, each.cells(), rasterized=True) for axes, each in pairs]


def _colour(figure: Figure, panels: list[Any], layers: list[Any], names: list[str]) -> None:
    """Give the transmissions and any polarisation their colours, bars and titles."""
    for axes, layer, name in zip(panels, layers, [*names, "Valley polarisation"], strict=False):
        layer.set(cmap=colormaps["magma"].with_extremes(bad=_NO_VALUE), norm=Normalize(0, 1))
        axes.set(**_ANGLE)
        style.title_panel(axes, name)
    style.add_colour_bar(figure, layers[0], panels[: len(names)], "transmission $T$")
    if len(panels) == 3:
        largest = np.abs(np.ma.masked_invalid(layers[2].get_array()).filled(0)).max(
            initial=_VISIBLE
        )
        shades = colormaps["RdBu_r"].with_extremes(bad=_NO_VALUE)
        layers[2].set(cmap=shades, norm=Normalize(-largest, largest))
        style.add_colour_bar(figure, layers[2], panels[2], _POLARISATION)


def _count(modes: Angular) -> int:
    return len(modes.angle)


def _differ(modes: list[Angular]) -> bool:
    """Tell whether two valleys differ by more than their errors and than a picture could show."""
    first, second = modes[0], modes[-1]
    if _count(first) != _count(second) or not np.allclose(first.angle, second.angle, atol=0.1):
        return True
    allowed = first.error + second.error + _VISIBLE
    return bool(np.any(np.abs(first.transmission - second.transmission) > allowed))


def _width(results: TransmissionResults) -> str:
    return results.title(f"width {results.width:g} {results.axis_units.length}")


PICTURES = {
    "conductance": Output(conductance_figure, ("energy_range",)),
    "transmission": Output(transmission_figure, ("energy_range", "energy")),
}

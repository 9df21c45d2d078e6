"""The figures of a sweep: a column of its table, and the Landau fan."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from parqlb.analysis.plots.butterfly import BUTTERFLY_MARKERS, add_chern_numbers, add_flux_axis
from parqlb.analysis.plots.strips import Case, cell_edges, strips
from parqlb.analysis.plots.sweep_labels import describe, label_axis, name_of, with_unit
from parqlb.analysis.sweep import FIELD, Axis, Curve, GatheredRuns, value_text
from parqlb.arguments import checked_range, require_type, wrap_signature
from parqlb.errors import InputError, Notice, warn
from parqlb.results.base import VALLEY_SIGNS
from parqlb.results.choice import NoDataError, Range, require_one_of
from parqlb.results.plots import style
from parqlb.results.plots.style import AxisUnits

FAN = "fan"
# These are choices, beyond which a figure can no longer be read.
MOST_PANELS, MOST_NAMED_CURVES = 12, 24
# A level that is in both valleys shows as a dot in a ring.
_MARKERS: dict[str, dict[str, Any]] = {
    "K": {"color": style.BLUE, "markersize": 2.5},
    "Kp": {"color": style.RED, "markersize": 5, "markerfacecolor": "none", "markeredgewidth": 0.6},
    "": {"color": style.GREY, "markersize": 2.5},
}


class _Density(NamedTuple):
    energy: np.ndarray
    values: np.ndarray
    label: str


@wrap_signature
def plot_sweep(
    directory: str | PathLike[str],
    path: str | PathLike[str] | None = None,
    *,
    what: str = "fan",
    against: str | None = None,
    only: Mapping[str, float | str] | None = None,
    valley: str | None = None,
    energy_range: tuple[float, float] | None = None,
) -> Figure:
    """Draw a sweep's Landau fan, or a column of its table, against a swept key.

    Each value of the other keys has its own panel of the fan, or its own curve. Cases that have
    not finished are left out, with a warning. The axes are in the runs' units. The fan of a sweep
    over ``fields.flux_quanta`` is Hofstadter's butterfly, with any Chern numbers in colour.

    Parameters
    ----------
    directory : str or path
        That of ``parqlb-sweep``, or an HDF5 file from ``parqlb-gather``.
    path : str or path, optional
        Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.
    what : str, optional
        "fan", or a column of results.csv such as "xi", which is drawn with its error.
    against : str, optional
        A swept key, such as "parameters.a0" or "a0"; or "b". By default it is the key with the
        most values, but a fan takes b if that varies.
    only : dict, optional
        Draw only the cases with these values, such as ``{"a0": 2}``.
    valley : {"K", "Kp"}, optional
        Draw only this valley in the fan.
    energy_range : tuple of float, optional
        The energies of the fan, in meV in physical units.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it as a cell's value, and a script by its ``show()``.

    Examples
    --------
    In natural units the first Landau level is at √(2B). ``sweep`` is the command ``parqlb-sweep``.

    >>> import pathlib, parqlb
    >>> from parqlb.cli.sweep import main as sweep
    >>> lines = ["[lattice]", "nx = 64", "ny = 1", "lx = 40", "[run]", "kind = eigenstates"]
    >>> lines += ["[eigenstates]", "energy_range = 0.3, 0.55"]
    >>> _ = pathlib.Path("column.ini").write_text("\\n".join(lines))
    >>> _ = sweep(["column.ini", "fields.b=0.08,0.125"])  # doctest: +ELLIPSIS
    2 cases: 0 already finished, 2 to run...
    >>> figure = parqlb.plot_sweep("runs/column-sweep", "level.png", what="peak1_K")
    >>> figure.axes[0].lines[0].get_xydata().round(3).tolist()
    [[0.08, 0.4], [0.125, 0.5]]
    """
    require_type(directory, str | PathLike, "a path", "directory")
    require_type(what, str, '"fan" or the name of a column', "what")
    require_type(only, Mapping | None, "a dict of keys and values", "only")
    runs = GatheredRuns(Path(directory), only)
    figure = sweep_figure(runs, picture_named(runs, what), against, valley, energy_range)
    return style.save(figure, path)


def picture_named(runs: GatheredRuns, word: str) -> str:
    """Return "fan" or the column that a word names, in any letter case."""
    names = [FAN, *runs.columns]
    for name in names:
        if name.lower() == word.lower():
            return name
    listed = ", ".join(name for name in names if name.removesuffix("_error") == name)
    raise InputError(f"the sweep has no column {word!r:.60} with numbers: choose from {listed}")


def sweep_figure(
    runs: GatheredRuns, name: str, against: str | None, valley: str | None, shown: Range | None
) -> Figure:
    if name == FAN and against is None and (axis := runs.butterfly()):
        return fan_figure(runs, axis, valley, shown, is_butterfly=True)
    if name == FAN:
        return fan_figure(runs, runs.axis(against, prefers_field=True), valley, shown)
    for option, value in (("valley", valley), ("energy_range", shown)):
        if value is not None:
            raise InputError(f"is for the fan, and has no meaning for {name}", option)
    return column_figure(runs, runs.axis(against), name)


def column_figure(runs: GatheredRuns, axis: Axis, name: str) -> Figure:
    """Draw a column of the table with its errors. A case without a value breaks its curve."""
    values = np.where(runs.is_drawn, runs.table[name], np.nan)
    errors = runs.table.get(f"{name}_error")
    curves = [curve for curve in axis.curves if np.isfinite(values[curve.rows]).any()]
    if not curves:
        raise NoDataError(f"no case has both {name} and {axis.key}")
    figure, (axes,) = style.new_figure(size=(6.4 + 1.2 * (len(curves) > 1), 4))
    if len(curves) > len(style.COLOURS):
        axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, len(curves))))
    for curve in curves:
        axes.errorbar(
            curve.places,
            values[curve.rows],
            None if errors is None else errors[curve.rows],
            fmt="o" if axis.ticks else "o-",
            markersize=3.5,
            linewidth=1,
            capsize=2,
            label=describe(curve.values, runs.units),
        )
    if len(curves) > MOST_NAMED_CURVES:
        warn(f"{name} has {len(curves)} curves, too many to name: {_narrow(curves)}", Notice)
    elif any(curve.values for curve in curves):
        columns = math.ceil(2 * len(curves) / MOST_NAMED_CURVES)
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
        for text in axes.legend(frameon=False, fontsize=8, ncols=columns, **place).get_texts():
            text.set_parse_math(False)
    axes.set_ylabel(with_unit(name, runs.units))
    axes.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
    label_axis(axes, axis, runs.units)
    title = f"{name_of(name)} against {name_of(axis.key)}"
    style.title_panel(axes, title if name_of(name) == name else title[0].upper() + title[1:])
    return figure


def fan_figure(
    runs: GatheredRuns,
    axis: Axis,
    valley: str | None,
    shown: Range | None,
    is_butterfly: bool = False,
) -> Figure:
    """Draw the Landau fan or a butterfly, with a panel for each value of the other keys."""
    if valley is not None:
        require_one_of(valley, VALLEY_SIGNS, "valley")
    shown = None if shown is None else checked_range(shown)
    if len(axis.curves) > MOST_PANELS:
        raise NoDataError(f"it would have {len(axis.curves)} panels: {_narrow(axis.curves)}")
    if not axis.curves:
        raise NoDataError(f"no finished case has {axis.key}")
    count = len(axis.curves)
    columns = 2 if count == 4 else min(count, 3)
    size = (6.4, 4.6) if count == 1 else (4.6 * columns, 3.6 * math.ceil(count / columns))
    figure, panels = style.tiled_figure(count, columns, size)
    has_data = has_spectra = False
    for axes, curve in zip(panels, axis.curves, strict=True):
        densities = _densities(runs, curve, valley)
        has_data |= _add_densities(figure, axes, curve, densities, shown, axis.key == FIELD)
        has_spectra |= bool(densities)
        near = shown or _around_ladder(runs, curve)
        has_data |= _add_levels(axes, runs, curve, densities, valley, near, is_butterfly)
        if is_butterfly and not densities:
            add_chern_numbers(axes, runs, curve, valley)
            add_flux_axis(axes, runs, curve)
        quantity = _add_zone(axes, runs, curve)
        axes.set_ylim(shown)
        axes.set_ylabel(f"{quantity} ({AxisUnits.named(runs.units).energy})")
        title = textwrap.fill(describe(curve.values, runs.units), 50)
        axes.set_title(title, fontsize=9, loc="left", parse_math=False)
        label_axis(axes, axis, runs.units)
    if not has_data:
        where = f" in valley {valley}" if valley else ""
        where += " at those energies" if shown else ""
        raise NoDataError(f"no case has a density of states or a level{where}")
    title = f"{'spectra' if has_spectra else 'levels'} against {name_of(axis.key)}"
    if axis.key == FIELD and (has_spectra or "E1" in runs.columns):  # a dot's levels are no fan
        title = "Landau fan"
    if axis.key == FIELD and is_butterfly and not has_spectra:
        title = "Hofstadter's butterfly"
    style.title_figure(figure, title)
    return figure


def _densities(runs: GatheredRuns, curve: Curve, valley: str | None) -> dict[int, _Density | None]:
    """Return each spectrum's density by row, or None if it cannot share the scale of colours."""
    units, found = AxisUnits.named(runs.units), dict[int, _Density | None]()
    for row in curve.rows[runs.is_drawn[curve.rows]].tolist():
        if not runs.datasets(row, "dos"):
            continue
        data = runs.datasets(row, "energy", "valley", "dos", "points", "y")
        names = [
            v for v, sign in VALLEY_SIGNS.items() if sign in data["valley"] and valley in (None, v)
        ]
        kept = np.isin(data["valley"], [VALLEY_SIGNS[name] for name in names])
        values, label = data["dos"][kept].sum(axis=0), units.dos_label + "\n"
        if is_over_ky := runs.is_over_ky(row):
            label = f"DOS (states / {units.per_energy} {units.length} along $y$)\n"
        if np.isnan(values).all():
            values = runs.datasets(row, "ldos")["ldos"][0, kept].sum(axis=(0, 1))
            label = units.ldos_label(len(data["y"]) == 1 and not is_over_ky)
            label += "\nat the first point, "
        label += style.name_parts(names)
        found[row] = _Density(data["energy"], values, label) if names else None
    label = min((each.label for each in found.values() if each), default="")  # DOS before LDOS
    if others := [row for row, each in found.items() if each and each.label != label]:
        quantity = " ".join(label.replace("$", "").split())
        first = runs.table["run"][others[0]]
        warn(f"the fan leaves out {first}, and any other case that has no {quantity}", Notice)
    return found | dict.fromkeys(others)


def _add_densities(
    figure: Figure,
    axes: Any,
    curve: Curve,
    densities: Mapping[int, _Density | None],
    shown: Range | None,
    is_field: bool,
) -> bool:
    """Draw each run as a strip that reaches halfway to the next case. Tell whether any shows."""
    (low, high), cases, highest = shown or (-math.inf, math.inf), [], 0.0
    for row, place in zip(curve.rows.tolist(), curve.places, strict=True):
        if (density := densities.get(row)) is None:
            continue
        energy, values, label = density
        if (is_shown := (low <= energy) & (energy <= high)).any():
            highest = max(highest, values[is_shown].max())
            cases.append(Case(place, energy, values))
    if not cases:
        return False
    scale = PowerNorm(0.5, 0, highest or 1.0)  # or the high levels would fade beside the zeroth
    drawn = strips(cases, np.unique(curve.places), is_field)
    for case, (sides, values) in zip(cases, drawn, strict=True):
        cells = sides, cell_edges(case.energy), values
        mesh = axes.pcolormesh(*cells, cmap="magma", norm=scale, rasterized=True)
    if any(len(sides) > 2 for sides, _ in drawn):  # the ticks tell the runs from what lies between
        axes.set_xlim(curve.places.min(), curve.places.max())
        top = axes.secondary_xaxis("top")
        top.set_xticks([case.place for case in cases], [])
        top.set_xlabel("interpolated between the runs at these ticks", size=8, color=style.GREY)
    axes.set_facecolor("0.85")  # where there is no run
    style.add_colour_bar(figure, mesh, axes, label)
    return True


def _add_levels(
    axes: Any,
    runs: GatheredRuns,
    curve: Curve,
    spectra: Mapping[int, Any],
    valley: str | None,
    shown: Range | None,
    is_butterfly: bool,
) -> bool:
    """Draw the levels of the cases that are no spectra. Tell whether any shows."""
    cases = zip(curve.rows.tolist(), curve.places, strict=True)
    place_of = {runs.table["run"][r]: x for r, x in cases if runs.is_drawn[r] and r not in spectra}
    peaks, (low, high) = runs.peaks, shown or (-math.inf, math.inf)
    places = np.array([place_of.get(name, np.nan) for name in peaks["run"]])
    is_shown = np.isfinite(places) & (low <= peaks["energy"]) & (peaks["energy"] <= high)
    for name, marker in _MARKERS.items():
        own = is_shown & (peaks["valley"] == name)
        if own.any() and valley in (None, name):
            label = f"valley {style.VALLEY_LABELS[name]}" if name else "levels"
            points = places[own], peaks["energy"][own], peaks["error"][own]
            marker = BUTTERFLY_MARKERS[name] if is_butterfly else marker | {"fmt": "o"}
            axes.errorbar(*points, elinewidth=0.6, label=label, **marker)
    if axes.containers and not spectra:  # one wide error bar must not squeeze all levels
        energies = np.concatenate([points[0].get_ydata() for points in axes.containers])
        if margin := 0.05 * np.ptp(energies):
            axes.set_ylim(energies.min() - margin, energies.max() + margin)
    if axes.containers and is_butterfly:  # the flux takes the place above
        axes.legend(frameon=False, fontsize=8, loc="upper left", handletextpad=0.2)
    elif axes.containers:
        style.add_legend_above(axes, fontsize=8, ncols=2, handletextpad=0, columnspacing=0.5)
    return bool(axes.containers)


def _add_zone(axes: Any, runs: GatheredRuns, curve: Curve) -> str:
    """Mark ±ħω/2 for the cases that have quasi-energies, and return the name of the axis."""
    is_drawn = runs.is_drawn[curve.rows]
    half = runs.table.get("drive_energy", np.full(len(runs.is_drawn), np.nan))[curve.rows] / 2
    if np.isnan(half[is_drawn]).all():
        return style.ENERGY
    for edge in (-half, half):
        axes.plot(curve.places, edge, "_--", color=style.GREY, linewidth=0.7)
    axes.set_ylim(1.05 * np.nanmax(half) * np.array([-1, 1]))
    if np.isfinite(half[is_drawn]).all():
        return style.QUASI_ENERGY
    axes.autoscale(axis="y")
    return f"{style.ENERGY}, or between dashes\n{style.QUASI_ENERGY}"


def _around_ladder(runs: GatheredRuns, curve: Curve) -> Range | None:
    """Return the energies up to the table's highest level, above which the peaks would merge."""
    rows = curve.rows[runs.is_drawn[curve.rows]]
    levels = [runs.table[name][rows] for name in runs.columns if re.fullmatch(r"E\d+", name)]
    if not levels or not np.isfinite(levels).any(axis=0).all():
        return None
    highest = 1.02 * float(np.nanmax(np.abs(levels)))
    return -highest, highest


def _narrow(curves: list[Curve]) -> str:
    key, value = next(pair for curve in curves for pair in curve.values.items())
    return f"choose some cases, as by {key}={value_text(value)}"

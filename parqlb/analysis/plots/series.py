"""The figure of a run's time series."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parqlb.model.sector import SUBLATTICE_COMPONENTS
from parqlb.results.plots.style import VALLEY_LABELS, AxisUnits, add_legend_above, new_figure
from parqlb.storage.series import EDGES

MOST_PROBES = 6  # as many as there are colours

Curves = dict[str, np.ndarray]


def series_figure(series: Curves, attributes: Mapping[str, Any], valleys: list[str]) -> Figure:
    """Draw one panel for each quantity that a run has recorded."""
    units, panels = AxisUnits.of(attributes), _panels(series, attributes, valleys)
    columns = 1 if len(panels) <= 3 else 2
    rows = math.ceil(len(panels) / columns)
    size = (6.4 if columns == 1 else 9.6, 1.7 * rows + 0.6)
    figure, all_axes = new_figure(rows, columns, size)
    for axes, (label, curves) in zip(all_axes, panels.items(), strict=False):
        for name, values in curves.items():
            axes.plot(series["time"], values, linewidth=0.9, label=name)
        low, high = axes.get_ylim()
        if high - low < 1e-9 * abs(high):  # a conserved quantity, whose round-off is of no interest
            axes.set_ylim(high - 0.1 * abs(high), high + 0.1 * abs(high))
        axes.set_ylabel(label)
        axes.margins(x=0)
        axes.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
        if len(curves) > 1:
            add_legend_above(axes)
    for axes in all_axes[len(panels) - columns : len(panels)]:
        axes.set_xlabel(f"time $t$ ({units.time})")
    for spare in all_axes[len(panels) :]:
        spare.remove()
    figure.align_ylabels()
    return figure


def _panels(series: Curves, attributes: Mapping[str, Any], valleys: list[str]) -> dict[str, Curves]:
    """Return the curves of each panel, by the label of its axis."""
    units, change = AxisUnits.of(attributes), series["norm"] - 1
    panels = (
        {"norm − 1": {"": change}}
        if np.abs(change).max() < 1e-3
        else {"norm": {"": series["norm"]}}
    )
    panels[r"$|\langle\Psi(0)|\Psi(t)\rangle|$"] = {"": np.abs(series["autocorrelation"])}
    if "probes" in series and series["probes"].size:
        density = np.sum(np.abs(series["probes"][:, :MOST_PROBES]) ** 2, axis=2)
        places = np.reshape(attributes["probe_positions"], (-1, 2))
        names = [f"({x:.4g}, {y:.4g})" for x, y in places]
        label = r"$\Psi^\dagger\Psi$ at probe" + f"\n(1/{units.length}²)"
        panels[label] = dict(zip(names, density.T, strict=False))
    if len(valleys) == 2:
        panels["valley norm"] = dict(
            zip(VALLEY_LABELS.values(), series["valley_norm"].T, strict=True)
        )
    if "component_norm" in series:
        panels["sublattice norm"] = {
            name: series["component_norm"][:, components].sum(axis=1)
            for name, components in SUBLATTICE_COMPONENTS.items()
        }
    if "absorbed" in series:
        by_edge = zip(EDGES, series["absorbed"].sum(axis=1).T, strict=True)
        panels["absorbed"] = {f"at {edge}".replace("-", "−"): values for edge, values in by_edge}
    observables = {
        "position": units.length,
        "spread": units.length,
        "energy": units.energy,
        "momentum": f"1/{units.length}",
        "current": units.speed,
    }
    for name, unit in observables.items():
        if name in series:
            values = series[name]
            curves = dict(zip("xy", values.T, strict=True)) if values.ndim == 2 else {"": values}
            panels[f"{name} ({unit})"] = curves
    if "time_error" in series:
        panels[r"error of $\Psi$"] = {
            "all": series["psi_error"],
            "of the time steps": series["time_error"],
        }
    return panels

"""The figure of a run's time series."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.model.sector import SUBLATTICE_COMPONENTS
from parqlb.results.plots import style
from parqlb.storage.series import EDGES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = dict[str, np.ndarray]


def series_figure(series: Curves, attributes: Mapping[str, Any], valleys: list[str]) -> Figure:
    """Draw one panel for each quantity that a run has recorded."""
    units, panels = style.AxisUnits.of(attributes), _panels(series, attributes, valleys)
    columns = 1 if len(panels) <= 3 else 2
    size = (6.4 if columns == 1 else 9.6, 1.7 * math.ceil(len(panels) / columns) + 0.6)
    figure, all_axes = style.tiled_figure(len(panels), columns, size)
    for axes, (label, curves) in zip(all_axes, panels.items(), strict=True):
        for name, values in curves.items():
            axes.plot(series["time"], values, linewidth=0.9, label=name)
        low, high = axes.get_ylim()
        if high - low < 1e-9 * abs(high):  # a conserved quantity, whose round-off is of no interest
            axes.set_ylim(high - 0.1 * abs(high), high + 0.1 * abs(high))
        axes.set_ylabel(label)
        axes.margins(x=0)
        axes.ticklabel_format(axis="y", scilimits=(-3, 4), useMathText=True)
        if len(curves) > 1:
            style.add_legend_above(axes)
    for axes in all_axes[-columns:]:
        axes.set_xlabel(f"time $t$ ({units.time})")
    figure.align_ylabels()
    return figure


def _panels(series: Curves, attributes: Mapping[str, Any], valleys: list[str]) -> dict[str, Curves]:
    """Return the curves of each panel, by the label of its axis."""
    units, change = style.AxisUnits.of(attributes), series["norm"] - 1
    is_kept = np.abs(change).max() < 1e-3
    panels = {"norm − 1": {"": change}} if is_kept else {"norm": {"": series["norm"]}}
    panels[r"$|\langle\Psi(0)|\Psi(t)\rangle|$"] = {"": np.abs(series["autocorrelation"])}
    if "probes" in series and series["probes"].size:
        density = np.sum(np.abs(series["probes"][:, : len(style.COLOURS)]) ** 2, axis=2)
        places = np.reshape(attributes["probe_positions"], (-1, 2))
        names = [f"({x:.4g}, {y:.4g})" for x, y in places]
        label = r"$\Psi^\dagger\Psi$ at probe" + f"\n(1/{units.length}²)"
        panels[label] = dict(zip(names, density.T, strict=False))
    if len(valleys) == 2:
        by_valley = zip(style.VALLEY_LABELS.values(), series["valley_norm"].T, strict=True)
        panels["valley norm"] = dict(by_valley)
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

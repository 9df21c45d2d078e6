"""What turns the fan of a sweep over the flux through a torus into Hofstadter's butterfly."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm

from parqlb.analysis.sweep import Curve, GatheredRuns
from parqlb.results.base import VALLEY_SIGNS
from parqlb.results.plots import style

#: A level is a short dash, so that a band of many is a bar and a narrow gap still shows.
BUTTERFLY_MARKERS: dict[str, dict[str, Any]] = {
    "K": {"fmt": "_", "color": "black", "markersize": 7, "markeredgewidth": 1.2},
    "Kp": {"fmt": "_", "color": style.RED, "markersize": 3, "markeredgewidth": 1.2},
    "": {"fmt": "_", "color": style.GREY, "markersize": 7, "markeredgewidth": 1.2},
}


def add_flux_axis(axes: Any, runs: GatheredRuns, curve: Curve) -> None:
    """Count the flux quanta along the top, if all cases have one box."""
    if quantum := runs.field_of_a_quantum(curve.rows):
        top = axes.secondary_xaxis("top", (lambda b: b / quantum, lambda flux: flux * quantum))
        top.set_xlabel("flux quanta through the box")
        top.xaxis.get_major_locator().set_params(integer=True)


def add_chern_numbers(axes: Any, runs: GatheredRuns, curve: Curve, valley: str | None) -> None:
    """Draw each group of bands as a bar in the colour of its Chern number, for one valley."""
    bars = []
    for row, field in zip(curve.rows.tolist(), curve.places, strict=True):
        data = runs.datasets(row, "chern", "group_valley", "group_energies")
        if len(data.get("chern", ())):
            sign = VALLEY_SIGNS[valley] if valley else data["group_valley"][0]
            own = np.flatnonzero((data["group_valley"] == sign) & np.isfinite(data["chern"]))
            bars += [(field, *data["group_energies"][n], data["chern"][n]) for n in own]
    if not bars:
        return
    fields, lows, highs, numbers = np.transpose(bars)
    most = max(1, int(np.abs(numbers).max()))
    colours = colormaps["coolwarm"]
    steps = BoundaryNorm(np.arange(-most, most + 2) - 0.5, colours.N)
    drawn = axes.vlines(fields, lows, highs, cmap=colours, norm=steps, linewidths=10, zorder=1)
    drawn.set_array(numbers)
    name = style.name_parts(["K" if sign > 0 else "Kp"])
    ticks = np.arange(-most, most + 1, 1 + most // 6)
    axes.figure.colorbar(drawn, ax=axes, label=f"Chern number, {name}", ticks=ticks)

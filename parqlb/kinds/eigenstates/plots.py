"""The pictures of a run of kind eigenstates."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parqlb.kinds.eigenstates.results import Eigenstates
from parqlb.results.choice import MAP_OPTIONS, Choice, NoDataError, Output
from parqlb.results.plots.local import maps_figure, states_figure, stm_figure
from parqlb.results.plots.style import (
    VALLEY_NAMES,
    AxisUnits,
    add_colour_bar,
    add_legend_above,
    name_parts,
    new_figure,
)
from parqlb.results.text import counted


def levels_figure(results: Eigenstates, choice: Choice) -> Figure:
    """Each valley's energies in their order, so that a degenerate level is a plateau."""
    if results.is_bands:
        raise NoDataError("the levels of several ky are drawn as bands")
    units = AxisUnits.of(results.attributes)
    figure, (axes,) = new_figure()
    most = 1
    for name, marker in zip(choice.valleys, "ox", strict=False):
        states = results.selected([name], choice.energy_range)
        most = max(most, len(states))
        axes.errorbar(
            np.arange(len(states)),  # from 0, as the pictures of the states count
            results.energy[states],
            results.error[states],
            fmt=marker,
            markersize=5 if len(states) < 100 else 2,
            markerfacecolor="none",
            elinewidth=0.8,
            label=f"{VALLEY_NAMES[name]}: {counted(len(states), 'state')}",
        )
    axes.set(xlim=(-0.7, most - 0.3), ylim=choice.energy_range)
    axes.set(xlabel="states of the valley, by rising energy", ylabel=f"energy $E$ ({units.energy})")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_title("" if results.finished else "unfinished", fontsize=9, loc="left")
    add_legend_above(axes)
    return figure


def bands_figure(results: Eigenstates, choice: Choice) -> Figure:
    """Dots and not lines, since nothing says which state continues which at a crossing."""
    if not results.is_bands:
        raise NoDataError("bands need a run with several eigenstates.ky")
    units, count = AxisUnits.of(results.attributes), len(choice.valleys)
    figure, all_axes = new_figure(1, count, (3.4 * count + 1.8, 4.2), sharex=True, sharey=True)
    size = float(np.clip(600 / results.attributes["ky_count"], 3, 16))
    for axes, name in zip(all_axes, choice.valleys, strict=True):
        states = results.selected([name], choice.energy_range)
        dots = axes.scatter(
            results.ky[states],
            results.energy[states],
            size,
            results.position[states, 0],
            cmap="turbo",
            vmin=results.x[0],
            vmax=results.x[-1],
            linewidths=0,
        )
        axes.set(xlabel=f"$k_y$ (1/{units.length})", ylim=choice.energy_range)
        axes.set_title(name_parts([name]) + ("" if results.finished else ", unfinished"), size=10)
    all_axes[0].set_ylabel(f"energy $E$ ({units.energy})")
    add_colour_bar(figure, dots, all_axes, f"mean position $x$ ({units.length})")
    return figure


PICTURES = {
    "bands": Output(bands_figure, ("energy_range",)),
    "levels": Output(levels_figure, ("energy_range",)),
    "maps": Output(maps_figure, MAP_OPTIONS),
    "stm": Output(stm_figure, MAP_OPTIONS),
    "states": Output(states_figure, ("energy_range", "sublattice", "zoom", "states")),
}

"""The pictures of a run of kind eigenstates."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parqlb.arguments import plural
from parqlb.errors import InputError
from parqlb.kinds.eigenstates.band_plots import add_large_errors, berry_figure, path_figure
from parqlb.kinds.eigenstates.band_table import point_label
from parqlb.kinds.eigenstates.results import Eigenstates
from parqlb.kinds.eigenstates.table import valleys_agree
from parqlb.model.sector import VALLEY_NAMES
from parqlb.results.choice import Choice, NoDataError, Output, spread
from parqlb.results.plots import style
from parqlb.results.plots.images import shown_grid
from parqlb.results.plots.local import MAP_PICTURES, MOST_MAPS, Panel, panels_figure

MOST_STATES = 24  # that a user may ask for in one picture, so that each stays legible


def levels_figure(results: Eigenstates, choice: Choice) -> Figure:
    """Draw each valley's energies in their order, so that a degenerate level is a plateau."""
    if results.is_bands:
        raise NoDataError("the levels of several momenta are drawn as bands")
    figure, (axes,) = style.new_figure()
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
            label=f"{style.VALLEY_LABELS[name]}: {plural(len(states), 'state')}",
        )
    axes.set(xlim=(-0.7, most - 0.3), xlabel="number of the state in its valley")
    axes.set(ylim=choice.energy_range, ylabel=results.axis_units.energy_label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.title_panel(axes, results.title("Energy levels"), "left")
    style.add_legend_above(axes)
    return figure


def bands_figure(results: Eigenstates, choice: Choice) -> Figure:
    """Draw the bands as dots, since nothing says which state continues which at a crossing."""
    if not results.is_bands:
        raise NoDataError("bands need a run with several eigenstates.ky, or eigenstates.k")
    if len(results.k_path):
        return path_figure(results, choice)
    units, count = results.axis_units, len(choice.valleys)
    inches = (3.4 * count + 1.8, 4.2)
    figure, all_axes = style.new_figure(1, count, inches, sharex=True, sharey=True)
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
        add_large_errors(axes, results, states, results.ky[states], choice)
        axes.set(xlabel=f"$k_y$ (1/{units.length})", ylim=choice.energy_range)
        style.title_panel(axes, results.title(f"Bands, {style.name_parts([name])}"))
    all_axes[0].set_ylabel(units.energy_label)
    style.add_colour_bar(figure, dots, all_axes, f"mean position $x$ ({units.length})")
    return figure


def states_figure(results: Eigenstates, choice: Choice) -> Figure:
    """Draw the densities of the chosen states, or else of a few distinct ones."""
    results.stored_psi()
    allowed = results.selected(choice.valleys, choice.energy_range).tolist()
    if not allowed:
        raise NoDataError("there is no state in the range")
    states = choice.states or _distinct_states(results, choice)
    if len(states) > MOST_STATES:
        raise InputError(f"one picture holds {MOST_STATES} at most, not {len(states)}", "states")
    if others := set(states) - set(allowed):
        raise InputError(
            f"{min(others)} is not among the chosen valleys and energies. The run's states are "
            f"numbered from 0 to {len(results.energy) - 1}",
            "states",
        )
    grid, units = shown_grid(results, choice), results.axis_units
    measure, groups = results.measure(grid.sites), []
    for state in states:
        energy = results.printed_energy(state).replace("-", "−")
        title = f"state {state}, $E$ = {energy} {units.energy}"
        if len(results.k_path):
            at = results.k_index[state]
            label = point_label(dict(results.listed_points).get(at, ""), results.k_path[at])
            title += f"\nat $k$ = {label}".replace("-", "−")
        elif results.is_bands:
            title += f", $k_y$ = {style.signed(results.ky[state].round(12), 3)}"
        density = results.squared(state, grid.sites)[results.component_indices(choice)].sum(axis=0)
        name = style.name_parts([VALLEY_NAMES[results.valley[state]]], choice.sublattices)
        groups.append((title, [Panel(name, density * measure)]))
    label = f"density (1/{units.length}{'' if grid.is_line else '²'})"
    figure = panels_figure(results, grid, groups, label)
    style.title_figure(figure, "probability density")
    return figure


def _distinct_states(results: Eigenstates, choice: Choice) -> list[int]:
    """Return states of the levels nearest to zero by rising energy, or some spread over bands."""
    valleys, shown = choice.valleys, choice.energy_range
    if len(valleys) == 2 and valleys_agree(results, shown):
        valleys = valleys[:1]
    allowed = results.selected(valleys, shown).tolist()
    if results.is_bands:
        return spread(allowed, MOST_MAPS)
    ranked = sorted(  # a level gets a second panel only once every level has one
        (place, abs(peak.energy), state)
        for name in valleys
        for peak, states in results.levels_within(name, shown)
        for place, state in enumerate(sorted(set(states).intersection(allowed)))
    )
    return sorted((state for *_, state in ranked[:MOST_MAPS]), key=results.energy.__getitem__)


PICTURES = {
    "bands": Output(bands_figure, ("energy_range",)),
    "levels": Output(levels_figure, ("energy_range",)),
    "berry": Output(berry_figure, ("energy_range",)),
    **MAP_PICTURES,
    "states": Output(states_figure, ("energy_range", "sublattice", "zoom", "states")),
}

"""Maps of the LDOS of a spectrum or of eigenstates, and the panels that hold them."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from parqlb.arguments import percent
from parqlb.errors import InputError, Notice, warn
from parqlb.results.choice import MAP_OPTIONS, Choice, NoDataError, Output, spread
from parqlb.results.counted import CountedResults
from parqlb.results.plots import style
from parqlb.results.plots.images import IMAGE_PICTURES, shown_grid
from parqlb.results.plots.maps import MapGrid, add_contours, height_on, map_panels, show_map

MOST_MAPS = 6  # in one picture, so that each stays legible
# Valleys are drawn apart if their mean squared difference is so many times its variance. Noise
# alone gives 1, and the rest is a margin.
_DIFFERENT = 2.5
_INVISIBLE = 1e-3  # a relative difference that no colour shows


class Panel(NamedTuple):
    """One map or curve, with its errors if it has any."""

    name: str
    values: np.ndarray
    errors: np.ndarray | None = None

    @property
    def caption(self) -> str:
        total = np.abs(self.values).sum()
        if self.errors is None or not total > 0:
            return self.name
        return f"{self.name}, ±{percent(self.errors.sum() / total)}"


Group = tuple[str, list[Panel]]  # a title, and panels on one scale


def maps_figure(results: CountedResults, choice: Choice, is_summed: bool = False) -> Figure:
    """Draw the LDOS by component, and by valley if they differ; or its sum, as an STM sees it."""
    energies, grid = results.mapped_energies(choice), shown_grid(results, choice)
    if len(energies) > MOST_MAPS:
        warn(f"{MOST_MAPS} of the {len(energies)} maps are drawn: --at-energy chooses one", Notice)
    maps = {e: results.map_at(e, choice, grid.sites) for e in spread(energies, MOST_MAPS)}
    if not any(np.isfinite(values).all() for values, _ in maps.values()):
        raise NoDataError("no map has been run yet")

    # Each panel shows the sum over a slice of the valleys and a slice of the components.
    valleys, components = [slice(None)], {" + ".join(choice.sublattices): slice(None)}
    if not is_summed:
        components = {label: slice(k, k + 1) for k, label in enumerate(choice.components)}
        if len(choice.valleys) == 2 and any(_valleys_differ(*found) for found in maps.values()):
            valleys = [slice(0, 1), slice(1, 2)]
    units, groups = results.axis_units, []
    for energy, (values, errors) in maps.items():
        panels = [
            Panel(
                style.name_parts(choice.valleys[valley], [name]),
                values[valley, part].sum(axis=(0, 1)),
                results.error_of_sum(errors[valley, part]) if results.shows_map_errors else None,
            )
            for valley in valleys
            for name, part in components.items()
        ]
        groups.append((f"$E$ = {style.signed(energy)} {units.energy}", panels))
    figure = panels_figure(results, grid, groups, units.ldos_label(results.is_per_length))
    broadening = choice.broadening or results.attributes["broadening"]
    notes = ", ".join(results.map_remarks)
    title = results.title(", ".join(["LDOS", units.broadening(broadening), *results.remarks]))
    style.title_figure(figure, "\n".join(filter(None, (title, *results.bare_remarks, notes))))
    return figure


def _valleys_differ(values: np.ndarray, errors: np.ndarray | None) -> bool:
    variance = np.sum((_INVISIBLE * values) ** 2) + (0 if errors is None else np.sum(errors**2))
    return bool(np.sum((values[0] - values[1]) ** 2) > _DIFFERENT * variance)


def panels_figure(
    results: CountedResults, grid: MapGrid, groups: list[Group], label: str
) -> Figure:
    """Draw each group of panels with its own colour bar, or as curves if ny = 1."""
    units = results.axis_units
    if grid.is_line:
        return _curves(grid, groups, label, units)
    each, aspect = len(groups[0][1]), grid.box_aspect
    across = min(len(groups), (2 if aspect < 0.4 or len(groups) == 4 else 3) // each or 1)
    rows, width = math.ceil(len(groups) / across), min(2.7 / math.sqrt(min(aspect, 1)), 4.5)
    size = (across * (each * width + 1.1) + 0.6, rows * (width * aspect + 0.6) + 0.7)
    figure, all_axes = map_panels(len(groups) * each, across * each, size)
    try:
        height = height_on(grid, results.surface())
    except InputError as error:  # a run from a cluster may have left its height file behind
        warn(f"the contours of the height are left out: {error}", Notice)
        height = None
    for index, (title, panels) in enumerate(groups):
        own = all_axes[index * each : (index + 1) * each]
        limits = _limits(np.array([panel.values for panel in panels]))
        for axes, panel in zip(own, panels, strict=True):
            image = show_map(axes, grid, panel.values, units, "magma", limits)
            add_contours(axes, grid, height)
            axes.set_title(f"{title}\n{panel.caption}", fontsize=9)
            axes.label_outer()
        style.add_colour_bar(figure, image, own, label)
    return figure


def _curves(grid: MapGrid, groups: list[Group], label: str, units: style.AxisUnits) -> Figure:
    size = (6.4, 1.6 * len(groups) + 1.6)
    figure, all_axes = style.new_figure(len(groups), 1, size, sharex=True)
    for axes, (title, panels) in zip(all_axes, groups, strict=True):
        for panel in panels:
            errors = None if panel.errors is None else panel.errors[:, 0]
            style.add_band(axes, grid.x, panel.values[:, 0], errors, panel.caption)
        axes.set(xlim=grid.extent[:2], ylim=(0, 1.3 * axes.get_ylim()[1]))
        axes.set_title(title, fontsize=10, loc="left")
        axes.legend(frameon=False, fontsize=8, ncols=2, loc="upper right")
    all_axes[-1].set_xlabel(f"$x$ ({units.length})")
    figure.supylabel(label, fontsize=10)
    return figure


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Return a colour scale from zero, unless that would hide a pattern on an even background."""
    finite = values[np.isfinite(values)]
    if not (high := finite.max(initial=0)):
        return 0, 1
    low = finite.min()
    return (low if high / 3 < low < (1 - _INVISIBLE) * high else 0), high


MAP_PICTURES = {
    "maps": Output(maps_figure, MAP_OPTIONS),
    "stm": Output(partial(maps_figure, is_summed=True), MAP_OPTIONS),
    **IMAGE_PICTURES,
}

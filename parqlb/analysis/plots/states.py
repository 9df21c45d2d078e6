"""Figures of saved states: their densities, and the maps at chosen energies.

A sheet that moves is drawn as it is at the state's time.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from parqlb.analysis.profiles import strided_densities
from parqlb.analysis.run import EnergyMap, Snapshot
from parqlb.analysis.signals import SUBLATTICE_COMPONENTS, VALLEY_COMPONENTS
from parqlb.model.sheet import Sheet
from parqlb.results.choice import Box
from parqlb.results.plots.maps import MapGrid, map_figure, vector_figure
from parqlb.results.plots.sheet import add_contours, height_on
from parqlb.results.plots.style import AxisUnits, add_colour_bar, name_parts, new_figure

SURFACE_POINTS = 160


def density_figure(
    state: Snapshot,
    parts: Mapping[str, Sequence[int]],
    units: AxisUnits,
    sheet: Sheet | None = None,
    zoom: Box | None = None,
) -> Figure:
    """Ψ†Ψ of each named group of components, under the contours of the sheet's height."""
    grid = MapGrid.thinned(state.x, state.y, zoom=zoom)
    weights = np.abs(state.psi_on(grid.sites)) ** 2
    panels = {name: weights[list(components)].sum(axis=0) for name, components in parts.items()}
    figure = map_figure(grid, panels, units.density_label, units, units.moment(state.time))
    height = height_on(grid, sheet and sheet.at(state.time))
    for axes in figure.axes[: len(panels)]:
        add_contours(axes, grid, height)
    return figure


def surface_figure(
    state: Snapshot,
    components: Sequence[int],
    units: AxisUnits,
    sheet: Sheet,
    zoom: Box | None = None,
) -> Figure:
    """The sheet in relief, coloured by the density. One column is drawn as a strip."""
    grid = MapGrid.thinned(
        state.x, state.y, 4 * SURFACE_POINTS if len(state.y) == 1 else SURFACE_POINTS, zoom
    )
    density = density_on(state, grid, components)
    height = height_on(grid, sheet.at(state.time))
    height = np.zeros_like(density) if height is None else height
    y = grid.y
    if grid.is_line:
        y = np.ptp(grid.x) * np.array([-0.2, 0.2])
        density, height = density.repeat(2, axis=1), height.repeat(2, axis=1)

    scale = ScalarMappable(Normalize(0, density.max() or 1), colormaps["YlOrRd"])
    figure, (axes,) = new_figure(size=(6.4, 4.2), subplot_kw={"projection": "3d"})
    axes.plot_surface(
        *np.meshgrid(grid.x, y, indexing="ij"),
        height,
        facecolors=scale.to_rgba(density)[..., :3] * _lighting(height)[..., None],
        shade=False,
        rstride=1,
        cstride=1,
        linewidth=0,
        antialiased=False,
        rasterized=True,
    )
    axes.set_box_aspect((1, float(np.clip(np.ptp(y) / np.ptp(grid.x), 0.3, 2)), 0.15), zoom=0.95)
    axes.view_init(35, -65)
    axes.locator_params(nbins=4)
    axes.locator_params("z", nbins=2)
    axes.grid(False)
    axes.xaxis.labelpad, axes.zaxis.labelpad = 18, 0
    axes.set(**{f"{axis}label": f"${name}$ ({units.length})" for axis, name in ("xx", "yy", "zh")})
    axes.set_title(units.moment(state.time), fontsize=10, y=0.92)
    add_colour_bar(figure, scale, axes, units.density_label, shrink=0.6, pad=0.12)
    return figure


def flow_figure(
    state: Snapshot,
    quantity: Literal["current", "energy", "momentum"],
    units: AxisUnits,
    sheet: Sheet,
    zoom: Box | None = None,
) -> Figure:
    """The density of current, energy or momentum, summed over the valleys."""
    grid = MapGrid.thinned(state.x, state.y, zoom=zoom)
    stride = grid.sites[0].step, grid.sites[1].step
    values = getattr(strided_densities(sheet, state, stride, grid.sites), quantity)
    length, title = units.length, f"{quantity} density, {units.moment(state.time)}"
    if quantity == "energy":
        return map_figure(grid, {"": values}, f"ε ({units.energy_density})", units, title)
    if quantity == "current":
        return vector_figure(grid, values, "j", units.current_density, units, title)
    return vector_figure(grid, values, "k", f"1/{length}³", units, title)


def energy_maps_figure(
    maps: Sequence[EnergyMap], components: Sequence[int], units: AxisUnits, zoom: Box | None = None
) -> Figure:
    """|Ψ_E|² at each energy, each over its own maximum, since their weights differ widely."""
    grid = MapGrid.thinned(maps[0].x, maps[0].y, zoom=zoom)
    panels = {}
    for state in maps:
        density = density_on(state, grid, components)
        panels[f"$E$ = {state.energy:.6g} {units.energy}"] = density / (density.max() or 1)
    figure = map_figure(grid, panels, r"$|\Psi_E|^2$ over its maximum", units)
    valleys, sublattices = (
        [name for name, own in table.items() if set(own) & set(components)]
        for table in (VALLEY_COMPONENTS, SUBLATTICE_COMPONENTS)
    )
    figure.suptitle(name_parts(valleys, sublattices), fontsize=9)
    return figure


def density_on(state: Snapshot | EnergyMap, grid: MapGrid, components: Sequence[int]) -> np.ndarray:
    return np.sum(np.abs(state.psi_on(grid.sites)[list(components)]) ** 2, axis=0)


def _lighting(height: np.ndarray) -> np.ndarray:
    """Light from the left, set by the steepest slope, so that any relief shows."""
    slope = np.gradient(height, axis=0)
    return 0.86 + 0.14 * slope / (np.abs(slope).max() or 1)

"""Figures of snapshots on their sheet: in relief, as a flow, and as an animation.

A sheet that moves is drawn as it is at the snapshot's time.
"""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from parqlb.analysis.saved_states import Snapshot, density_title, strided_densities
from parqlb.model.sheet import Sheet
from parqlb.results.choice import Box
from parqlb.results.plots import maps
from parqlb.results.plots.maps import MapGrid
from parqlb.results.plots.sheet import least_velocity
from parqlb.results.plots.smooth import fine_places, refined
from parqlb.results.plots.style import (
    GREY,
    AxisUnits,
    add_colour_bar,
    new_figure,
    signed,
    tiled_figure,
    title_panel,
)
from parqlb.storage.atomic import write_bytes

# These are choices, which trade detail against the time and the memory that a picture takes.
SURFACE_POINTS = 160  # along each axis of a relief, whose facets are drawn one by one
SHEET_POINTS = 192  # along each axis of a moving field, whose frames are all held at once
MOST_FRAMES = 200


def surface_figure(
    state: Snapshot,
    components: Sequence[int],
    units: AxisUnits,
    sheet: Sheet,
    zoom: Box | None = None,
) -> Figure:
    """Draw the sheet in relief, coloured by the density. One column is drawn as a strip."""
    points = 4 * SURFACE_POINTS if len(state.y) == 1 else SURFACE_POINTS
    grid = MapGrid.thinned(state.x, state.y, points, zoom)
    density = state.density_on(grid.sites, components)
    height = maps.height_on(grid, sheet.at(state.time))
    height = np.zeros_like(density) if height is None else height
    x, y = fine_places(grid.x, points), fine_places(grid.y, points)
    density, height = refined(density, points), refined(height, points)
    if grid.is_line:
        y = np.ptp(grid.x) * np.array([-0.2, 0.2])
        density, height = density.repeat(2, axis=1), height.repeat(2, axis=1)

    scale = ScalarMappable(Normalize(0, density.max() or 1), colormaps["YlOrRd"])
    figure, (axes,) = new_figure(size=(6.4, 4.2), subplot_kw={"projection": "3d"})
    axes.plot_surface(
        *np.meshgrid(x, y, indexing="ij"),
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
    for axis, places in ((axes.xaxis, x), (axes.yaxis, y)):  # two would meet at a corner
        ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(places[0], places[-1])
        margin = 0.08 * np.ptp(places)
        axis.set_ticks(ticks[(ticks > places[0] + margin) & (ticks < places[-1] - margin)])
    axes.grid(False)
    axes.xaxis.labelpad, axes.yaxis.labelpad, axes.zaxis.labelpad = 22 if grid.is_line else 12, 8, 2
    axes.set(**{f"{axis}label": f"${name}$ ({units.length})" for axis, name in ("xx", "yy", "zh")})
    # The ticks of the height stand on the far left, clear of those of y, and only at its extremes.
    axes.zaxis.set_ticks_position("lower")
    axes.zaxis.set_label_position("lower")
    axes.zaxis.set_rotate_label(False)
    axes.zaxis.label.set_rotation(90)
    ends = np.unique([height.min(), height.max()])
    digits = 1 - math.floor(math.log10(np.ptp(ends) or 1))
    axes.set_zticks(ends, [signed(round(end, digits)) for end in ends])
    if grid.is_line:  # the strip's width means nothing
        axes.set(yticks=[], ylabel="$y$")
        axes.yaxis.labelpad = -8
    axes.set_title(density_title(state, units), fontsize=10, y=0.95)
    add_colour_bar(figure, scale, axes, units.density_label, shrink=0.6, pad=0.02)
    return figure


def flow_figure(
    state: Snapshot,
    quantity: Literal["current", "energy", "momentum"],
    units: AxisUnits,
    sheet: Sheet,
    zoom: Box | None = None,
) -> Figure:
    """Draw the density of current, energy or momentum, summed over the valleys."""
    grid = MapGrid.thinned(state.x, state.y, zoom=zoom)
    stride = grid.sites[0].step, grid.sites[1].step
    values = getattr(strided_densities(sheet, state, stride, grid.sites), quantity)
    length, title = units.length, f"{quantity.capitalize()} density, {units.moment(state.time)}"
    if quantity == "energy":
        return maps.map_figure(grid, {"": values}, f"ε ({units.energy_density})", units, title)
    if quantity == "current":
        return maps.vector_figure(grid, values, "j", units.current_density, units, title)
    return maps.vector_figure(grid, values, "k", f"1/{length}³", units, title)


def _lighting(height: np.ndarray) -> np.ndarray:
    """Return the brightness under light from the left, scaled so that any relief shows."""
    slope = np.gradient(height, axis=0)
    return 0.86 + 0.14 * slope / (np.abs(slope).max() or 1)


@dataclass(frozen=True)
class _Panel:
    """One quantity in all frames, with the `limits` of its scale."""

    label: str
    colours: str
    grid: MapGrid
    frames: Sequence[np.ndarray]
    limits: tuple[float, float]


def write_animation(
    states: Sequence[Snapshot],
    components: Sequence[int],
    units: AxisUnits,
    path: Path,
    zoom: Box | None = None,
    sheet: Sheet | None = None,
) -> None:
    """Write a GIF of the density, with a panel for each part of the sheet that moves.

    All scales are fixed. That of the density saturates in the few brightest frames.
    """
    states = states[:: math.ceil(len(states) / MOST_FRAMES)]
    grid = MapGrid.thinned(states[0].x, states[0].y, zoom=zoom)
    densities = [state.density_on(grid.sites, components).astype(np.float32) for state in states]
    maxima = [density.max() for density in densities]
    top = float(min(max(maxima), 2 * np.median(maxima))) or 1.0
    density = _Panel(units.density_label, "magma", grid, densities, (0, top))
    moving = {} if sheet is None else _moving_parts(sheet, states, grid, units)
    panels, title = [density, *moving.values()], density_title(states[-1], units)
    if moving:
        figure = _figure_of(panels, units)
    else:
        figure = maps.map_figure(grid, {"": densities[0]}, density.label, units, limits=(0, top))
    axes, side = figure.axes[0], "left" if grid.is_line else "center"
    title_panel(axes, title, side)
    if grid.is_line:
        axes.set_ylim(0, 1.05 * top)
    figure.set_dpi(100)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    figure.set_layout_engine("none")  # or the axes would move with the title

    frames = []
    for frame, state in enumerate(states):
        for panel, own in zip(panels, figure.axes, strict=False):
            if panel.grid.is_line:
                own.lines[0].set_ydata(panel.frames[frame][:, 0])
            else:
                own.images[0].set_data(panel.frames[frame].T)
        if height := moving.get("height"):
            for contours in list(axes.collections):
                contours.remove()
            maps.add_contours(axes, height.grid, height.frames[frame], height.limits)
        title_panel(axes, density_title(state, units), side)
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize())
    movie = io.BytesIO()
    frames[0].save(movie, "GIF", append_images=frames[1:], save_all=True, duration=80, loop=0)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_bytes(path, movie.getbuffer())


def _moving_parts(
    sheet: Sheet, states: Sequence[Snapshot], grid: MapGrid, units: AxisUnits
) -> dict[str, _Panel]:
    """Return a panel for each field that moves, but for a vector potential.

    A displacement or a metric shows by the least velocity that it gives.
    """
    grid = grid if grid.is_line else MapGrid.thinned(grid.x, grid.y, SHEET_POINTS)
    x, y, scale = grid.x[:, None], grid.y[None, :], sheet.units.energy_scale

    def slowest(now: Sheet) -> np.ndarray:
        return least_velocity(*now.velocity(x, y))

    parts: dict[str, tuple[str, Callable[[Sheet], np.ndarray]]] = {
        "height": (f"height $h$ ({units.length})", lambda now: maps.height_of(grid, now)),
        "ux uy gxx gxy gyy": ("least velocity ($v_F$)", slowest),
        "potential": (f"potential $U$ ({units.energy})", lambda now: scale * now.energy_term(x, y)),
        "scalar_potential mass": (
            f"mass $M$ ({units.energy})",
            lambda now: scale * now.mass_term(x, y),
        ),
    }
    moving, panels = {key.partition(".")[2] for key in sheet.moving_keys}, {}
    for names, (label, values_of) in parts.items():
        if moving.intersection(names.split()):
            frames = [grid.spread(values_of(sheet.at(state.time))) for state in states]
            low, high = min(map(np.min, frames)), max(map(np.max, frames))
            if high > low:
                colours = "cividis" if names == "height" else "viridis"
                panels[names] = _Panel(label, colours, grid, frames, (low, high))
    return panels


def _figure_of(panels: Sequence[_Panel], units: AxisUnits) -> Figure:
    """Lay out curves and wide maps one below the other, and other maps side by side."""
    count, grid = len(panels), panels[0].grid
    if grid.is_line:
        size, ratios = (6.4, 2.2 + 1.4 * count), [2] + [1] * (count - 1)
        figure, all_axes = new_figure(count, 1, size, sharex=True, height_ratios=ratios)
        for panel, axes in zip(panels, all_axes, strict=True):
            colour = None if panel is panels[0] else GREY
            axes.plot(grid.x, panel.frames[0][:, 0], linewidth=1.2, color=colour)
            limits = np.add(panel.limits, np.ptp(panel.limits) * np.array([-0.05, 0.05]))
            axes.set(ylabel=panel.label, xlim=grid.extent[:2], ylim=limits)
        all_axes[-1].set_xlabel(f"$x$ ({units.length})")
        figure.align_ylabels()
        return figure

    columns = 1 if grid.box_aspect < 0.6 else 2
    rows, width = math.ceil(count / columns), min(3 / math.sqrt(grid.box_aspect), 5.2)
    size = columns * (width + 1.7), rows * (width * grid.box_aspect + 0.8)
    figure, all_axes = tiled_figure(count, columns, size)
    for panel, axes in zip(panels, all_axes, strict=True):
        image = maps.show_map(axes, panel.grid, panel.frames[0], units, panel.colours, panel.limits)
        add_colour_bar(figure, image, axes, panel.label)
        axes.set_autoscale_on(False)  # or the contours would move its edges
    return figure

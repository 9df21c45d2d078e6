"""A GIF of a run's snapshots, with a panel for each part of the sheet that moves."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from parqlb.analysis.plots.states import density_on
from parqlb.analysis.run import Snapshot
from parqlb.model.sheet import Sheet
from parqlb.results.choice import Box
from parqlb.results.plots.maps import MapGrid, map_figure, show_map
from parqlb.results.plots.sheet import add_contours, height_of
from parqlb.results.plots.style import GREY, AxisUnits, add_colour_bar, new_figure
from parqlb.storage.atomic import write_bytes

MOST_FRAMES = 200
FRAME_MILLISECONDS = 80
SHEET_POINTS = 192  # along each axis of a map, since all frames are held at once


@dataclass(frozen=True)
class _Panel:
    """One quantity in all frames, with the `limits` of its scale."""

    label: str
    colours: str
    grid: MapGrid
    frames: Sequence[np.ndarray]
    limits: tuple[float, float]

    def show(self, axes: Any, frame: int) -> None:
        if self.grid.is_line:
            axes.lines[0].set_ydata(self.frames[frame][:, 0])
        else:
            axes.images[0].set_data(self.frames[frame].T)


def write_animation(
    states: Sequence[Snapshot],
    components: Sequence[int],
    units: AxisUnits,
    path: Path,
    zoom: Box | None = None,
    sheet: Sheet | None = None,
) -> None:
    """All scales are fixed. That of the density saturates in the few brightest frames."""
    states = states[:: math.ceil(len(states) / MOST_FRAMES)]
    grid = MapGrid.thinned(states[0].x, states[0].y, zoom=zoom)
    densities = [density_on(state, grid, components).astype(np.float32) for state in states]
    maxima = [density.max() for density in densities]
    top = float(min(max(maxima), 2 * np.median(maxima))) or 1.0
    density = _Panel(units.density_label, "magma", grid, densities, (0, top))
    moving = {} if sheet is None else _moving_parts(sheet, states, grid, units)
    panels, title = [density, *moving.values()], units.moment(states[-1].time)
    if moving:
        figure = _figure_of(panels, units)
    else:
        figure = map_figure(grid, {"": densities[0]}, density.label, units, limits=(0, top))
    axes, side = figure.axes[0], "left" if grid.is_line else "center"
    axes.set_title(title, fontsize=10, loc=side)  # type: ignore[arg-type]
    if grid.is_line:
        axes.set_ylim(0, 1.05 * top)
    figure.set_dpi(100)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    figure.set_layout_engine("none")  # or the axes would move with the title

    frames = []
    for frame, state in enumerate(states):
        for panel, own in zip(panels, figure.axes, strict=False):
            panel.show(own, frame)
        if height := moving.get("height"):
            for contours in list(axes.collections):
                contours.remove()
            add_contours(axes, height.grid, height.frames[frame], height.limits)
        axes.set_title(units.moment(state.time), fontsize=10, loc=side)  # type: ignore[arg-type]
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize())
    movie = io.BytesIO()
    options = {"save_all": True, "duration": FRAME_MILLISECONDS, "loop": 0}
    frames[0].save(movie, "GIF", append_images=frames[1:], **options)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_bytes(path, movie.getbuffer())


def _moving_parts(
    sheet: Sheet, states: Sequence[Snapshot], grid: MapGrid, units: AxisUnits
) -> dict[str, _Panel]:
    """A displacement or a metric shows by its velocity. A vector potential has no panel."""
    grid = grid if grid.is_line else MapGrid.thinned(grid.x, grid.y, SHEET_POINTS)
    x, y, scale = grid.x[:, None], grid.y[None, :], sheet.units.energy_scale

    def slowest(now: Sheet) -> np.ndarray:
        vxx, vxy, vyy = now.velocity(x, y)
        return (vxx + vyy) / 2 - np.hypot((vxx - vyy) / 2, vxy)

    parts: dict[str, tuple[str, Callable[[Sheet], np.ndarray]]] = {
        "height": (f"height $h$ ({units.length})", lambda now: height_of(grid, now)),
        "ux uy gxx gxy gyy": ("least velocity ($v_F$)", slowest),
        "potential": (f"potential $U$ ({units.energy})", lambda now: scale * now.energy_term(x, y)),
        "scalar_potential": (f"mass $M$ ({units.energy})", lambda now: scale * now.mass_term(x, y)),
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
    """Curves and wide maps lie one below the other, and other maps side by side."""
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
    figure, all_axes = new_figure(rows, columns, size)
    for panel, axes in zip(panels, all_axes, strict=False):
        image = show_map(axes, panel.grid, panel.frames[0], units, panel.colours, panel.limits)
        add_colour_bar(figure, image, axes, panel.label)
        axes.set_autoscale_on(False)  # or the contours would move its edges
    for spare in all_axes[count:]:
        spare.remove()
    return figure

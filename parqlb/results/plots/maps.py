"""Quantities over the sheet: colour maps, or curves where the grid has one column."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from parqlb.results.choice import Box, Sites, checked_zoom, sites_within
from parqlb.results.imaging import cartesian
from parqlb.results.plots import style
from parqlb.results.plots.style import AxisUnits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parqlb.model.sheet import Sheet

# The most sites that are drawn along an axis. A panel has about as many pixels as the first.
MAP_POINTS, CURVE_POINTS = 512, 4096


@dataclass(frozen=True)
class MapGrid:
    """The points that a figure shows, and the `sites` of the whole grid at which they lie.

    x and y are distances along the sides of the box, which meet at an `angle` in degrees.
    """

    x: np.ndarray
    y: np.ndarray
    sites: Sites
    angle: float = 90.0

    @classmethod
    def thinned(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        points: int | None = None,
        zoom: Box | None = None,
        angle: float = 90.0,
    ) -> MapGrid:
        points = points or (CURVE_POINTS if len(y) == 1 else MAP_POINTS)
        sites = sites_within(x, y, checked_zoom(zoom), points)
        return cls(x[sites[0]], y[sites[1]], sites, angle)

    @property
    def is_line(self) -> bool:
        return len(self.y) == 1

    @property
    def extent(self) -> tuple[float, ...]:
        """The left, right, bottom and top edges, with each site in the middle of its pixel."""
        edges = []
        for sites in (self.x, self.y):
            half = (sites[1] - sites[0]) / 2 if len(sites) > 1 else 0.5
            edges += [sites[0] - half, sites[-1] + half]
        return tuple(edges)

    @property
    def cartesian_extent(self) -> tuple[float, ...]:
        """The edges of the rectangle that holds an oblique `extent`."""
        x, y = cartesian(*np.meshgrid(self.extent[:2], self.extent[2:]), self.angle)
        return x.min(), x.max(), y.min(), y.max()

    @property
    def box_aspect(self) -> float:
        """The height over the width: true to scale, unless the sheet is too narrow to see."""
        left, right, bottom, top = self.cartesian_extent
        return float(np.clip((top - bottom) / (right - left), 0.2, 2.5))

    def spread(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (len(self.x), len(self.y)))


def map_figure(
    grid: MapGrid,
    panels: Mapping[str, np.ndarray],
    label: str,
    units: AxisUnits,
    title: str = "",
    colours: str | None = None,
    limits: tuple[float, float] | None = None,
) -> Figure:
    """Draw a panel, or a curve, for each array of shape (nx, ny), on one scale.

    By default the scale starts at zero, or is centred on it if there are negative values.
    """
    arrays = {name: grid.spread(values) for name, values in panels.items()}
    if grid.is_line:
        figure, (axes,) = style.new_figure()
        for name, values in arrays.items():
            axes.plot(grid.x, values[:, 0], linewidth=1.2, label=name)
        axes.set(xlabel=f"$x$ ({units.length})", ylabel=label, xlim=grid.extent[:2])
        style.title_panel(axes, title, "left")
        if any(arrays):
            style.add_legend_above(axes)
        return figure

    reach = max(np.abs(values).max() for values in arrays.values()) or 1.0
    is_signed = min(values.min() for values in arrays.values()) < -1e-3 * reach
    low, high = limits or (-reach if is_signed else 0, reach)
    colours = colours or ("RdBu_r" if is_signed else "magma")

    count, aspect = len(arrays), grid.box_aspect
    columns = 1 if aspect < 0.4 else count if count <= 3 else 2 if count == 4 else 3
    width = min((3.6 if count == 1 else 2.6) / math.sqrt(aspect), 5.2)
    size = (columns * width + 1.7, math.ceil(count / columns) * (width * aspect + 0.3) + 0.6)
    figure, all_axes = map_panels(count, columns, size)
    for axes, (name, values) in zip(all_axes, arrays.items(), strict=True):
        image = show_map(axes, grid, values, units, colours, (low, high))
        style.title_panel(axes, name if count > 1 else ", ".join(filter(None, (title, name))))
        axes.label_outer()
    if count > 1 and title:
        style.title_figure(figure, title)
    style.add_colour_bar(figure, image, all_axes, label)
    return figure


def show_map(
    axes: Any,
    grid: MapGrid,
    values: np.ndarray,
    units: AxisUnits,
    colours: str,
    limits: tuple[float, float],
) -> Any:
    """Draw an array of shape (nx, ny) smoothly, and return the image for its colour bar."""
    from parqlb.results.plots.smooth import SmoothImage

    image = SmoothImage(axes, cmap=colours, origin="lower", interpolation_stage="data")
    image.set_data(values.T)
    image.set_clim(*limits)
    image.set_clip_path(axes.patch)
    axes.add_image(image)
    image.set_extent(grid.extent)  # type: ignore[arg-type]
    if grid.angle != 90:
        from matplotlib.transforms import Affine2D

        shear = Affine2D.from_values(1, 0, *cartesian(0, 1, grid.angle), 0, 0)
        image.set_transform(shear + axes.transData)
        axes.set(xlim=grid.cartesian_extent[:2], ylim=grid.cartesian_extent[2:])
    axes.set(xlabel=f"$x$ ({units.length})", ylabel=f"$y$ ({units.length})", aspect="auto")
    axes.set_box_aspect(grid.box_aspect)
    return image


def vector_figure(
    grid: MapGrid, vector: np.ndarray, symbol: str, unit: str, units: AxisUnits, title: str
) -> Figure:
    """Draw a vector field of shape (2, nx, ny) as arrows over a map of its length."""
    if grid.is_line:
        parts = {f"${symbol}_x$": vector[0], f"${symbol}_y$": vector[1]}
        return map_figure(grid, parts, f"${symbol}$ ({unit})", units, title)
    length = np.hypot(*vector)
    figure = map_figure(grid, {"": length}, f"$|{symbol}|$ ({unit})", units, title, "Blues")
    arrows = MapGrid.thinned(grid.x, grid.y, 32)
    kept = arrows.sites
    strong = length[kept] > 0.05 * length.max()
    if strong.any():
        x, y = np.meshgrid(arrows.x, arrows.y, indexing="ij")
        along_x, along_y = (part[kept][strong] / length.max() for part in vector)
        look: dict[str, Any] = {"scale": 22, "pivot": "middle", "width": 0.005, "color": style.RED}
        figure.axes[0].quiver(x[strong], y[strong], along_x, along_y, **look)
    return figure


def map_panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """Return a figure with so many panels for maps, which share their axes."""
    figure, all_axes = style.tiled_figure(count, columns, size, sharex=True, sharey=True)
    figure.set_layout_engine("compressed")
    return figure, all_axes


def height_on(grid: MapGrid, sheet: Sheet | None) -> np.ndarray | None:
    """Return the height at the points of a map, or None if the sheet is level there."""
    if sheet is None or not callable(sheet.height):
        return None
    height = height_of(grid, sheet)
    return height if np.ptp(height) > 0 else None


def height_of(grid: MapGrid, sheet: Sheet) -> np.ndarray:
    places = grid.x[:, None], grid.y[None, :]
    if sheet.strain == "bonds":
        return grid.spread(np.real(sheet.displacement.height(*places)))
    height_at: Any = sheet.height
    return grid.spread(np.real(height_at(*sheet.lattice.cartesian(*places))))


def add_contours(
    axes: Any, grid: MapGrid, height: np.ndarray | None, limits: tuple[float, float] | None = None
) -> None:
    """Draw four contours of a height or an energy, between the `limits` or its own extremes."""
    from parqlb.results.plots.smooth import fine_places, refined

    if height is not None and not grid.is_line:
        low, high = limits or (height.min(), height.max())
        steps = np.linspace(low, high, 6)[1:-1]
        look = {"colors": "#ffffff50", "linewidths": 0.4, "linestyles": "solid"}
        x, y = cartesian(fine_places(grid.x)[None, :], fine_places(grid.y)[:, None], grid.angle)
        axes.contour(*np.broadcast_arrays(x, y), refined(height).T, steps, **look)

"""Pictures of a sheet before any run: its height, velocity, pseudo-field, potential and mass."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parqlb.model.sheet import Sheet
from parqlb.results.choice import Box
from parqlb.results.plots.maps import MapGrid, map_figure
from parqlb.results.plots.style import AxisUnits


def height_figure(sheet: Sheet, zoom: Box | None = None) -> Figure:
    grid, units = _grid(sheet, zoom), AxisUnits.named(sheet.units.name)
    height = height_on(grid, sheet)
    if height is None:  # level, but a part of the sheet can be so at any height
        height = height_of(grid, sheet) if zoom and callable(sheet.height) else np.zeros((1, 1))
    label = f"height $h$ ({units.length})"
    return map_figure(grid, {"": height}, label, units, "", "cividis", _limits([height]))


def velocity_figure(sheet: Sheet, zoom: Box | None = None) -> Figure:
    """Draw v_xx and v_yy and, unless the tensor is diagonal, its least principal value."""
    grid, units = _grid(sheet, zoom), AxisUnits.named(sheet.units.name)
    vxx, vxy, vyy = sheet.velocity(grid.x[:, None], grid.y[None, :])
    panels = {"$v_{xx}$": vxx, "$v_{yy}$": vyy}
    if vxy.any():
        mean, split = (vxx + vyy) / 2, np.hypot((vxx - vyy) / 2, vxy)
        panels |= {"slowest direction": mean - split}
    limits = _limits(list(panels.values()))
    return map_figure(grid, panels, "velocity ($v_F$)", units, "", "viridis", limits)


def pseudo_field_figure(sheet: Sheet, zoom: Box | None = None) -> Figure:
    grid, units = _grid(sheet, zoom), AxisUnits.named(sheet.units.name)
    field = pseudo_field_on(sheet, zoom)
    reach = np.abs(field).max() or 1.0
    label = f"pseudo-field in valley K ({units.field})"
    return map_figure(grid, {"": field}, label, units, "", "RdBu_r", (-reach, reach))


def potential_figure(sheet: Sheet, zoom: Box | None = None) -> Figure:
    return _energy_figure(sheet, sheet.energy_term, "potential $U$", zoom)


def mass_figure(sheet: Sheet, zoom: Box | None = None) -> Figure:
    return _energy_figure(sheet, sheet.mass_term, "mass $M$", zoom)


def _energy_figure(
    sheet: Sheet, term: Callable[..., np.ndarray], name: str, zoom: Box | None
) -> Figure:
    grid, units = _grid(sheet, zoom), AxisUnits.named(sheet.units.name)
    values = term(grid.x[:, None], grid.y[None, :]) * sheet.units.energy_scale
    label = f"{name} ({units.energy})"
    return map_figure(grid, {"": values}, label, units, "", "viridis", _limits([values]))


def pseudo_field_on(sheet: Sheet, zoom: Box | None = None) -> np.ndarray:
    grid = _grid(sheet, zoom)
    return sheet.pseudo_field(grid.x[:, None], grid.y[None, :]) * sheet.units.field_scale


def height_on(grid: MapGrid, sheet: Sheet | None) -> np.ndarray | None:
    """Return the height at the points of a map, or None if the sheet is level there."""
    if sheet is None or not callable(sheet.height):
        return None
    height = height_of(grid, sheet)
    return height if np.ptp(height) > 0 else None


def height_of(grid: MapGrid, sheet: Sheet) -> np.ndarray:
    height_at: Any = sheet.displacement.height if sheet.strain == "bonds" else sheet.height
    return grid.spread(np.real(height_at(grid.x[:, None], grid.y[None, :])))


def add_contours(
    axes: Any, grid: MapGrid, height: np.ndarray | None, limits: tuple[float, float] | None = None
) -> None:
    """Draw four contours of the height between the `limits`, by default its own extremes."""
    if height is not None and not grid.is_line:
        low, high = limits or (height.min(), height.max())
        steps = np.linspace(low, high, 6)[1:-1]
        style = {"colors": "#ffffff50", "linewidths": 0.4, "linestyles": "solid"}
        axes.contour(grid.x, grid.y, height.T, steps, **style)


def _grid(sheet: Sheet, zoom: Box | None) -> MapGrid:
    lattice = sheet.lattice
    x, y = lattice.x(range(lattice.nx))[:, 0], lattice.y(range(lattice.ny))[0]
    return MapGrid.thinned(x, y, zoom=zoom)


def _limits(arrays: list[np.ndarray]) -> tuple[float, float]:
    """Return the ends of a colour scale, which are moved apart for a constant."""
    low, high = min(values.min() for values in arrays), max(values.max() for values in arrays)
    return (low, high) if high - low > 1e-9 * abs(high) else (low - 0.05, high + 0.05)

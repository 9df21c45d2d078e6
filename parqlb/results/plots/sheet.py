"""Pictures of a sheet before any run: its height, velocity, pseudo-field, potential and mass."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from parqlb.model.sheet import Sheet
from parqlb.results.choice import Box
from parqlb.results.plots.maps import MapGrid, height_of, height_on, map_figure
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
    vxx, vxy, vyy = sheet.box_velocity(grid.x[:, None], grid.y[None, :])
    panels = {"$v_{xx}$": vxx, "$v_{yy}$": vyy}
    if vxy.any():
        panels["slowest direction"] = least_velocity(vxx, vxy, vyy)
    limits = _limits(list(panels.values()))
    return map_figure(grid, panels, "velocity ($v_F$)", units, "", "viridis", limits)


def least_velocity(vxx: np.ndarray, vxy: np.ndarray, vyy: np.ndarray) -> np.ndarray:
    return (vxx + vyy) / 2 - np.hypot((vxx - vyy) / 2, vxy)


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


def _grid(sheet: Sheet, zoom: Box | None) -> MapGrid:
    lattice = sheet.lattice
    x, y = lattice.x(range(lattice.nx))[:, 0], lattice.y(range(lattice.ny))[0]
    return MapGrid.thinned(x, y, zoom=zoom, angle=lattice.angle)


def _limits(arrays: list[np.ndarray]) -> tuple[float, float]:
    """Return the ends of a colour scale, which are moved apart for a constant."""
    low, high = min(values.min() for values in arrays), max(values.max() for values in arrays)
    return (low, high) if high - low > 1e-9 * abs(high) else (low - 0.05, high + 0.05)

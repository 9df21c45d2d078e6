"""Pictures of a sheet itself: its height, strain, pseudo-field, velocity, potential and mass.

They sample the sheet's fields as finely as the eye needs, whatever grid a run has.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parqlb.model.sheet import Sheet
from parqlb.notices import warn_once
from parqlb.results import sheet_fields, sheet_notes
from parqlb.results.choice import Box
from parqlb.results.plots import maps, style
from parqlb.results.plots.maps import MapGrid
from parqlb.results.plots.style import AxisUnits
from parqlb.results.sheet_fields import Fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The fewest points along a side of a map and of a curve, which are interpolated for display. The
# last is the most along the whole box, however small a part of it is shown.
_FEWEST_IN_MAP, _FEWEST_IN_CURVE, _MOST_IN_BOX = 256, 1024, 2**20


class Caption(NamedTuple):
    """What a picture tells beside the values: their origin, and the `rim` that is not trusted."""

    units: str
    model: str
    preparation: str
    rim: tuple[float, float]

    @classmethod
    def of(cls, sheet: Sheet) -> Caption:
        model, preparation = sheet_notes.model_of(sheet), sheet_notes.preparation_of(sheet)
        return cls(sheet.units.name, model, preparation, sheet_fields.rim_of(sheet))


class _Panel(NamedTuple):
    title: str
    values: np.ndarray
    label: str
    colours: str
    limits: tuple[float, float]


class SheetPictures:
    """The pictures of a sheet that holds still, or of the part of it in a `zoom`."""

    def __init__(self, sheet: Sheet, zoom: Box | None = None) -> None:
        sheet = sheet_fields.with_first_grid(sheet)
        self._sheet = sheet_fields.regridded(sheet, *_shape_for_the_eye(sheet, zoom))
        # The middles of the cells lie evenly about the origin, and miss a pole there.
        places = sheet_fields.points_of(self._sheet, 0.5)
        self._grid = MapGrid.thinned(*places, zoom=zoom, angle=sheet.lattice.angle)
        self._at = self._grid.x[:, None], self._grid.y[None, :]
        self._caption, self._units = Caption.of(sheet), AxisUnits.named(sheet.units.name)
        self._is_zoomed = zoom is not None

    @cached_property
    def fields(self) -> Fields:
        return sheet_fields.sampled(self._sheet, self._grid.x, self._grid.y)

    def sheet(self) -> Figure:
        return overview(self._grid, self.fields, self._caption, self._rim)

    def height(self) -> Figure:
        height = self._grid.spread(sheet_fields.height_at(self._sheet, *self._at))
        panel = _height_panel(height, self._units)
        return self._figure({"": height}, *panel[2:], "height")

    def strain(self) -> Figure:
        names = "$ε_{xx}$", "$ε_{xy}$", "$ε_{yy}$"
        panels = {name: 100 * values for name, values in zip(names, self.fields[1:4], strict=True)}
        limits = _about_zero(*(values[self._inside] for values in panels.values()))
        return self._figure(panels, "strain (%)", "PuOr_r", limits, "strain", self._caption.model)

    def pseudo_field(self) -> Figure:
        panel = _field_panel(self.fields.pseudo_field, self._units, self._inside)
        return self._figure({"": panel.values}, *panel[2:], "pseudo-field", self._caption.model)

    def velocity(self) -> Figure:
        """Draw v_xx and v_yy and, unless the tensor is diagonal, its least principal value."""
        vxx, vxy, vyy = self._sheet.box_velocity(*self._at)
        panels = {"$v_{xx}$": vxx, "$v_{yy}$": vyy}
        if vxy.any():
            panels["slowest direction"] = least_velocity(vxx, vxy, vyy)
        look = "velocity ($v_F$)", "viridis", _limits(*panels.values())
        return self._figure(panels, *look, "Fermi velocity", self._caption.model)

    def potential(self) -> Figure:
        return self._energy(self._sheet.energy_term, "potential $U$")

    def mass(self) -> Figure:
        return self._energy(self._sheet.mass_term, "mass $M$")

    def _energy(self, term: Callable[..., np.ndarray], name: str) -> Figure:
        values = term(*self._at) * self._sheet.units.energy_scale
        label = f"{name} ({self._units.energy})"
        return self._figure({"": values}, label, "viridis", _limits(values), name)

    @property
    def _rim(self) -> tuple[float, float]:
        return (0.0, 0.0) if self._is_zoomed else self._caption.rim

    @property
    def _inside(self) -> tuple[slice, slice]:
        return sheet_fields.within(self._rim, self._grid.x, self._grid.y)

    def _figure(
        self,
        panels: Mapping[str, np.ndarray],
        label: str,
        colours: str,
        limits: tuple[float, float],
        *title: str,
    ) -> Figure:
        figure = maps.map_figure(self._grid, panels, label, self._units, "", colours, limits)
        style.title_figure(figure, *title)
        if title[0] in ("strain", "pseudo-field"):
            for axes in figure.axes[: 1 if self._grid.is_line else len(panels)]:
                _veil_rim(axes, self._grid, self._rim)
        return figure


def plot_sheet(sheet: Sheet, path: str | PathLike[str] | None) -> Figure:
    """Draw what `Sheet.plot` shows."""
    still = sheet.at(0.0)
    if sheet.lattice.left_out:  # nothing else tells how small its features are
        still, _, error = sheet_fields.resolved(still)
        warn_once(filter(None, [sheet_notes.grid_warning(still, error, was_chosen=True)]))
    figure = SheetPictures(still).sheet()
    if sheet.surface_moves:
        add_moment(figure, sheet, 0.0)
    return style.save(figure, path)


def add_moment(figure: Figure, sheet: Sheet, time: float) -> None:
    """Add to a figure's title the time at which it shows a sheet that moves."""
    style.title_figure(
        figure, figure.get_suptitle(), AxisUnits.named(sheet.units.name).moment(time)
    )


def overview(
    grid: MapGrid, fields: Fields, caption: Caption, rim: tuple[float, float] | None = None
) -> Figure:
    """Draw the height, the largest strain and the pseudo-field, but none that is zero."""
    units, rim = AxisUnits.named(caption.units), caption.rim if rim is None else rim
    inside = sheet_fields.within(rim, grid.x, grid.y)
    height = _height_panel(fields.height, units)
    others = _strain_panel(fields, inside), _field_panel(fields.pseudo_field, units, inside)
    panels = [panel for panel in (height, *others) if panel.values.any()] or [height]

    count, aspect = len(panels), grid.box_aspect
    if grid.is_line:
        figure, all_axes = style.new_figure(count, 1, (6.4, 1.9 * count + 0.8), sharex=True)
    elif aspect < 0.4:
        figure, all_axes = maps.map_panels(count, 1, (7.2, count * (5.2 * aspect + 0.5) + 0.8))
    else:
        width = 2.8 / math.sqrt(aspect)
        size = count * (width + 1.1) + 0.6, width * aspect + 1.2
        figure, all_axes = maps.map_panels(count, count, size)
    for axes, panel in zip(all_axes, panels, strict=True):
        if grid.is_line:
            axes.plot(grid.x, panel.values[:, 0], linewidth=1.2)
            axes.set(xlabel=f"$x$ ({units.length})", ylabel=panel.label, xlim=grid.extent[:2])
            axes.ticklabel_format(useOffset=False)
        else:
            image = maps.show_map(axes, grid, panel.values, units, panel.colours, panel.limits)
            style.add_colour_bar(figure, image, axes, panel.label)
        style.title_panel(axes, panel.title)
        axes.label_outer()
        if panel is not height:
            _veil_rim(axes, grid, rim)
    style.title_figure(figure, caption.model, caption.preparation)
    return figure


def least_velocity(vxx: np.ndarray, vxy: np.ndarray, vyy: np.ndarray) -> np.ndarray:
    return (vxx + vyy) / 2 - np.hypot((vxx - vyy) / 2, vxy)


def _height_panel(height: np.ndarray, units: AxisUnits) -> _Panel:
    return _Panel("height", height, f"height $h$ ({units.length})", "cividis", _limits(height))


def _strain_panel(fields: Fields, inside: tuple[slice, slice]) -> _Panel:
    """Return the size of the larger principal strain, which is the same in any frame."""
    _, xx, xy, yy, _ = fields
    largest = 100 * (np.abs(xx + yy) / 2 + np.hypot((xx - yy) / 2, xy))
    if np.ptp(largest) < 1e-6 * largest.max():  # what varies in a uniform strain is round-off
        largest = np.full_like(largest, largest.mean())
    limits = 0.0, float(largest[inside].max()) or 1.0
    return _Panel("largest principal strain", largest, "|strain| (%)", "magma", limits)


def _field_panel(field: np.ndarray, units: AxisUnits, inside: tuple[slice, slice]) -> _Panel:
    label = f"$B_s$ in valley K ({units.field})"
    return _Panel("pseudo-magnetic field", field, label, "RdBu_r", _about_zero(field[inside]))


def _veil_rim(axes: Any, grid: MapGrid, rim: tuple[float, float]) -> None:
    """Grey out the edges of a scan, where its smoothing has made a strain that is not there."""
    left, right, bottom, top = grid.extent
    look: dict[str, Any] = {"color": "#bbbbbb", "alpha": 0.85, "linewidth": 0, "zorder": 2.2}
    for span, width, low, high in (
        (axes.axvspan, rim[0], left, right),
        (axes.axhspan, rim[1], bottom, top),
    ):
        if width:
            span(low, low + width, **look)
            span(high - width, high, **look)


def _shape_for_the_eye(sheet: Sheet, zoom: Box | None) -> tuple[int, int]:
    """Return a grid over the whole box that has enough points in the part that is shown."""
    box, file = sheet.lattice, sheet_fields.file_of(sheet)
    fewest = _FEWEST_IN_CURVE if box.ny == 1 else _FEWEST_IN_MAP
    most = maps.CURVE_POINTS if box.ny == 1 else maps.MAP_POINTS
    counts = []
    for axis, (side, own) in enumerate(zip((box.lx, box.ly), box.shape, strict=True)):
        low, high = np.clip(zoom[2 * axis : 2 * axis + 2], -side / 2, side / 2) if zoom else (0, 0)
        share = (high - low) / side or 1.0
        pixels = 2 * file.axes[axis].count if file and not file.has_atoms else 0
        points = min(max(fewest, share * own, share * pixels), most)
        counts.append(min(int(points / share), _MOST_IN_BOX))
    return counts[0], counts[1] if box.ny > 1 else 1


def _about_zero(*arrays: np.ndarray) -> tuple[float, float]:
    reach = max(float(np.abs(values).max()) for values in arrays) or 1.0
    return -reach, reach


def _limits(*arrays: np.ndarray) -> tuple[float, float]:
    """Return the ends of a colour scale, which are moved apart for a constant."""
    low, high = min(values.min() for values in arrays), max(values.max() for values in arrays)
    return (low, high) if high - low > 1e-9 * abs(high) else (low - 0.05, high + 0.05)

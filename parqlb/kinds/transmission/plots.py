"""The pictures of a run of kind transmission."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view

from parqlb.kinds.transmission.results import Modes, TransmissionResults
from parqlb.results.choice import Choice, NoDataError, Output
from parqlb.results.plots import style

# Chosen for legibility: more energies make a map, and a curve of more points has no markers.
MOST_CURVES, _FEW_POINTS = 4, 30
_ANGLE = {"xlabel": "angle of incidence (degrees)", "xlim": (-90, 90), "xticks": range(-90, 91, 30)}
_POLARISATION = "valley polarisation"
# The cells of a map are somewhat fewer than its pixels, or some would not be drawn. A map is about
# 420 pixels high, and 710 wide if it stands alone or 340 if it is one of three.
_MAP_ROWS, _MAP_COLUMNS = 400, {1: 675, 3: 315}


def conductance_figure(results: TransmissionResults, choice: Choice) -> Figure:
    """Draw the conductance above the Fano factor, against the energy."""
    rows, totals = results.shown(choice), results.totals(choice)
    if len(rows) < 2:
        raise NoDataError("a curve of the conductance needs two energies that have been run")
    units, energy = results.axis_units, results.energy[rows]
    figure, (axes, noise) = style.new_figure(2, 1, (6.4, 4.8), sharex=True, height_ratios=(3, 1))
    label = " + ".join(style.VALLEY_LABELS[name] for name in choice.valleys)
    conductance = totals["conductance"][rows]
    style.add_band(axes, energy, conductance, totals["conductance_error"][rows], label)
    by_valley = results.conductance[:, rows]
    if len(choice.valleys) == 2 and _differ(by_valley, results.conductance_error[:, rows]):
        for name, values in zip(choice.valleys, by_valley, strict=True):
            style.add_band(axes, energy, values, None, style.VALLEY_LABELS[name])
    noise.plot(energy, totals["fano"][rows], linewidth=1.1)
    for line in (*axes.lines, *noise.lines) if len(rows) <= _FEW_POINTS else ():
        line.set(marker="o", markersize=3)
    modes = totals["open_modes"][rows]
    if modes.max() <= 4 * conductance.max() and not results.averaging:  # or they would mislead
        axes.step(energy, modes, where="mid", color=style.GREY, linewidth=0.7, label="open modes")
    axes.set(ylim=(0, None), ylabel="conductance $G$ ($e^2/h$)")
    axes.set_title(_width(results) + results.averaging, fontsize=9, loc="left")
    axes.margins(x=0)
    style.add_legend_above(axes)
    noise.margins(x=0)
    noise.set(ylim=(0, None), xlabel=units.energy_label, ylabel="Fano factor")
    return figure


def transmission_figure(results: TransmissionResults, choice: Choice) -> Figure:
    """Draw T against the angle, as curves or as a map. Valleys that agree are drawn once."""
    rows, valleys = results.shown(choice), results.valley_indices(choice)
    rows = rows[np.unique(results.energy[rows], return_index=True)[1]]
    if not any(np.isfinite(each.angle[valleys]).any() for each in results.modes(np.sort(rows))):
        raise NoDataError("no mode of the left lead is open at an energy that has been run")
    differ = len(valleys) == 2 and any(
        _differ(transmission, results.transmission_error[:, row])
        or not np.allclose(angle[0], angle[1], atol=0.1, equal_nan=True)
        for row, angle, transmission in results.modes(np.sort(rows))
    )
    parts = dict(zip(map(style.VALLEY_LABELS.__getitem__, choice.valleys), valleys, strict=True))
    if not differ:
        parts = {" and ".join(parts): valleys[0]}
    return (_curves if len(rows) <= MOST_CURVES else _maps)(results, rows, parts)


def _curves(results: TransmissionResults, rows: np.ndarray, parts: dict[str, int]) -> Figure:
    figure, panels = style.new_figure(len(parts), 1, (6.4, 2 + 1.6 * len(parts)), sharex=True)
    for modes, colour in zip(results.modes(rows), style.COLOURS, strict=False):
        label = f"{style.signed(results.energy[modes.row])} {results.axis_units.energy}"
        marker = "o" if np.isfinite(modes.angle[0]).sum() <= _FEW_POINTS else ""
        look = {"color": colour, "linewidth": 1.1, "marker": marker, "markersize": 3}
        for valley, dashes in zip(parts.values(), ("-", "--"), strict=False):
            name = label if dashes == "-" else ""
            panels[0].plot(*_curve(modes, valley), linestyle=dashes, label=name, **look)
        if len(parts) == 2:
            angles = np.unique(modes.angle[np.isfinite(modes.angle)])
            in_valleys = [_nearest(modes, valley, angles) for valley in (0, 1)]
            errors = results.transmission_error[:, modes.row]
            panels[1].plot(angles, _polarisation(in_valleys, errors), **look)
    names = " solid, ".join(parts) + (" dashed" if len(parts) == 2 else "")
    figure.suptitle(f"{names}, {_width(results)}", fontsize=9)
    panels[0].set(ylim=(0, 1.03), ylabel="transmission $T$")
    style.add_legend_above(panels[0])
    if len(parts) == 2:
        panels[1].axhline(0, color=style.GREY, linewidth=0.5)
        largest = max(0.01, *map(abs, panels[1].get_ylim()))
        panels[1].set(ylim=(-largest, largest), ylabel=_POLARISATION)
    panels[-1].set(**_ANGLE)
    return figure


def _maps(results: TransmissionResults, rows: np.ndarray, parts: dict[str, int]) -> Figure:
    """Draw maps in which each angle has the colour of the nearest mode, or grey for none."""
    angles, energies, maps = _map_cells(results, rows, list(parts.values()))
    figure, panels = style.new_figure(1, len(maps), (4.6 + 1.8 * len(maps), 4.0), sharey=True)

    def draw(axes: Any, values: np.ndarray, colours: str, low: float, high: float) -> Any:
        shades = colormaps[colours].with_extremes(bad="0.8")
        axes.set(**_ANGLE)
        scale = {"cmap": shades, "vmin": low, "vmax": high}
        return axes.pcolormesh(angles, energies, values, rasterized=True, **scale)

    for axes, name, values in zip(panels, parts, maps, strict=False):
        mesh = draw(axes, values, "magma", 0, 1)
        axes.set_title(name, fontsize=10)
    style.add_colour_bar(figure, mesh, panels[: len(parts)], "transmission $T$")
    if len(maps) == 3:
        largest = np.nanmax(np.abs(maps[2]), initial=1e-3)
        mesh = draw(panels[2], maps[2], "RdBu_r", -largest, largest)
        style.add_colour_bar(figure, mesh, panels[2], _POLARISATION)
        panels[2].set_title("(K − K′) / (K + K′)", fontsize=10)
    panels[0].set_ylabel(results.axis_units.energy_label)
    figure.suptitle(_width(results), fontsize=9)
    return figure


def _map_cells(
    results: TransmissionResults, rows: np.ndarray, valleys: list[int]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the cells' edges in angle and energy, and a map of each valley and the polarisation.

    Every open mode at every energy counts towards its cell, as does the one nearest to the middle.
    """
    count = 3 if len(valleys) == 2 else 1
    angles = np.linspace(-90, 90, _MAP_COLUMNS[count] + 1)
    middles = (angles[1:] + angles[:-1]) / 2
    map_row = np.zeros(len(results.energy), int)
    map_row[rows], energies = rows_of(results.energy[rows], _MAP_ROWS)
    rasters = [Raster(len(energies) - 1, len(middles)) for _ in range(count)]
    for modes in results.modes(np.sort(rows)):
        of_modes = modes.angle[valleys]
        at = np.sort(np.append(middles, of_modes[np.isfinite(of_modes)]))
        values = [_nearest(modes, valley, at) for valley in valleys]
        if count == 3:
            values.append(_polarisation(values, results.transmission_error[:, modes.row]))
        starts = at.searchsorted(angles[:-1])
        for raster, each in zip(rasters, values, strict=True):
            raster.add(map_row[modes.row], starts, each)
    return angles, energies, [raster.cells() for raster in rasters]


def _curve(modes: Modes, valley: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising angles of the open modes, and their transmissions."""
    angles = modes.angle[valley]
    order = np.argsort(angles)[: np.isfinite(angles).sum()]
    return angles[order], modes.transmission[valley, order]


def _nearest(modes: Modes, valley: int, at: np.ndarray) -> np.ndarray:
    angles, values = _curve(modes, valley)
    if not len(angles):
        return np.full(len(at), np.nan)
    return values[np.searchsorted((angles[1:] + angles[:-1]) / 2, at)]


def _polarisation(in_valleys: list[np.ndarray], errors: np.ndarray) -> np.ndarray:
    """Return the valley polarisation, with NaN where the errors could hide its sign."""
    in_k, in_kp = in_valleys
    is_known = in_k + in_kp > 10 * errors.sum()
    return (in_k - in_kp) / np.where(is_known, in_k + in_kp, np.nan)


def _differ(values: np.ndarray, errors: np.ndarray) -> bool:
    """Tell whether two valleys differ by more than their errors and than a picture could show."""
    return bool(np.any(np.ptp(values, axis=0) > errors.sum(axis=0) + 1e-3))


def _width(results: TransmissionResults) -> str:
    return results.title(f"width {results.width:.4g} {results.axis_units.length}")


class Raster:
    """A map with no more cells than pixels, which shows a peak or a dip narrower than a cell.

    It keeps the least, the greatest and the mean of each cell's values. NaN counts as no value.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self._least, self._greatest = np.full((2, rows, columns), np.nan)
        self._sum, self._count = np.zeros((2, rows, columns))

    def add(self, row: int, starts: np.ndarray, values: np.ndarray) -> None:
        """Add values to a row. `starts` rises, and has the index of each column's first value."""
        is_known = ~np.isnan(values)
        self._least[row] = np.fmin(self._least[row], np.fmin.reduceat(values, starts))
        self._greatest[row] = np.fmax(self._greatest[row], np.fmax.reduceat(values, starts))
        self._sum[row] += np.add.reduceat(np.where(is_known, values, 0), starts)
        self._count[row] += np.add.reduceat(is_known, starts, dtype=int)

    def cells(self) -> np.ndarray:
        """Return each cell's mean, or else the top of a peak or the bottom of a dip that it holds.

        A peak or a dip lies beyond the means of the cell and of the eight around it. A slope or a
        step does not, and so keeps a smooth outline.
        """
        with np.errstate(invalid="ignore"):
            mean = self._sum / self._count
        around = sliding_window_view(np.pad(mean, 1, "edge"), (3, 3))
        rise = self._greatest - np.fmax.reduce(around, axis=(2, 3))
        fall = np.fmin.reduce(around, axis=(2, 3)) - self._least
        extreme = np.where(rise >= fall, self._greatest, self._least)
        return np.where(np.maximum(rise, fall) > 0, extreme, mean)


def rows_of(places: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row of each of two or more distinct, rising places, and the edges of the rows.

    Each place has a row of its own unless one would be under 1 / `most` of the whole. Then the
    range is cut into `most` equal bands, and a row is a band with the nearest empty ones.
    """
    gaps = np.diff(places)
    edges = np.hstack([places[0] - gaps[0] / 2, places[:-1] + gaps / 2, places[-1] + gaps[-1] / 2])
    if np.diff(edges).min() >= np.ptp(edges) / most:
        return np.arange(len(places)), edges
    band = np.ptp(places) / most
    bands = np.minimum((places - places[0]) // band, most - 1)
    filled, rows = np.unique(bands, return_inverse=True)
    return rows, places[0] + band * np.hstack([0, (filled[:-1] + filled[1:] + 1) // 2, most])


PICTURES = {
    "conductance": Output(conductance_figure, ("energy_range",)),
    "transmission": Output(transmission_figure, ("energy_range", "energy")),
}

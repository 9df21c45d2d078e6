"""The pictures of a run of kind transmission."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from parqlb.analysis.plots.style import (
    COLOURS,
    GREY,
    VALLEY_NAMES,
    AxisUnits,
    add_band,
    add_colour_bar,
    add_legend_above,
    new_figure,
    signed,
)
from parqlb.analysis.results import TransmissionResults
from parqlb.analysis.results.choice import Choice, NoDataError, Output

MOST_CURVES = 4  # more energies than this make a map
_FEW_POINTS = 30  # so many are marked one by one
_ANGLE = {"xlim": (-90, 90), "xticks": range(-90, 91, 30)}
_ANGLE_LABEL = "angle of incidence (degrees)"
_POLARISATION = "valley polarisation"
_MAP_ANGLES = np.linspace(-90, 90, 721)


def conductance_figure(results: TransmissionResults, choice: Choice) -> Figure:
    rows, totals = results.shown(choice), results.totals(choice)
    if len(rows) < 2:
        raise NoDataError("a curve of the conductance needs two energies that have been run")
    units, energy = AxisUnits.of(results.attributes), results.energy[rows]
    figure, (axes, noise) = new_figure(2, 1, (6.4, 4.8), sharex=True, height_ratios=(3, 1))
    label = " + ".join(VALLEY_NAMES[name] for name in choice.valleys)
    add_band(axes, energy, totals["conductance"][rows], totals["conductance_error"][rows], label)
    if len(choice.valleys) == 2 and _differ(results.conductance, results.conductance_error, rows):
        for name, values in zip(choice.valleys, results.conductance[:, rows], strict=True):
            add_band(axes, energy, values, None, VALLEY_NAMES[name])
    noise.plot(energy, totals["fano"][rows], linewidth=1.1)
    for line in (*axes.lines, *noise.lines) if len(rows) <= _FEW_POINTS else ():
        line.set(marker="o", markersize=3)
    modes = totals["open_modes"][rows]
    if modes.max() <= 4 * totals["conductance"][rows].max():  # or they would dwarf the curve
        axes.step(energy, modes, where="mid", color=GREY, linewidth=0.7, label="open modes")
    axes.set(ylim=(0, None), ylabel="conductance $G$ ($e^2/h$)")
    axes.set_title(_width(results), fontsize=9, loc="left")
    axes.margins(x=0)
    add_legend_above(axes)
    noise.margins(x=0)
    noise.set(ylim=(0, None), xlabel=f"energy $E$ ({units.energy})", ylabel="Fano factor")
    return figure


def transmission_figure(results: TransmissionResults, choice: Choice) -> Figure:
    """Curves for a few energies, and else a map. Valleys that agree are drawn once."""
    rows, valleys = results.shown(choice), results.valley_indices(choice)
    if not np.isfinite(results.angle[valleys][:, rows]).any():
        raise NoDataError("no mode of the left lead is open at an energy that has been run")
    errors = results.transmission_error[..., None]
    differ = len(valleys) == 2 and (
        _differ(results.transmission, errors, rows)
        or not np.allclose(results.angle[0, rows], results.angle[1, rows], atol=0.1, equal_nan=True)
    )
    parts = dict(zip(map(VALLEY_NAMES.__getitem__, choice.valleys), valleys, strict=True))
    if not differ:
        parts = {" and ".join(parts): valleys[0]}
    return (_curves if len(rows) <= MOST_CURVES else _maps)(results, rows, parts)


def _curves(results: TransmissionResults, rows: np.ndarray, parts: dict[str, int]) -> Figure:
    unit = AxisUnits.of(results.attributes).energy
    figure, panels = new_figure(len(parts), 1, (6.4, 2 + 1.6 * len(parts)), sharex=True)
    for row, colour in zip(rows, COLOURS, strict=False):
        label = f"{signed(results.energy[row])} {unit}"
        style: dict[str, Any] = {"color": colour, "linewidth": 1.1, "markersize": 3}
        is_marked = np.isfinite(results.angle[0, row]).sum() <= _FEW_POINTS
        style["marker"] = "o" if is_marked else ""
        for valley, dashes in zip(parts.values(), ("-", "--"), strict=False):
            curve = _curve(results, valley, row)
            panels[0].plot(*curve, linestyle=dashes, label=label * (dashes == "-"), **style)
        if len(parts) == 2:
            angles = np.union1d(*(_curve(results, valley, row)[0] for valley in (0, 1)))
            panels[1].plot(angles, _polarisation(results, row, angles), **style)
    names = " solid, ".join(parts) + " dashed" * (len(parts) == 2)
    figure.suptitle(f"{names}, {_width(results)}", fontsize=9)
    panels[0].set(ylim=(0, 1.03), ylabel="transmission $T$")
    add_legend_above(panels[0])
    if len(parts) == 2:
        panels[1].axhline(0, color=GREY, linewidth=0.5)
        largest = max(0.01, *map(abs, panels[1].get_ylim()))
        panels[1].set(ylim=(-largest, largest), ylabel=_POLARISATION)
    panels[-1].set(xlabel=_ANGLE_LABEL, **_ANGLE)
    return figure


def _maps(results: TransmissionResults, rows: np.ndarray, parts: dict[str, int]) -> Figure:
    """Each angle has the colour of the nearest mode. Grey is where there is none."""
    rows = rows[np.unique(results.energy[rows], return_index=True)[1]]
    count = 3 if len(parts) == 2 else 1
    figure, panels = new_figure(1, count, (4.6 + 1.8 * count, 4.0), sharey=True)

    def draw(axes: Any, values: list[np.ndarray], colours: str, low: float) -> Any:
        shades = colormaps[colours].with_extremes(bad="0.8")
        axes.set(xlabel=_ANGLE_LABEL, **_ANGLE)
        place = _MAP_ANGLES, results.energy[rows]
        return axes.pcolormesh(*place, values, cmap=shades, vmin=low, vmax=1, rasterized=True)

    for axes, (name, valley) in zip(panels, parts.items(), strict=False):
        mesh = draw(axes, [_nearest(results, valley, row, _MAP_ANGLES) for row in rows], "magma", 0)
        axes.set_title(name, fontsize=10)
    add_colour_bar(figure, mesh, panels[: len(parts)], "transmission $T$")
    if count == 3:
        values = [_polarisation(results, row, _MAP_ANGLES) for row in rows]
        mesh = draw(panels[2], values, "RdBu_r", -1)
        mesh.set_clim(np.nanmax(np.abs(np.append(values, 1e-3))) * np.array([-1, 1]))
        add_colour_bar(figure, mesh, panels[2], _POLARISATION)
        panels[2].set_title("(K − K′) / (K + K′)", fontsize=10)
    panels[0].set_ylabel(f"energy $E$ ({AxisUnits.of(results.attributes).energy})")
    figure.suptitle(_width(results), fontsize=9)
    return figure


def _curve(results: TransmissionResults, valley: int, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The open modes' angles, rising, and their transmissions."""
    angles = results.angle[valley, row]
    order = np.argsort(angles)[: np.isfinite(angles).sum()]
    return angles[order], results.transmission[valley, row, order]


def _nearest(results: TransmissionResults, valley: int, row: int, at: np.ndarray) -> np.ndarray:
    angles, values = _curve(results, valley, row)
    if not len(angles):
        return np.full(len(at), np.nan)
    return values[np.searchsorted((angles[1:] + angles[:-1]) / 2, at)]


def _polarisation(results: TransmissionResults, row: int, at: np.ndarray) -> np.ndarray:
    """NaN where so little gets through that the errors could hide its sign."""
    in_k, in_kp = (_nearest(results, valley, row, at) for valley in (0, 1))
    is_known = in_k + in_kp > 10 * results.transmission_error[:, row].sum()
    return (in_k - in_kp) / np.where(is_known, in_k + in_kp, np.nan)


def _differ(values: np.ndarray, errors: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the two valleys do, by more than their errors and than a picture could show."""
    return bool(np.any(np.ptp(values[:, rows], axis=0) > errors[:, rows].sum(axis=0) + 1e-3))


def _width(results: TransmissionResults) -> str:
    text = f"width {results.width:.4g} {AxisUnits.of(results.attributes).length}"
    return text + ("" if results.finished else ", unfinished")


PICTURES = {
    "conductance": Output(conductance_figure, ("energy_range",)),
    "transmission": Output(transmission_figure, ("energy_range", "energy")),
}

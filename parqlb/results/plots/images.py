"""The pictures of an STM's image at constant current, and of the Fourier transform of a map."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D

from parqlb.errors import Notice, warn
from parqlb.results.choice import Choice, Output, spread
from parqlb.results.counted import CountedResults
from parqlb.results.imaging import FOURIER_OPTIONS, IMAGE_OPTIONS, Transform
from parqlb.results.plots import style
from parqlb.results.plots.maps import MapGrid, map_panels, show_map

MOST_TRANSFORMS = 3  # side by side in one picture
_FAINT = 0.05  # of the largest amplitude; the picture ends where the rest is fainter
_PADDING = 4  # samples of a windowed transform for each of its own, so that it looks smooth


def shown_grid(results: CountedResults, choice: Choice) -> MapGrid:
    """Return the points in the chosen zoom, or else in the interior of the sheet."""
    zoom = choice.zoom or results.interior
    return MapGrid.thinned(results.x, results.y, zoom=zoom, angle=results.angle)


def topography_figure(results: CountedResults, choice: Choice) -> Figure:
    """Draw the apparent height, the part of it that the LDOS adds, and the dI/dV map."""
    grid, units = shown_grid(results, choice), results.axis_units
    image, tip = results.image(choice, grid.sites), results.tip(choice)
    sheet = grid.spread(results.surface_height(grid.sites))
    heights = image.height_error, "afmhot", units.length
    panels = {"apparent height": (image.height, *heights)}
    if np.ptp(sheet):
        panels["less the sheet's own height"] = image.height - sheet, *heights
    panels["(d$I$/d$V$) / ($I$/$V$)"] = image.didv, image.didv_error, "magma", ""
    count = len(panels)
    if grid.is_line:
        figure, all_axes = style.new_figure(count, 1, (6.4, 1.5 * count + 1.4), sharex=True)
        all_axes[-1].set_xlabel(f"$x$ ({units.length})")
    else:
        figure, all_axes = map_panels(count, count, (3.6 * count, 2.6 * grid.box_aspect + 1.2))
    for axes, (name, (values, errors, colours, unit)) in zip(all_axes, panels.items(), strict=True):
        if grid.is_line:
            style.add_band(axes, grid.x, values[:, 0], errors[:, 0], "")
            axes.set(xlim=grid.extent[:2], ylabel=unit)
        else:
            shown = show_map(axes, grid, values, units, colours, _limits(values, errors))
            style.add_colour_bar(figure, shown, axes, unit)
            axes.label_outer()
        style.title_panel(axes, name)
    volts = " mV" * (results.units == "physical")
    bias = f"image at constant current, bias {style.signed(tip.setpoint or 0)}{volts}"
    decay = f"κ = {tip.decay:g} / {units.length}"
    title = ", ".join([results.title(bias), decay, *_parts(choice), *results.remarks])
    style.title_figure(figure, "\n".join([title, *_settings(results, choice)]))
    return figure


def _limits(values: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """Return a colour scale that spans the values, and is too wide to show their errors alone."""
    if not (is_seen := np.isfinite(values)).any():
        return 0, 1
    low, high = values[is_seen].min(), values[is_seen].max()
    half = max((high - low) / 2, 3 * np.median(errors[is_seen]))
    return (low + high) / 2 - half, (low + high) / 2 + half


def fourier_figure(results: CountedResults, choice: Choice) -> Figure:
    """Draw the amplitude of each wave vector in the chosen maps."""
    energies, units = results.transformed_maps(choice), results.axis_units
    if len(energies) > MOST_TRANSFORMS:
        drawn = f"{MOST_TRANSFORMS} of the {len(energies)} Fourier transforms are drawn"
        warn(f"{drawn}: --at-energy chooses one", Notice)
    found = {e: results.transform(e, choice, _PADDING) for e in spread(energies, MOST_TRANSFORMS)}
    figure, all_axes = style.new_figure(1, len(found), (4.4 * len(found) + 0.8, 4.2))
    for axes, (energy, transform) in zip(all_axes, found.items(), strict=True):
        name, unit = "(d$I$/d$V$) / ($I$/$V$) at the set point", ""
        if energy is not None:
            name = f"LDOS at $E$ = {style.signed(energy)} {units.energy}"
            unit = units.ldos_label(results.is_per_length).removeprefix("LDOS")
        qx, qy, amplitude, error, is_even = transform
        # A map that is even within its error must not be shown as a pattern of round-off.
        top = (error if is_even else amplitude.max()) or 1.0
        is_strong = amplitude >= _FAINT * top
        reach = 1.15 * np.hypot(qx, qy)[is_strong].max() if is_strong.any() else math.inf
        reach = min(reach, qx.max(), math.inf if results.is_column else qy.max())
        axes.set(xlabel=f"$q_x$ (1 / {units.length})", xlim=(-reach, reach))
        if results.is_column:
            axes.plot(qx[:, 0], amplitude[:, 0], ".-", linewidth=1, markersize=3)
            axes.set(ylabel=f"amplitude{unit}", xlim=(0, reach), ylim=(0, 1.05 * top))
        else:
            shown = _show_transform(axes, transform, top)
            axes.set(ylabel=f"$q_y$ (1 / {units.length})", aspect="equal")
            axes.set(xlim=(-reach, reach), ylim=(-reach, reach))
            style.add_colour_bar(figure, shown, axes, f"amplitude{unit}")
        style.title_panel(axes, name)
    title = ", ".join([results.title("Fourier transform"), *_parts(choice), *results.remarks])
    settings = _settings(results, choice) if None in found else results.bare_remarks
    style.title_figure(figure, "\n".join([title, *settings, *results.map_remarks]))
    return figure


def _show_transform(axes: Any, transform: Transform, top: float) -> Any:
    """Draw the amplitudes, which lie on a sheared grid if the box is oblique."""
    qx, qy, amplitude, *_ = transform
    image = axes.imshow(
        amplitude.T, "magma", vmin=0, vmax=top, origin="lower", interpolation="bilinear"
    )
    steps = qx[1, 0] - qx[0, 0], qy[1, 0] - qy[0, 0], 0, qy[0, 1] - qy[0, 0]
    image.set_transform(Affine2D.from_values(*steps, qx[0, 0], qy[0, 0]) + axes.transData)
    axes.set_facecolor("black")
    return image


def _settings(results: CountedResults, choice: Choice) -> list[str]:
    return [f"at {results.settings_text(choice)}"] * results.has_didv


def _parts(choice: Choice) -> list[str]:
    """Return the words for the valleys and sublattices, unless a map holds all of them."""
    is_whole = len(choice.valleys) == len(choice.sublattices) == 2
    return [] if is_whole else [style.name_parts(choice.valleys, choice.sublattices)]


IMAGE_PICTURES = {
    "topography": Output(topography_figure, IMAGE_OPTIONS),
    "fourier": Output(fourier_figure, FOURIER_OPTIONS),
}

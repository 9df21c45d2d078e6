"""The pictures of a run of kind conductivity."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parqlb.errors import Notice, warn
from parqlb.kinds.conductivity.results import ConductivityResults
from parqlb.results.choice import Choice, NoDataError, Output, spread
from parqlb.results.plots import style
from parqlb.results.text import with_error

_LABELS = {
    "sigma_xy": "$σ_{xy}$ ($e^2/h$)",
    "sigma_xx": "$σ_{xx}$ ($e^2/h$)",
    "rho_xy": "$ρ_{xy}$ ($h/e^2$)",
    "rho_xx": "$ρ_{xx}$ ($h/e^2$)",
}
_MOST_RESISTIVITY = 2.5  # h/e²: an insulator's is cut off, or it would dwarf the plateau at 1
_DISTINCT = 5.0  # errors, which noise hardly reaches; valleys that differ by more are drawn apart


def conductivity_figure(results: ConductivityResults, choice: Choice) -> Figure:
    """Draw σ against the chemical potential, with the Landau levels of a flat sheet."""
    places = np.broadcast_to(results.chemical_potential, results.density.shape)
    label = f"chemical potential $μ$ ({results.axis_units.energy})"
    figure, (hall, _) = _panels(results, choice, places, label, "sigma")
    potential, mass = (results.attributes[f"{n}_mean_and_spread"][0] for n in ("potential", "mass"))
    low, high = hall.get_xlim()
    if numbers := [step.n for step in results.steps if step.n and low < step.energy < high]:
        flat = np.hypot(mass, results.attributes["first_flat_level"] * np.sqrt(np.abs(numbers)))
        marks = {"transform": hall.get_xaxis_transform(), "linewidths": 0.7, "colors": style.GREY}
        name = "levels of a flat sheet"
        hall.vlines(potential + np.sign(numbers) * flat, 0, 1, linestyles=":", label=name, **marks)
    if results.xi is not None:
        hall.set_title(f"ξ = {with_error(results.xi, results.xi_error)}", fontsize=9, loc="right")
    hall.legend(fontsize=8, framealpha=1)
    return figure


def filling_figure(results: ConductivityResults, choice: Choice) -> Figure:
    """Draw σ against the carrier density, which in a field is counted per flux quantum."""
    if flux := results.attributes["flux_density"]:
        places, label = results.density / flux, f"filling factor $ν$, {results.spin_text}"
    else:
        places, label = _densities(results)
    figure, (hall, _) = _panels(results, choice, places, label, "sigma")
    hall.legend(fontsize=8, framealpha=1)
    return figure


def resistivity_figure(results: ConductivityResults, choice: Choice) -> Figure:
    """Draw ρ against the carrier density."""
    figure, panels = _panels(results, choice, *_densities(results), "rho")
    for axes in panels:
        axes.set_ylim(np.clip(axes.get_ylim(), -_MOST_RESISTIVITY, _MOST_RESISTIVITY).tolist())
    panels[0].legend(fontsize=8, framealpha=1)
    return figure


def _densities(results: ConductivityResults) -> tuple[np.ndarray, str]:
    scale, unit = (100.0, "10¹² cm⁻²") if results.units == "physical" else (1.0, "$1/l_0^2$")
    return scale * results.density, f"carrier density, {results.spin_text} ({unit})"


def _panels(
    results: ConductivityResults, choice: Choice, places: np.ndarray, label: str, stem: str
) -> tuple[Figure, list[Any]]:
    """Draw the xy component above the xx one, with a curve for each temperature."""
    if not results.vectors:
        raise NoDataError("it needs a random vector, and the run has done none")
    shown, totals = results.shown(results.chemical_potential, choice), results.totals
    temperatures = spread(range(len(results.temperature)), len(style.COLOURS))
    if len(temperatures) < len(results.temperature):
        count = len(results.temperature)
        warn(f"{len(temperatures)} of the {count} temperatures are drawn: the CSV has all", Notice)
    figure, panels = style.new_figure(2, 1, (6.4, 5.4), sharex=True, height_ratios=(3, 2))
    for axes, name in zip(panels, (f"{stem}_xy", f"{stem}_xx"), strict=True):
        for index in temperatures:
            values, errors = (totals[name + part][index, shown] for part in ("", "_error"))
            text = f"$T$ = {results.temperature[index]:g}{results.unit('temperature')}"
            style.add_band(axes, places[index, shown], values, errors, text)
        if stem == "sigma":
            _add_valleys(axes, results, name, places[0, shown], shown)
        axes.set_ylabel(_LABELS[name])
        axes.grid(axis="y", linewidth=0.4, alpha=0.5)
        axes.margins(x=0)
    if stem == "sigma" and results.attributes["flux_density"]:
        panels[0].yaxis.set_major_locator(MaxNLocator(14, integer=True))
    panels[1].set(xlabel=label, ylim=(0, max(panels[1].get_ylim()[1], 0.1 * (stem == "sigma"))))
    broadening = results.axis_units.broadening(results.broadening)
    title = f"{style.name_parts(results.valleys)}, {broadening}, {results.sampling}"
    panels[0].set_title(results.title(title), fontsize=9, loc="left")
    return figure, panels


def _add_valleys(
    axes: Any, results: ConductivityResults, name: str, places: np.ndarray, shown: slice
) -> None:
    """Draw each valley at the first temperature, if they differ."""
    values, errors = (getattr(results, name + part)[0, :, shown] for part in ("", "_error"))
    if len(values) < 2 or not np.any(np.ptp(values, axis=0) > _DISTINCT * np.hypot(*errors) + 0.05):
        return
    for valley, curve, dashes in zip(results.valleys, values, ("--", "-."), strict=True):
        label = style.VALLEY_LABELS[valley]
        axes.plot(places, curve, dashes, color=style.BLUE, linewidth=0.8, label=label)


PICTURES = {
    "conductivity": Output(conductivity_figure, ("energy_range",)),
    "filling": Output(filling_figure, ("energy_range",)),
    "resistivity": Output(resistivity_figure, ("energy_range",)),
}

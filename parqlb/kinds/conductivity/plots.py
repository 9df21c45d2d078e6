"""The pictures of a run of kind conductivity.

Each has a panel for those parts of the tensor that stand out of their errors.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from parqlb.errors import Notice, warn
from parqlb.kinds.conductivity.curves import VALLEY_HALL
from parqlb.kinds.conductivity.features import SHEAR, shown_parts
from parqlb.kinds.conductivity.results import ConductivityResults
from parqlb.results.choice import Choice, NoDataError, Output, spread
from parqlb.results.plots import style
from parqlb.results.text import with_error

_STEMS = {"sigma": ("σ", "conductivity", "$e^2/h$"), "rho": ("ρ", "resistivity", "$h/e^2$")}
_MOST_RESISTIVITY = 2.5  # h/e²: an insulator's is cut off, or it would dwarf the plateau at 1
_DISTINCT = 5.0  # errors, which noise hardly reaches; valleys that differ by more are drawn apart


def conductivity_figure(results: ConductivityResults, choice: Choice) -> Figure:
    """Draw σ against the chemical potential, with the Landau levels of a flat sheet."""
    places = np.broadcast_to(results.chemical_potential, results.density.shape)
    label = f"chemical potential $μ$ ({results.axis_units.energy})"
    figure, (first, *_) = _panels(results, choice, places, label, "sigma")
    potential, mass = (results.attributes[f"{n}_mean_and_spread"][0] for n in ("potential", "mass"))
    low, high = first.get_xlim()
    if numbers := [step.n for step in results.steps if step.n and low < step.energy < high]:
        flat = np.hypot(mass, results.attributes["first_flat_level"] * np.sqrt(np.abs(numbers)))
        marks = {"transform": first.get_xaxis_transform(), "linewidths": 0.7, "colors": style.GREY}
        name = "levels of a flat sheet"
        first.vlines(potential + np.sign(numbers) * flat, 0, 1, linestyles=":", label=name, **marks)
    if results.xi is not None:
        style.title_panel(first, f"ξ = {with_error(results.xi, results.xi_error)}", "right")
    return _with_legend(figure)


def filling_figure(results: ConductivityResults, choice: Choice) -> Figure:
    """Draw σ against the carrier density, which in a field is counted per flux quantum."""
    if flux := results.attributes["flux_density"]:
        places, label = results.density / flux, f"filling factor $ν$, {results.spin_text}"
    else:
        places, label = _densities(results)
    return _with_legend(_panels(results, choice, places, label, "sigma")[0])


def resistivity_figure(results: ConductivityResults, choice: Choice) -> Figure:
    """Draw ρ against the carrier density."""
    figure, panels = _panels(results, choice, *_densities(results), "rho")
    for axes in panels:
        axes.set_ylim(np.clip(axes.get_ylim(), -_MOST_RESISTIVITY, _MOST_RESISTIVITY).tolist())
    return _with_legend(figure)


def _with_legend(figure: Figure) -> Figure:
    """Name the curves of all panels once, below them, where the names hide nothing."""
    named: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        named |= dict(zip(labels, handles, strict=True))
    look: dict[str, Any] = {"loc": "outside lower center", "ncols": 4, "frameon": False}
    figure.legend(list(named.values()), list(named), fontsize=9, **look)
    return figure


def _densities(results: ConductivityResults) -> tuple[np.ndarray, str]:
    scale, unit = (100.0, "10¹² cm⁻²") if results.units == "physical" else (1.0, "$1/l_0^2$")
    return scale * results.density, f"carrier density, {results.spin_text} ({unit})"


def _panels(
    results: ConductivityResults, choice: Choice, places: np.ndarray, label: str, stem: str
) -> tuple[Figure, list[Any]]:
    """Draw the Hall, the longitudinal and the valley Hall part, each at several temperatures."""
    if not results.vectors:
        raise NoDataError("it needs a random vector, and the run has done none")
    shown, (symbol, noun, unit) = _trusted(results, choice), _STEMS[stem]
    features = results.tensor.features(shown)
    parts = shown_parts(features, stem, results.attributes["flux_density"])
    xy, yx, xx, yy = (f"{stem}_{part}" for part in ("xy", "yx", "xx", "yy"))
    layout = []  # for each panel, the names of its curves, its title and its quantity
    along, back = f"${symbol}_{{xy}}$", f"$−{symbol}_{{yx}}$"
    if yx in parts:
        title = f"Hall {noun}: the mean of {along} (solid) and {back} (dashed)"
        layout.append(([xy, yx], title, f"{along}, {back}"))
    elif xy in parts:
        title = f"Off-diagonal {noun}, from anisotropy" if SHEAR in features else f"Hall {noun}"
        layout.append(([xy], title, along))
    if yy in parts:
        title = f"Longitudinal {noun}: along x solid, along y dashed"
        layout.append(([xx, yy], title, f"${symbol}_{{xx}}$, ${symbol}_{{yy}}$"))
    elif xx in parts:
        layout.append(([xx], f"Longitudinal {noun}", f"${symbol}_{{xx}}$"))
    if VALLEY_HALL in parts:
        layout.append(([VALLEY_HALL], "Valley Hall conductivity", "$σ_{xy}^K − σ_{xy}^{K'}$"))
    temperatures = spread(range(len(results.temperature)), len(style.COLOURS))
    if len(temperatures) < len(results.temperature):
        count = len(results.temperature)
        warn(f"{len(temperatures)} of the {count} temperatures are drawn: the CSV has all", Notice)
    figure, panels = style.new_figure(len(layout), 1, (6.4, 2.9 + 1.4 * len(layout)), sharex=True)
    for axes, (names, title, quantity) in zip(panels, layout, strict=True):
        _add_curves(axes, results, names, temperatures, places, shown)
        if names == ["sigma_xx"]:
            _add_valleys(axes, results, places[0, shown], shown)
        if names[0] == xx:
            axes.set_ylim(0, max(axes.get_ylim()[1], 0.1 * (stem == "sigma")))
        if names[0] == "sigma_xy" and results.attributes["flux_density"]:
            axes.yaxis.set_major_locator(MaxNLocator(14 // len(layout) + 2, integer=True))
        style.title_panel(axes, title, "left")
        axes.set_ylabel(f"{quantity} ({unit})")
        axes.grid(axis="y", linewidth=0.4, alpha=0.5)
        axes.margins(x=0)
    panels[-1].set_xlabel(label)
    about = style.name_parts(results.valleys), results.axis_units.broadening(results.broadening)
    style.title_figure(
        figure, _sheet_name(results), *about, "" if results.finished else "unfinished"
    )
    return figure, panels


def _add_curves(
    axes: Any,
    results: ConductivityResults,
    names: list[str],
    temperatures: list[int],
    places: np.ndarray,
    shown: slice,
) -> None:
    """Draw one or two components within their errors. Each temperature has its colour."""
    for index, colour in zip(temperatures, style.COLOURS, strict=False):
        totals, at = results.tensor.at(index), places[index, shown]
        label = f"$T$ = {results.temperature[index]:.4g}{results.unit('temperature')}"
        for name, dashes in zip(names, ("-", "--"), strict=False):
            values, errors = totals[name][shown], totals[f"{name}_error"][shown]
            values = -values if name.endswith("yx") else values
            text = label if name == names[0] else ""
            axes.plot(at, values, dashes, color=colour, linewidth=1.1, label=text)
            band = values - errors, values + errors
            axes.fill_between(at, *band, color=colour, alpha=0.25, linewidth=0)


def _add_valleys(axes: Any, results: ConductivityResults, places: np.ndarray, shown: slice) -> None:
    """Draw each valley's σ_xx at the first temperature, if they differ."""
    values, errors = results.sigma_xx[0, :, shown], results.sigma_xx_error[0, :, shown]
    if len(values) < 2 or not np.any(np.ptp(values, axis=0) > _DISTINCT * np.hypot(*errors) + 0.05):
        return
    for valley, curve, dashes in zip(results.valleys, values, (":", "-."), strict=True):
        label = style.VALLEY_LABELS[valley]
        axes.plot(places, curve, dashes, color=style.BLUE, linewidth=0.8, label=label)


def _trusted(results: ConductivityResults, choice: Choice) -> slice:
    """Return the chosen chemical potentials. By default a coarse grid shows those it resolves."""
    mu, ends = results.chemical_potential, results.attributes.get("resolved_range")
    shown, is_coarse = results.shown(mu, choice), any(f.is_about_grid for f in results.findings)
    if "energy_range" in choice.given or ends is None or not is_coarse:
        return shown
    start, stop = mu.searchsorted(ends).tolist()
    if not 2 <= stop - start < len(mu):
        return shown
    drawn = f"{mu[start]:.3g} to {mu[stop - 1]:.3g}{results.unit('energy')}"
    warn(f"only {drawn} is drawn, which the grid resolves: --energy-range draws more", Notice)
    return slice(start, stop)


def _sheet_name(results: ConductivityResults) -> str:
    """Return the words by which the pictures of two runs are told apart."""
    attributes, name = results.attributes, "sheet"
    if "is_strained" in attributes:
        name = "strained sheet" if attributes["is_strained"] else "flat sheet"
    if not attributes["b"]:
        return name
    return f"{name} in $B$ = {style.signed(attributes['b'], 4)} {results.axis_units.field}"


PICTURES = {
    "conductivity": Output(conductivity_figure, ("energy_range",)),
    "filling": Output(filling_figure, ("energy_range",)),
    "resistivity": Output(resistivity_figure, ("energy_range",)),
}

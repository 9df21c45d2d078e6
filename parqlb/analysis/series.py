"""An evolution's series as a table, as a figure, and as named arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from parqlb.analysis.saved_states import Snapshot
from parqlb.model.sector import SUBLATTICE_COMPONENTS
from parqlb.results.plots import style
from parqlb.results.plots.style import VALLEY_LABELS, AxisUnits
from parqlb.results.result import Array
from parqlb.results.tables import aligned, fitted_table, left_out, with_units
from parqlb.results.text import decimals_for, fixed
from parqlb.storage.series import EDGES, absorbed_by_edge

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Series = Mapping[str, np.ndarray]
Attributes = Mapping[str, Any]

COORDINATES = {
    "valley": ["K", "Kp"],
    "edge": list(EDGES),
    "component": [1, 2, 3, 4],
    "direction": ["x", "y"],
}
_AXES = {
    **dict.fromkeys(("valley_norm", "valley_autocorrelation"), ("valley",)),
    **dict.fromkeys(("component_norm", "component_autocorrelation"), ("component",)),
    **dict.fromkeys(("position", "momentum", "current"), ("direction",)),
    "absorbed": ("valley", "edge"),
    "probes": ("probe", "component"),
}
#: The observables with their physical units.
_OBSERVABLES = {
    "position": "nm",
    "spread": "nm",
    "energy": "meV",
    "momentum": "1/nm",
    "current": "nm/fs",
}
_PHYSICAL_UNITS = _OBSERVABLES | {"time": "fs", "probes": "1/nm", "short_waves": "meV"}
# These are choices. Digits follow the measured error of the state, as a share of each quantity's
# size. The first share serves if none was measured, and none below the second is worth its digits.
_USUAL_ERROR, _LEAST_ERROR = 1e-3, 1e-4
_STEADY = 1e-6  # a quantity that changes by a smaller share of its size counts as conserved
_LEAST_SPAN = 0.01  # of its size on an axis, which then does not magnify the numerical errors
_MOST_POINTS = 2**20  # of a final state that a table reads, which takes about 0.1 s


class _Quantity(NamedTuple):
    """The curves of one quantity by name, and the size below which it counts as small."""

    name: str
    curves: dict[str, np.ndarray]
    scale: float = 1.0

    @property
    def size(self) -> float:
        return max(self.scale, *(np.abs(np.nan_to_num(v)).max() for v in self.curves.values()))

    @property
    def changes(self) -> bool:
        return any(np.ptp(values) > _STEADY * self.size for values in self.curves.values())


def table(
    name: str, series: Series, attributes: Attributes, ending: Series, rows: int | None
) -> str:
    """Return each quantity at the start, at the end and on average. `ending` has only ends."""
    is_physical, error = attributes.get("units") == "physical", _relative_error(attributes)
    recorded = [*_observables(series, attributes), *_shares(series)]
    cells = []
    for quantity in (*_observables(ending, attributes), *recorded):
        unit = _OBSERVABLES.get(quantity.name, "") * is_physical
        decimals = decimals_for(error * quantity.size)
        for part, values in quantity.curves.items():
            label = " ".join(filter(None, (quantity.name, part, unit and f"({unit})")))
            texts = [fixed(value, decimals) for value in (values[0], values[-1], values.mean())]
            cells.append([label, *(["-", texts[1], "-"] if quantity.name in ending else texts)])
    end = f"{series['time'][-1]:.6g}{' fs' * is_physical}"
    state = "" if attributes.get("finished", True) else ", unfinished"
    heading = f"Evolution of {name} to t = {end}{state}"
    opening = with_units(heading, attributes.get("units", "natural"))
    opening += filter(None, [absorbed_text(series, attributes)])

    def lines(rows: int | None) -> list[str]:
        listed = aligned([["", "at the start", "at the end", "mean"], *cells[:rows]], labels=1)
        hidden = len(cells) + 1 - len(listed)
        return [*opening, *listed, *([left_out(hidden, "row")] if hidden else [])]

    return fitted_table(lines, rows)


def absorbed_text(series: Series, attributes: Attributes) -> str:
    """Return the line with the probability that each absorbing edge has taken, if there is any."""
    decimals = decimals_for(_relative_error(attributes))
    by_edge = absorbed_by_edge(series, attributes).items()
    edges = ", ".join(f"{fixed(lost, decimals)} at {edge}" for edge, lost in by_edge)
    return edges and f"absorbed: {edges}"


def final_moments(
    series: Series, attributes: Attributes, final: Callable[[], Snapshot | None]
) -> Series:
    """Return the final position and spread of a packet whose run has not recorded its position."""
    is_plain = attributes.get("kind") != "curved" and attributes.get("angle", 90) == 90
    is_there = attributes.get("initial_kind") == "gaussian" and series["norm"][-1] > _USUAL_ERROR
    if "position" in series or not (is_plain and is_there):
        return {}
    if attributes["nx"] * attributes["ny"] > _MOST_POINTS or (state := final()) is None:
        return {}
    density = state.density()
    axes = (state.x, density.sum(axis=1)), (state.y, density.sum(axis=0))
    means = [np.average(places, weights=weights) for places, weights in axes]
    variance = sum(np.average(x**2, weights=w) for x, w in axes) - np.sum(np.square(means))
    spread = math.sqrt(max(variance, 0) / min(attributes["ny"], 2))
    found = {"position": np.array([means]), "spread": np.array([spread])}
    return {name: values for name, values in found.items() if name not in series}


def _relative_error(attributes: Attributes) -> float:
    if attributes.get("aim", "levels") == "levels":
        return _USUAL_ERROR
    return max(attributes["grid_error"] + attributes.get("tolerance", 0.0), _LEAST_ERROR)


def _observables(series: Series, attributes: Attributes) -> Iterator[_Quantity]:
    """Yield the means of the observables. With ny = 1 there is no position along y."""
    side, unit = attributes.get("lx", 1.0), attributes.get("energy_scale", 1.0)
    scales = {"energy": unit / side, "momentum": 1 / side}
    scales["current"] = unit / attributes.get("hbar", 1.0) / 10
    for name in filter(series.__contains__, _OBSERVABLES):
        values = series[name]
        axes = "x" if name == "position" and attributes.get("ny") == 1 else "xy"
        curves = dict(zip(axes, values.T, strict=False)) if values.ndim == 2 else {"": values}
        yield _Quantity(name, curves, scales.get(name, side / 10))


def _shares(series: Series) -> Iterator[_Quantity]:
    """Yield the probability, its parts, and the overlap with the initial state."""
    yield _Quantity("probability", {"": series["norm"]})
    if "valley_norm" in series and series["valley_norm"][0].all():
        curves = zip(VALLEY_LABELS.values(), series["valley_norm"].T, strict=True)
        yield _Quantity("probability in valley", dict(curves))
    if "component_norm" in series:
        parts = SUBLATTICE_COMPONENTS.items()
        sums = {name: series["component_norm"][:, part].sum(axis=1) for name, part in parts}
        yield _Quantity("probability on sublattice", sums)
    yield _Quantity("overlap with the start", {"": np.abs(series["autocorrelation"])})


def figure(series: Series, attributes: Attributes) -> Figure:
    """Draw one panel for each quantity that a run has recorded."""
    panels = list(_panels(series, attributes))
    columns = 1 if len(panels) <= 3 else 2
    height = max(1.8 * math.ceil(len(panels) / columns) + 0.9, 3.6)
    drawn, all_axes = style.tiled_figure(len(panels), columns, (3.2 + 3.2 * columns, height))
    if odd := len(panels) % columns:  # the last panel then takes its whole row
        all_axes[-1].set_subplotspec(all_axes[-1].get_gridspec()[-1, :])
    for axes, (quantity, label) in zip(all_axes, panels, strict=True):
        for name, values in quantity.curves.items():
            axes.plot(series["time"], values, linewidth=0.9, label=name)
        (low, high), least = axes.get_ylim(), _LEAST_SPAN * quantity.size
        if high - low < least:
            axes.set_ylim((low + high - least) / 2, (low + high + least) / 2)
        style.title_panel(axes, quantity.name, "left")
        axes.set_ylabel(label)
        axes.margins(x=0)
        axes.ticklabel_format(axis="y", style="plain", useOffset=False)
        if 0 < np.abs(axes.get_ylim()).max() < 1e-3:  # a common factor would cover the title
            axes.yaxis.set_major_formatter("{x:.2g}")
        if len(quantity.curves) > 1:
            style.add_legend_above(axes, 8, columnspacing=0.8, handlelength=1.2)
    for axes in all_axes[-(odd or columns) :]:
        axes.set_xlabel(f"time $t$ ({AxisUnits.of(attributes).time})")
    drawn.align_ylabels()
    style.title_figure(drawn, "evolution in time")
    return drawn


def _panels(series: Series, attributes: Attributes) -> Iterator[tuple[_Quantity, str]]:
    """Yield each quantity with the label of its axis: the physics first, and the checks last."""
    units = AxisUnits.of(attributes)
    of_axes = {"energy": units.energy, "momentum": f"1/{units.length}", "current": units.speed}
    for quantity in _observables(series, attributes):
        yield quantity, f"{quantity.name} ({of_axes.get(quantity.name, units.length)})"
    if "absorbed" in series:
        by_edge = zip(EDGES, series["absorbed"].sum(axis=1).T, strict=True)
        curves = {f"at {edge}".replace("-", "−"): values for edge, values in by_edge}
        if (absorbed := _Quantity("absorbed", curves)).changes:
            yield absorbed, "probability"
    if "probes" in series and series["probes"].size:
        density = np.sum(np.abs(series["probes"][:, : len(style.COLOURS)]) ** 2, axis=2)
        places = np.reshape(attributes["probe_positions"], (-1, 2))
        curves = {f"({x:.4g}, {y:.4g})": v for (x, y), v in zip(places, density.T, strict=False)}
        name = "density at the probes" if len(curves) > 1 else f"density at {next(iter(curves))}"
        yield _Quantity(name, curves, 1e-12), units.density_label
    total, *parts, overlap = _shares(series)
    yield from ((quantity, "probability") for quantity in parts if quantity.changes)
    yield overlap, r"$|\langle\Psi(0)|\Psi(t)\rangle|$"
    if total.changes:
        yield total._replace(name="probability that is left"), "norm"
    if "time_error" in series:
        errors = {"all": series["psi_error"], "of the time steps": series["time_error"]}
        yield _Quantity("estimated error", errors, 1e-12), r"error of $\Psi$"


def arrays(series: Series, attributes: Attributes) -> dict[str, Array]:
    """Return the datasets with the names of their axes, and the coordinates of those."""
    units = _PHYSICAL_UNITS if attributes.get("units") == "physical" else {}
    found = {}
    for name, values in series.items():
        axes = _AXES.get(name) or [f"{name}_{axis}" for axis in range(1, values.ndim)]
        found[name] = Array(("time", *axes), values, units.get(name, ""))
    used = {axis for array in found.values() for axis in array.axes}
    return found | {name: Array((name,), v) for name, v in COORDINATES.items() if name in used}


def flattened(series: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return real columns, such as probes_0_3_re for the real part of probes[:, 0, 3]."""
    columns: dict[str, np.ndarray] = {}
    for name in sorted(series, key=lambda name: name not in ("step", "time")):
        for index in np.ndindex(series[name].shape[1:]):
            label, values = "_".join([name, *map(str, index)]), series[name][(..., *index)]
            if np.iscomplexobj(values):
                columns |= {f"{label}_re": values.real, f"{label}_im": values.imag}
            else:
                columns[label] = values
    return columns

"""The numbers of a spectrum as the columns of CSV files, and as arrays with named axes."""

from contextlib import suppress
from typing import Any

import numpy as np

from parqlb.kinds.spectrum.didv import didv_curve, line_cut
from parqlb.kinds.spectrum.ranges import UNCHECKED
from parqlb.results.choice import Choice, NoDataError
from parqlb.results.counted import part_columns
from parqlb.results.result import Array
from parqlb.results.text import Columns

SpectrumResults = Any  # that of results.py, which imports this file


def curve_columns(results: SpectrumResults, choice: Choice) -> list[Columns]:
    """Return the DOS and each LDOS. The DOS is left out if one sublattice is chosen."""
    valleys, columns = results.valley_indices(choice), {results.heading("energy"): results.energy}
    if choice.components == results.components:
        dos, error = results.dos[valleys], results.dos_error[valleys]
        columns["dos"], columns["dos_error"] = results.dos_of(choice)
        for name, values, errors in zip(choice.valleys, dos, error, strict=True):
            columns |= {f"dos_{name}": values, f"dos_{name}_error": errors}
    elif not len(results.points):
        raise NoDataError("the DOS holds both sublattices, and the run has no spectrum.points")
    for index, ldos in enumerate(results.ldos):
        columns |= part_columns(f"ldos_{index}", choice, results.chosen_parts(ldos, choice))
    for index, error in enumerate(results.ldos_error):  # after the columns that scripts count on
        columns[f"ldos_{index}_error"] = results.chosen_parts(error, choice).sum(axis=(0, 1))
    if UNCHECKED in (finding.code for finding in results.findings):
        low, high = results.checked_range
        columns["is_checked"] = (low <= results.energy) & (results.energy <= high)
    shown = results.shown(results.energy, choice)
    return [{name: values[shown] for name, values in columns.items()}]


def didv_columns(results: SpectrumResults, choice: Choice) -> list[Columns]:
    """Return the dI/dV of the whole sheet, if there is a DOS, and that at each point."""
    places: dict[str, int | None] = {f"didv_{k}": k for k in range(len(results.points))}
    if not places or (results.vectors and choice.components == results.components):
        places = {"mean_didv": None} | places
    columns = {}
    for name, point in places.items():
        bias, values, error = didv_curve(results, point, choice)
        columns["bias_mV" if results.units == "physical" else "bias"] = bias
        columns |= {name: values, f"{name}_error": error}
    return [columns]


def line_columns(results: SpectrumResults, choice: Choice) -> list[Columns]:
    """Return a row for each point of the line and each energy, or each bias of an STM."""
    along, values, errors = line_cut(results, choice)
    axis, name = ("bias_mV", "didv") if results.has_didv else ("energy_meV", "ldos")
    unit = "_per_meV_nm" if results.is_per_length else "_per_meV_nm2"
    if results.units != "physical":
        axis, unit = axis.partition("_")[0], ""
    points, slabs = results.points[results.single_points :], []
    for point, own, error in zip(points, values, errors, strict=True):
        place = {"x": point[0], "y": point[1], "distance": np.linalg.norm(point - points[0])}
        slab = {results.heading(key, "length"): np.full(len(own), at) for key, at in place.items()}
        slabs.append(slab | {axis: along, name + unit: own, f"{name}_error{unit}": error})
    return slabs


def arrays(results: SpectrumResults) -> dict[str, Array]:
    """Return the datasets with their axes, and what an STM sees if it has settings."""
    is_physical = results.units == "physical"
    energy, length, bias = ("meV", "nm", "mV") if is_physical else ("", "", "")
    dos = "1/(meV nm)" if results.is_over_ky else "1/meV"
    ldos = "1/(meV nm)" if results.is_per_length else "1/(meV nm^2)"
    dos, ldos = (dos, ldos) if is_physical else ("", "")
    part = "sublattice" if results.components == ["A", "B"] else "component"
    found = {
        "valley": Array(("valley",), np.array(results.valleys)),
        "energy": Array(("energy",), results.energy, energy),
    }

    def add(name: str, axes: tuple[str, ...], values: Any, error: Any, unit: str) -> None:
        found.update({name: Array(axes, values, unit), f"{name}_error": Array(axes, error, unit)})

    add("dos", ("valley", "energy"), results.dos, results.dos_error, dos)
    if len(results.points) or results.has_maps:
        found[part] = Array((part,), np.array(results.components))
    if len(results.points):
        found["coordinate"] = Array(("coordinate",), np.array(["x", "y"]))
        found["points"] = Array(("point", "coordinate"), results.points, length)
        add("ldos", ("point", "valley", part, "energy"), results.ldos, results.ldos_error, ldos)
    if results.has_maps:
        found |= {name: Array((name,), getattr(results, name), length) for name in "xy"}
        found["map_energies"] = Array(("map_energies",), results.map_energies, energy)
        axes = "map_energies", "valley", part, "x", "y"
        add("ldos_map", axes, results.ldos_map, results.ldos_map_error, ldos)
    with suppress(NoDataError):  # the table says why
        if results.has_didv:
            (columns,) = didv_columns(results, results.choose())
            found["bias"] = Array(("bias",), next(iter(columns.values())), bias)
            if results.vectors:
                add("mean_didv", ("bias",), columns["mean_didv"], columns["mean_didv_error"], ldos)
            if names := [f"didv_{point}" for point in range(len(results.points))]:
                values, errors = ([columns[n + end] for n in names] for end in ("", "_error"))
                add("didv", ("point", "bias"), np.array(values), np.array(errors), ldos)
    with suppress(NoDataError):
        image = results.constant_current()
        add("apparent_height", ("x", "y"), image.height, image.height_error, length)
        add("didv_map", ("x", "y"), image.didv, image.didv_error, "")
    return found

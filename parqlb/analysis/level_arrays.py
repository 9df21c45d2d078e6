"""Levels as named arrays and as columns, for xarray, HDF5 and CSV, and the way back from those.

A number that is missing is NaN. Each array of the two valleys is named "valley_" and then as the
sum's, and has the axis "valley" in front.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from parqlb.analysis.ladder import Level
from parqlb.analysis.level_values import LevelValues, Self, Source
from parqlb.analysis.peaks import Peak
from parqlb.results.base import VALLEY_SIGNS
from parqlb.results.result import Array
from parqlb.results.text import Columns

# The single numbers, and those of each level or peak, with their physical units.
_FITTED = {"xi": "", "offset": "meV", "gap": "meV", "slope": "meV", "effective_field": "T"}
_NUMBERS = {name + suffix: unit for name, unit in _FITTED.items() for suffix in ("", "_error")}
_OF_A_LINE = {"energy": "meV", "error": "meV", "weight": "", "resolved": ""}


def arrays_of(found: LevelValues, prefix: str = "") -> dict[str, Array]:
    """Return the arrays by name. Those along the axis n get the `prefix`."""
    parts = list(found.valleys.values())
    numbers = sorted({level.n for part in (found, *parts) for level in part.all_levels})
    arrays = {"n": Array(("n",), np.array(numbers, int))} | _own_arrays(found, numbers, prefix)
    if parts:
        arrays["valley"] = Array(("valley",), list(found.valleys))
        first, second = (_own_arrays(part, numbers, prefix) for part in parts)
        for name, (axes, values, unit) in first.items():
            axes = tuple(axis if axis == "n" else f"valley_{axis}" for axis in axes)
            stacked = _stacked([values, second[name].values])
            arrays[f"valley_{name}"] = Array(("valley", *axes), stacked, unit)
    is_physical = found.units == "physical"
    return {name: a._replace(unit=a.unit * is_physical) for name, a in arrays.items()}


def metadata_of(found: LevelValues) -> dict[str, Any]:
    """Return what is no array. The notes and the source of each part are in one text of JSON."""

    def details(part: LevelValues) -> dict[str, Any]:
        source = {name: getattr(part.source, name) for name in ("runs", "signal", "is_driven")}
        names = "notes", "warnings", "extrapolated", "drive_period", "drive_energy"
        own = {name: getattr(part, name) for name in names}
        return own | {"source": source, "trusted": part.source.trusted}

    return {
        "units": found.units,
        "drive_period": found.drive_period,
        "drive_energy": found.drive_energy,
        "warnings": json.dumps(found.warnings),
        "details": json.dumps([details(part) for part in (found, *found.valleys.values())]),
    }


def restored(
    kind: type[Self], arrays: Mapping[str, Any], metadata: Mapping[str, Any], prefix: str = ""
) -> Self:
    """Return the levels that have these values of `arrays_of` and this `metadata_of`."""

    def part(own: Mapping[str, Any], details: dict[str, Any], valleys: Mapping[str, Self]) -> Self:
        levels = [
            Level(int(n), energy, error, weight, bool(resolved))
            for n, (energy, error, weight, resolved) in zip(
                arrays["n"], _rows(own, prefix, *_OF_A_LINE), strict=True
            )
            if not math.isnan(energy)
        ]
        peaks = [
            Peak(energy, error, weight, bool(resolved), None if math.isnan(n) else int(n))
            for energy, error, weight, resolved, n in _rows(own, "peak_", *_OF_A_LINE, "n")
            if not math.isnan(energy)
        ]
        curve = [own.get(f"spectrum_{name}", np.empty(0)) for name in ("energy", "weight")]
        energy, height = (values[~np.isnan(values)] for values in curve)
        trusted = details.pop("trusted")
        source = details.pop("source") | {"trusted": trusted and tuple(trusted)}
        details |= {name: tuple(details[name]) for name in ("notes", "warnings")}
        details |= {name: None if np.isnan(own[name]) else float(own[name]) for name in _NUMBERS}
        return kind(
            levels=tuple(level for level in levels if level.n),
            zero_level=next((level for level in levels if not level.n), None),
            peaks=tuple(peaks),
            valleys=valleys,
            units=metadata["units"],
            **details,
        ).with_source(Source(**source, energy=energy, height=height))

    of_sum, *of_valleys = json.loads(metadata["details"])
    stacks = {n.removeprefix("valley_"): v for n, v in arrays.items() if n.startswith("valley_")}
    valleys = {
        name: part({key: values[k] for key, values in stacks.items()}, details, {})
        for k, (name, details) in enumerate(zip(VALLEY_SIGNS, of_valleys, strict=False))
    }
    return part(arrays, of_sum, valleys)


def csv_columns(found: LevelValues, what: str) -> Iterator[Columns]:
    """Yield the columns of the "levels" or the "peaks": the sum's, and then each valley's."""
    for name, part in {"": found, **found.valleys}.items():
        lines: Sequence[Level | Peak] = part.all_levels if what == "levels" else part.peaks
        columns = {"n": _column(lines, "n")}
        for quantity, unit in _OF_A_LINE.items():
            suffix = f"_{unit}" if unit and found.units == "physical" else ""
            columns[quantity + suffix] = _column(lines, quantity)
        if found.valleys:
            columns["valley"] = np.full(len(lines), VALLEY_SIGNS.get(name, 0))
        yield columns


def _own_arrays(found: LevelValues, numbers: list[int], prefix: str) -> dict[str, Array]:
    by_n = {level.n: level for level in found.all_levels}
    levels = [by_n.get(n) for n in numbers]
    arrays = {name: Array((), _column([found], name)[0], unit) for name, unit in _NUMBERS.items()}
    for name, unit in _OF_A_LINE.items():
        arrays[prefix + name] = Array(("n",), _column(levels, name), unit)
    for name, unit in (_OF_A_LINE | {"n": ""}).items():
        arrays[f"peak_{name}"] = Array(("peak",), _column(found.peaks, name), unit)
    if not prefix:  # or else they belong to a density of states, which has its own curve
        axis = ("spectrum",)
        arrays["spectrum_energy"] = Array(axis, found.source.energy, "meV")
        arrays["spectrum_weight"] = Array(axis, found.source.height)
    return arrays


def _column(items: Sequence[Any], name: str) -> np.ndarray:
    return np.array([getattr(item, name, None) for item in items], float)  # None becomes NaN


def _rows(arrays: Mapping[str, Any], prefix: str, *names: str) -> list[list[float]]:
    return np.column_stack([arrays[prefix + name] for name in names]).tolist()


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    """Stack numbers, or rows whose shorter one is filled up with NaN."""
    if not np.ndim(parts[0]):
        return np.array(parts)
    size = max(map(len, parts))
    return np.array([np.pad(row, (0, size - len(row)), constant_values=np.nan) for row in parts])

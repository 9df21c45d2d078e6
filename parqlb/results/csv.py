"""Results as CSV. The headings are fixed words, and all below them is numbers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from parqlb.arguments import require_type
from parqlb.results.choice import Choice, NoDataError, sites_within
from parqlb.storage.atomic import replacing, writing

if TYPE_CHECKING:
    from parqlb.kinds.eigenstates.results import Eigenstates
    from parqlb.kinds.spectrum.results import SpectrumResults
    from parqlb.results.base import Results

SITES_PER_SLAB = 2**16

Columns = dict[str, np.ndarray]


def write_csv(path: str | PathLike[str], slabs: Iterable[Columns]) -> None:
    """One slab of rows at a time, since maps may not fit in memory."""
    require_type(path, str | PathLike, "a file's name", "path")
    path, rest = Path(path), iter(slabs)
    first = next(rest)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary, open(temporary, "w", encoding="ascii") as file:
        file.write(",".join(first) + "\n")
        for columns in chain([first], rest):
            np.savetxt(file, np.column_stack(list(columns.values())), "%.15g", ",")


def curve_columns(results: SpectrumResults, choice: Choice) -> list[Columns]:
    """The DOS holds both sublattices, so it is left out where one is chosen."""
    valleys = results.valley_indices(choice)
    columns = {heading(results, "energy"): results.energy}
    if len(choice.sublattices) == 2:
        dos, error = results.dos[valleys], results.dos_error[valleys]
        columns |= {"dos": dos.sum(axis=0), "dos_error": np.linalg.norm(error, axis=0)}
        for name, values, errors in zip(choice.valleys, dos, error, strict=True):
            columns |= {f"dos_{name}": values, f"dos_{name}_error": errors}
    elif not len(results.points):
        raise NoDataError("the DOS holds both sublattices, and the run has no spectrum.points")
    for index, ldos in enumerate(results.ldos):
        columns |= _parts(f"ldos_{index}", choice, ldos[valleys][:, choice.sublattice_indices])
    shown = results.shown(choice.energy_range)
    return [{name: values[shown] for name, values in columns.items()}]


def state_columns(results: Eigenstates, choice: Choice) -> list[Columns]:
    columns = {
        "state": np.arange(len(results.energy)),
        heading(results, "energy"): results.energy,
        heading(results, "error", "energy"): results.error,
        "valley": results.valley,
        heading(results, "ky"): results.ky,
        heading(results, "x", "length"): results.position[:, 0],
        heading(results, "y", "length"): results.position[:, 1],
        "sublattice_a": results.sublattice_a,
        "at_end": results.near_ends(choice.energy_range).astype(int),
    }
    kept = results.selected(choice.valleys, choice.energy_range)
    return [{name: values[kept] for name, values in columns.items()}]


def map_columns(results: SpectrumResults | Eigenstates, choice: Choice) -> Iterator[Columns]:
    """A row for each energy and site."""
    energies = results.mapped_energies(choice)
    rows, columns = sites_within(results.x, results.y, choice.zoom or results.interior)
    count = max(SITES_PER_SLAB // len(results.y[columns]), 1)

    def slab(energy: float, start: int) -> Columns:
        sites = slice(start, min(start + count, rows.stop)), columns
        x, y = np.meshgrid(results.x[sites[0]], results.y[columns], indexing="ij")
        found = {
            heading(results, "energy"): np.full(x.shape, energy),
            heading(results, "x", "length"): x,
            heading(results, "y", "length"): y,
            **_parts("ldos", choice, *results.map_at(energy, choice, sites)),
        }
        return {name: values.ravel() for name, values in found.items()}

    return (slab(e, start) for e in energies for start in range(rows.start, rows.stop, count))


def _parts(
    name: str, choice: Choice, values: np.ndarray, errors: np.ndarray | None = None
) -> Columns:
    """The sum, and then each valley and sublattice, which are the first two axes."""
    columns = {name: values.sum(axis=(0, 1))}
    if errors is not None:
        columns[f"{name}_error"] = np.linalg.norm(errors, axis=(0, 1))
    for index in np.ndindex(values.shape[:2]):
        part = f"{name}_{choice.valleys[index[0]]}_{choice.sublattices[index[1]]}"
        columns[part] = values[index]
        if errors is not None:
            columns[f"{part}_error"] = errors[index]
    return columns


def heading(results: Results, name: str, quantity: str = "") -> str:
    unit = results.unit(quantity or name)
    return name + unit.replace(" ", "_").replace("/", "per_").replace("²", "2")

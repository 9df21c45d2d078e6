"""The results of many runs in one table, and their series or curves in one HDF5 or CSV file."""

import csv
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from itertools import takewhile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parqlb.analysis.levels import landau_levels
from parqlb.analysis.run import Run, open_run
from parqlb.analysis.series import flattened
from parqlb.errors import InputError
from parqlb.results.base import Results
from parqlb.results.counted import CountedResults
from parqlb.storage import atomic
from parqlb.storage.hdf5 import LIBRARY_VERSIONS, open_file, stamped
from parqlb.storage.series import EDGES, absorbed_by_edge

GATHERED_NAME = "gathered.h5"

_CONTENT = "gathered runs"  # the attribute by which such a file is known
# Columns that a table has only if some run has a value.
_IF_ANY = (
    *(f"absorbed_{edge}" for edge in EDGES),
    *(f"xi_{valley}{part}" for valley in ("K", "Kp") for part in ("", "_error")),
    *("drive_period", "drive_energy", "grid", "peaks", "level_notes", "warnings"),
)
_TEXTS = ("run", "status", "units", "note", "grid", "peaks", "level_notes", "warnings", "valley")
_PEAK_COLUMNS = ("valley", "n", "energy", "error", "weight", "resolved")
# These two entries of a run's results are no columns: its peaks, and the names of its main values.
_PEAK_ROWS, _MAIN = "each_peak", "main_values"
# Only the kinds that count states have these columns.
_VALLEY_STATES = tuple(f"states_{v}{part}" for v in ("K", "Kp") for part in ("", "_error"))
_COUNTED_PEAK_COLUMNS = ("states", "states_error", "kx", "ky")
_NUMBERED_PEAK = re.compile(r"peak(\d+)_(Kp?)(.*)")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet runs a cell that starts so


@dataclass(frozen=True)
class Row:
    """One run, which its `parameters` tell from the others. Its series are in the `directory`."""

    name: str
    parameters: Mapping[str, str]
    status: str
    results: Mapping[str, Any] = field(default_factory=dict)
    directory: Path | None = None
    note: str = ""


def results_of(run: Run, **level_options: Any) -> dict[str, Any]:
    """Return a run's row: its end and its losses, its peaks, and any ξ and E1, E2, ..."""
    if run.results is not None:
        run.repeat_warnings()
        return _static(run.results, **level_options) | _chosen_grid(run)
    results = {f"final_{name}": run.series[name][-1].item() for name in ("time", "norm")}
    results |= {"units": run.units} | _chosen_grid(run)
    absorbed = absorbed_by_edge(run.series, run.attributes)
    results |= {f"absorbed_{edge}": lost for edge, lost in absorbed.items()}
    results["warnings"] = " | ".join(run.repeat_warnings()) or None
    if not run.moving_keys:  # it may be gathered with driven runs
        level_options.pop("drive_period", None)
    try:
        found = landau_levels(run, **level_options)
    except InputError as error:
        if error.key in ("max_n", "field"):
            raise
        return results | {"level_notes": error.message}  # too short, or without that signal
    results["level_notes"] = " | ".join(found.notes) or None
    results["warnings"] = " | ".join(found.warnings) or None
    results |= {"drive_period": found.drive_period, "drive_energy": found.drive_energy}
    if run.moving_keys and found.drive_energy is None:
        return results  # in a table, its peaks would pass for levels
    results["peaks"] = json.dumps([float(f"{peak.energy:.9g}") for peak in found.peaks])
    parts = found.valleys or {level_options.get("valley") or "".join(run.valleys[:1]): found}
    results[_PEAK_ROWS] = [
        {"valley": v, **asdict(p), "drive_energy": found.drive_energy}
        for v, part in parts.items()
        for p in part.peaks
    ]
    ladders = {"": found} if found.ladder else {f"_{v}": part for v, part in parts.items()}
    for suffix, part in ladders.items():
        if part.xi is not None:
            results |= {f"xi{suffix}": part.xi, f"xi{suffix}_error": part.xi_error}
    for level in found.levels:
        results |= {f"E{level.n}": level.energy, f"E{level.n}_error": level.error}
    return results


def _chosen_grid(run: Run) -> dict[str, str]:
    """Return the column that tells which grid a run has chosen, if it has."""
    is_chosen = re.search(r"^chosen = n[xy]", run.attributes.get("deck", ""), re.MULTILINE)
    return {"grid": f"{run.attributes['nx']} x {run.attributes['ny']}"} if is_chosen else {}


def _static(
    found: Results, max_n: int = 10, valley: str | None = None, **others: Any
) -> dict[str, Any]:
    """Return a static kind's main values, or its states and each valley's lowest peaks."""
    results: dict[str, Any] = {"units": found.units}
    results["warnings"] = " | ".join(found.warnings) or None
    try:
        report = found.report(found.choose(valley))
    except InputError as error:
        return results | {"level_notes": error.message}
    notes = []
    if unused := [f"--{k.replace('_', '-')}" for k, value in others.items() if value is not None]:
        notes.append(f"only an evolution heeds {' and '.join(unused)}")
    if not isinstance(found, CountedResults):
        values = found.main_values(found.choose(valley))
        return results | values | {_MAIN: list(values), "level_notes": " | ".join(notes) or None}
    parts = report["valleys"]
    if substitute := found.substitute_peaks(list(parts)):
        note, peaks = substitute
        notes.append(note)
        parts = {name: {"peaks": peaks[name]} for name in parts}
    results["level_notes"] = " | ".join(notes) or None
    results[_PEAK_ROWS] = [peak for part in parts.values() for peak in part["peaks"]]
    if not found.finished and "states_error" not in report:
        return results  # with no error to say so, a count that is short would pass for exact
    results |= {f"states{suffix}": report.get(f"states{suffix}") for suffix in ("", "_error")}
    is_bands = found.attributes.get("ky_count", 1) > 1
    for name, part in parts.items():
        results[f"states_{name}"] = part.get("states")
        results[f"states_{name}_error"] = part.get("states_error")
        for number, peak in enumerate([] if is_bands else part["peaks"][:max_n], start=1):
            column = f"peak{number}_{name}"
            results |= {column: peak["energy"], f"{column}_error": peak["error"]}
            results[f"{column}_states"] = peak["states"]
            results[f"{column}_states_error"] = peak["states_error"] or None
    return results


def table(rows: Sequence[Row]) -> dict[str, list[Any]]:
    """Return the table of runs by column, with None where a run has no value."""
    found = {name for row in rows for name, value in row.results.items() if value is not None}
    levels = sorted(int(name[1:]) for name in found if name[1:].isdecimal())
    estimates = ["xi", *(f"E{n}" for n in levels)]
    names = ["units"]
    if "final_time" in found or not found:
        names += ["final_time", "final_norm"]
        names += [name + part for name in estimates for part in ("", "_error")]
    names += [name for name in ("states", "states_error") if name in found]
    names += [name for row in rows for name in row.results.get(_MAIN, ()) if name in found]
    numbered = sorted(
        (match[2], int(match[1]), name) for name in found if (match := _NUMBERED_PEAK.match(name))
    )
    last = [*_VALLEY_STATES, *(name for *_, name in numbered), *_IF_ANY]
    return {
        **_identities(rows),
        "status": [row.status for row in rows],
        **{name: [row.results.get(name) for row in rows] for name in names},
        "note": [row.note for row in rows],
        **{name: [row.results.get(name) for row in rows] for name in last if name in found},
    }


def peak_table(rows: Sequence[Row]) -> dict[str, list[Any]]:
    """Return a table by column, with one line for each peak of each valley of each run."""
    peaks = [(k, peak) for k, row in enumerate(rows) for peak in row.results.get(_PEAK_ROWS, [])]
    counted = [name for name in _COUNTED_PEAK_COLUMNS if any(name in peak for _, peak in peaks)]
    if any(peak.get("drive_energy") for _, peak in peaks):
        counted.append("drive_energy")
    return {
        **{name: [values[k] for k, _ in peaks] for name, values in _identities(rows).items()},
        **{name: [peak.get(name) for _, peak in peaks] for name in (*_PEAK_COLUMNS, *counted)},
    }


def write_table(path: Path, columns: Mapping[str, Sequence[Any]]) -> None:
    """Write a `table` or a `peak_table` as CSV."""
    with _csv_file(path, columns) as writer:
        writer.writerows(map(_cells, zip(*columns.values(), strict=True)))


def write_series_csv(path: Path, rows: Sequence[Row]) -> None:
    """Write a line for each sample, energy or state, after its run's parameters and results."""
    columns = table(rows)
    main = takewhile(lambda name: name != "note", columns)
    labels = [name for name in main if not name.startswith("final_")]
    # Two passes, so that only one run is in memory at a time.
    names = list(dict.fromkeys(name for _, run in _runs(rows) for name in _lines_of(run)))
    heads = [f"main_{label}" if label in names else label for label in labels]
    with _csv_file(path, [*heads, *names]) as writer:
        for index, run in _runs(rows):
            start = _cells(columns[name][index] for name in labels)
            series = _lines_of(run)
            missing = np.full(max(map(len, series.values())), None)
            samples = zip(*(series.get(name, missing).tolist() for name in names), strict=True)
            writer.writerows([*start, *sample] for sample in samples)


def write_series_hdf5(path: Path, rows: Sequence[Row]) -> None:
    """Write the tables to /table and /peaks, and the data and attributes of row i to /runs/i."""
    if path.exists() and not is_gathered(path):
        raise InputError(f"{path} exists and is not a file of gathered runs; choose another name")
    with (
        _replacing(path) as temporary,
        h5py.File(temporary, "w", libver=LIBRARY_VERSIONS, locking=False) as file,
    ):
        units = ", ".join(sorted({row.results["units"] for row in rows if row.results}))
        file.attrs.update(stamped({"content": _CONTENT, "units": units}))
        for title, columns in (("table", table(rows)), ("peaks", peak_table(rows))):
            group = file.create_group(title, track_order=True)
            for name, values in columns.items():
                group[name] = _array(values, is_text=name in _TEXTS)
        runs = file.create_group("runs", track_order=True)
        for index, run in _runs(rows):
            group, row = runs.create_group(str(index)), rows[index]
            group.update(run.series if run.results is None else _small_datasets(run.results))
            group.attrs.update(stamped({**run.attributes, "run": row.name, **row.parameters}))


def is_gathered(path: Path) -> bool:
    try:
        with open_file(path) as file:
            return bool(file.attrs.get("content") == _CONTENT)
    except InputError:
        return False


def _identities(rows: Sequence[Row]) -> dict[str, list[Any]]:
    keys = dict.fromkeys(key for row in rows for key in row.parameters)
    parameters = {key: [row.parameters.get(key) for row in rows] for key in keys}
    return {"run": [row.name for row in rows], **parameters}


def _runs(rows: Sequence[Row]) -> Iterator[tuple[int, Run]]:
    return ((index, open_run(row.directory)) for index, row in enumerate(rows) if row.directory)


def _small_datasets(results: Results) -> dict[str, np.ndarray]:
    names = (each.name for each in fields(results))
    return {n: getattr(results, n) for n in names if n not in ("attributes", *results.LARGE)}


def _lines_of(run: Run) -> dict[str, np.ndarray]:
    """Return the columns of a run's series, or those of its own CSV file."""
    if run.results is None:
        return flattened(run.series)
    (columns,) = next(iter(run.results.CSV.values())).make(run.results, run.results.choose())
    return columns


def _array(values: list[Any], is_text: bool) -> np.ndarray:
    if not is_text and all(_is_number(value) for value in values if isinstance(value, str)):
        return np.array([math.nan if value is None else float(value) for value in values])
    texts = [(value or "").encode(errors="backslashreplace") for value in values]
    return np.array(texts, h5py.string_dtype())


def _is_number(value: Any) -> bool:
    try:
        return math.isfinite(float(value))
    except ValueError:
        return False


def _cells(values: Iterable[Any]) -> list[Any]:
    """Put an apostrophe before each text, such as -a0*cos(x), that a spreadsheet would run."""

    def is_formula(value: Any) -> bool:
        return str(value).startswith(_FORMULA_STARTS) and not _is_number(value)

    return [f"'{value}" if is_formula(value) else value for value in values]


@contextmanager
def _csv_file(path: Path, header: Iterable[str]) -> Iterator[Any]:
    with (
        _replacing(path) as temporary,
        open(temporary, "w", newline="", encoding="utf-8", errors="backslashreplace") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(header)
        yield writer


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    with atomic.replacing(path) as temporary:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary

"""Put the series, curves or states of many runs in one HDF5 or CSV file, with their levels."""

import argparse
import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parqlb.analysis import gather
from parqlb.analysis.gather import Row
from parqlb.analysis.run import Run, open_run
from parqlb.arguments import plural
from parqlb.cli import options
from parqlb.cli.exits import FAILED, FINISHED, command, report
from parqlb.deck.entries import read_entries
from parqlb.errors import InputError, Notice, warn
from parqlb.kinds import KINDS
from parqlb.results.tables import aligned
from parqlb.results.text import decimals_for, fixed, units_text
from parqlb.storage.directory import RESULTS_NAME, SERIES_NAME, RunDirectory
from parqlb.storage.series import EDGES

PROGRAM = "parqlb-gather"

# These attributes tell apart the runs that a script has made without a deck.
_WITHOUT_DECK = ("scheme", "kind", "nx", "ny", "lx", "ly", "b", "mass", "dt", "mean_deformation")
_KIND_COLUMNS = [name for kind in KINDS.values() for name in kind.printed_columns]
#: The numbers that a terminal shows, each to the second digit of its error. Energies come without
#: a column for that error.
_WITH_ERRORS = ("xi", "xi_K", "xi_Kp", "states", *_KIND_COLUMNS)
_ENERGIES = ("E1", "E2", "E3", "drive_energy", "peak1_K", "peak2_K", "peak1_Kp", "peak2_Kp")
_SHARES = ("final_norm", *(f"absorbed_{edge}" for edge in EDGES))
_MOST_KEYS = 4  # beside the names of the runs; different decks differ in dozens
_MOST_RUNS = 22  # in a table, which leaves room on a screen for a sweep's other lines


@command(PROGRAM)
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    suffix = arguments.output.suffix.lower()
    if suffix not in (".h5", ".hdf5", ".csv"):
        raise InputError(f"{arguments.output} must end in .h5 or .csv", "--output")
    if (table := arguments.table) and (table.suffix.lower() != ".csv" or table == arguments.output):
        raise InputError(f"{table} must end in .csv, and differ from the output", "--table")

    directories = _find_runs(arguments.runs)
    rows: list[Row] = []
    for directory in directories:
        try:
            run = open_run(directory)
        except InputError as error:
            if not rows and directory == directories[-1]:
                raise
            report(PROGRAM, error)
        else:
            rows.append(_row(run, arguments))
    rows = _with_differences_only(rows)

    write = gather.write_series_csv if suffix == ".csv" else gather.write_series_hdf5
    write(arguments.output, rows)
    if table:
        gather.write_table(table, gather.table(rows))
    print(table_text(rows, is_whole=arguments.all))
    print(f"wrote {arguments.output}" + (f" and {table}" if table else ""))
    return FINISHED if len(rows) == len(directories) else FAILED


def table_text(rows: Sequence[Row], names: bool = True, is_whole: bool = False) -> str:
    """Return the main columns of the table for a terminal. Of many runs it has an even sample."""
    table, columns = gather.table(rows), {}
    keys = [name for name in table if any(name in row.parameters for row in rows)]
    hides_keys = names and not is_whole and len(keys) > _MOST_KEYS
    for name, data in table.items():
        if (
            name in ([] if hides_keys else keys)
            or name in ("status", "grid")
            or (names and name == "run")
        ):
            columns[name] = [value or "-" for value in data]
        elif name in _SHARES:
            columns[name] = ["-" if value is None else fixed(value, 4) for value in data]
        elif name in (*_WITH_ERRORS, *_ENERGIES):
            errors = table.get(f"{name}_error") or [None] * len(rows)
            columns[name] = list(map(_number_text, data, errors))
            if name in _WITH_ERRORS:
                columns[f"{name}_error"] = list(map(_number_text, errors, errors))
    if set(columns.get("final_norm", ())) <= {"1.0000", "-"}:
        columns.pop("final_norm", None)
    columns = {name: cells for name, cells in columns.items() if set(cells) != {"-"}}
    count = len(rows) if is_whole else min(len(rows), _MOST_RUNS)
    listed = np.linspace(0, len(rows) - 1, count).round().astype(int)
    cells = [[column[k] for column in columns.values()] for k in listed]
    units = "; or ".join(map(units_text, sorted(set(filter(None, table["units"])))))
    lines = [f"Results of {plural(len(rows), 'run')}, in {units}"] if units else []
    lines += aligned([list(columns), *cells], labels=len(columns))
    hidden = [plural(len(rows) - count, "more run")] if count < len(rows) else []
    hidden += [f"{len(keys)} keys in which the runs differ"] if hides_keys else []
    if hidden:
        lines.append(f"and {' and '.join(hidden)}: --all lists them")
    return "\n".join(lines)


def _number_text(value: float | None, error: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    if not error or not math.isfinite(error):
        return f"{value:.6g}"
    return fixed(value, min(decimals_for(error), 9))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=PROGRAM, description=__doc__)
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN", help="a run, or a directory that holds runs")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path(gather.GATHERED_NAME),
        metavar="FILE",
        help="the file to write, which ends in .h5 or .csv (default: gathered.h5)",
    )
    add("--table", type=Path, metavar="FILE", help="also write a CSV with one line for each run")
    options.add_all(parser)
    options.add_levels(parser)
    return parser


def _find_runs(paths: Sequence[Path]) -> list[Path]:
    """Return the runs at or in these paths. It skips plain files, which runs/* matches too."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist")
        if is_run(path):
            inside = [path]
        elif path.name in (SERIES_NAME, RESULTS_NAME) and is_run(path.parent):
            inside = [path.parent]
        else:
            inside = sorted(filter(is_run, path.glob("*")), key=_by_number)
        if not inside and path.is_dir():
            warn(f"{path} holds no run", Notice)
        for directory in inside:
            found.setdefault(directory.resolve(), directory)
    if not found:
        raise InputError(
            f"found no run: none of these directories holds a {SERIES_NAME} or {RESULTS_NAME}"
        )
    return list(found.values())


def is_run(path: Path) -> bool:
    """Tell whether a directory holds a run.

    A results.h5 may be the user's own. Beside checkpoints it is a run's, even if it is damaged.
    """
    directory = RunDirectory(path, RESULTS_NAME)
    if os.path.isfile(directory.series):
        return True
    return os.path.isfile(directory.results) and bool(
        directory.checkpoints() or RunDirectory(path).other_results()
    )


def _by_number(path: Path) -> list[Any]:
    """Return a sort key by which a0=2 comes before a0=10."""
    parts = re.split(r"((?:(?<==)-)?\d+(?:\.\d+)?)", path.name)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def _row(run: Run, arguments: argparse.Namespace) -> Row:
    if deck := run.attributes.get("deck"):
        settings = {key: entry.value for key, entry in read_entries(deck, run.name)[0].items()}
        # What a run has worked out for itself follows from its other keys, and is no parameter.
        own = ", ".join(settings.pop(key, "") for key in ("run.chosen", "lattice.derived"))
        for name in re.findall(r"\w+", own):
            for section in ("lattice", "model", "run"):
                settings.pop(f"{section}.{name}", None)
    else:
        settings = {key: str(run.attributes[key]) for key in _WITHOUT_DECK if key in run.attributes}
    status = "finished" if run.finished else "unfinished"
    results = gather.results_of(run, **options.for_levels(arguments))
    return Row(run.name, settings, status, results, run.directory)


def _with_differences_only(rows: list[Row]) -> list[Row]:
    keys = {key for row in rows for key in row.parameters}
    differing = {key for key in keys if len({row.parameters.get(key) for row in rows}) > 1}
    return [
        replace(row, parameters={k: v for k, v in row.parameters.items() if k in differing})
        for row in rows
    ]

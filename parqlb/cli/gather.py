"""Put the series, curves or states of many runs in one HDF5 or CSV file, with their levels."""

import argparse
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from parqlb.analysis import gather
from parqlb.analysis.gather import Row
from parqlb.analysis.run import Run, open_run
from parqlb.cli import options
from parqlb.cli.exits import FAILED, FINISHED, command, report
from parqlb.deck.entries import read_entries
from parqlb.errors import InputError, Notice, warn
from parqlb.kinds import KINDS
from parqlb.storage.directory import RESULTS_NAME, SERIES_NAME, RunDirectory
from parqlb.storage.series import EDGES

PROGRAM = "parqlb-gather"

# These attributes tell apart the runs that a script has made without a deck.
_WITHOUT_DECK = ("scheme", "kind", "nx", "ny", "lx", "ly", "b", "mass", "dt", "mean_deformation")
_KIND_COLUMNS = [name for kind in KINDS.values() for name in kind.printed_columns]
#: The columns that a terminal shows, with their formats.
_PRINTED = {
    "final_norm": ".9f",
    **dict.fromkeys(("xi", "xi_K", "xi_Kp", *(f"absorbed_{edge}" for edge in EDGES)), ".6f"),
    **dict.fromkeys(("E1", "E2", "E3", "drive_energy", "states"), ".7g"),
    **dict.fromkeys(("peak1_K", "peak2_K", "peak1_Kp", "peak2_Kp"), ".7g"),
    **dict.fromkeys(_KIND_COLUMNS, ".6g"),
    "grid": "",
    **{f"{name}_error": ".1e" for name in ("xi", "xi_K", "xi_Kp", "states", *_KIND_COLUMNS)},
}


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
    print(table_text(rows))
    print(f"wrote {arguments.output}" + (f" and {table}" if table else ""))
    return FINISHED if len(rows) == len(directories) else FAILED


def table_text(rows: Sequence[Row], names: bool = True) -> str:
    """Return the main columns of the table, for a terminal."""
    columns = [
        [name, *("-" if value is None else format(value, _PRINTED.get(name, "")) for value in data)]
        for name, data in gather.table(rows).items()
        if name in _PRINTED
        or name == "status"
        or (names and name == "run")
        or any(name in row.parameters for row in rows)
        if any(value is not None for value in data)
    ]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=PROGRAM, description=__doc__)
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN", help="a run's directory, or one full of runs")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path(gather.GATHERED_NAME),
        metavar="FILE",
        help="ends in .h5 or .csv (default gathered.h5)",
    )
    add("--table", type=Path, metavar="FILE", help="also write a CSV with one line for each run")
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
            settings.pop(f"{'run' if name == 'k_grid' else 'lattice'}.{name}", None)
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

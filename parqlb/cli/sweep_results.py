"""What a sweep reports: a line as each case ends, then the table and the gathered series."""

from parqlb.analysis import gather
from parqlb.analysis.gather import Row
from parqlb.analysis.run import open_run
from parqlb.cli import exits
from parqlb.cli.gather import table_text
from parqlb.cli.sweep_plan import FAILED, FINISHED, STALE, Case, Sweep
from parqlb.errors import InputError

TABLE_FILE = "results.csv"
PEAKS_FILE = "peaks.csv"
SERIES_FILE = "gathered.h5"


def describe(sweep: Sweep, case: Case) -> str:
    status, reason = sweep.state(case)
    return ": ".join(filter(None, (case.name, status, reason)))


def collect(sweep: Sweep) -> int:
    """Write and print the results so far. Returns the sweep's exit status."""
    rows = [_row(sweep, case) for case in sweep.cases]
    table, peaks, series = (
        sweep.directory / name for name in (TABLE_FILE, PEAKS_FILE, SERIES_FILE)
    )
    gather.write_table(table, gather.table(rows))
    gather.write_table(peaks, gather.peak_table(rows))
    gather.write_series_hdf5(series, rows)

    statuses = [row.status for row in rows]
    print(table_text(rows, names=False))
    for row in rows:
        if row.note:
            print(f"{row.name}: {row.status}: {row.note}")
    finished = f"{statuses.count(FINISHED)} of {len(rows)} cases finished"
    print(f"{finished}: wrote {table}, {peaks} and {series}")
    if FAILED in statuses or STALE in statuses:
        return exits.FAILED
    if set(statuses) == {FINISHED}:
        return exits.FINISHED
    print("run the same sweep again to continue")
    return exits.STOPPED


def _row(sweep: Sweep, case: Case) -> Row:
    status, reason = sweep.state(case)
    if status != FINISHED:
        return Row(case.name, case.values, status, note=reason)
    try:
        run = open_run(sweep.directory / case.name)
    except InputError as error:
        return Row(case.name, case.values, FAILED, note=str(error))
    results = gather.results_of(run, **sweep.level_options)
    return Row(case.name, case.values, status, results, run.directory)

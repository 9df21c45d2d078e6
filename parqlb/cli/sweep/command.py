"""Run a deck for every combination of the given values, here or as a SLURM array."""

import argparse
import itertools
import math
import os
import shlex
import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from parqlb.analysis import gather
from parqlb.analysis.gather import Row
from parqlb.analysis.run import open_run
from parqlb.cli import exits, options
from parqlb.cli.gather import table_text
from parqlb.cli.run import directory as directory_argument
from parqlb.cli.sweep.cases import FAILED, FINISHED, STALE, Case, Sweep, plan_cases
from parqlb.cli.sweep.launch import run_cases, submit
from parqlb.errors import InputError
from parqlb.parallel.launcher import started_copies

TABLE_FILE = "results.csv"
# These choices keep the output to a screen, and yet a long sweep's log is not silent.
_PROGRESS_LINES, _MOST_FAULTS, _LONGEST_SILENCE = 6, 3, 60.0  # the last is in seconds

_EXAMPLES = """\
values:
  parameters.a0=0:10:1          a range START:STOP:STEP, with STOP included
  model.scheme=unitary,paper    a list; commas in brackets or quotes belong to the value
  lattice.ny=1                  one value, for all cases
  eigenstates.ky=-1:1:0.1       one list, as in a single run; '"0, 1","2, 3"' is two cases

Running the same command again skips the finished cases and resumes the others.
parqlb-plot DIR draws the results.

exit status:
  0 all finished or submitted, 1 a case failed, 2 bad input, 75 stopped early"""


@exits.command("parqlb-sweep")
def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    if started_copies() > 1:
        message = "start a sweep without mpirun or srun, and give it --ranks N"
        return exits.raise_in_first_copy(InputError(message))
    if arguments.sbatch and not arguments.slurm:
        raise InputError("has an effect only with --slurm", "--sbatch")
    if arguments.max_n < 1:
        raise InputError(f"must be at least 1, not {arguments.max_n}", "--max-n")

    cases, default_directory = plan_cases(arguments.deck, arguments.values)
    directory = arguments.output or default_directory
    level_options = options.for_levels(arguments)
    sweep = Sweep(directory, cases, _launch(arguments), arguments.overwrite, level_options)
    statuses = {case.name: sweep.state(case)[0] for case in cases}
    if arguments.check:
        rows = [Row(case.name, case.values, statuses[case.name]) for case in cases]
        print(table_text(rows, is_whole=arguments.all))
        errors = [_describe(sweep, case) for case in cases if case.error]
        print(*_first_few(errors, arguments.all), f"{len(cases)} cases in {directory}", sep="\n")
        return exits.BAD_INPUT if errors else exits.FINISHED

    stale = [case for case in cases if statuses[case.name] == STALE]
    if stale and not arguments.overwrite:
        raise InputError(
            f"{len(stale)} of the cases in {directory} have other settings, such as "
            f"{stale[0].name}: {sweep.state(stale[0])[1]}. Redo them with --overwrite, or choose "
            "another directory with -o"
        )
    to_run = [case for case in cases if statuses[case.name] != FINISHED and not case.error]
    skipped = list(statuses.values()).count(FINISHED)
    print(f"{len(cases)} cases: {skipped} already finished, {len(to_run)} to run", flush=True)
    if to_run and arguments.slurm:
        return _submit(sweep, to_run, arguments)
    _run_here(sweep, to_run, arguments.jobs or max(1, _cores() // arguments.ranks), arguments.all)
    return _collect(sweep, arguments.all)


@exits.command("parqlb-sweep")
def run_job(argv: Sequence[str] | None = None) -> int:
    """Run a job of `--slurm`: the case SAVED_SWEEP INDEX, or without an INDEX the gather."""
    saved, *index = sys.argv[1:] if argv is None else argv
    sweep, queued = Sweep.load(Path(saved))
    if not index:
        return _collect(sweep)
    case = queued[int(index[0])]
    was_stopped = run_cases(sweep, [case], 1, lambda case: print(_describe(sweep, case)))
    if sweep.state(case)[0] == FINISHED:
        return exits.FINISHED
    return exits.STOPPED if was_stopped else exits.FAILED


def _describe(sweep: Sweep, case: Case) -> str:
    status, reason = sweep.state(case)
    return ": ".join(filter(None, (case.name, status, reason)))


def _first_few(faults: list[str], is_whole: bool) -> list[str]:
    """Return the lines about cases that have gone wrong, of which many often have one cause."""
    if is_whole or len(faults) <= _MOST_FAULTS + 1:
        return faults
    return [*faults[:_MOST_FAULTS], f"and {len(faults) - _MOST_FAULTS} more: --all lists them"]


def _collect(sweep: Sweep, is_whole: bool = False) -> int:
    """Write and print the results so far, and return the sweep's exit status."""
    rows = [_row(sweep, case) for case in sweep.cases]
    table, peaks = sweep.directory / TABLE_FILE, sweep.directory / "peaks.csv"
    series = sweep.directory / gather.GATHERED_NAME
    gather.write_table(table, gather.table(rows))
    gather.write_table(peaks, gather.peak_table(rows))
    gather.write_series_hdf5(series, rows)

    statuses = [row.status for row in rows]
    faults = [f"{row.name}: {row.status}: {row.note}" for row in rows if row.note]
    print(table_text(rows, False, is_whole), *_first_few(faults, is_whole), sep="\n")
    finished = f"{statuses.count(FINISHED)} of {len(rows)} cases finished"
    print(f"{finished}: wrote {table}, {peaks} and {series}")
    if FAILED in statuses or STALE in statuses:
        return exits.FAILED
    if set(statuses) == {FINISHED}:
        print(f"next: parqlb-plot {shlex.quote(str(sweep.directory))} (pictures)")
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


def _run_here(sweep: Sweep, cases: list[Case], jobs: int, is_whole: bool) -> None:
    """Run the cases, and report a few of them as they end, and the first that has not finished."""
    count, every = itertools.count(1), 1 if is_whole else math.ceil(len(cases) / _PROGRESS_LINES)
    last_line, has_fault = time.monotonic(), False

    def ended(case: Case) -> None:
        nonlocal last_line, has_fault
        done, is_first_fault = next(count), not has_fault and sweep.state(case)[0] != FINISHED
        has_fault |= is_first_fault
        if is_first_fault or not done % every or time.monotonic() - last_line > _LONGEST_SILENCE:
            print(f"[{done}/{len(cases)}] {_describe(sweep, case)}", flush=True)
            last_line = time.monotonic()

    run_cases(sweep, cases, jobs, ended)


def _submit(sweep: Sweep, cases: list[Case], arguments: argparse.Namespace) -> int:
    if shutil.which("sbatch") is None:
        raise InputError("needs sbatch, which is not on the PATH", "--slurm")
    for case in sweep.cases:
        if case.error:
            print(_describe(sweep, case))
    for_sbatch = [option for words in arguments.sbatch for option in words]
    arrays, gathering = submit(sweep, cases, arguments.ranks, arguments.jobs, for_sbatch)
    submitted = f"{'arrays' if len(arrays) > 1 else 'array'} {', '.join(arrays)}"
    print(f"submitted {submitted}; job {gathering} will then write {sweep.directory / TABLE_FILE}")
    return exits.FINISHED


def _launch(arguments: argparse.Namespace) -> list[str]:
    """Return the words that start the ranks of a case.

    Under SLURM even one rank needs srun, or the warning of the time limit does not reach it.
    """
    if not (arguments.slurm or arguments.launcher or arguments.ranks > 1):
        return []
    program, *flags = arguments.launcher or ["srun" if arguments.slurm else "mpirun"]
    # The mpirun beside this Python belongs to the MPI library that it loads.
    beside = shutil.which(program, path=os.path.dirname(sys.executable))
    found = beside or shutil.which(program)
    if found is None:
        raise InputError(f"{program} is not on the PATH; name another with --launcher")
    return [os.path.abspath(found), *flags, "-n", str(arguments.ranks)]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="parqlb-sweep",
        description=__doc__,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("deck", type=Path, metavar="DECK", help="the input file")
    add("values", nargs="+", metavar="section.key=VALUES", help="the values to sweep; see below")
    add("-o", "--output", type=directory_argument, metavar="DIR", help="default: runs/DECK-sweep")
    add("-j", "--jobs", type=_count, metavar="N", help="cases at a time (default: fill the cores)")
    add("--ranks", type=_count, default=1, metavar="N", help="MPI ranks for each case (default: 1)")
    add("--launcher", type=_words, metavar="COMMAND", help="default: mpirun, or srun with --slurm")
    add("--overwrite", action="store_true", help="redo the cases that have other settings")
    add("--check", action="store_true", help="list the cases and their status; run nothing")
    add("--slurm", action="store_true", help="submit the cases as a SLURM job array")
    add(
        "--sbatch",
        type=_words,
        action="append",
        default=[],
        metavar="OPTIONS",
        help='options for sbatch, as in --sbatch="--time=2:00:00 --partition=short"',
    )
    options.add_all(parser)
    options.add_levels(parser)
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _words(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{error} in {text!r}") from None

"""What the jobs of `parqlb-sweep --slurm` run: SAVED_SWEEP INDEX is a case, no INDEX the gather."""

import sys
from collections.abc import Sequence
from pathlib import Path

from parqlb.cli import exits
from parqlb.cli.sweep_launch import run_cases
from parqlb.cli.sweep_plan import FINISHED, Sweep
from parqlb.cli.sweep_results import collect, describe


@exits.command("parqlb-sweep")
def main(argv: Sequence[str] | None = None) -> int:
    saved, *index = sys.argv[1:] if argv is None else argv
    sweep, queued = Sweep.load(Path(saved))
    if not index:
        return collect(sweep)
    case = queued[int(index[0])]
    was_stopped = run_cases(sweep, [case], 1, lambda case: print(describe(sweep, case)))
    if sweep.state(case)[0] == FINISHED:
        return exits.FINISHED
    return exits.STOPPED if was_stopped else exits.FAILED


if __name__ == "__main__":
    raise SystemExit(main())

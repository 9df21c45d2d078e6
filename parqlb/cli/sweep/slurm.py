"""Submit the cases of a sweep as SLURM arrays, and a gather to follow them."""

import contextlib
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from parqlb.cli.sweep.cases import Case, Sweep
from parqlb.cli.sweep.launch import case_environment, checkout
from parqlb.errors import Notice, RunError, warn

# A case is told so long before its time limit. It is a choice, which leaves time for a checkpoint.
_WARNING_SECONDS = 120
_DEFAULT_ARRAY_SIZE = 1001  # SLURM's own
# A user sets these. The other SLURM_ variables describe the job from which a sweep is submitted.
_KEPT_SLURM_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE")


def submit(
    sweep: Sweep, cases: Sequence[Case], ranks: int, jobs: int | None, options: Sequence[str]
) -> tuple[list[str], str]:
    """Return the job ids of the arrays and of the gather. If one is refused, none stays queued."""
    if (tasks := _tasks_asked(options)) > ranks:
        warn(
            f"--sbatch asks for {tasks} tasks, but each case runs on {ranks}: give the sweep "
            f"--ranks {tasks} to use them all",
            Notice,
        )
    saved = sweep.save(cases)
    command = _job_command(saved)
    # The logs go where the job runs: --output would take a % in the path for a pattern.
    common = [f"--chdir={saved.parent}", "--open-mode=append"]
    each = ["--job-name=sweep", f"--ntasks={ranks}", f"--signal=USR1@{_WARNING_SECONDS}"]
    arrays: list[str] = []
    first, size = 0, _largest_array()
    try:
        while first < len(cases):
            size = min(size, len(cases) - first)
            # A limit holds within one array, so the arrays then take turns.
            turn = [f"--dependency=afterany:{arrays[-1]}"] if jobs and arrays else []
            array = f"--array=0-{size - 1}" + (f"%{jobs}" if jobs else "")
            script = f'--wrap={command} "$(({first} + SLURM_ARRAY_TASK_ID))"'
            try:
                arrays.append(_sbatch(*common, *each, *options, *turn, array, script))
                first += size
            except RunError as error:
                if size == 1 or "Invalid job array" not in str(error):
                    raise
                size //= 2  # scontrol did not tell the limit, or told that of another cluster
        after = f"--dependency=afterany:{':'.join(arrays)}"
        alone = ["--job-name=gather", "--nodes=1", "--ntasks=1", after]
        return arrays, _sbatch(*common, *options, *alone, f"--wrap={command}")
    except RunError as error:
        if not arrays:
            raise
        fate = "are cancelled" if _ask("scancel", *arrays) is not None else "are still queued"
        raise RunError(f"{error}. The jobs before it ({', '.join(arrays)}) {fate}") from None


def _tasks_asked(options: Sequence[str]) -> int:
    def last(names: str) -> int:
        return int([1, *re.findall(rf"(?<!\S)(?:{names})[= ]?(\d+)", " ".join(options))][-1])

    return max(last("--ntasks|-n"), last("--nodes|-N") * last("--n?tasks-per-node"))


def _job_command(saved: Path) -> str:
    command = "exec " + shlex.join([sys.executable, "-m", "parqlb.cli.sweep_job", str(saved)])
    if root := checkout():  # in the script, since --export=NONE passes no variable on
        return f'export PYTHONPATH={shlex.quote(root)}"${{PYTHONPATH:+:$PYTHONPATH}}"; {command}'
    return command


def _largest_array() -> int:
    settings = _ask("scontrol", "show", "config") or ""
    limits = re.findall(r"\b(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", settings)
    size = min(map(int, limits), default=_DEFAULT_ARRAY_SIZE)
    if size == 0:
        raise RunError(
            "this cluster has job arrays turned off (MaxArraySize = 0): run the sweep inside one "
            "job, without --slurm"
        )
    return size


def _ask(*command: str) -> str | None:
    """Return the output of a command, or None if it failed."""
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        return subprocess.check_output(
            command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, errors="replace"
        )
    return None


def _sbatch(*options: str) -> str:
    environment = {
        name: value
        for name, value in case_environment().items()
        if not name.startswith("SLURM_") or name.startswith(_KEPT_SLURM_VARIABLES)
    }
    command = ["sbatch", "--parsable", *options]
    result = subprocess.run(command, env=environment, input="", capture_output=True, text=True)
    if result.returncode:
        raise RunError(f"sbatch refused the job: {result.stderr.strip()}")
    return result.stdout.split()[-1].partition(";")[0]

"""Start the cases of a sweep: side by side on this machine, or as SLURM arrays."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from parqlb.cli import exits, sweep_rank
from parqlb.cli.sweep.cases import FAILURE_FILE, STALE, Case, Sweep
from parqlb.errors import Notice, RunError, warn
from parqlb.parallel.launcher import without_launcher
from parqlb.parallel.stopping import STOP_SIGNALS, catching_signals, received
from parqlb.storage import atomic

LOG_FILE = "log.txt"

_POLL_SECONDS = 0.05  # a choice: it is short beside the start-up of a case
# Each mpirun believes that it has the machine to itself, and would bind to the same first cores.
_NO_BINDING = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # Open MPI 4
    "PRTE_MCA_hwloc_default_binding_policy": "none",  # Open MPI 5
    "I_MPI_PIN": "off",  # Intel MPI
}
# A case is told so long before its time limit. It is a choice, which leaves time for a checkpoint.
_WARNING_SECONDS = 120
_DEFAULT_ARRAY_SIZE = 1001  # SLURM's own
# A user sets these. The other SLURM_ variables describe the job from which a sweep is submitted.
_KEPT_SLURM_VARIABLES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_MPI_TYPE")


def run_cases(
    sweep: Sweep, cases: Sequence[Case], jobs: int, ended: Callable[[Case], None]
) -> bool:
    """Run `jobs` cases at a time, and tell whether a signal or a time limit stopped any early."""
    waiting, running = list(reversed(cases)), list[_Running]()
    is_stopping = any_stopped = False
    with catching_signals():
        try:
            while running or (waiting and not is_stopping):
                if not is_stopping and any(map(received, STOP_SIGNALS)):
                    is_stopping = True
                    for run in running:
                        run.ask_to_stop()
                if waiting and not is_stopping and len(running) < jobs:
                    running.append(_Running(sweep, waiting.pop()))
                    continue
                for run in [run for run in running if run.process.poll() is not None]:
                    running.remove(run)
                    run.clear_up()
                    status = run.process.returncode
                    if status == exits.STOPPED or any(map(received, STOP_SIGNALS)):
                        any_stopped = True
                    elif status != exits.FINISHED:
                        _record_failure(run.directory, status)
                    ended(run.case)
                time.sleep(_POLL_SECONDS)
        except KeyboardInterrupt:  # the second Ctrl-C
            while running:
                running.pop().end()
            raise
        finally:
            for run in running:
                run.ask_to_stop()
    return any_stopped or is_stopping


def _case_environment() -> dict[str, str]:
    """Return the variables of a case: the user's own, but none that a launcher has set for us."""
    environment = {"OPENBLAS_NUM_THREADS": "1", **_NO_BINDING, **without_launcher(os.environ)}
    environment["PYTHONIOENCODING"] = "utf-8"  # that of a case's log, whatever the locale
    if "SLURM_EXPORT_ENV" in environment:  # after `sbatch --export`, srun would drop all of these
        environment["SLURM_EXPORT_ENV"] = "ALL"
    if "SLURM_STEP_ID" in os.environ:  # mpirun calls srun, which would wait for this step to end
        environment.setdefault("SLURM_OVERLAP", "1")
    if root := _checkout():
        known = environment.get("PYTHONPATH")
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [root, known]))
    return environment


def _checkout() -> str | None:
    """Return the clone that this code runs from, which need not be installed, if there is one."""
    root = Path(__file__).resolve().parents[3]
    return str(root) if (root / "pyproject.toml").exists() else None


class _Running:
    """The process of one case, which starts when this object is made."""

    def __init__(self, sweep: Sweep, case: Case) -> None:
        mode = "--overwrite" if sweep.overwrite and sweep.state(case)[0] == STALE else "--resume"
        self.case = case
        self.directory = directory = (sweep.directory / case.name).absolute()
        deck = directory / "case.ini"
        with atomic.writing(directory):
            directory.mkdir(parents=True, exist_ok=True)
        atomic.discard(directory / FAILURE_FILE)
        atomic.write_bytes(deck, case.plan["deck_text"].encode(errors="backslashreplace"))

        # srun passes SIGUSR1 on to its ranks. Intel's mpirun dies of it, and leaves them running.
        has_mpirun = bool(sweep.launch) and Path(sweep.launch[0]).name != "srun"
        takes_signals = hasattr(signal, "SIGUSR1") and not has_mpirun
        self._has_own_group = has_mpirun and hasattr(os, "killpg")
        self._stop_file = None if takes_signals else sweep_rank.stop_file(directory)
        program = ["parqlb"] if takes_signals else [sweep_rank.__name__, str(self._stop_file)]
        command = [*sweep.launch, sys.executable, "-m", *program]
        command += [str(deck), mode, "-o", str(directory)]
        with open(directory / LOG_FILE, "a", encoding="utf-8", errors="backslashreplace") as log:
            print("$", shlex.join(command), file=log, flush=True)
            self.process = subprocess.Popen(
                command,
                env=_case_environment(),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=self._has_own_group,  # or Ctrl-C makes mpirun kill its ranks
            )

    def ask_to_stop(self) -> None:
        """Ask the case to write a checkpoint and exit."""
        if self._stop_file is not None:
            with contextlib.suppress(OSError):  # on a full disk, a signal is all that is left
                self._stop_file.touch()
                return
        self.process.send_signal(STOP_SIGNALS[0])

    def end(self) -> None:
        """End the case without waiting for a checkpoint, or for a launcher that is stuck."""
        self.clear_up()
        if not self._has_own_group:
            self.process.send_signal(STOP_SIGNALS[0])  # Ctrl-C reaches these by itself
        elif self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGTERM)

    def clear_up(self) -> None:
        if self._stop_file is not None:
            atomic.discard(self._stop_file)


def _record_failure(directory: Path, status: int) -> None:
    """Keep the reason of a failure, from the part of the log that the last start wrote."""
    log = (directory / LOG_FILE).read_text(encoding="utf-8", errors="replace")
    lines = ("\n" + log).rpartition("\n$ ")[2].strip().splitlines()[1:]
    ours = [line.removeprefix("parqlb: error: ") for line in lines if line.startswith("parqlb: e")]
    how = f"killed by signal {-status}" if status < 0 else f"exit status {status}"
    message = ours[-1] if ours else ": ".join([how, *lines[-1:]])
    atomic.write_bytes(directory / FAILURE_FILE, f"{message}\n".encode())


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
    if root := _checkout():  # in the script, since --export=NONE passes no variable on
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
        for name, value in _case_environment().items()
        if not name.startswith("SLURM_") or name.startswith(_KEPT_SLURM_VARIABLES)
    }
    command = ["sbatch", "--parsable", *options]
    result = subprocess.run(command, env=environment, input="", capture_output=True, text=True)
    if result.returncode:
        raise RunError(f"sbatch refused the job: {result.stderr.strip()}")
    return result.stdout.split()[-1].partition(";")[0]

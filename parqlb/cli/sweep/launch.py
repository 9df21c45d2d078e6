"""Start the cases of a sweep side by side, and stop them."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from parqlb.cli import exits, sweep_rank
from parqlb.cli.sweep.cases import FAILURE_FILE, STALE, Case, Sweep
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


def case_environment() -> dict[str, str]:
    """Return the variables of a case: the user's own, but none that a launcher has set for us."""
    environment = {"OPENBLAS_NUM_THREADS": "1", **_NO_BINDING, **without_launcher(os.environ)}
    environment["PYTHONIOENCODING"] = "utf-8"  # that of a case's log, whatever the locale
    if "SLURM_EXPORT_ENV" in environment:  # after `sbatch --export`, srun would drop all of these
        environment["SLURM_EXPORT_ENV"] = "ALL"
    if "SLURM_STEP_ID" in os.environ:  # mpirun calls srun, which would wait for this step to end
        environment.setdefault("SLURM_OVERLAP", "1")
    if root := checkout():
        known = environment.get("PYTHONPATH")
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [root, known]))
    return environment


def checkout() -> str | None:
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
                env=case_environment(),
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

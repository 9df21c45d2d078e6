"""The processes that the launcher started, and the others on this machine, all without MPI.

This catches N processes that each think they are rank 0, and one process that would wait for ranks
which do not exist.
"""

import ctypes
import os
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from parqlb.errors import RunError

# (size, rank) variables. The first pair that is set wins: mpirun inside a SLURM job starts its
# helpers with srun, so the step's task count is then not the number of ranks.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# Every launcher sets some of these anew for each process that it starts.
_MARKS = (
    *(name for pair in _VARIABLES for name in pair),
    *("PMI_FD", "PMI_PORT", "PMIX_NAMESPACE", "PMIX_RANK", "MPI_LOCALNRANKS", "SLURM_STEP_ID"),
)
# All that a launcher tells one process, as against a user's settings and what describes a job.
_OF_ONE_PROCESS = re.compile(
    r"""PMI_(FD|PORT|ID|JOBID|RANK|SIZE|SPAWNED|KVS\w*|LOCAL_\w+|UNIVERSE_SIZE|CONTROL_\w+)
    | PMIX_(NAMESPACE|RANK|ID|SERVER_\w+|SECURITY_MODE|\w+_MODULE|DSTORE_\w+|BFROP_\w+|HOSTNAME)
    | MPI_LOCAL(NRANKS|RANKID) | HYDI_CONTROL_FD | PRTE_LAUNCHED
    | OMPI_(COMM_WORLD_\w+|UNIVERSE_SIZE|APP_CTX_NUM_PROCS|NUM_APP_CTX|FIRST_RANKS)
    | OMPI_MCA_(ess|ess_base_\w+|pmix|orte_(launch|ess_\w+|\w+_uri|\w+_dir|app_num|num_nodes))
    | SLURM_(STEP_\w+|STEPID|PROCID|LOCALID|GTIDS|TASK_PID|PTY_\w+|SRUN_COMM_\w+|PMIX_MAPPING\w+)
    """,
    re.VERBOSE,
)
# A rank finds the others through its environment. This is wide enough for launchers that are not
# known here, such as Cray's and IBM's, since a false alarm costs only the time to load MPI.
_OF_ANY_LAUNCHER = re.compile(r"PMI|RANK|PROCID|^(OMPI|MPIEXEC|HYDRA|ALPS|PALS|JSM|FLUX|MP)_")
_INTERPRETER = re.compile(r"-?((ba|da|k|mk|z|c|tc|fi|a)?sh|nu|xonsh|i?python[\d.]*)")
_OPTIONS_WITH_A_VALUE = ("--rcfile", "--init-file", "-o", "+o", "-O", "+O", "-W", "-X")
#: Stands for the start of a process that is not known to be dead, where the system tells no more.
UNKNOWN_START = "alive"
# From winnt.h and winerror.h.
_QUERY_LIMITED_INFORMATION, _STILL_ACTIVE, _INVALID_PARAMETER = 0x1000, 259, 87


class LauncherError(RunError):
    """The launcher's processes did not form one MPI world."""


def started_copies() -> int:
    """Return how many processes the launcher says it started, or 0 if there is no launcher."""
    return _count(_variables()[0])


def may_be_launched() -> bool:
    """Tell whether any launcher may have started this process. If none has, it needs no MPI."""
    return any(_OF_ANY_LAUNCHER.search(name) for name in os.environ)


def is_first_copy() -> bool:
    """Tell, without MPI, whether this is the launcher's rank 0 or was started without one."""
    return _count(_variables()[1]) == 0


def is_bystander() -> bool:
    """Tell whether this process only inherited the variables of srun's task, and must run alone.

    A task can join MPI once, and only if all the other tasks do. After `srun --pty bash` they never
    will, whereas they all run the same line of a script. A step's only task needs no MPI at all.
    """
    marks = {name: os.environ[name] for name in _MARKS if name in os.environ}
    if "SLURM_STEP_NUM_TASKS" not in marks:
        return False
    task = _count("SLURM_TASK_PID")  # no longer an ancestor of a process that has been orphaned
    others = {*_ancestors(), task} - {os.getpid()}
    # An mpirun or a further srun on the way down to this process would have changed the marks.
    sources = [pid for pid in others if marks.items() <= _environment_of(pid).items()]
    if task in sources and _count("SLURM_STEP_NUM_TASKS") == 1:
        return True
    commands = (_words(pid, "cmdline") for pid in (os.getpid(), *sources))
    return "SLURM_PTY_PORT" in os.environ and any(map(_is_prompt, commands))


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the variables for a process that is to start alone, or under its own launcher."""
    if not any(name in environment for name in _MARKS):
        return dict(environment)
    return {name: text for name, text in environment.items() if not _OF_ONE_PROCESS.fullmatch(name)}


def forget_launcher() -> None:
    """Keep an MPI library that is loaded later, here or in a child, from calling the launcher."""
    for name in os.environ.keys() - without_launcher(os.environ).keys():
        del os.environ[name]


def check_launcher(world_size: int, library: str | None) -> None:
    """Raise if this process is alone although several were started. `library` None is no MPI."""
    size_name, started = _variables()[0], started_copies()
    if world_size > 1 or started <= 1:
        return
    if library is None:
        cause = "mpi4py could not load an MPI library"
        remedy = "Load your site's MPI module, or run `pip install mpich` and use its mpirun."
    else:
        cause = f"the launcher does not belong to the MPI that mpi4py loaded ({library})"
        remedy = (
            f"Use that library's own mpirun (pip puts it in {os.path.dirname(sys.executable)}), "
            "or `srun --mpi=pmi2` for MPICH and `srun --mpi=pmix` for Open MPI."
        )
    raise LauncherError(
        f"{started} processes were started ({size_name}={started}), but each is rank 0 of 1: "
        f"{cause}. {remedy} If you meant to run one process, unset {size_name}."
    )


def _is_prompt(command: list[str]) -> bool:
    """Tell whether this is a shell or a Python that has no script, and so waits for input."""
    if not command or not _INTERPRETER.fullmatch(os.path.basename(command[0])):
        return False
    words = iter(command[1:])
    for word in words:
        if word in _OPTIONS_WITH_A_VALUE:
            next(words, None)
        elif word == "-" or word.startswith(("-c", "-m", "--command")):
            return False
        elif not word.startswith(("-", "+")):
            return os.path.basename(word).startswith("ipython") and _is_prompt([word, *words])
    return True


def _variables() -> tuple[str, str]:
    if is_bystander():
        return "", ""
    return next((pair for pair in _VARIABLES if pair[0] in os.environ), ("", ""))


def _count(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def process_table() -> str:
    """Return a text that is equal for processes of one boot and one container, which share ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_bytes().decode()
        return boot + os.readlink("/proc/self/ns/pid")
    except OSError:
        return ""


def start_of(pid: int) -> str | None:
    """Return a process's start, which tells it from a later one with its id; None if it is dead."""
    if not _has_proc():
        return _start_without_proc(pid)
    try:
        state, *fields = _status(pid)
    except OSError:
        return None
    return None if state in "ZX" else fields[18]  # `starttime` in proc(5)


def _has_proc() -> bool:
    """Tell whether there is a /proc that knows processes by our ids, and not by those of a host."""
    try:
        return Path("/proc/self/stat").read_bytes().startswith(b"%d " % os.getpid())
    except OSError:
        return False


def _start_without_proc(pid: int) -> str | None:
    """Probe a process, but not by os.kill(pid, 0), which on Windows sends it a Ctrl-C."""
    if hasattr(ctypes, "WinDLL"):
        return _start_on_windows(ctypes, pid)
    try:
        os.getpgid(pid)
    except ProcessLookupError:
        return None
    except (AttributeError, OSError):
        pass
    return UNKNOWN_START


def _start_on_windows(windows: Any, pid: int) -> str | None:
    """Ask Windows for a process's start. `windows` is ctypes, with the names that it has there."""
    system = windows.WinDLL("kernel32", use_last_error=True)
    system.OpenProcess.restype = ctypes.c_void_p
    process = ctypes.c_void_p(system.OpenProcess(_QUERY_LIMITED_INFORMATION, False, pid))
    if not process:  # no process has that id, or it is another user's
        return None if windows.get_last_error() == _INVALID_PARAMETER else UNKNOWN_START
    status, times = ctypes.c_uint32(_STILL_ACTIVE), [ctypes.c_uint64() for _ in range(4)]
    system.GetExitCodeProcess(process, ctypes.byref(status))
    is_known = system.GetProcessTimes(process, *map(ctypes.byref, times))
    system.CloseHandle(process)
    if status.value != _STILL_ACTIVE:
        return None
    return str(times[0].value) if is_known else UNKNOWN_START


def _ancestors() -> Iterator[int]:
    pid = os.getppid()
    while pid > 0:
        yield pid
        try:
            pid = int(_status(pid)[1])
        except OSError:
            return


def _environment_of(pid: int) -> dict[str, str]:
    return dict(word.partition("=")[::2] for word in _words(pid, "environ"))


def _status(pid: int) -> list[str]:
    """Return the fields of /proc/PID/stat after the program's name, which may hold any bytes."""
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()


def _words(pid: int, name: str) -> list[str]:
    """Return the words of /proc/PID/NAME, or none if that process is gone or not ours."""
    try:
        content = Path(f"/proc/{pid}/{name}").read_bytes()
    except OSError:
        return []
    return [os.fsdecode(word) for word in content.split(b"\0") if word]

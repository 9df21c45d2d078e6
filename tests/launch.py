"""Start parqlb and its tools as a user does: as processes, on one rank or under mpirun."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INPUTS = ROOT / "inputs"


def environment(**extra):
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return {
        **os.environ,
        "PATH": search_path,
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # the tests start more ranks than there are cores
        "OPENBLAS_NUM_THREADS": "1",
        "UCX_NET_DEVICES": "lo",  # or the ranks listen on every interface
        **extra,
    }


def python_command(*arguments, ranks=1):
    """PARQLB_TEST_MPIRUN names another launcher than the `mpirun` beside this Python."""
    command = [sys.executable, *map(str, arguments)]
    if ranks == 1:
        return command
    default = shutil.which("mpirun", path=environment()["PATH"]) or "mpirun"
    launcher = shlex.split(os.environ.get("PARQLB_TEST_MPIRUN", "")) or [default]
    return [*launcher, "-n", str(ranks), *command]


def python(*arguments, ranks=1, status=0, env=None, cwd=None, timeout=240):
    """Run Python to the end and require its exit status (None accepts any)."""
    result = subprocess.run(
        python_command(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        env=environment(**(env or {})),
        cwd=cwd,
        timeout=timeout,
    )
    assert status in (None, result.returncode), (result.returncode, result.stdout, result.stderr)
    return result


def parqlb(*arguments, **options):
    return python("-m", "parqlb", *arguments, **options)


def tool(name, *arguments, **options):
    return python(ROOT / "tools" / f"{name}.py", *arguments, **options)

"""The decks that are timed, and the processes that time them."""

import json
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path
from subprocess import CompletedProcess, run
from typing import Any

from parqlb import open_run

#: The overrides that leave the grid of a deck to be chosen.
NO_GRID = "lattice.nx=", "lattice.ny="
ROOT = Path(__file__).resolve().parents[2]

_EVERY_FIELD = [
    "fields.ax=0.02*sin(2*pi*x/lx)*cos(2*pi*y/ly)",
    "fields.ay=0.02*cos(2*pi*x/lx)*sin(4*pi*y/ly)",
    "fields.potential=0.05*cos(2*pi*x/lx)*cos(2*pi*y/ly)",
    "fields.scalar_potential=0.05*sin(2*pi*x/lx)*sin(2*pi*y/ly)",
]
_CASES = {
    "ripple": ("ripple", []),
    "eggbox": ("eggbox", ["model.scheme=unitary"]),
    "general": ("eggbox", [*_EVERY_FIELD, "model.scheme=unitary"]),
    "chebyshev general": ("eggbox", [*_EVERY_FIELD, "model.scheme=chebyshev"]),
    "paper ripple": ("ripple", ["model.scheme=paper"]),
    "paper eggbox": ("eggbox", ["model.scheme=paper"]),
}


def deck_of(case: str, nx: int, ny: int) -> tuple[Path, list[str]]:
    """A shipped deck, and the overrides that make it this case."""
    name, overrides = _CASES[case]
    return ROOT / "inputs" / f"{name}.ini", [*overrides, f"lattice.nx={nx}", f"lattice.ny={ny}"]


def python(*arguments: object, ranks: int = 1) -> str:
    """Run Python to its end, on one thread for each rank, and return what it printed."""
    return process(*arguments, ranks=ranks).stdout


def process(*arguments: object, ranks: int = 1, source: Path = ROOT) -> "CompletedProcess[str]":
    """The same with the parqlb in `source`, and with all that is known of its end."""
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        launcher = shutil.which("mpirun", path=search_path) or "mpirun"
        command = [launcher, "-n", str(ranks), *command]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, (source, ROOT / "tools", ROOT / "tests"))),
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONDONTWRITEBYTECODE": "",  # pip has compiled the sources of an installed package
    }
    done = run(command, env=environment, cwd=source, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return done


def timed_deck(*words: object, ranks: int = 1, source: Path = ROOT) -> tuple[float, Any]:
    """The seconds of `parqlb` as a whole process, and the results of its static run."""
    with tempfile.TemporaryDirectory() as directory:
        started = time.perf_counter()
        process("-m", "parqlb", *words, "-o", directory, ranks=ranks, source=source)
        return time.perf_counter() - started, open_run(directory).results


def in_worker(measurement: str, ranks: int = 1, **arguments: object) -> Any:
    """The result of a function of `workers.py`, called in a process of its own."""
    printed = python("-m", "benchmarks.workers", measurement, json.dumps(arguments), ranks=ranks)
    return json.loads(printed.splitlines()[-1])

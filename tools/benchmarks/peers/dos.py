"""The DOS of a large rippled sheet at 10 T: parqlb against pybinding's KPM, as whole processes.

A random vector on the atoms is as noisy as one in each valley, so equal counts give equal noise.
Each code's peaks are held against tight binding, and its counts of states against the flux quanta.
"""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import python
from benchmarks.peers import availability
from benchmarks.peers.kpm import TIGHT_BINDING, TOLERANCE
from parqlb import open_run
from parqlb.kinds.spectrum.results import SpectrumResults

SIDE = 400
#: pybinding takes four vectors in one pass, which is its quickest.
VECTORS = 1, 4
_DECK = Path(__file__).with_name("ripple_dos.ini")
# The same cells, ripple and field on 10.0 times the area.
_TEN_TIMES = "lattice.nx=1000 lattice.lx=1250 lattice.ny=461 lattice.ly=1280 parameters.quanta=3870"
_COMMAND = """\
import resource, sys
from parqlb.cli.run import main
assert not main(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
_HALF_WIDTH = 10  # meV, about each level
_ROUNDS = 3


def compare() -> dict[str, Any]:
    result = availability("pybinding-dev")
    if not result["installed"]:
        return result
    with_parqlb(1)  # fills the cache of kernels
    result["races"] = []
    for vectors in VECTORS:
        ours, larger = (_median(vectors, *changes) for changes in ([], _TEN_TIMES.split()))
        theirs = _with_pybinding(vectors)
        is_fair = max(ours["error"], theirs["error"]) <= TOLERANCE
        race = {"vectors": vectors, "parqlb": ours, "pybinding": theirs, "ten_times": larger}
        result["races"].append(
            race | {"speed_up": theirs["seconds"] / ours["seconds"] if is_fair else None}
        )
    return result


def rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if not result["installed"]:
        return [("pybinding", result["reason"])]
    table = []
    for race in result["races"]:
        for name in ("parqlb", "pybinding"):
            text = "{seconds:.2f} s; peaks within {error:.1e}; counts scatter by {noise:.1%}"
            table.append((f"{name}, R = {race['vectors']}", text.format(**race[name])))
        unfair = f"none: a code misses tight binding by more than {TOLERANCE:g}"
        table.append(
            ("ratio", f"{race['speed_up']:.0f} times sooner" if race["speed_up"] else unfair)
        )
        time, memory = (
            race["ten_times"][name] / race["parqlb"][name] for name in ("seconds", "bytes")
        )
        table.append(
            ("ten times the area", f"{time:.1f} times the time, {memory:.1f} times the memory")
        )
    return table


def with_parqlb(vectors: int, *changes: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as directory:
        words = [str(_DECK), f"spectrum.vectors={vectors}", *changes, "-o", directory]
        started = time.perf_counter()
        peak_bytes = 1024 * int(python("-c", _COMMAND, *words).split()[-1])
        seconds, found = time.perf_counter() - started, open_run(directory).results
        assert isinstance(found, SpectrumResults)
        return {"seconds": seconds, "bytes": peak_bytes, **_quality(found.energy, found.dos.sum(0))}


def _median(vectors: int, *changes: str) -> dict[str, float]:
    runs = (with_parqlb(vectors, *changes) for _ in range(_ROUNDS))
    return sorted(runs, key=lambda run: run["seconds"])[_ROUNDS // 2]


def _with_pybinding(vectors: int) -> dict[str, float]:
    started = time.perf_counter()
    printed = python("-m", "benchmarks.peers.pybinding_dos", SIDE, vectors)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, **_quality(*np.array(json.loads(printed.splitlines()[-1])))}


def _quality(energy: np.ndarray, dos: np.ndarray) -> dict[str, float]:
    """Of the levels n = ±1 to ±6, which all hold the same number of states."""
    levels = np.concatenate([TIGHT_BINDING, np.negative(TIGHT_BINDING)])
    weights = dos * np.maximum(1 - ((energy - levels[:, None]) / _HALF_WIDTH) ** 2, 0) ** 2
    counts = weights.sum(axis=1)
    error = np.abs(weights @ energy / counts / levels - 1).max()
    return {"error": float(error), "noise": float(counts.std(ddof=1) / counts.mean())}

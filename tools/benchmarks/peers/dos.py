"""The DOS of a large rippled sheet at 10 T: parqlb against pybinding's KPM, as whole processes.

A random vector on the atoms is as noisy as one in each valley, so equal counts give equal noise.
Each code's peaks are held against tight binding, and its counts of states against the flux quanta.
parqlb chooses its own grid. pybinding runs atom by atom, and on a lattice that is scaled up.
"""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import NO_GRID, python, timed_deck
from benchmarks.peers import availability
from benchmarks.peers.kpm import TIGHT_BINDING, TOLERANCE

SIDE = 400
#: pybinding takes four vectors in one pass, which is its quickest.
VECTORS = 4
DECK = Path(__file__).with_name("ripple_dos.ini")
#: The same ripple and field on 10.0 times the area.
TEN_TIMES = "lattice.lx=1250", "lattice.ly=1280", "parameters.quanta=3870"
_SCALES = 1, 4
_HALF_WIDTH = 10  # meV, about each level
_CENTRINGS = 30  # of that window on its peak, each of which halves its distance or more
_ROUNDS = 5


def compare() -> dict[str, Any]:
    result = availability("pybinding-dev")
    if not result["installed"]:
        return result
    runs = sorted((with_parqlb() for _ in range(_ROUNDS)), key=lambda run: run["seconds"])
    result["parqlb"], result["ten_times"] = runs[_ROUNDS // 2], with_parqlb(*TEN_TIMES)
    result["pybinding"] = {scale: _with_pybinding(scale) for scale in _SCALES}
    return result


def rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if not result["installed"]:
        return [("pybinding", result["reason"])]
    ours = result["parqlb"]
    text = "{seconds:.2f} s; peaks within {error:.1e}; counts scatter by {noise:.1%}"
    table = [("parqlb", text.format(**ours))]
    for scale, theirs in result["pybinding"].items():
        verdict = f"{theirs['seconds'] / ours['seconds']:.1f} times as long"
        if max(ours["error"], theirs["error"]) > TOLERANCE:
            verdict += f", but a code misses tight binding by more than {TOLERANCE:g}"
        table.append((f"pybinding, scale {scale}", f"{text.format(**theirs)}; {verdict}"))
    growth = result["ten_times"]["seconds"] / ours["seconds"]
    return [*table, ("ten times the area", f"parqlb takes {growth:.1f} times as long")]


def with_parqlb(*changes: str) -> dict[str, float]:
    seconds, found = timed_deck(DECK, *NO_GRID, f"spectrum.vectors={VECTORS}", *changes)
    return {"seconds": seconds, **quality(found.energy, found.dos.sum(0))}


def _with_pybinding(scale: int) -> dict[str, float]:
    started = time.perf_counter()
    printed = python("-m", "benchmarks.peers.pybinding_dos", SIDE, scale, VECTORS)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, **quality(*np.array(json.loads(printed.splitlines()[-1])))}


def quality(energy: np.ndarray, dos: np.ndarray) -> dict[str, float]:
    """Of the levels n = ±1 to ±6, which all hold the same number of states."""
    levels = np.concatenate([TIGHT_BINDING, np.negative(TIGHT_BINDING)])
    centres = levels
    for _ in range(_CENTRINGS):
        weights = dos * np.maximum(1 - ((energy - centres[:, None]) / _HALF_WIDTH) ** 2, 0) ** 2
        counts = weights.sum(axis=1)
        centres = weights @ energy / counts
    error = np.abs(centres / levels - 1).max()
    return {"error": float(error), "noise": float(counts.std(ddof=1) / counts.mean())}

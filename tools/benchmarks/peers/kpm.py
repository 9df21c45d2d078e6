"""Six LDOS peaks of a rippled sheet at 10 T: parqlb against pybinding's KPM, as whole processes.

pybinding is atomistic, and so more exact: the continuum model itself is about 1e-3 off.
"""

import json
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.cases import ROOT, python
from benchmarks.peers import availability

# n = 1..6 in meV, by Kwant 1.5.0: nearest-neighbour tight binding on a ribbon 200 nm wide, with
# the hopping 2.8 eV exp(−3.37 (d / 0.142 nm − 1)) for the 3D bond length d.
TIGHT_BINDING = (101.1496, 143.0306, 175.1557, 202.2289, 226.0725, 247.6212)
TOLERANCE = 2e-3
_HERE = Path(__file__).parent
_ROUNDS = 3


def compare() -> dict[str, Any]:
    result = availability("pybinding-dev")
    if not result["installed"]:
        return result
    parqlb_peaks()  # fills the cache of kernels
    runs = [_timed(parqlb_peaks) for _ in range(_ROUNDS)]
    ours = runs[0] | {"seconds": statistics.median(run["seconds"] for run in runs)}
    theirs = _timed(pybinding_peaks)
    is_fair = ours["within_tolerance"] and theirs["within_tolerance"]
    speed_up = theirs["seconds"] / ours["seconds"] if is_fair else None
    return result | {"parqlb": ours, "pybinding": theirs, "speed_up": speed_up}


def rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if not result["installed"]:
        return [("pybinding", result["reason"])]
    table = []
    for name in ("parqlb", "pybinding"):
        run = result[name]
        error = "not found" if run["error"] is None else f"within {run['error']:.1e}"
        table.append((name, f"{run['seconds']:.2f} s as whole processes; six peaks {error}"))
    if result["speed_up"] is None:
        return [*table, ("ratio", f"none: a code misses tight binding by more than {TOLERANCE:g}")]
    verdict = f"{result['speed_up']:.1f} times sooner; pybinding is atomistic and so more exact"
    return [*table, ("ratio", verdict)]


def parqlb_peaks() -> list[float]:
    """What a user types: the run, then the levels."""
    with tempfile.TemporaryDirectory() as directory:
        python("-m", "parqlb", _HERE / "ripple_ldos.ini", "-o", directory)
        printed = python(ROOT / "tools" / "landau_levels.py", directory, "--max-n", 6, "--json")
    return [level["energy"] for level in json.loads(printed)["levels"]]


def pybinding_peaks() -> list[float]:
    return json.loads(python(_HERE / "pybinding_ldos.py").splitlines()[-1])[:6]


def largest_error(peaks: list[float]) -> float | None:
    """Relative to tight binding, or None unless there are six peaks."""
    if len(peaks) != len(TIGHT_BINDING):
        return None
    return max(abs(peak / exact - 1) for peak, exact in zip(peaks, TIGHT_BINDING, strict=True))


def _timed(find_peaks: Callable[[], list[float]]) -> dict[str, Any]:
    started = time.perf_counter()
    peaks = find_peaks()
    seconds, error = time.perf_counter() - started, largest_error(peaks)
    within = error is not None and error <= TOLERANCE
    return {"seconds": seconds, "peaks": peaks, "error": error, "within_tolerance": within}

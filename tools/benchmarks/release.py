"""A long spectrum and a long conductivity, against release 0.2, as whole processes on one core.

The release runs on the coarsest grid of which it does not warn, and this checkout chooses its own.
The lattice Boltzmann schemes are compared by the speed of their steps, on the same grid.
"""

import re
import subprocess
import tempfile
from bisect import bisect_left
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.cases import NO_GRID, ROOT, deck_of, process, timed_deck
from benchmarks.peers import availability, dos, hall

_COMMIT = "0850fab"
_DISORDER = "fields.disorder_rms=10", "fields.disorder_length=10"
# The cases of the schemes, with the steps that take about a second.
_SCHEMES = {"ripple": 1000, "eggbox": 600, "paper ripple": 200, "paper eggbox": 100}
_SIDE, _ROUNDS = 1024, 4
_MOST_POINTS = 2048  # along a side, in the search for a grid


def _peak_error(found: Any) -> float:
    return dos.quality(found.energy, found.dos.sum(0))["error"]


# Each case has its deck and overrides, the function that measures its error, and words for that.
_CASES: dict[str, tuple[list[Any], Callable[[Any], float], str]] = {
    "spectrum": ([dos.DECK, *dos.TEN_TIMES, "spectrum.vectors=16"], _peak_error, "of the peaks"),
    "conductivity": (
        [hall.DECK, *_DISORDER, "parameters.quanta=140", "conductivity.vectors=128"],
        hall.plateau_error,
        "e²/h on the plateaus",
    ),
}


def compare() -> dict[str, Any]:
    result = availability("pydantic")  # which the release needs
    if not result["installed"]:
        return result
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", _COMMIT], cwd=ROOT, capture_output=True)
        if archive.returncode:
            return {"installed": False, "reason": f"this is no git checkout that has {_COMMIT}"}
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        result["races"] = {kind: _race(kind, Path(folder)) for kind in _CASES}
        result["schemes"] = {case: _speed_of_steps(case, Path(folder)) for case in _SCHEMES}
    return result


def rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if not result["installed"]:
        return [("release", result["reason"])]
    table = []
    for kind, (old, new) in result["races"].items():
        text = "{seconds:.1f} s on {grid[0]} x {grid[1]}, within {error:.1e} " + _CASES[kind][2]
        ratio = f"{new['seconds'] / old['seconds']:.2f} of the release's time"
        table += [(kind, f"{ratio}: {text.format(**new)}"), ("  the release", text.format(**old))]
    text = "steps at {:.2f} of the release's speed"
    return table + [(case, text.format(ratio)) for case, ratio in result["schemes"].items()]


def _speed_of_steps(case: str, release: Path) -> float:
    """Return this checkout's best rate over the release's, of some rounds taken in turns."""
    deck, overrides = deck_of(case, _SIDE, _SIDE)
    rates: dict[Path, list[float]] = {ROOT: [], release: []}
    with tempfile.TemporaryDirectory() as folder:
        words = [deck, *overrides, "run.time=", f"run.steps={_SCHEMES[case]}", "-o", folder]
        for source in [ROOT, release] * _ROUNDS:
            unchecked = ["run.verify=no"] if source == ROOT else []
            done = process("-m", "parqlb", *words, *unchecked, "--overwrite", source=source)
            rates[source] += map(float, re.findall(r"(\S+) million site updates", done.stdout))
    return max(rates[ROOT]) / max(rates[release])


def _race(kind: str, release: Path) -> list[dict[str, Any]]:
    words, error_of, _ = _CASES[kind]
    entries = []
    for source, grid in ((release, _coarsest_grid(words, release)), (ROOT, NO_GRID)):
        timed_deck(*words, *grid, f"{kind}.vectors=4", source=source)  # fills the cache of kernels
        seconds, found = timed_deck(*words, *grid, source=source)
        shape = len(found.x), len(found.y)
        entries.append({"seconds": seconds, "grid": shape, "error": error_of(found)})
    return entries


def _coarsest_grid(words: list[Any], release: Path) -> tuple[str, str]:
    """Bisect for the least square grid with no warning, and then for the least ny beside its nx."""

    def keys(nx: int, ny: int) -> tuple[str, str]:
        return f"lattice.nx={nx}", f"lattice.ny={ny}"

    def is_quiet(nx: int, ny: int) -> bool:
        return not process("-m", "parqlb", *words, *keys(nx, ny), "--check", source=release).stderr

    nx = bisect_left(range(_MOST_POINTS), True, lo=8, key=lambda n: is_quiet(n, n))
    return keys(nx, bisect_left(range(nx), True, lo=8, key=lambda n: is_quiet(nx, n)))

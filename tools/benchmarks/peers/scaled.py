"""The DOS of a flat sheet with disorder: parqlb against pybinding on a scaled lattice.

Scaling is accurate here, and both codes have the same torus and the same disorder. An error is the
rms distance from a converged curve over its highest value, so it has the noise in it too.
"""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import python, timed_deck
from benchmarks.peers import availability
from benchmarks.peers.pybinding_scaled import DISORDER, ENERGIES

_DECK = Path(__file__).with_name("flat_dos.ini")
_FIELDS = {"no field": 0, "10 T": 387}  # flux quanta
_CONVERGED = "lattice.nx=160", "lattice.ny=160", "spectrum.vectors=96", "spectrum.seed=1"
_SCALES, _VECTORS = (8, 6, 4, 3, 2), (4, 8)
# An error that is mostly noise scatters by about so much, which is granted to the rival.
_SAME_ERROR = 1.25
_ROUNDS = 3


def compare() -> dict[str, Any]:
    result = availability("pybinding-dev")
    if result["installed"]:
        result["races"] = {name: _race(quanta) for name, quanta in _FIELDS.items()}
    return result


def rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if not result["installed"]:
        return [("pybinding", result["reason"])]
    table, text = [], "{seconds:.2f} s to {error:.1%}"
    for name, race in result["races"].items():
        ours, tried = race["parqlb"], race["pybinding"]
        table.append((f"{name}, parqlb", text.format(**ours)))
        table += [("  scale {scale}, R = {vectors}".format(**t), text.format(**t)) for t in tried]
        as_good = [each["seconds"] for each in tried if each["is_as_good"]]
        verdict = "pybinding does not get there"
        if as_good:
            verdict = f"pybinding takes {min(as_good) / ours['seconds']:.1f} times as long"
        table.append(("  at the same error", verdict))
    return table


def _race(quanta: int) -> dict[str, Any]:
    """parqlb chooses its grid. pybinding goes to finer lattices until one is as accurate."""
    words = [_DECK, f"fields.potential={DISORDER}"]
    if quanta:
        words += ["lattice.boundary=magnetic", f"fields.flux_quanta={quanta}"]

    def curve(found: Any) -> np.ndarray:
        return np.interp(ENERGIES, found.energy, found.dos.sum(0))

    exact = curve(timed_deck(*words, *_CONVERGED, "run.verify=no", ranks=2)[1])

    def error(dos: np.ndarray) -> float:
        return float(np.sqrt(np.mean((dos - exact) ** 2)) / exact.max())

    runs = sorted((timed_deck(*words) for _ in range(_ROUNDS)), key=lambda run: run[0])
    seconds, found = runs[_ROUNDS // 2]
    ours, tried = {"seconds": seconds, "error": error(curve(found))}, []
    for scale in _SCALES:
        for vectors in _VECTORS:
            started = time.perf_counter()
            printed = python("-m", "benchmarks.peers.pybinding_scaled", scale, quanta, vectors)
            seconds, own = time.perf_counter() - started, error(json.loads(printed))
            tried.append({"scale": scale, "vectors": vectors, "seconds": seconds, "error": own})
            tried[-1]["is_as_good"] = own <= _SAME_ERROR * ours["error"]
            if tried[-1]["is_as_good"]:
                return {"parqlb": ours, "pybinding": tried}
    return {"parqlb": ours, "pybinding": tried}

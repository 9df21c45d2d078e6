"""The Hall plateaus of flat graphene at 10 T: parqlb on two ranks against pybinding's Kubo-Bastin.

All are whole processes. parqlb runs once with random vectors, and once with exact traces on a small
box. pybinding may use two threads, and spends as much time or more in several ways.
"""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import python, timed_deck
from benchmarks.peers import availability

#: The middles of the gaps in meV, and σ_xy there in e²/h.
GAPS, PLATEAUS = np.array([-125.5, -52.0, 52.0, 125.5]), np.array([3, 1, -1, -3])
EXACT = "parameters.quanta=4", "lattice.nx=12", "lattice.ny=12", "conductivity.vectors=288"
DECK = Path(__file__).with_name("hall_plateaus.ini")
# The side in nm, pybinding's broadening in meV, and the vectors.
_FLAKES = (60, 60, 4), (40, 40, 3), (50, 30, 1)


def compare() -> dict[str, Any]:
    result = availability("pybinding-dev")
    if not result["installed"]:
        return result
    with_parqlb("conductivity.vectors=2")  # fills the cache of kernels
    result["random vectors"], result["exact traces"] = with_parqlb(), with_parqlb(*EXACT)
    result["flakes"] = [_with_pybinding(*flake) for flake in _FLAKES]
    return result


def rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if not result["installed"]:
        return [("pybinding", result["reason"])]
    text = "{seconds:.1f} s; plateaus ±1 and ±3 within {error:.2g} e²/h"
    table = [
        (f"parqlb, {way}", text.format(**result[way])) for way in ("random vectors", "exact traces")
    ]
    text += "; {side} nm, a broadening of {broadening} meV, R = {vectors}"
    flakes = sorted(result["flakes"], key=lambda flake: flake["error"])
    return table + [
        ("pybinding" + "'s best" * (flake is flakes[0]), text.format(**flake)) for flake in flakes
    ]


def with_parqlb(*changes: str, ranks: int = 2) -> dict[str, float]:
    seconds, found = timed_deck(DECK, *changes, "run.verify=no", ranks=ranks)
    return {"seconds": seconds, "error": plateau_error(found)}


def plateau_error(found: Any) -> float:
    hall = np.interp(GAPS, found.chemical_potential, found.sigma_xy[0].sum(axis=0))
    return float(np.abs(hall - PLATEAUS).max())


def _with_pybinding(side: int, broadening: int, vectors: int) -> dict[str, float]:
    """Its sign of σ_xy is a convention, so it gets the better one."""
    started = time.perf_counter()
    printed = python("-m", "benchmarks.peers.pybinding_hall", side, broadening, vectors, *GAPS)
    seconds, hall = time.perf_counter() - started, np.array(json.loads(printed.splitlines()[-1]))
    error = float(min(np.abs(sign * hall - PLATEAUS).max() for sign in (1, -1)))
    flake = {"side": side, "broadening": broadening, "vectors": vectors}
    return flake | {"seconds": seconds, "error": error}

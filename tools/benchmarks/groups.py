"""Each static kind on two ranks against one, as whole processes.

Two copies of the run on one rank each show what the machine itself gives for its second core.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.cases import NO_GRID, ROOT, timed_deck
from benchmarks.peers import dos, hall

_CASES: dict[str, list[Any]] = {
    "spectrum": [dos.DECK, *dos.TEN_TIMES, *NO_GRID, "spectrum.vectors=16"],
    "conductivity": [hall.DECK, "run.verify=no"],
    "eigenstates": [ROOT / "tools/benchmarks/torus_states.ini"],
    "transmission": [
        ROOT / "tools/benchmarks/peers/bubble_transmission.ini",
        "transmission.energies=54:250:1",
    ],
}


def compare() -> dict[str, Any]:
    return {kind: _gains(words) for kind, words in _CASES.items()}


def rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    text = "two ranks give {gain:.2f} times one ({one:.1f} s); two copies give {copies:.2f}"
    return [(kind, text.format(**found)) for kind, found in result.items()]


def _gains(words: list[Any]) -> dict[str, float]:
    timed_deck(*words, ranks=2)  # fills the cache of kernels
    one, two = (timed_deck(*words, ranks=ranks)[0] for ranks in (1, 2))
    started = time.perf_counter()
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda _: timed_deck(*words), range(2)))
    return {"one": one, "gain": one / two, "copies": 2 * one / (time.perf_counter() - started)}

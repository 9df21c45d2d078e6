"""Whatever is compared is timed in turns, so that a slow moment of the machine hits all alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import TypeVar

Name = TypeVar("Name")
Trial = Callable[[], float]  # does some work, and returns how many site updates that was

_ROUNDS = 7


def rates(trials: Mapping[Name, Trial], rounds: int = _ROUNDS) -> dict[Name, float]:
    """The median site updates per second of each trial, after one round to warm up."""
    found: dict[Name, list[float]] = {name: [] for name in trials}
    for _ in range(rounds + 1):
        for name, trial in trials.items():
            started = time.perf_counter()
            updates = trial()
            found[name].append(updates / (time.perf_counter() - started))
    return {name: statistics.median(values[1:]) for name, values in found.items()}


def seconds(works: Mapping[Name, Callable[[], object]], rounds: int = _ROUNDS) -> dict[Name, float]:
    """The median time of each, likewise."""

    def once(work: Callable[[], object]) -> Trial:
        return lambda: (work(), 1.0)[1]

    found = rates({name: once(work) for name, work in works.items()}, rounds)
    return {name: 1 / rate for name, rate in found.items()}

"""Measurements that each want a fresh process: `python -m benchmarks.workers NAME ARGUMENTS`.

Whatever is compared is timed in turns, so that a slow moment of the machine hits all alike.
"""

import json
import math
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks.cases import deck_of
from benchmarks.plain_paper import PlainPaper
from parqlb.cli.run import main as run_command
from parqlb.deck import read_deck
from parqlb.parallel.world import World, get_world
from parqlb.simulation.core import Simulation

Trial = Callable[[], float]  # does some work, and returns how many site updates that was

_ROUNDS = 7
_UPDATES = 5e8  # in one trial, which is then about a second long
_NEVER = "output.sample_every=1000000"


def _rates(trials: dict[str, Trial], rounds: int = _ROUNDS) -> dict[str, float]:
    """The median site updates per second of each trial, after one round to warm up."""
    rates: dict[str, list[float]] = {name: [] for name in trials}
    for _ in range(rounds + 1):
        for name, trial in trials.items():
            started = time.perf_counter()
            updates = trial()
            rates[name].append(updates / (time.perf_counter() - started))
    return {name: statistics.median(values[1:]) for name, values in rates.items()}


@numba.njit
def _scale(values: np.ndarray, factor: float) -> None:
    for i in range(values.size):
        values[i] *= factor


def _copy_trial() -> Trial:
    """Reads and writes 1 GiB in place; a site is 32 bytes each way."""
    values = np.ones(2**27)

    def trial() -> float:
        for _ in range(4):
            _scale(values, -1.0)
        return 4 * values.nbytes / 32

    return trial


def _simulation(case: str, nx: int, ny: int, *overrides: str, comm: Any = None) -> Simulation:
    path, of_case = deck_of(case, nx, ny)
    return read_deck(path, [*of_case, *overrides]).simulation(comm)


def _stepping_trial(simulation: Simulation, updates: float = _UPDATES) -> Trial:
    sites = math.prod(simulation.block.shape)
    steps = 32 * max(1, round(min(updates / sites, 4096) / 32))

    def trial() -> float:
        simulation.advance(steps)
        simulation.series()
        return sites * steps

    return trial


def kernel(case: str, size: int) -> dict[str, float]:
    """A case without observables, with the default ones, and with them at every other step."""
    default = _simulation(case, size, size)
    trials = {
        "copy_limit": _copy_trial(),
        "bare": _stepping_trial(_simulation(case, size, size, _NEVER)),
        "default": _stepping_trial(default),
        "every_2": _stepping_trial(_simulation(case, size, size, "output.sample_every=2")),
    }
    return _rates(trials) | {"sample_every": default.sample_every}


def paper(case: str, size: int) -> dict[str, float]:
    """The paper's scheme, compiled and in plain numpy."""
    simulation = _simulation(case, size, size)
    plain, psi = PlainPaper(simulation.sheet, +1, simulation.dt), simulation.psi()[[0, 3]]
    compiled = _stepping_trial(simulation, _UPDATES / 8)
    rates = _rates({"copy_limit": _copy_trial(), "default": compiled})
    # Apart from the copy limit, which reads low just after numpy has freed its gigabytes.
    beside_numpy = {"beside_numpy": compiled, "numpy": lambda: 2 * plain.advance(psi, 2)[0].size}
    return rates | _rates(beside_numpy, rounds=3)


def sizes(case: str, shapes: list[tuple[int, int]], rounds: int) -> list[float]:
    trials = {str(shape): _stepping_trial(_simulation(case, *shape)) for shape in shapes}
    return list(_rates(trials, rounds).values())


def scaling(case: str, size: int) -> dict[str, float]:
    """On two ranks: one alone, two independent copies, one lattice split, one twice as large."""
    world = get_world()
    own = _stepping_trial(_simulation(case, size, size, comm=World()))

    def alone() -> float:
        updates = own() if world.is_root else 0
        arrival = world.comm.Ibarrier()
        while not arrival.Test():  # MPI would spin, and so disturb the rank that works
            time.sleep(0.002)
        return updates

    def copies() -> float:
        return sum(world.gather(own()))

    strong = _stepping_trial(_simulation(case, size, size))
    weak = _stepping_trial(_simulation(case, 2 * size, size))
    return _rates({"one": alone, "copies": copies, "strong": strong, "weak": weak})


def peak_memory(case: str, size: int) -> int:
    """The most bytes that any rank holds in a whole run, with its checkpoint and final.h5."""
    world = get_world()
    path, overrides = deck_of(case, size, size)
    with tempfile.TemporaryDirectory() as own:
        directory = world.broadcast(own)
        if run_command([str(path), *overrides, "run.steps=32", "-o", directory]):
            raise RuntimeError("the run failed")
        world.barrier()
    unit = 1 if sys.platform == "darwin" else 1024
    return max(world.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit))


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if get_world().is_root:
        print(json.dumps(result))

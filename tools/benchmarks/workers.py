"""Measurements that each want a fresh process: `python -m benchmarks.workers NAME ARGUMENTS`."""

import json
import math
import resource
import sys
import tempfile
import time
import warnings
from functools import partial
from typing import Any

import numba
import numpy as np

from benchmarks.cases import deck_of
from benchmarks.plain_paper import PlainPaper
from benchmarks.timing import Trial, seconds
from benchmarks.timing import rates as rates_of
from parqlb.cli.run import main as run_command
from parqlb.deck import read_deck
from parqlb.kinds.evolution.calculation import Evolution
from parqlb.kinds.evolution.plan import EvolutionPlan
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.model.sector import Sector
from parqlb.operators.field import SpinorField
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.operators.kernels.backend import KernelOperator
from parqlb.operators.kernels.series import Series
from parqlb.operators.stencil import Stencil
from parqlb.parallel.decomposition import decompose
from parqlb.parallel.world import World, get_world
from parqlb.runner.loop import run

_UPDATES = 5e8  # in one trial, which is then about a second long
_NEVER = "output.sample_every=1000000"


@numba.njit
def _scale(values: np.ndarray, factor: float) -> None:
    for i in range(values.size):
        values[i] *= factor


def copy_trial(passes: int = 4) -> Trial:
    """Reads and writes 1 GiB in place; a site is 32 bytes each way."""
    values = np.ones(2**27)

    def trial() -> float:
        for _ in range(passes):
            _scale(values, -1.0)
        return passes * values.nbytes / 32

    return trial


def simulation_of(case: str, nx: int, ny: int, *overrides: str, comm: Any = None) -> Simulation:
    path, of_case = deck_of(case, nx, ny)
    return read_deck(path, [*of_case, *overrides]).simulation(comm)


def stepping_trial(simulation: Simulation, updates: float = _UPDATES) -> Trial:
    sites = math.prod(simulation.block.shape)
    steps = 32 * max(1, round(min(updates / sites, 2**15) / 32))

    def trial() -> float:
        simulation.advance(steps)
        simulation.series()
        return sites * steps

    return trial


def _product_trial(case: str, nx: int, ny: int, comm: Any = None) -> Trial:
    """Products with the stencil of order 12, with all that a series does beside them."""
    sheet = read_deck(*deck_of(case, nx, ny)).sheet()
    block = decompose((nx, ny), get_world(comm))
    hamiltonian = KernelOperator(Hamiltonian(Sector(sheet, +1), Stencil(12)), block)
    start = SpinorField(hamiltonian.layout)
    for rows in block.slabs():
        start.write(rows, np.ones_like(start.read(rows)))
    series, terms = Series(hamiltonian, start, probes=0), 96 if nx * ny > 2**20 else 384
    repeats = max(1, round(_UPDATES / 10 / (nx * ny * terms)))

    def trial() -> float:
        for _ in range(repeats):
            series.begin(start, np.ones(terms, complex))
            series.extend()
        return repeats * nx * ny * (terms - 1)

    return trial


def products(case: str, size: int) -> dict[str, float]:
    unitary = stepping_trial(simulation_of(case, size, size))
    return rates_of({"unitary": unitary, "products": _product_trial(case, size, size)})


def column(size: int) -> dict[str, float]:
    """The ripple on a square and on one column, with the default observables."""
    shapes = {"square": (size, size), "column": (size, 1)}
    trials = {
        name: stepping_trial(simulation_of("ripple", *shape)) for name, shape in shapes.items()
    }
    half = {"square": (size // 2, size // 2), "column": (size, 1)}
    trials |= {f"{name}_products": _product_trial("ripple", *shape) for name, shape in half.items()}
    return rates_of(trials)


def bump(target: float) -> dict[str, Any]:
    """The tests' packet on a bump, in both valleys, on each scheme's coarsest good lattice."""
    import bump as problem

    def begun(scheme: str, cells: int) -> Simulation:
        sheet = problem.sheet("graphene", (5 * cells, 4 * cells))
        return Simulation(sheet, problem.PACKET, scheme=scheme)

    def crossed(scheme: str, cells: int) -> np.ndarray:
        simulation = begun(scheme, cells)
        simulation.advance(time=problem.CROSSING_TIME)
        return simulation.psi()

    warnings.simplefilter("ignore")
    found: dict[str, dict[str, Any]] = {}
    for scheme, cells, order in (("chebyshev", 8, 12), ("unitary", 96, 2)):
        while (error := problem.errors(begun(scheme, cells)).max()) > target:
            cells = math.ceil(cells * (error / target) ** (1 / order))
        found[scheme] = {"cells": cells, "shape": (5 * cells, 4 * cells), "error": error}
    times = seconds(
        {name: partial(crossed, name, each["cells"]) for name, each in found.items()}, 3
    )
    return {name: each | {"seconds": times[name]} for name, each in found.items()}


def kernel(case: str, size: int) -> dict[str, float]:
    """A case without observables, with the default ones, and with them at every other step."""
    default = simulation_of(case, size, size)
    trials = {
        "copy_limit": copy_trial(),
        "bare": stepping_trial(simulation_of(case, size, size, _NEVER)),
        "default": stepping_trial(default),
        "every_2": stepping_trial(simulation_of(case, size, size, "output.sample_every=2")),
    }
    return rates_of(trials) | {"sample_every": default.sample_every}


def paper(case: str, size: int) -> dict[str, float]:
    """The paper's scheme, compiled and in plain numpy."""
    simulation = simulation_of(case, size, size)
    plain, psi = PlainPaper(simulation.sheet, +1, simulation.dt), simulation.psi()[[0, 3]]
    compiled = stepping_trial(simulation, _UPDATES / 8)
    rates = rates_of({"copy_limit": copy_trial(), "default": compiled})
    # Apart from the copy limit, which reads low just after numpy has freed its gigabytes.
    beside_numpy = {"beside_numpy": compiled, "numpy": lambda: 2 * plain.advance(psi, 2)[0].size}
    return rates | rates_of(beside_numpy, rounds=3)


def sizes(case: str, shapes: list[tuple[int, int]], rounds: int) -> list[float]:
    trials = {str(shape): stepping_trial(simulation_of(case, *shape)) for shape in shapes}
    return list(rates_of(trials, rounds).values())


def scaling(case: str, size: int, of_products: bool = False) -> dict[str, float]:
    """On two ranks: one alone, two independent copies, one lattice split, one twice as large."""
    world = get_world()

    def trial(nx: int, comm: World) -> Trial:
        if of_products:
            return _product_trial(case, nx, size, comm)
        return stepping_trial(simulation_of(case, nx, size, comm=comm))

    own = trial(size, World())

    def alone() -> float:
        updates = own() if world.is_root else 0
        arrival = world.comm.Ibarrier()
        while not arrival.Test():  # MPI would spin, and so disturb the rank that works
            time.sleep(0.002)
        return updates

    def copies() -> float:
        return sum(world.gather(own()))

    strong, weak = trial(size, world), trial(2 * size, world)
    return rates_of({"one": alone, "copies": copies, "strong": strong, "weak": weak})


def peak_memory(case: str, size: int) -> int:
    """The most bytes that any rank holds in a whole run, with its checkpoint and final.h5."""
    world = get_world()
    path, overrides = deck_of(case, size, size)
    with tempfile.TemporaryDirectory() as own:
        directory = world.broadcast(own)
        if run_command([str(path), *overrides, "run.steps=32", "-o", directory]):
            raise RuntimeError("the run failed")
        world.barrier()
    return max(world.gather(_peak_bytes()))


def long_run(samples: int) -> dict[str, float]:
    """On 16 sites, where the series is all that costs anything."""
    path, overrides = deck_of("ripple", 16, 1)
    deck = read_deck(path, [*overrides, f"run.steps={2 * samples}"])
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as directory:
        plan = deck.run_plan(directory)
        assert isinstance(plan, EvolutionPlan)
        spent = run(Evolution(deck.simulation(), plan), plan).seconds
    return {"bytes": _peak_bytes(), "writing": spent["writing"] / sum(spent.values())}


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if get_world().is_root:
        print(json.dumps(result))

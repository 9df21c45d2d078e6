"""parqlb against dirac-wavepacket, a split-operator FFT code, on a packet at a smooth barrier.

Both run on one thread: parqlb in double precision and the peer in single. Times leave out imports,
compilation and FFT planning, and include the set-up of fields and state.
"""

import functools
import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.peers import availability, barrier
from benchmarks.peers.search import Setting, cheapest
from parqlb import Lattice, Sheet, Simulation, Spinor

Potential = Callable[[np.ndarray, np.ndarray], np.ndarray]

TARGETS = (1e-2, 1e-3)
_RATE_SIZE = 1024
_ROUNDS = 5


def cell_steps(nx: int, ny: int) -> int:
    """The least even number of steps in which nothing moves more than one cell a step."""
    return 2 * math.ceil(barrier.TIME * max(nx, ny) / barrier.BOX / 2)


class Parqlb:
    name, steps_in_a_trial = "parqlb", 256
    fewest_steps = staticmethod(cell_steps)

    def __init__(self, setting: Setting, potential: Potential = barrier.straight_barrier) -> None:
        nx, ny, steps = setting
        sheet = Sheet(Lattice(nx, ny, barrier.BOX, barrier.BOX), potential=potential)
        courant = barrier.TIME * max(nx, ny) / barrier.BOX / steps
        start = Spinor(psi1=barrier.up, psi4=barrier.down)
        self._simulation = Simulation(sheet, start, courant=courant)

    def advance(self, steps: int) -> None:
        self._simulation.advance(steps)

    def spinor(self) -> np.ndarray:
        return self._simulation.psi()[[0, 3]]


class Peer:
    name, steps_in_a_trial = "dirac-wavepacket", 16

    def __init__(self, setting: Setting, potential: Potential = barrier.straight_barrier) -> None:
        from dirac_wavepacket import Grid, SplitOperatorPropagator

        nx, ny, steps = setting
        x, y = barrier.sites(nx, ny)
        self._psi = np.ascontiguousarray([barrier.up(x, y).T, barrier.down(x, y).T], np.complex64)
        self._propagator = SplitOperatorPropagator(
            Grid(nx, ny, barrier.BOX, barrier.BOX),
            np.ascontiguousarray(np.broadcast_to(potential(x, y), (nx, ny)).T),
            vf=1.0,
            wx=0.0,
            wy=0.0,
            dt=barrier.TIME / steps,
            fft_backend="pyfftw",
            fft_threads=1,
        )

    @staticmethod
    def fewest_steps(nx: int, ny: int) -> int:
        return 2

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            self._propagator.step(self._psi)

    def spinor(self) -> np.ndarray:
        return self._psi.swapaxes(1, 2).astype(complex)


Code = type[Parqlb] | type[Peer]
_CODES: tuple[Code, ...] = (Parqlb, Peer)


def compare() -> dict[str, Any]:
    result = availability("dirac-wavepacket", "pyFFTW")
    if not result["installed"]:
        return result
    reference = barrier.reference(160)
    result["reference_error"] = barrier.distance(barrier.reference(128), reference)
    if result["reference_error"] > min(TARGETS) / 100:
        raise RuntimeError("the reference solution has not converged")
    result["rates"] = {
        "straight": _rates(barrier.straight_barrier),
        "round": _rates(barrier.round_barrier),
    }
    result["to_error"] = {code.name: _races(code, reference) for code in _CODES}
    return result


def rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if not result["installed"]:
        return [(Peer.name, result["reason"])]
    table = []
    for shape, rates in result["rates"].items():
        ours, theirs = rates[Parqlb.name], rates[Peer.name]
        text = f"{ours / 1e6:.0f} M/s against {theirs / 1e6:.1f} M/s: {ours / theirs:.1f} times"
        table.append((f"{shape} barrier", f"{text}, on {_RATE_SIZE} x {_RATE_SIZE}"))
    for index, target in enumerate(TARGETS):
        for name, races in result["to_error"].items():
            race, text = races[index], "not reached"
            if race["seconds"] is not None:
                text = "{seconds:.3g} s on {nx} x {ny} in {steps} steps, to {error:.2e}".format(
                    **race
                )
            table.append((f"L2 error {target:g}", f"{name}: {text}"))
    return table


def solve(code: Code, setting: Setting) -> np.ndarray:
    solver = code(setting)
    solver.advance(setting[2])
    return solver.spinor()


def _rates(potential: Potential) -> dict[str, float]:
    """Site updates per second, timed in turns after a round to warm up."""
    setting = (_RATE_SIZE, _RATE_SIZE, cell_steps(_RATE_SIZE, _RATE_SIZE))
    solvers = [code(setting, potential) for code in _CODES]
    rates: dict[str, list[float]] = {solver.name: [] for solver in solvers}
    for _ in range(_ROUNDS + 1):
        for solver in solvers:
            seconds = _seconds(functools.partial(solver.advance, solver.steps_in_a_trial))
            rates[solver.name].append(_RATE_SIZE**2 * solver.steps_in_a_trial / seconds)
    return {name: statistics.median(values[1:]) for name, values in rates.items()}


def _races(code: Code, reference: np.ndarray) -> list[dict[str, Any]]:
    @functools.cache
    def error_of(setting: Setting) -> float:
        return barrier.distance(solve(code, setting), reference)

    races: list[dict[str, Any]] = []
    for target in TARGETS:
        best = cheapest(error_of, code.fewest_steps, cell_steps, target)
        race: dict[str, Any] = {"target": target, "seconds": None}
        if best is not None:
            race |= dict(zip(("nx", "ny", "steps"), best, strict=True), error=error_of(best))
            race["seconds"] = min(_seconds(functools.partial(solve, code, best)) for _ in range(3))
        races.append(race)
    return races


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started

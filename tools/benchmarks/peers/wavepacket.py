"""parqlb against dirac-wavepacket, a split-operator FFT code, on a packet at a smooth barrier.

Both run on one thread and in single precision, but parqlb takes double for the smallest error.
Times leave out imports, compilation and FFT planning, and include the set-up of fields and state.
"""

import functools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import timing
from benchmarks.peers import availability, barrier
from benchmarks.peers.search import Setting, cheapest
from benchmarks.peers.solvers import (
    Chebyshev,
    Paper,
    Peer,
    Solver,
    Unitary,
    cell_steps,
    with_chosen_grid,
)
from parqlb import ResolutionWarning
from parqlb.errors import InputError

Entrant = tuple[type[Solver], tuple]  # a code and its setting
Race = dict[str, dict[str, Any]]  # by the code's name: its setting, error and seconds

TARGETS = (1e-2, 1e-3, 1e-4, 1e-5)
TILES = 8  # along each axis of the large box
_ORDERS = 12, 16
_BANDS = 1.8, 0.1, 2.6  # radians per cell: the first that is tried, the step, and the widest
_HOPELESS = 10  # times the target: an error with the first band that no other is tried for
_LEAST_OF_SINGLE = 1e-4  # the smallest target that is well above its round-off
_CHOSEN = 1e-3, 1e-4  # the accuracies for which parqlb also chooses the grid itself
_SQUARES = 128, 256, 512, 1024  # on which the lattice Boltzmann schemes are timed
_RATE_SIZE = 1024


def compare() -> dict[str, Any]:
    result = availability("dirac-wavepacket", "pyFFTW")
    if not result["installed"]:
        return result
    result["reference_error"] = barrier.distance(barrier.reference(160), _reference())
    if result["reference_error"] > min(TARGETS) / 100:
        raise RuntimeError("the reference solution has not converged")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResolutionWarning)  # the search tries coarse lattices too
        result["rates"] = {
            "straight": _rates(barrier.straight_barrier),
            "round": _rates(barrier.round_barrier),
        }
        entrants = [_entrants(target) for target in TARGETS]
        result["one_barrier"] = [_race(each, 1, rounds=31) for each in entrants]
        result["tiled"] = [_race(each, TILES, rounds=5) for each in entrants]
        result["chosen"] = [_chosen(target, tiles) for tiles in (1, TILES) for target in _CHOSEN]
        squares = ((n, n, cell_steps(n, n)) for n in _SQUARES)
        result["squares"] = [_race([(Unitary, s), (Paper, s)], 1, rounds=1) for s in squares]
    return result


def rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if not result["installed"]:
        return [(Peer.name, result["reason"])]
    table = []
    for shape, rates in result["rates"].items():
        ours, theirs = rates[Unitary.name], rates[Peer.name]
        text = f"unitary {ours / 1e6:.0f} M/s against {theirs / 1e6:.1f} M/s on {_RATE_SIZE}²"
        table.append((f"{shape} barrier", f"{text}: {ours / theirs:.1f} times"))
    for key, label in (("one_barrier", "one barrier"), ("tiled", f"{TILES} x {TILES}")):
        for target, race in zip(TARGETS, result[key], strict=True):
            text = f"{_described(race)}; the peer does not get there"
            if Peer.name in race:
                ratio = race[Chebyshev.name]["seconds"] / race[Peer.name]["seconds"]
                text = f"{ratio:.2f} times the peer's time. {_described(race)}"
            table.append((f"{label}, {target:g}", text))
    for entry in result["chosen"]:
        label = "one barrier" if entry["tiles"] == 1 else f"{TILES} x {TILES}"
        text = "{seconds:.3g} s with its trials, to {error:.1e} (stated {stated:.1e}) on {} x {}"
        table.append(
            (f"{label}, accuracy = {entry['accuracy']:g}", text.format(*entry["shape"], **entry))
        )
    return table + [("squares", _described(race)) for race in result["squares"]]


def plot(result: dict[str, Any], path: Path) -> None:
    """The error against the time, on the one barrier."""
    from parqlb.results.plots.style import new_figure, save

    if not result["installed"]:
        raise InputError(f"there is nothing to draw: {result['reason']}")
    figure, (axes,) = new_figure()
    races = result["one_barrier"] + result["squares"]
    for code, marker in zip((Chebyshev, Peer, Unitary, Paper), "osD^", strict=True):
        points = [(r[code.name]["seconds"], r[code.name]["error"]) for r in races if code.name in r]
        axes.loglog(*zip(*points, strict=True), marker=marker, label=code.name)
    axes.set(xlabel="time on one core, with set-up (s)", ylabel="L2 error of Ψ")
    axes.legend(frameon=False)
    save(figure, path)


def solve(code: type[Solver], setting: tuple, tiles: int = 1) -> np.ndarray:
    return code(setting, tiles).solve()


@functools.cache
def _reference() -> np.ndarray:
    return barrier.reference(192)


@functools.cache
def _error(code: type[Solver], setting: tuple, tiles: int = 1) -> float:
    """Of the last tile."""
    last = solve(code, setting, tiles)[:, -setting[0] :, -setting[1] :]
    return barrier.distance(last, _reference())


def _with_best_band(nx: int, ny: int, order: int, precision: str) -> tuple:
    """The setting of `chebyshev` whose band errs less than the two next to it."""
    band, step, widest = _BANDS

    def setting(band: float) -> tuple:
        return nx, ny, order, band, precision

    while True:
        around = (round(band + change, 2) for change in (0, -step, step))
        allowed = (each for each in around if 0 <= each <= widest)
        if (best := min(allowed, key=lambda each: _error(Chebyshev, setting(each)))) == band:
            return setting(band)
        band = best


def _entrants(target: float) -> list[Entrant]:
    """The peer at its cheapest setting, and `chebyshev` on its cheapest grid at each order."""

    def steps(nx: int, ny: int) -> int:  # the peer's error in time falls far slower than in space
        return round(max(nx, ny) ** 3 / 2000)

    found: list[Entrant] = []
    if best := cheapest(functools.partial(_error, Peer), lambda nx, ny: 2, steps, target, 128):
        found.append((Peer, best))
    precision = "single" if target >= _LEAST_OF_SINGLE else "double"
    for order in _ORDERS:

        def error_of(setting: Setting, order: int = order) -> float:
            first = _error(Chebyshev, (*setting[:2], order, _BANDS[0], precision))
            if first > _HOPELESS * target:
                return first
            return _error(Chebyshev, _with_best_band(setting[0], setting[1], order, precision))

        if best := cheapest(error_of, cell_steps, cell_steps, target, 256):
            found.append((Chebyshev, _with_best_band(best[0], best[1], order, precision)))
    return found


def _chosen(accuracy: float, tiles: int) -> dict[str, Any]:
    """The time and the error, on the whole box, if only the accuracy is given."""
    simulation = with_chosen_grid(accuracy, tiles)  # which also compiles its kernels
    started = time.perf_counter()
    with_chosen_grid(accuracy, tiles).psi()
    seconds = time.perf_counter() - started
    psi, exact = tiles * simulation.psi()[::3], np.tile(_reference(), (1, tiles, tiles))
    found = {"error": barrier.distance(psi, exact), "stated": simulation.grid_error()}
    return found | {
        "accuracy": accuracy,
        "tiles": tiles,
        "shape": psi.shape[1:],
        "seconds": seconds,
    }


def _race(entrants: list[Entrant], tiles: int, rounds: int) -> Race:
    """The fastest entry of each code. The tiles are alike, so the best settings are the same."""
    times = timing.seconds(
        {each: functools.partial(solve, *each, tiles) for each in entrants}, rounds
    )
    return {
        code.name: {"setting": setting, "error": _error(code, setting, tiles), "seconds": seconds}
        for (code, setting), seconds in sorted(times.items(), key=lambda item: -item[1])
    }


def _described(race: Race) -> str:
    def text(name: str, entry: dict[str, Any]) -> str:
        rest = "order {}, band {}, {}" if name == Chebyshev.name else "{} steps"
        form = "{} {seconds:.3g} s to {error:.1e} on {} x {}, " + rest
        return form.format(name, *entry["setting"], **entry)

    return "; ".join(text(*item) for item in sorted(race.items()))


def _rates(potential: barrier.Field) -> dict[str, float]:
    setting = (_RATE_SIZE, _RATE_SIZE, cell_steps(_RATE_SIZE, _RATE_SIZE))

    def trial(solver: Solver, steps: int) -> Callable[[], float]:
        def advance() -> float:
            solver.advance(steps)
            return _RATE_SIZE**2 * steps

        return advance

    lengths = {Unitary: 256, Peer: 16}
    return timing.rates({c.name: trial(c(setting, 1, potential), n) for c, n in lengths.items()}, 5)

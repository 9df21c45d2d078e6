"""parqlb against dirac-wavepacket, a split-operator FFT code, on a packet at a smooth barrier.

Both run on one thread: parqlb in double precision and the peer in single. Times leave out imports,
compilation and FFT planning, and include the set-up of fields and state.
"""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import timing
from benchmarks.peers import availability, barrier
from benchmarks.peers.search import Setting, cheapest
from benchmarks.peers.solvers import Chebyshev, Paper, Peer, Solver, Unitary, cell_steps
from parqlb import ResolutionWarning
from parqlb.errors import InputError

Race = dict[str, dict[str, Any]]  # by the code's name: its setting, error and seconds

TARGETS = (1e-2, 1e-3, 1e-4, 1e-5)
TILES = 8  # along each axis of the large box
_ORDERS = 8, 12, 16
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
        winners = [
            [(code, race[code.name]["setting"]) for code in (Peer, Chebyshev) if code.name in race]
            for race in result["one_barrier"]
        ]
        result["tiled"] = [_race(each, TILES, rounds=5) for each in winners]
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


def solve(code: type[Solver], setting: Setting, tiles: int = 1) -> np.ndarray:
    return code(setting, tiles).solve()


@functools.cache
def _reference() -> np.ndarray:
    return barrier.reference(192)


@functools.cache
def _error(code: type[Solver], setting: Setting, tiles: int = 1) -> float:
    """Of the last tile."""
    last = solve(code, setting, tiles)[:, -setting[0] :, -setting[1] :]
    return barrier.distance(last, _reference())


def _entrants(target: float) -> list[tuple[type[Solver], Setting]]:
    """The peer at its cheapest setting, and `chebyshev` on its cheapest grid at each order."""

    def steps(nx: int, ny: int) -> int:  # the peer's error in time falls far slower than in space
        return round(max(nx, ny) ** 3 / 2000)

    found: list[tuple[type[Solver], Setting]] = []
    if best := cheapest(functools.partial(_error, Peer), lambda nx, ny: 2, steps, target, 128):
        found.append((Peer, best))
    for order in _ORDERS:

        def error_of(setting: Setting, order: int = order) -> float:
            return _error(Chebyshev, (*setting[:2], order))

        if best := cheapest(error_of, cell_steps, cell_steps, target, 256):
            found.append((Chebyshev, (*best[:2], order)))
    return found


def _race(entrants: list[tuple[type[Solver], Setting]], tiles: int, rounds: int) -> Race:
    """The fastest entry of each code. The tiles are alike, so the best settings are the same."""
    times = timing.seconds(
        {each: functools.partial(solve, *each, tiles) for each in entrants}, rounds
    )
    return {
        code.name: {"setting": setting, "error": _error(code, setting, tiles), "seconds": seconds}
        for (code, setting), seconds in sorted(times.items(), key=lambda item: -item[1])
    }


def _described(race: Race) -> str:
    return "; ".join(
        "{} {seconds:.3g} s to {error:.1e} on {} x {}, {} {}".format(
            name,
            *entry["setting"][:2],
            "order" if name == Chebyshev.name else "steps",
            entry["setting"][2],
            **entry,
        )
        for name, entry in sorted(race.items())
    )


def _rates(potential: barrier.Field) -> dict[str, float]:
    setting = (_RATE_SIZE, _RATE_SIZE, cell_steps(_RATE_SIZE, _RATE_SIZE))

    def trial(solver: Solver, steps: int) -> Callable[[], float]:
        def advance() -> float:
            solver.advance(steps)
            return _RATE_SIZE**2 * steps

        return advance

    lengths = {Unitary: 256, Peer: 16}
    return timing.rates({c.name: trial(c(setting, 1, potential), n) for c, n in lengths.items()}, 5)

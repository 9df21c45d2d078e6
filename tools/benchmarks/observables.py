"""What observables and maps cost under `chebyshev`, against the same run without them."""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.cases import python
from benchmarks.timing import seconds
from parqlb import Observable, read_deck
from parqlb.kinds.evolution.observables import NAMES, LocalState

_ROUNDS = 2
_INPUTS = Path(__file__).parents[2] / "inputs"
_RIPPLES = _INPUTS / "random_ripples.ini"
_PACKET = "initial.kind=gaussian", "initial.seed=", "initial.width=10", "initial.kx=0.2"
_OPEN = "lattice.boundary=absorbing", "fields.flux_quanta="


def _ripples(points: int, length: float, *more: str) -> list[Any]:
    return [_RIPPLES, f"lattice.nx={points}", f"lattice.ny={points}", f"run.time={length}", *more]


# A random state has all energies, and so the densest samples. A packet has the usual ones.
CASES = {
    "random state, 94 x 94": _ripples(94, 600),
    "the same in single precision": _ripples(94, 1000, "run.precision=single"),
    "random state, 400 x 400": _ripples(400, 50, "initial.valley=K"),
    "packet, 200 x 200": _ripples(200, 300, *_PACKET, "initial.valley=K"),
    "packet between absorbers, 128 x 128": _ripples(128, 64, *_PACKET, *_OPEN),
    "point on a column of 512": [
        _INPUTS / "ripple.ini",
        *("model.scheme=chebyshev", "lattice.nx=512", "lattice.ny=1", "initial.kind=point"),
        "run.time=3000",
    ],
}
_ALL = f"output.observables={','.join(NAMES)}"
RECORDED = {
    "nothing": [],
    **{name: [f"output.observables={name}"] for name in NAMES},
    "all six": [_ALL],
    "three maps": ["output.map_energies=0,0.5,1"],
    "an own one": [],
}
# The first case takes each of those, and the others take these. So do the whole processes.
_FEW = "nothing", "position", "all six", "three maps"


class _RightHalf(Observable):
    name = "right_half"

    def density(self, state: LocalState) -> Any:
        return state.probability * (state.x > 0)


def _stepping(case: list[Any], recorded: str) -> float:
    deck = read_deck(case[0], [*case[1:], *RECORDED[recorded]])
    simulation = deck.simulation(observables=[_RightHalf()] * (recorded == "an own one"))
    started = time.process_time()
    simulation.advance(time=deck.settings.run.time)
    simulation.series()
    return time.process_time() - started


def _processes() -> dict[str, float]:
    """Time the gallery's deck as it stands, with the grid that it chooses."""
    with tempfile.TemporaryDirectory() as directory:
        command = "-m", "parqlb", "-o", Path(directory, "run"), "--overwrite", _RIPPLES
        return seconds({name: partial(python, *command, *RECORDED[name]) for name in _FEW}, _ROUNDS)


def compare() -> dict[str, dict[str, float]]:
    """The seconds of the time steps of each case, and of a whole process. Kernels are cached."""
    warnings.simplefilter("ignore")
    figures = {}
    for number, (name, case) in enumerate(CASES.items()):
        names = _FEW if number else tuple(RECORDED)
        rounds = [[_stepping(case, each) for each in names] for _ in range(_ROUNDS)]
        figures[f"steps: {name}"] = dict(
            zip(names, map(min, zip(*rounds, strict=True)), strict=True)
        )
    return figures | {"whole process: random_ripples": _processes()}


def rows(figures: dict[str, dict[str, float]]) -> list[tuple[str, str]]:
    def text(nothing: float, **others: float) -> str:
        ratios = ", ".join(f"{name} {found / nothing:.2g}" for name, found in others.items())
        return f"times the {nothing:.3g} s without them: {ratios}"

    return [(name, text(**found)) for name, found in figures.items()]

"""What fields that move cost, against the same run with a sheet that stands still."""

import statistics
import tempfile
import time
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.cases import python
from benchmarks.timing import seconds
from parqlb.deck import parse_deck

_ROUNDS = 5
_DECK = """\
[parameters]
omega = 2*pi / 100
amplitude = 10
[lattice]
nx = 256
ny = 256
lx = 128
[model]
units = physical
scheme = chebyshev
[initial]
kind = gaussian
width = 10
kx = 0.2
[run]
time = 200
"""
_LIGHT = "fields.ax=amplitude*sin(omega*t)"
_EGGBOX = "surface.height=cos(8*pi*x/lx)*cos(8*pi*y/ly)", "fields.b=5"
_GATE = "fields.potential=sin(omega*t)*20*cos(2*pi*x/lx)*cos(2*pi*y/ly)"
_SMALL, _COLUMN = ("lattice.nx=64", "lattice.ny=64"), ("lattice.ny=1", "run.time=2000")
# With `parameters.t=0`, each is its own static twin.
CASES = {
    "light, cells of 0.5 nm": [_LIGHT],
    "light, cells of 1 nm": [_LIGHT, "lattice.lx=256"],
    "circular light, 0.5 nm": [_LIGHT, "fields.ay=amplitude*cos(omega*t)"],
    "5 times the light, 0.5 nm": [_LIGHT, "parameters.amplitude=50"],
    "5 times the light, 1 nm": [_LIGHT, "parameters.amplitude=50", "lattice.lx=256"],
    "light on an eggbox in 5 T": [_LIGHT, *_EGGBOX],
    "light on 64 x 64 sites": [_LIGHT, *_SMALL],
    "light on 256 x 1 sites": [_LIGHT, *_COLUMN],
    "the same with its current": [_LIGHT, *_COLUMN, "output.observables=current"],
    "a gate on 64 x 64 sites": [_GATE, *_SMALL],
    "a gate f(t) g(x, y)": [_GATE, "run.time=50"],
    "an eggbox that travels": [
        "surface.height=cos(8*pi*(x-0.02*t)/lx)*cos(8*pi*y/ly)",
        "run.time=50",
    ],
}


def _stepping(overrides: list[str]) -> float:
    deck = parse_deck(_DECK, overrides=overrides)
    simulation = deck.simulation()
    started = time.perf_counter()
    simulation.advance(time=deck.settings.run.time)
    simulation.series()
    return time.perf_counter() - started


def _processes(twins: Mapping[str, list[str]]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as directory:
        deck = Path(directory, "driven.ini")
        deck.write_text(_DECK)
        command = "-m", "parqlb", "-q", "-o", Path(directory, "run"), "--overwrite", deck
        works = {name: partial(python, *command, *each) for name, each in twins.items()}
        return seconds(works, _ROUNDS)


def compare() -> dict[str, Any]:
    """The seconds of the stepping alone, and of the whole process. Kernels are cached for both."""
    warnings.simplefilter("ignore")
    figures = {}
    for name, moving in CASES.items():
        twins = {"static": [*moving, "parameters.t=0"], "driven": moving}
        rounds = [list(map(_stepping, twins.values())) for _ in range(_ROUNDS)]
        stepping = dict(zip(twins, map(statistics.median, zip(*rounds, strict=True)), strict=True))
        figures[name] = {"stepping": stepping, "process": _processes(twins)}
    return figures


def rows(figures: dict[str, Any]) -> list[tuple[str, str]]:
    def text(part: str, static: float, driven: float) -> str:
        return f"{part} {driven / static:.2g} times the static one ({driven:.3g} s, {static:.3g} s)"

    return [
        (name, "; ".join(text(part, **found) for part, found in each.items()))
        for name, each in figures.items()
    ]

"""What fields that move cost, against the same run with a sheet that stands still."""

import statistics
import time
import warnings
from typing import Any

from parqlb.deck import parse_deck

_ROUNDS = 3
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
_GATE = "20*cos(2*pi*x/lx)*cos(2*pi*y/ly)"
# With `parameters.t=0`, each is its own static twin.
CASES = {
    "light, cells of 0.5 nm": [_LIGHT],
    "light, cells of 1 nm": [_LIGHT, "lattice.lx=256"],
    "5 times the light, 0.5 nm": [_LIGHT, "parameters.amplitude=50"],
    "5 times the light, 1 nm": [_LIGHT, "parameters.amplitude=50", "lattice.lx=256"],
    "light on an eggbox in 5 T": [_LIGHT, *_EGGBOX],
    "light on 64 x 64 sites": [_LIGHT, "lattice.nx=64", "lattice.ny=64"],
    "light on 256 x 1 sites": [_LIGHT, "lattice.ny=1", "run.time=2000"],
    "a gate f(t) g(x, y)": [f"fields.potential=sin(omega*t)*{_GATE}", "run.time=50"],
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


def compare() -> dict[str, Any]:
    """The seconds of the stepping alone; set-up and compiling are left out."""
    warnings.simplefilter("ignore")
    figures = {}
    for name, moving in CASES.items():
        rounds = [
            (_stepping([*moving, "parameters.t=0"]), _stepping(moving)) for _ in range(_ROUNDS)
        ]
        static, driven = map(statistics.median, zip(*rounds, strict=True))
        figures[name] = {"static": static, "driven": driven, "ratio": driven / static}
    return figures


def rows(figures: dict[str, Any]) -> list[tuple[str, str]]:
    text = "{ratio:.2g} times the static run ({driven:.3g} s against {static:.3g} s)"
    return [(name, text.format(**each)) for name, each in figures.items()]

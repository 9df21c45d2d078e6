"""The period of a drive, against formulas whose period is plain to see."""

import math

import numpy as np
import pytest

from parqlb import Lattice
from parqlb.model.drives.motion import MovingField
from parqlb.model.drives.periods import SampledDrive

cos, sin, exp, pi = np.cos, np.sin, np.exp, math.pi
DURATION = 400


def drive(*functions):
    return SampledDrive([*map(MovingField, functions)], Lattice(100, 100, 100), DURATION, 0.5)


def gate(x, y):
    """One site wide, and so missed by any few points that are chosen blindly."""
    return exp(-9 * ((x - 31) ** 2 + (y + 17) ** 2))


PERIODIC = {
    "light": (4 * pi, lambda x, y, t: cos(t / 2)),
    "two colours": (10 * pi, lambda x, y, t: cos(0.4 * t), lambda x, y, t: sin(0.6 * t)),
    "faint subharmonic": (6 * pi, lambda x, y, t: cos(t) + 1e-4 * cos(t / 3)),
    "high harmonic": (2 * pi, lambda x, y, t: sin(t) + 0.3 * sin(40 * t)),
    "travelling ripple": (20 / 0.7, lambda x, y, t: cos(2 * pi * (x - 0.7 * t) / 20)),
    "square wave": (4 * pi, lambda x, y, t: np.sign(sin(t / 2))),
    "kicks": (17.3, lambda x, y, t: t % 17.3 < 0.6),
    "faster than the samples": (pi / 150, lambda x, y, t: cos(300 * t)),
    "in step with the samples": (0.5, lambda x, y, t: cos(4 * pi * t)),
    "small gate": (4 * pi, lambda x, y, t: cos(t) + gate(x, y) * cos(t / 2)),
}
NOT_PERIODIC = {
    "pulse": lambda x, y, t: exp(-((t - 100) ** 2) / 9),
    "pulse on light": lambda x, y, t: cos(t) + exp(-4 * (t - 333) ** 2),
    "slight chirp": lambda x, y, t: cos(t + 1e-7 * t * t),
    "electric field": lambda x, y, t: t,
    "ramp": lambda x, y, t: cos(t) * np.tanh(t / 5),
    "switched off": lambda x, y, t: cos(t) * (t < 390),
    "incommensurate": lambda x, y, t: cos(t) + cos(2**0.5 * t),
    "incommensurate gate": lambda x, y, t: cos(t) + gate(x, y) * cos(2**0.5 * t),
    "one period": lambda x, y, t: cos(t / 50),
    "still": lambda x, y, t: 0 * cos(t),
}


@pytest.mark.parametrize("name", PERIODIC)
def test_the_fundamental_period_is_found_to_round_off(name):
    period, *functions = PERIODIC[name]
    assert drive(*functions).period() == pytest.approx(period, rel=1e-13)


@pytest.mark.parametrize("name", NOT_PERIODIC)
def test_no_period_is_invented(name):
    assert drive(NOT_PERIODIC[name]).period() is None


def test_a_flat_top_is_steady_and_the_rest_around_it_is_not():
    found = drive(lambda x, y, t: cos(pi * t / 5) * np.clip(min(t - 200, 330 - t) / 20, 0, 1))
    assert found.steady_periods(10) == range(22, 31)
    assert len(found.steady_periods(10.01)) < 2

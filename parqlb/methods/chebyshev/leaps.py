"""On a small grid a smooth drive is crossed in leaps: one forced series for each window.

A window is halved until a polynomial fits the drive in it. Where none does, as at a jump in time,
the Magnus steps take over. Positions and lengths are in steps Δt.
"""

import math
from dataclasses import replace

import numpy as np

from parqlb.diagnostics.resolution import sample_points
from parqlb.methods.chebyshev.control import ROUND_OFF, StepControl, share
from parqlb.methods.chebyshev.forced_series import ForcedSeries
from parqlb.methods.chebyshev.magnus import FieldFault
from parqlb.methods.chebyshev.stepping import Stepping
from parqlb.methods.chebyshev.windows import Window, Windows
from parqlb.methods.propagator import Task
from parqlb.model.drives.motion import parts_of
from parqlb.model.fields import sample
from parqlb.model.sheet import Sheet
from parqlb.operators.field import SpinorField
from parqlb.operators.kernels.moving import MovingOperator

LONGEST_LEAP = 256  # steps, which bounds the times at which a window is searched for pulses
_NO_JUMP = 1e-9  # of a shape's size: above the round-off of a formula
_SHORTEST = 1 / 64  # a drive that needs shorter windows is left to the Magnus steps; a choice
# A series may be cut off at a part of the window's allowance, but at no more than its share of
# `_DRIFT`, since that error also changes the norm. The true one is about a hundred times less.
_OF_THE_ALLOWANCE, _DRIFT = 1 / 8, 2e-10
# If H swings by Δ, the terms of a state at an end of the spectrum grow by about the exponential of
# Rh (2Δ/R)^(1/3). These limits on that exponent were tuned. The first holds in a run's first steps,
# where a series that fails would be much of the cost. Each such series lowers both.
_MOST_GROWTH, _FIRST_STEPS, _AFTER_A_FAILURE = (20, 48), 256, 0.7


def may_open_a_jump(sheet: Sheet) -> bool:
    """Tell whether the drive may make a field jump at a seam of the box. It is for one rank.

    A term of which no more is known counts as harmless only if it is uniform at t = 0.
    """
    (x, y), (lx, ly) = sample_points(sheet, (8, 8)), (sheet.lattice.lx, sheet.lattice.ly)
    edges = np.array([[-0.5, 0.5]])
    for products, rest in (parts_of(sheet.value_of(key)) for key in sheet.moving_keys):
        if any(sample(term, x, y).size > 1 for term in rest):
            return True
        for _, shape in products:
            jumps = [np.ptp(sample(shape, lx * edges.T, y), axis=0)]
            jumps += [np.ptp(sample(shape, x, ly * edges), axis=1)] * (sheet.lattice.ny > 1)
            if max(map(np.max, jumps)) > _NO_JUMP * np.abs(sample(shape, x, y)).max():
                return True
    return False


class Leaps:
    """The leaps of one valley, which end in the `result` of its `Stepping`. All is collective."""

    def __init__(
        self, task: Task, operator: MovingOperator, stepping: Stepping, initial: SpinorField
    ) -> None:
        self._operator, self._stepping, self._initial = operator, stepping, initial
        self._tolerance, self._size, (drive,) = task.tolerance, 0.0, operator.drives
        self._windows = Windows(task.sheet, drive, task.block.world, stepping.unseen)
        self.series = ForcedSeries(operator, initial, len(task.probes), self._windows.has)

    def leap(self, source: SpinorField, anchor: int, control: StepControl) -> Window | None:
        """Cross the longest window of whole steps that begins at an anchor, if there is one.

        Its length is a power of two that divides the anchor and the pace's span. So there are few
        kinds of windows, and their fits and weights can be worked out for many at once.
        """
        length = math.gcd(anchor, self._stepping.pace.span, LONGEST_LEAP)
        while length:
            self._stepping.stop_if_asked()
            window = self._fit(anchor, length, control)
            fits = window is not None and self.series.has_room_for(window)
            if window and fits and self._sum(source, window, anchor + length, control, keeps=True):
                self._stepping.result.assign(self.series.total)
                return window
            length //= 2
        return None

    def still_fits(self, window: Window | None, control: StepControl) -> bool:
        """Look at the drive afresh, and tell whether the window in progress is still its fit."""
        if self._windows.are_formulas:
            return True
        self._windows.forget()
        if window is None:
            return True
        found = self._fit(window.start, window.length, replace(control))
        pairs = zip(found.matrices, window.matrices, strict=True) if found else ()
        is_same = found and all(a is None or b is None or np.array_equal(a, b) for a, b in pairs)
        return not self._windows.world.max(not is_same)

    def within(self, source: SpinorField, window: Window, position: float) -> SpinorField:
        """Return the state inside a window that `leap` has crossed. It leaves `result` alone."""
        time = (position - window.start) * self._stepping.pace.dt
        self.series.sum(source, window, time, self._cut_off * self._size)
        return self.series.total

    def cross(
        self, source: SpinorField, anchor: int, end: int, goal: float, control: StepControl
    ) -> list[Window]:
        """Reach `goal` by the windows that lead from an anchor to `end`, and return them.

        If there are none, the `result` stays as it was, which may be the source.
        """
        spent = control.spent
        while windows := self._cover(anchor, end - anchor, control):
            state, used = source, [window for window in windows if window.start < goal]
            for window in used:
                self._stepping.stop_if_asked()
                stop = min(goal, window.start + window.length)
                if not self._sum(state, window, stop, control, keeps=False):
                    break
                state = self._stepping.spare
                state.assign(self.series.total)
            else:
                self._stepping.result.assign(state)
                return used
            control.spent = spent
        return []

    def _cover(self, start: float, length: float, control: StepControl) -> list[Window]:
        """Return windows that fill an interval, by halving it, or none if that fails anywhere."""
        self._stepping.stop_if_asked()
        if window := self._fit(start, length, control):
            return [window]
        if length / 2 < _SHORTEST or not (early := self._cover(start, length / 2, control)):
            return []
        late = self._cover(start + length / 2, length / 2, control)
        return early + late if late else []

    def _allowed(self, start: float, length: float, control: StepControl) -> float:
        return control.left_of(self._tolerance) * share(start, length) + ROUND_OFF

    def _fit(self, start: float, length: float, control: StepControl) -> Window | None:
        if control.has_steps:  # the mean over a cell with a moving edge is not smooth in time
            return None
        dt, radius = self._stepping.pace.dt, self._operator.radius_at_rest
        if (phase := radius * length * dt) > Window.LONGEST:
            return None
        rate = _MOST_GROWTH[start >= _FIRST_STEPS] / phase
        rate *= math.prod([_AFTER_A_FAILURE] * int(control.failures))
        allowed = self._allowed(start, length, control) * (1 - _OF_THE_ALLOWANCE)
        try:
            window = self._windows.fit(start, length, dt, allowed, radius * rate * rate * rate / 2)
            if window and window.distances:
                self._stepping.look_for_sharp_steps(start + length / 2, control)
        except FieldFault:  # the Magnus steps will meet it, if the run gets that far
            return None
        return None if control.has_steps else window

    def _sum(
        self, source: SpinorField, window: Window, goal: float, control: StepControl, keeps: bool
    ) -> bool:
        """Sum a window's series up to `goal`, book its error, and tell whether it converged."""
        self._size = self._size or self._initial.length() or 1.0
        allowed = self._allowed(window.start, window.length, control)
        of_norm = _DRIFT * share(window.start, window.length) + ROUND_OFF
        self._cut_off = min(of_norm, _OF_THE_ALLOWANCE * allowed)
        time = (goal - window.start) * self._stepping.pace.dt
        error = (
            self.series.sum(source, window, time, self._cut_off * self._size, keeps) / self._size
        )
        if error == math.inf:
            control.failures += 1
            return False
        control.spent += window.error + error
        return True

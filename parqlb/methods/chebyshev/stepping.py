"""The choice of the Magnus steps, so that their errors over a whole run stay within a tolerance.

A run keeps its state at some of its steps Δt, the "anchors". Magnus steps lead from one anchor to
the next, in one of two ways. In general each step is tried, and its error is measured by taking it
again in two halves. Under smooth light the error is known beforehand, from light.py, and the steps
are planned. Positions and lengths are in steps Δt, and control.py shares out the tolerance.
"""

import math

import numpy as np

from parqlb.errors import InputError
from parqlb.methods.chebyshev.control import HEAD_START, ROUND_OFF, StepControl, may_be_light, share
from parqlb.methods.chebyshev.light import (
    LightForecast,
    forecast_light,
    measure_bandwidth,
)
from parqlb.methods.chebyshev.magnus import FieldFault, Magnus, StepTooLong
from parqlb.methods.expansion import FLATNESS
from parqlb.methods.propagator import Pace, Task
from parqlb.model.drives.motion import DEFAULT_TOLERANCE
from parqlb.model.drives.pulses import MAGNUS_NODES, Pulses
from parqlb.operators.field import SpinorField
from parqlb.operators.kernels.tables import padded_slabs
from parqlb.parallel.stopping import StopRequested, is_stop_due

# Each number here is a choice, unless its comment derives it. tests/driven/test_steps.py checks
# that together they keep the true error under its estimate, and that under the tolerance.

_JUMP_SHARE = 1e-6  # a further share for any step, as its error at a jump in time falls only like h
_SHORTEST = 1e-14  # the shortest step over the time so far: times are known little better
_SHORTEST_SHARE = 1 / 64  # the share for such a step
# Two half steps are off by 1/15 of their distance from the whole one. 1/10 leaves a margin.
_RICHARDSON = 10
# As is usual for adaptive steps, the next one aims a little short, and changes by a bounded factor.
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 3.0, 0.2
# The step that is accepted while a sharp edge moves, since the mean over a cell is then not smooth.
_AT_EDGES = 1 / 8
_MOST_TRIES = 4000  # in one step of the run, at the default tolerance; then the run gives up
_PLANNED, _MOST_PLANNED = 64, 1024  # a plan covers so many anchors, but at most so many steps
_FINEST_PLAN = 1 / 64  # light that needs shorter steps than this is followed by trial
_DRIFT = 1e-11  # economised series may move the norm so far while the run grows by a factor of e
_AT_SPECTRUM_ENDS = 1e-4  # the largest error of such a series, which is at the ends of the spectrum
_NO_SITES = np.zeros((1, 1), bool)


class Stepping:
    """The adaptive stepper of one valley on a sheet that moves. Every method is collective."""

    pace: Pace
    #: Whether a signal, or the end of the wall time, may cut `cross` short.
    may_stop = False

    def __init__(self, task: Task, magnus: Magnus, initial: SpinorField, plans: bool) -> None:
        """Steps under light are planned only if it `plans`."""
        self._plans = plans and may_be_light(task.sheet)
        self._magnus, self._initial, self._size = magnus, initial, 0.0
        self._sheet, self._world, self._tolerance = task.sheet, task.block.world, task.tolerance
        tighter = max(1.0, DEFAULT_TOLERANCE / task.tolerance)
        self._most_tries = _MOST_TRIES * math.sqrt(math.sqrt(tighter))
        layout = magnus.hamiltonian.layout
        rows, columns = map(layout.global_sites, (0, 1))
        with self._world.together():
            self.result, self._fine, self.spare = (SpinorField(layout) for _ in range(3))
            self._pulses = [Pulses(task.sheet, rows[s], columns) for s in padded_slabs(layout)]
        self._light: tuple[tuple[float, ...], LightForecast | None] = (), None

    def cross(self, source: SpinorField, anchor: int, goal: float, control: StepControl) -> None:
        """Put the state at `goal` into `result`, which may be the source, and update `control`."""
        self._size = self._size or self._initial.length()
        self._magnus.slack = 0.0
        if anchor >= control.plan_end and self._plans:
            self._plan(source, anchor, control)
        is_planned = self._plans and control.plan_step
        if is_planned and self._cross_as_planned(source, anchor, goal, control):
            return
        self._magnus.slack = 0.0
        control.end_plan()
        self._cross_by_trial(source, anchor, goal, control)

    def stop_if_asked(self) -> None:
        if self.may_stop and self._world.max(is_stop_due()):
            raise StopRequested

    def _cross_by_trial(
        self, source: SpinorField, anchor: int, goal: float, control: StepControl
    ) -> None:
        """Reach the goal by adaptive steps, each shortened until its error is allowed."""
        here, tries, since = float(anchor), 0, anchor
        self.look_for_sharp_steps((anchor + goal) / 2, control)
        longest = self._longest_step(source, anchor) if goal > anchor + 1 else math.inf
        while here < goal:
            tries, since = (1, math.floor(here)) if here >= since + 1 else (tries + 1, since)
            self.stop_if_asked()
            shortest = _SHORTEST * (1 + here)
            is_shortest, wanted = control.proposal <= shortest, min(control.proposal, longest)
            # Equal steps lead to the goal. The factor keeps round-off from adding one more.
            count = math.ceil((goal - here) / max(wanted, shortest) * (1 - 1e-9))
            end = goal if count <= 1 else here + (goal - here) / count
            length = end - here
            part = _SHORTEST_SHARE if is_shortest else share(here, length)
            allowed = control.left_of(self._tolerance) * (part + _JUMP_SHARE) + ROUND_OFF
            if (error := self._unresolved(here, length, control)) > allowed:
                control.proposal = length / 2
                self.look_for_sharp_steps(here + length / 2, control)
            else:
                # The two errors add, since a step and its halves may miss a kink alike. The error
                # over its share falls like h⁴, which gives the length of the next trial.
                error += self._step_twice(source, here, length)
                factor = _SAFETY * math.sqrt(math.sqrt(allowed / error)) if error else math.inf
                control.proposal = length * min(_MOST_GROWTH, max(_MOST_SHRINKING, factor))
                trial = anchor, goal, here, length
                if allowed < error < math.inf and self._is_at_edges(trial, allowed, control):
                    allowed, control.proposal = error, _AT_EDGES
            if error <= allowed:
                self.result, self._fine = self._fine, self.result
                source, here, control.spent = self.result, end, control.spent + error
            elif is_shortest:
                raise self._too_fast(here)
            if tries > self._most_tries:
                raise self._too_fast(here)

    def _longest_step(self, source: SpinorField, anchor: int) -> float:
        """Return the period of the state's fastest beat, or one step of the run if that is longer.

        Over more than that, a step and its halves could agree although both are wrong.
        """
        dt = self.pace.dt
        return max(1.0, 2 * math.pi / dt / (self._magnus.bandwidth(source, anchor * dt) or 1e-300))

    def _step_twice(self, source: SpinorField, here: float, length: float) -> float:
        """Take a step whole and in halves. Leave the halves in `_fine`, and return their error."""
        step, start, whole = self._magnus.step, here * self.pace.dt, length * self.pace.dt
        try:
            step(source, self.spare, start, whole)
            step(source, self._fine, start, whole / 2)
            step(self._fine, self._fine, start + whole / 2, whole / 2)
        except StepTooLong:
            return math.inf
        self.spare.subtract(self._fine)
        error = self.spare.length() / self._size / _RICHARDSON
        return error if error < math.inf else math.inf

    def _unresolved(self, here: float, length: float, control: StepControl) -> float:
        """Return the error that a step could make by missing a pulse between the times it uses."""
        found = self.unseen(here, length, MAGNUS_NODES, bool(control.has_steps))
        return found * length * self.pace.dt

    def unseen(self, here: float, length: float, nodes: int, skips_edges: bool = False) -> float:
        """Return the most by which H leaves its polynomial through so many nodes in a step."""
        dt = self.pace.dt * self._sheet.units.time_scale
        ends, found = (here * dt, (here + length) * dt), 0.0
        with self._magnus.evaluating((here + length) * self.pace.dt):
            for pulses, drive in zip(self._pulses, self._magnus.hamiltonian.drives, strict=True):
                edges = np.logical_or(*map(drive.edges, ends)) if skips_edges else _NO_SITES
                found = max(found, pulses.unseen(ends[0], length * dt, dt, edges, nodes))
        return self._world.max(found)

    def look_for_sharp_steps(self, position: float, control: StepControl) -> None:
        """Look for sharp steps in the fields that move. From the first on, average over cells."""
        drives, time = self._magnus.hamiltonian.drives, position * self.pace.dt
        if not control.has_steps and drives[0].may_have_steps:
            with self._magnus.evaluating(time):
                found = any(d.has_steps_at(time * self._sheet.units.time_scale) for d in drives)
            control.has_steps = self._world.max(found)
        for drive in drives:
            drive.averages = bool(control.has_steps)

    def _is_at_edges(self, trial: tuple[float, ...], allowed: float, control: StepControl) -> bool:
        """Tell whether a moving sharp edge is all that asks for a still shorter step."""
        anchor, goal, here, length = trial
        if not control.has_steps or length > _AT_EDGES:
            return False
        # Away from the edges, the fields must be resolved even by a far longer step.
        wider = min(length / _AT_EDGES, goal - anchor)
        return self._unresolved(min(here, goal - wider), wider, control) <= allowed * wider / length

    def _too_fast(self, position: float) -> FieldFault:
        cause = InputError(
            "changes so fast, or is so large, that no step can follow it. Check the units of its "
            "frequencies, and look for a pole in t; or else lower run.courant",
            " or ".join(self._sheet.moving_keys),
        )
        return FieldFault(position * self.pace.dt * self._sheet.units.time_scale, cause)

    def _plan(self, source: SpinorField, anchor: int, control: StepControl) -> None:
        """Choose one length for the coming steps if the light is smooth in them, or else 0."""
        interval, dt = min(self.pace.span, self.pace.period), self.pace.dt
        control.plan_start = anchor
        control.plan_end = anchor + min(_PLANNED * interval, _MOST_PLANNED)
        before, control.plan_step = control.plan_step, 0.0
        # Split what is left between the error at the ends and the error in unit time.
        left = control.left_of(self._tolerance)
        at_end = min(self._tolerance / 3, left / 2)
        rate = (left - at_end) / (2 * (control.plan_end + HEAD_START) * dt)
        if (light := self._forecast(control)) is None or light.unresolved > rate / 4:
            return
        measured = measure_bandwidth(self._magnus, source, (self.spare, self._fine), anchor * dt)
        control.bandwidth = width = max(measured, self._magnus.bandwidth(source, anchor * dt))
        # Both errors grow like h⁴, and their estimates hold up to Ω h = 2.
        mean = light.rate(width, slice(None)) / len(light.turning)
        strictest = max(
            light.at_end(width, slice(None)).max() / at_end, mean / (rate - light.unresolved)
        )
        per_step = max(math.sqrt(math.sqrt(strictest)), light.widened(width) / 2) * dt
        step = interval / max(1, math.ceil(interval * per_step))
        if step >= _FINEST_PLAN:
            # A change of h makes some of the passing error stay, so h grows only if it can double.
            control.plan_step = before if 0 < before < step < 2 * before else step
            control.slack = self._slack(source, light, control)

    def _slack(self, source: SpinorField, light: LightForecast, control: StepControl) -> float:
        """Return how far the plan's series may be economised.

        A state of low energy needs a series that is exact only there, and such a series is shorter.
        """
        time = control.plan_start * self.pace.dt
        energy = self._magnus.energy(source, time, FLATNESS) + light.work
        # With q = FLATNESS, a series changes the length of Ψ by at most slack × ⟨(2H̃)^q⟩.
        moment = math.prod([2 * energy / self._magnus.hamiltonian.radius] * FLATNESS)
        of_norm = _drift(control)
        # Ψ itself is then off by at most √(slack 2^q of_norm), which gets a small share too.
        of_psi = self._tolerance * of_norm / _DRIFT / 32
        most = min(_AT_SPECTRUM_ENDS, of_psi * of_psi / of_norm) / 2**FLATNESS
        return most if moment * most <= of_norm else of_norm / moment

    def _forecast(self, control: StepControl) -> LightForecast | None:
        """Return the light's course over the plan, which rank 0 works out once."""
        count = int(control.plan_end - control.plan_start) + self.pace.span
        given = int(control.plan_start), count, self.pace.dt, self._magnus.hamiltonian.top_speed
        if self._light[0] != given:
            self._light = given, self._world.on_root(lambda: forecast_light(self._sheet, *given))
        return self._light[1]

    def _cross_as_planned(
        self, source: SpinorField, anchor: int, goal: float, control: StepControl
    ) -> bool:
        """Reach the goal by the planned steps, and add their errors to `control`.

        Return False, with nothing changed, if A is not uniform after all or a step is too long.
        """
        light, dt, magnus = self._forecast(control), self.pace.dt, self._magnus
        assert light is not None
        magnus.slack = control.slack
        count = max(1, math.ceil((goal - anchor) / control.plan_step * (1 - 1e-9)))
        length = (goal - anchor) / count * dt
        for k in range(count):
            self.stop_if_asked()
            try:
                magnus.step(source, self._fine, anchor * dt + k * length, length)
            except StepTooLong:
                return False
            if magnus.hamiltonian.distance:  # A is not uniform
                return False
            source = self._fine
        self.result, self._fine = self._fine, self.result
        first, last = anchor - int(control.plan_start), math.ceil(goal) - int(control.plan_start)
        fourth, width = length * length * length * length, control.bandwidth
        # Four errors stay: from a change of h, from the time that has passed, from what the
        # forecast does not resolve, and from the economised series.
        control.spent += abs(fourth - control.last_h4) * light.at_end(width, first)
        control.spent += dt * fourth * light.rate(width, slice(first, last))
        control.spent += dt * light.unresolved * (last - first)
        control.spent += count * math.sqrt(control.slack * 2**FLATNESS * _drift(control))
        control.passing, control.last_h4 = fourth * light.at_end(width, last - 1), fourth
        return True


def _drift(control: StepControl) -> float:
    """Return the most by which one planned step may change the length of Ψ."""
    return _DRIFT / 2 / (control.plan_end / control.plan_step + HEAD_START)

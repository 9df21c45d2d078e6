"""The choice of the Magnus steps between two anchors, for a tolerance over the whole run.

The choice depends on the state and on the `Ledger` alone: not on the ranks, nor on where a run is
to end. So no step knows how many will follow. Each may spend a share of what is left of the
tolerance, and that share falls like 1/t.
"""

import math
from dataclasses import dataclass

import numpy as np

from parqlb.errors import InputError
from parqlb.methods.chebyshev.light import Light, foresee, is_lit, measure_bandwidth
from parqlb.methods.chebyshev.magnus import FieldFault, Magnus, TooLong
from parqlb.methods.expansion import FLATNESS
from parqlb.methods.propagator import Pace, Task
from parqlb.model.drives.motion import DEFAULT_TOLERANCE
from parqlb.model.drives.pulses import Pulses
from parqlb.operators.field import SpinorField
from parqlb.operators.kernels.tables import padded_slabs
from parqlb.parallel.deadline import is_stop_due
from parqlb.parallel.stopping import StopRequested

_HEAD_START = 128  # steps of the run; a run of three times as many may spend half of the tolerance
_LEAST_LEFT = 1 / 256  # of the tolerance, so that a run that has overspent goes on
_OF_A_JUMP = 1e-6  # of what is left; at a jump in time the error is only of first order
_OF_THE_SHORTEST = 1 / 64
_ROUND_OFF = 1e-16
_RICHARDSON = 10  # two half steps are off by 1/15 of their distance from the whole one, or so
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 3.0, 0.2
_AT_EDGES = 1 / 8  # steps of the run; the mean over a cell that an edge crosses is never smooth
_SHORTEST = 1e-14  # of the time so far
_MOST_TRIES = 4000  # in one step of the run, at the default tolerance
_PLANNED, _MOST_PLANNED = 64, 1024  # intervals and steps that one plan for light covers
_FINEST_PLAN = 1 / 64
# Of the norm, by the slack of the series, while the number of steps grows by a factor of e.
_DRIFT = 1e-11
_AT_THE_EDGE = 1e-4  # the most by which a series may miss the ends of the spectrum
_NO_SITES = np.zeros((1, 1), bool)


@dataclass
class Ledger:
    """All that the choice remembers. Lengths are in steps of the run."""

    spent: float = 0.0  # the error of Ψ that stays
    passing: float = 0.0  # and that which the next steps under light will take back
    proposal: float = math.inf
    has_steps: float = 0.0
    # The plan for light: its first step and its end, Ω at its start, its step or 0; the last h⁴.
    since: float = 0.0
    until: float = 0.0
    bandwidth: float = 0.0
    planned: float = 0.0
    last: float = 0.0
    slack: float = 0.0  # of its series


class Stepping:
    """Positions are in steps of the run. All is collective."""

    pace: Pace
    #: Whether a signal, or the end of the wall time, may cut `cross` short.
    may_stop = False

    def __init__(self, task: Task, magnus: Magnus, initial: SpinorField) -> None:
        self._magnus, self._initial, self._size = magnus, initial, 0.0
        self._sheet, self._world, self._tolerance = task.sheet, task.block.world, task.tolerance
        tighter = max(1.0, DEFAULT_TOLERANCE / task.tolerance)
        self._most_tries = _MOST_TRIES * math.sqrt(math.sqrt(tighter))
        layout = magnus.hamiltonian.layout
        rows, columns = map(layout.global_sites, (0, 1))
        with self._world.together():
            self.result, self._fine, self._coarse = (SpinorField(layout) for _ in range(3))
            self._pulses = [Pulses(task.sheet, rows[s], columns) for s in padded_slabs(layout)]
        self._light: tuple[tuple[float, ...], Light | None] = (), None

    def cross(self, source: SpinorField, anchor: int, goal: float, ledger: Ledger) -> None:
        """Put the state at `goal` into `result`, which may be the source, and update the ledger."""
        self._size = self._size or self._initial.length()
        self._magnus.slack = 0.0
        if anchor >= ledger.until and is_lit(self._sheet):
            self._plan(source, anchor, ledger)
        if ledger.planned and self._as_planned(source, anchor, goal, ledger):
            return
        self._magnus.slack = ledger.planned = 0.0
        ledger.spent, ledger.passing, ledger.last = ledger.spent + ledger.passing, 0.0, 0.0
        self._by_trial(source, anchor, goal, ledger)

    def _give_way(self) -> None:
        if self.may_stop and self._world.max(is_stop_due()):
            raise StopRequested

    def _left(self, ledger: Ledger) -> float:
        return max(self._tolerance - ledger.spent, _LEAST_LEFT * self._tolerance)

    def _by_trial(self, source: SpinorField, anchor: int, goal: float, ledger: Ledger) -> None:
        """Each step is taken whole and in two halves, and their distance gives its error."""
        here, tries, since = float(anchor), 0, anchor
        self._seek_steps((anchor + goal) / 2, ledger)
        longest = self._longest(source, anchor) if goal > anchor + 1 else math.inf
        while here < goal:
            tries, since = (1, math.floor(here)) if here >= since + 1 else (tries + 1, since)
            self._give_way()
            shortest = _SHORTEST * (1 + here)  # times are known no better than that
            is_shortest, wanted = ledger.proposal <= shortest, min(ledger.proposal, longest)
            count = math.ceil((goal - here) / max(wanted, shortest) * (1 - 1e-9))
            end = goal if count <= 1 else here + (goal - here) / count
            length = end - here
            share = _OF_THE_SHORTEST if is_shortest else length / (2 * (end + _HEAD_START))
            allowed = self._left(ledger) * (share + _OF_A_JUMP) + _ROUND_OFF
            if (error := self._unseen(here, length, ledger)) > allowed:
                ledger.proposal = length / 2
                self._seek_steps(here + length / 2, ledger)
            else:
                error += self._try(source, here, length)  # whose halves may share a kink's error
                factor = _SAFETY * math.sqrt(math.sqrt(allowed / error)) if error else math.inf
                ledger.proposal = length * min(_MOST_GROWTH, max(_MOST_SHRINKING, factor))
                stretch = anchor, goal, here, length
                if allowed < error < math.inf and self._is_at_edges(*stretch, allowed, ledger):
                    allowed, ledger.proposal = error, _AT_EDGES
            if error <= allowed:
                self.result, self._fine = self._fine, self.result
                source, here, ledger.spent = self.result, end, ledger.spent + error
            elif is_shortest:
                raise self._too_fast(here)
            if tries > self._most_tries:
                raise self._too_fast(here)

    def _longest(self, source: SpinorField, anchor: int) -> float:
        """Over a longer one, the whole step and its halves could both be in tune with the state."""
        dt = self.pace.dt
        return max(1.0, 2 * math.pi / dt / (self._magnus.bandwidth(source, anchor * dt) or 1e-300))

    def _try(self, source: SpinorField, here: float, length: float) -> float:
        """The error of the two halves, which are left in `_fine`."""
        step, start, whole = self._magnus.step, here * self.pace.dt, length * self.pace.dt
        try:
            step(source, self._coarse, start, whole)
            step(source, self._fine, start, whole / 2)
            step(self._fine, self._fine, start + whole / 2, whole / 2)
        except TooLong:
            return math.inf
        self._coarse.subtract(self._fine)
        error = self._coarse.length() / self._size / _RICHARDSON
        return error if error < math.inf else math.inf

    def _unseen(self, here: float, length: float, ledger: Ledger) -> float:
        """The error that a step could make by what lies between the times that it evaluates."""
        dt = self.pace.dt * self._sheet.units.time_scale
        ends, found = (here * dt, (here + length) * dt), 0.0
        with self._magnus.evaluating((here + length) * self.pace.dt):
            for pulses, drive in zip(self._pulses, self._magnus.hamiltonian.drives, strict=True):
                edges = np.logical_or(*map(drive.edges, ends)) if ledger.has_steps else _NO_SITES
                found = max(found, pulses.unseen(ends[0], length * dt, dt, edges))
        return self._world.max(found) * length * self.pace.dt

    def _seek_steps(self, position: float, ledger: Ledger) -> None:
        """Once one has been seen in what is evaluated anew, that is always averaged over cells."""
        drives, time = self._magnus.hamiltonian.drives, position * self.pace.dt
        if not ledger.has_steps and drives[0].may_have_steps:
            with self._magnus.evaluating(time):
                found = any(d.has_steps_at(time * self._sheet.units.time_scale) for d in drives)
            ledger.has_steps = self._world.max(found)
        for drive in drives:
            drive.averages = bool(ledger.has_steps)

    def _is_at_edges(
        self, anchor: int, goal: float, here: float, length: float, allowed: float, ledger: Ledger
    ) -> bool:
        """Whether only a sharp edge can be what asks for a still shorter step."""
        if not ledger.has_steps or length > _AT_EDGES:
            return False
        wider = min(length / _AT_EDGES, goal - anchor)
        return self._unseen(min(here, goal - wider), wider, ledger) <= allowed * wider / length

    def _too_fast(self, position: float) -> FieldFault:
        cause = InputError(
            "changes so fast, or is so large, that no step can follow it. Check the units of its "
            "frequencies, and look for a pole in t; or else lower run.courant",
            " or ".join(self._sheet.moving_keys),
        )
        return FieldFault(position * self.pace.dt * self._sheet.units.time_scale, cause)

    def _plan(self, source: SpinorField, anchor: int, ledger: Ledger) -> None:
        """One step for the intervals to come, if the light is smooth in them; and otherwise 0."""
        interval, dt = min(self.pace.span, self.pace.period), self.pace.dt
        ledger.since, ledger.until = anchor, anchor + min(_PLANNED * interval, _MOST_PLANNED)
        before, ledger.planned = ledger.planned, 0.0
        left = self._left(ledger)
        at_end = min(self._tolerance / 3, left / 2)
        rate = (left - at_end) / (2 * (ledger.until + _HEAD_START) * dt)
        if (light := self._foreseen(ledger)) is None or light.unseen > rate / 4:
            return
        measured = measure_bandwidth(self._magnus, source, (self._coarse, self._fine), anchor * dt)
        ledger.bandwidth = width = max(measured, self._magnus.bandwidth(source, anchor * dt))
        mean = light.rate(width, slice(None)) / len(light.turning)
        strictest = max(
            light.at_end(width, slice(None)).max() / at_end, mean / (rate - light.unseen)
        )
        per_step = max(math.sqrt(math.sqrt(strictest)), light.width(width) / 2) * dt
        step = interval / max(1, math.ceil(interval * per_step))
        if step >= _FINEST_PLAN:  # a change of the step makes some of the passing error stay
            ledger.planned = before if 0 < before < step < 2 * before else step
            ledger.slack = self._slack(source, light, ledger)

    def _slack(self, source: SpinorField, light: Light, ledger: Ledger) -> float:
        """A state of low energy needs a series that is exact only there, and that is shorter."""
        energy = self._magnus.energy(source, ledger.since * self.pace.dt, FLATNESS) + light.work
        moment = math.prod([2 * energy / self._magnus.hamiltonian.radius] * FLATNESS)
        of_norm = _drift(ledger)
        # Ψ is then off by at most √(slack 2^q of_norm) in a step.
        of_psi = self._tolerance * of_norm / _DRIFT / 32
        most = min(_AT_THE_EDGE, of_psi * of_psi / of_norm) / 2**FLATNESS
        return most if moment * most <= of_norm else of_norm / moment

    def _foreseen(self, ledger: Ledger) -> Light | None:
        first, count = int(ledger.since), int(ledger.until - ledger.since) + self.pace.span
        given = first, count, self.pace.dt, self._magnus.hamiltonian.top_speed
        if self._light[0] != given:
            self._light = given, self._world.on_root(lambda: foresee(self._sheet, *given))
        return self._light[1]

    def _as_planned(self, source: SpinorField, anchor: int, goal: float, ledger: Ledger) -> bool:
        """False, with nothing changed, if A is not uniform after all or a step is too long."""
        light, dt, magnus = self._foreseen(ledger), self.pace.dt, self._magnus
        assert light is not None
        magnus.slack = ledger.slack
        count = max(1, math.ceil((goal - anchor) / ledger.planned * (1 - 1e-9)))
        length = (goal - anchor) / count * dt
        for k in range(count):
            self._give_way()
            try:
                magnus.step(
                    self._fine if k else source, self._fine, anchor * dt + k * length, length
                )
            except TooLong:
                return False
            if magnus.hamiltonian.distance:
                return False
        self.result, self._fine = self._fine, self.result
        first, last = anchor - int(ledger.since), math.ceil(goal) - int(ledger.since)
        fourth, width = length * length * length * length, ledger.bandwidth
        ledger.spent += abs(fourth - ledger.last) * light.at_end(width, first)
        ledger.spent += dt * fourth * light.rate(width, slice(first, last))
        ledger.spent += dt * light.unseen * (last - first)
        ledger.spent += count * math.sqrt(ledger.slack * 2**FLATNESS * _drift(ledger))
        ledger.passing, ledger.last = fourth * light.at_end(width, last - 1), fourth
        return True


def _drift(ledger: Ledger) -> float:
    """What one step of the plan may change the length of Ψ by."""
    return _DRIFT / 2 / (ledger.until / ledger.planned + _HEAD_START)

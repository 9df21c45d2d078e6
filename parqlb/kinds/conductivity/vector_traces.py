"""Kubo's traces over random vectors are taken in rounds, in which each group of ranks has one job.

The groups keep in step without messages, since all jobs have the same steps. A long round is saved
in its middle, and a short one is always finished.
"""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from parqlb.kinds.conductivity.plan import ConductivityPlan, Layout
from parqlb.kinds.conductivity.sampling import at_momentum
from parqlb.kinds.conductivity.sums import saved_pair
from parqlb.kinds.conductivity.traces import KuboTraces
from parqlb.methods.correlations import Correlations, Operators
from parqlb.operators.backend import Operator, require_bounded
from parqlb.operators.vectors import Stack, whole_block
from parqlb.parallel.groups import Division
from parqlb.storage.checkpoint import GroupArray, Saved

# The radius is tried at one momentum. Another only moves the highest levels among themselves.
_ROOM_FOR_MOMENTA = 1.03
#: The datasets of a round in progress that the history held instead, before ranks formed groups.
OVERLAPS, RECORD = "overlaps", "recurrence"


class Round(NamedTuple):
    """After so many jobs that are `done`, so many more are `begun` and have taken some `steps`."""

    done: int = 0
    begun: int = 0
    steps: int = 0


class VectorTraces(KuboTraces):
    """Traces over random vectors. The jobs go by vectors, then by momenta, and then by valleys."""

    def __init__(self, plan: ConductivityPlan, division: Division) -> None:
        super().__init__(plan, division)
        sampling = self._sampling
        #: The momentum at which each valley's operator is built, and from which it is moved.
        self._first_k = sampling.momentum(0, sampling.parts - 1)
        self._built: dict[int, Operator] = {}
        #: The latest momentum with its operators, and the latest seed with its vectors, by valley.
        self._operators: dict[int, tuple[tuple[float, float], Operators]] = {}
        self._bases: dict[int, tuple[int, Any]] = {}
        with self._guard():
            if not self.groups.is_idle:
                self._backend = self._setup.backend(self._block, 0, plan.fewest_products)

    def spectrum(self) -> tuple[float, float]:
        """The first group tries the radius, and so compiles any kernel into the cache for all."""
        centre, radius = None, 0.0  # the valleys share their nodes, and so the first one's centre
        with self._guard():
            for valley, each in enumerate(self._hamiltonians if self.groups.index == 0 else ()):
                whole = self._setup.operator(
                    self._backend, at_momentum(each, self._first_k), centre
                )
                operators = Operators.of(whole)
                if operators.neutral is not whole:
                    self._backend.tighten(operators.neutral)
                self._built[valley], self._operators[valley] = whole, (self._first_k, operators)
                centre, radius = whole.centre, max(radius, whole.radius, operators.neutral.radius)
        radius *= 1 if self._sampling.is_at_rest else _ROOM_FOR_MOMENTA
        return self._setup.world.broadcast((centre or 0.0, radius))

    def begin(self, plan: ConductivityPlan, layout: Layout, unit: int) -> None:
        super().begin(plan, layout, unit)
        self.round = Round()

    def take(self, step: int) -> int:
        plan, steps = self._plan, self._plan.steps_of_a_job(self.layout.held)
        goal = Fraction(step * plan.valleys, self.unit)  # in jobs
        last = plan.jobs if plan.is_long else math.floor(goal)
        self._is_collected = False
        with self._guard():
            while True:
                done, begun, taken = self.round
                jobs = begun or min(self.groups.division.groups, last - done)
                if jobs <= 0 or (stop := min(steps, (goal - done) * steps // jobs)) <= taken:
                    break
                self.round = Round(done, jobs, stop)
                self._work(range(taken, stop))
                if stop == steps:
                    self._finish_round()
        if self.round.done == plan.jobs:  # the trials that follow need the room
            self._free()
        return step

    @property
    def has_open_sums(self) -> bool:
        return self.round.done % self._plan.jobs_of_a_vector > 0

    @property
    def saved_round(self) -> Round:
        """The round as a checkpoint holds it. One that is sooner done again than saved is not."""
        return self.round if self._plan.saved_bytes(self.layout) else Round(self.round.done)

    def fields_of_round(self) -> dict[str, Saved]:
        """Return the arrays of the jobs in progress."""
        groups, block, share = self.groups, self._block, self._sums.share
        components, held = self._setup.components, self.layout.held
        self._record = np.zeros((4, self._plan.nodes.terms + 1) if groups.index is not None else 4)
        if groups.is_idle:  # it only names the datasets, and their sizes
            kept, overlaps = np.zeros((2 * held, components, 0, 0)), np.zeros((2, 2, 0, 0))
            arrays: dict[str, Any] = dict.fromkeys(("even", "odd"), Stack(block, [kept[0]]))
        else:
            own = self._correlations
            kept, overlaps = own.kept.reshape(2 * held, *own.kept.shape[2:]), own.overlaps
            arrays = {"even": self._backend.even, "odd": self._backend.odd}
            self._record[...] = own.pause()
        arrays |= Stack.named("kept", block, list(kept))
        line = whole_block((1, self._plan.nodes.terms + 1))
        return {
            **{
                name: GroupArray(groups, block, each.components, None if groups.is_idle else each)
                for name, each in arrays.items()
            },
            OVERLAPS: saved_pair(groups, share.block, overlaps, share.length > 0),
            RECORD: saved_pair(groups, line, self._record.reshape(2, 2, 1, -1), share.rank == 0),
        }

    def restore_sums(self, stored: Mapping[str, Any]) -> None:
        super().restore_sums(stored)
        self.round = Round(self.vectors * self._plan.jobs_of_a_vector)

    def resume(self) -> None:
        """Go on with the `round`, whose jobs have been read into `fields_of_round`."""
        with self._guard():
            if (job := self._job) is not None:
                record = self.groups.team.broadcast(self._record)
                self._correlations.resume(*self._inputs(*job), self.round.steps, record)

    def take_over_released(self, history: Mapping[str, np.ndarray]) -> None:
        """Take over what rank 0 has of a part in progress, from before ranks formed groups."""
        if self.groups.index != 0:
            return
        (vector, _, valley), share = self._place(self.round.done), self._sums.share
        history = self.groups.team.broadcast(history)
        for each in range(valley):
            moments = history["last_moments"][each][:, share.own]
            self._sums.add(vector, each, moments, history["last_curves"][each])
        if self.round.begun:
            progress, record = history["progress"], self._record
            self._correlations.overlaps[...] = history[OVERLAPS].transpose(0, 2, 3, 1)[
                :, :, share.own
            ]
            record[:2, :-1], record[:2, -1] = (
                history["densities"],
                (*history["norm"], len(progress)),
            )
            record[2:, : len(progress)] = progress.T

    @cached_property
    def _correlations(self) -> Correlations:
        """The work on this group's job. It is made only when there is some, since it is large."""
        layout, nodes, precision = self.layout, self._plan.nodes, self._setup.stencil.precision
        share = self._sums.share
        return Correlations(self._backend, nodes, share, layout.held, layout.span, precision)

    def _place(self, job: int) -> tuple[int, int, int]:
        """Return a job's vector, its part, and the index of its valley."""
        vector, rest = divmod(job, self._plan.jobs_of_a_vector)
        return vector, *divmod(rest, self._plan.valleys)

    @property
    def _job(self) -> tuple[int, int, int] | None:
        """The place of this group's job in the present round, if it has one."""
        own = self.groups.own(range(self.round.done, self.round.done + self.round.begun))
        return self._place(own[0]) if own else None

    def _work(self, steps: range) -> None:
        if (job := self._job) is None:
            return
        if not steps.start:
            self._correlations.begin(*self._inputs(*job))
        for _ in steps:
            self._correlations.advance()

    def _finish_round(self) -> None:
        job, done = self._job, self.round.done + self.round.begun
        self._sums.close(done // self._plan.jobs_of_a_vector)
        if job is not None:
            vector, _, valley = job
            moments, *densities = self._correlations.finish()
            require_bounded(np.array(densities))
            self._sums.add(vector, valley, *self._share_of_a_part(valley, moments, *densities))
        self.round = Round(done)

    def _inputs(
        self, vector: int, part: int, valley: int
    ) -> tuple[Operators, Callable[[slice], np.ndarray]]:
        """Return a job's operators and its random vector. Both are kept for the next job."""
        nodes, k = self._plan.nodes, self._sampling.momentum(vector, part)
        if valley not in self._built:
            hamiltonian = at_momentum(self._hamiltonians[valley], self._first_k)
            self._built[valley] = self._backend.operator(hamiltonian, nodes.centre)
        if self._operators.get(valley, [None])[0] != k:
            self._operators.pop(valley, None)  # to make room
            self._bases.pop(valley, None)
            built = self._built[valley]
            moved = built if k == self._first_k else built.at_momentum(*k)
            self._operators[valley] = k, Operators.of(moved)
        _, operators = self._operators[valley]
        operators.whole.radius = operators.neutral.radius = nodes.radius
        seed = self._sampling.seed_of(part)
        if self._bases.get(valley, [None])[0] != seed:
            basis = self._setup.random_vectors(operators.whole.hamiltonian, self._block, seed)
            self._bases[valley] = seed, basis
        return operators, partial(self._bases[valley][1].vector, vector)

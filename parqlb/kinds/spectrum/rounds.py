"""The groups of ranks work through the schedule of a spectrum in rounds.

In a round, each group has either one long job or a run of short ones. They all take about equally
long, so the groups meet only a few times a second. The steps of all groups add up to the run's.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parqlb.kinds.spectrum.cost import Cost, crew_of, steps_at_once
from parqlb.kinds.spectrum.crews import add_eigenstates
from parqlb.kinds.spectrum.maps import Maps
from parqlb.kinds.spectrum.recurrences import Recurrences
from parqlb.kinds.spectrum.schedule import MAPS, POINTS, VECTORS, Recurrence
from parqlb.kinds.spectrum.sums import MomentSums
from parqlb.operators.backend import STEP, require_bounded
from parqlb.operators.vectors import PlainVector, whole_block
from parqlb.parallel.decomposition import Block
from parqlb.parallel.groups import Groups
from parqlb.parallel.parcels import exchange
from parqlb.parallel.stopping import give_way
from parqlb.storage.checkpoint import GroupArray, StateArray

Arrays = dict[str, np.ndarray]

# If most groups wait, the steps that the runner asks for take far longer than it expects. So a
# call ends after so many looks at the signals, which is a few seconds.
_MOST_LOOKS = 8
_ARRIVING_BYTES = 2**24  # of moments that travel to rank 0 at a time


class Rounds:
    """The work of a run, whose schedule is that of its `cost`. Methods are collective on all ranks.

    An idle rank has no `recurrences`.
    """

    def __init__(
        self,
        groups: Groups,
        block: Block,
        cost: Cost,
        recurrences: Recurrences | None,
        sums: MomentSums,
        maps: Maps,
    ) -> None:
        schedule, vectors = cost.schedule, cost.vectors
        self._groups, self._block, self._schedule, self._cost = groups, block, schedule, cost
        self._vectors, self._recurrences, self._sums, self._maps = vectors, recurrences, sums, maps
        #: The jobs of each stage that are in the sums.
        self.finished = [0] * len(schedule.stages)
        #: The steps that each of the next jobs has taken. They belong to the first groups.
        self.running = np.zeros(0, int)
        self._batch = range(vectors if schedule.momenta == 1 else 0)
        # The stage and the number of the running jobs in a checkpoint that is about to be read.
        self._incoming: tuple[int, int] | None = None

    @property
    def step(self) -> int:
        """The steps of all groups. It is not collective."""
        return self._schedule.steps_of(self.finished) + int(self.running.sum())

    def advance(self, steps: int) -> None:
        """Take so many steps in all groups together, or fewer if that would take long."""
        schedule, end = self._schedule, self.step + steps
        groups, at_once = self._groups.division.groups, steps_at_once(self._block)
        for _ in range(_MOST_LOOKS):
            index, steps = schedule.stage_after(self.finished), end - self.step
            left, length = self._jobs_left(index), schedule.stages[index].steps
            if index == MAPS and schedule.method.is_by_eigenstates:
                # The runner must see how long such a step has taken.
                return self._find_eigenstates(min(left, groups, steps))
            whole = min(left, steps // length, groups * (at_once // length))
            whole -= whole % groups if whole < left else 0
            if whole and not len(self.running):
                self._take_whole(index, whole)
            else:
                self._take_part(index, min(left, groups), steps)
            if self.step == end:
                return
            give_way(self._groups.world)

    def _jobs_left(self, index: int) -> int:
        """Return how many jobs of a stage can be begun. A new batch is opened if one is due."""
        jobs = self._schedule.stages[index].jobs
        if index >= VECTORS and not self._batch:
            first, count = self._batch.stop, self._cost.batch(self._groups.division.groups)
            self._batch = range(first, min(first + count, self._vectors))
        return jobs * (self._batch.stop if index >= VECTORS else 1) - self.finished[index]

    def _take_whole(self, index: int, count: int) -> None:
        """Run so many jobs from their start to their end. Neighbours often share an operator."""
        groups, found = self._groups, []
        with groups.world.together():
            if self._recurrences and groups.index is not None:
                parts = min(count, groups.division.groups)
                first, stop = (count * k // parts for k in (groups.index, groups.index + 1))
                for place in range(first, min(stop, count)):
                    self._recurrences.begin(job := self._job(index, place))
                    self._recurrences.backend.take()
                    found.append(self._end(job))
        self._collect(index, count, found)

    def _take_part(self, index: int, count: int, steps: int) -> None:
        """Go on with so many jobs, one in each group, by at most so many steps in all."""
        length, found = self._schedule.stages[index].steps, []
        done = np.append(self.running, np.zeros(count - len(self.running), int))
        wanted = np.minimum(length - done, steps_at_once(self._block))
        share, spare = divmod(steps, np.count_nonzero(wanted))
        is_behind = done.argsort(kind="stable").argsort() < spare
        self.running = done + np.minimum(wanted, share + is_behind)
        is_complete, place = (self.running == length).all(), self._groups.index
        with self._groups.world.together():
            if self._recurrences and place is not None and place < count:
                job, more = self._job(index, place), int(self.running[place] - done[place])
                if more and not done[place]:
                    self._recurrences.begin(job)
                if more:
                    self._recurrences.backend.take(STEP * more)
                if is_complete:
                    found.append(self._end(job))
        if is_complete:
            self._collect(index, count, found)

    def _find_eigenstates(self, count: int) -> None:
        jobs = [self._job(MAPS, place) for place in range(count)]
        crew = crew_of(self._schedule, self._groups.division.groups, count)
        batch = STEP * steps_at_once(self._block)
        parts = self._groups, self._recurrences, self._schedule, self._maps
        add_eigenstates(*parts, jobs, crew, batch)
        self._maps.collect()
        self.finished[MAPS] += count

    def _job(self, index: int, place: int) -> Recurrence:
        return self._schedule.job(index, self.finished[index] + place, self._batch)

    def _end(self, job: Recurrence) -> np.ndarray:
        """Add a finished job to its group's maps, and return its moments. It is for that group."""
        assert self._recurrences is not None
        moments = self._recurrences.backend.moments()[: self._schedule.moments]
        require_bounded(moments)
        if job.for_maps:
            self._maps.add(job, self._recurrences.backend.filtered)
        return moments

    def _collect(self, index: int, count: int, found: list[np.ndarray]) -> None:
        """End a round of so many jobs, of which this group has `found` the moments."""
        stage = self._schedule.stages[index]
        if (index == POINTS or stage.for_dos) and self._is_first_of_group:
            self._add_moments(index, count, found)
        if stage.for_maps:
            self._maps.collect()
        self.finished[index] += count
        self.running = np.zeros(0, int)
        ends = self._schedule.jobs_with(self._batch.stop)
        if self._schedule.momenta > 1 and index >= VECTORS and self.finished == ends:
            self._batch = range(self._batch.stop, self._batch.stop)
            self._sums.close_batch()
        self._count_vectors()

    def _add_moments(self, index: int, count: int, found: list[np.ndarray]) -> None:
        """Add them on rank 0 in the order of the jobs, so that the groups change no bit."""
        peers, place = self._groups.peers, 0
        of_group = 8 * self._schedule.moments * math.ceil(count / peers.size)
        senders = max(1, _ARRIVING_BYTES // of_group)
        for first in range(0, min(count, peers.size), senders):
            is_due = first <= peers.rank < first + senders
            arrived = exchange(peers, {0: np.array(found)} if is_due else {})
            for sender in sorted(arrived):
                for moments in arrived[sender]:
                    self._sums.add(self._job(index, place), moments)
                    place += 1

    @property
    def _is_first_of_group(self) -> bool:
        return not self._groups.is_idle and self._groups.team.is_root

    def _count_vectors(self) -> None:
        """Tell the sums how many random vectors they hold."""
        schedule, last = self._schedule, len(self.finished) - 1
        of_dos = schedule.in_each_valley(VECTORS, self.finished[VECTORS])
        self._sums.vectors[:] = of_dos if schedule.momenta == 1 else self._batch.start
        if schedule.stages[last].for_maps:
            self._maps.vectors[:] = schedule.in_each_valley(last, self.finished[last])

    def attributes(self) -> dict[str, Any]:
        """Return what the files say of the work that is done. It is not collective."""
        found = {"jobs_finished": np.array(self.finished), "jobs_running": len(self.running)}
        batch = np.array([self._batch.start, self._batch.stop])
        return found | ({"batch": batch} if self._schedule.momenta > 1 else {})

    def vectors_begun(self, attributes: Mapping[str, Any]) -> int:
        """Return how many random vectors have entered the sums of a file of the run."""
        finished, batch = self._stored(attributes)
        if self._schedule.momenta > 1:
            return batch.stop
        return math.ceil(max(finished[VECTORS:]) / self._schedule.stages[VECTORS].jobs)

    def expect(self, attributes: Mapping[str, Any]) -> None:
        """Prepare the `fields` for a checkpoint, whose running jobs go on if each has a group."""
        finished, _ = self._stored(attributes)
        index, count = self._schedule.stage_after(finished), self._running_in(attributes)
        left = self._schedule.jobs_with(self._vectors)[index] - finished[index]
        self._incoming = index, count if count <= min(left, self._groups.division.groups) else 0
        self._has_overlaps = "jobs_running" in attributes

    def fields(self) -> dict[str, GroupArray]:
        """Return the arrays of the running jobs, to be saved or else to be restored."""
        index = self._schedule.stage_after(self.finished)
        index, count = self._incoming or (index, len(self.running))
        if self._incoming and not count:
            return {}
        groups, setup, count = self._groups, self._schedule.setup, max(count, 1)
        is_among = groups.index is not None and groups.index < count
        division = groups.division._replace(groups=count)
        groups = replace(groups, division=division, index=groups.index if is_among else None)
        names = ["even", "odd", *(f"filtered_{k}" for k in range(self._schedule.maps))]
        own: list[StateArray | None] = [None] * len(names)
        if self._recurrences and is_among:
            backend = self._recurrences.backend
            own = [backend.even, backend.odd, *backend.filtered]
        found = {
            name: GroupArray(groups, self._block, setup.components, array)
            for name, array in zip(names, own, strict=True)
        }
        if self._has_overlaps if self._incoming else len(self.running):
            found["overlaps"] = self._overlaps_of(groups, index)
        return found

    def _overlaps_of(self, groups: Groups, index: int) -> GroupArray:
        """Return the array of each running job's norm and overlaps, held by its group's first."""
        products = STEP * self._schedule.stages[index].steps
        self._overlaps = saved = PlainVector(whole_block((1 + products, 1)), 1)
        if self._recurrences and not self._incoming and self._own_steps:
            overlaps, norm = self._recurrences.backend.progress()
            saved.values[0, : 1 + len(overlaps), 0] = norm, *(overlaps @ (1, 1j))
        if groups.is_idle or not groups.team.is_root:
            return GroupArray(replace(groups, index=None), saved.block, 1, None)
        return GroupArray(groups, saved.block, 1, saved)

    @property
    def _own_steps(self) -> int:
        """The steps that this group's running job has taken, if it has one."""
        place = self._groups.index
        return 0 if place is None or place >= len(self.running) else int(self.running[place])

    def history(self) -> Arrays:
        return {"running": self.running}

    def restore(self, history: Arrays, attributes: Mapping[str, Any]) -> None:
        """Go on from the checkpoint that was expected, once its `fields` have been filled in."""
        assert self._incoming is not None
        (index, count), world = self._incoming, self._groups.world
        self._go_to(*self._stored(attributes))
        if not count:
            return
        if self._has_overlaps:
            self.running = world.on_root(lambda: history["running"])
            values = self._groups.team.broadcast(self._overlaps.values.ravel())
            pairs = values.view(float).reshape(-1, 2)
            norm, overlaps = pairs[0, 0], pairs[1 : 1 + STEP * self._own_steps]
        else:  # as releases wrote them, which ran one job at a time
            norm, overlaps = world.on_root(lambda: (history["norm"][0], history["overlaps"]))
            self.running = np.array([len(overlaps) // STEP])
        with world.together():
            if self._recurrences and self._groups.index is not None and self._own_steps:
                self._recurrences.resume(self._job(index, self._groups.index), overlaps, norm)

    def recover(self, attributes: Mapping[str, Any]) -> bool:
        """Go on after the jobs whose sums a results file holds, if that is a step forward."""
        schedule, (finished, batch) = self._schedule, self._stored(attributes)
        stages, is_open = schedule.stages, 0 < finished[MAPS] < schedule.stages[MAPS].jobs
        if schedule.momenta > 1:  # the results show no sum that lacks some of its momenta
            closed = schedule.jobs_with(batch.start)
            is_open = finished[:VECTORS] != closed[:VECTORS]
            is_open |= stages[-1].for_maps and finished[-1] > closed[-1]
            finished, batch = closed, range(batch.start, batch.start)
        if is_open or schedule.steps_of(finished) <= self.step:
            return False
        self._go_to(finished, batch)
        return True

    def skip(self, vectors: int) -> None:
        """Go on after so many random vectors, whose moments the caller puts into the sums."""
        batch = self._batch if self._schedule.momenta == 1 else range(vectors, vectors)
        self._go_to(self._schedule.jobs_with(vectors), batch)

    def _go_to(self, finished: list[int], batch: range) -> None:
        self.finished, self._batch, self._incoming = finished, batch, None
        self.running = np.zeros(0, int)
        self._count_vectors()

    def _stored(self, attributes: Mapping[str, Any]) -> tuple[list[int], range]:
        """Return the finished jobs and the open batch in a file of the run."""
        schedule = self._schedule
        at_step = schedule.finished_at(attributes["step"])
        finished = np.array(attributes.get("jobs_finished", at_step)).tolist()
        if schedule.momenta == 1:
            return finished, range(self._vectors)
        first = min(finished[VECTORS:]) // schedule.stages[VECTORS].jobs
        is_open = attributes["step"] > schedule.steps_of(schedule.jobs_with(first))
        return finished, range(*attributes.get("batch", (first, first + is_open)))

    def _running_in(self, attributes: Mapping[str, Any]) -> int:
        beyond = attributes["step"] - self._schedule.steps_of(self._stored(attributes)[0])
        return attributes.get("jobs_running", int(beyond > 0))

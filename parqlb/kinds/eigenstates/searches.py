"""Large problems are searched in steps, each by a crew of ranks, and can be saved between them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from parqlb.kinds.eigenstates.found import FoundStates, Solved
from parqlb.kinds.eigenstates.plan import Job, SearchPlan
from parqlb.kinds.eigenstates.solvers import Solver
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.subspace import Stage, SubspaceSearch
from parqlb.operators.vectors import Stack
from parqlb.parallel.crew import side_by_side
from parqlb.parallel.groups import Groups
from parqlb.parallel.stopping import StopRequested
from parqlb.runner.calculation import Arrays
from parqlb.storage.checkpoint import GroupArray


class Progress(NamedTuple):
    """How far a crew has come with a job. Its radius is 0 until it has built its operator."""

    job: Job
    margin: float
    radius: float
    stage: Stage


class Searches:
    """The searches of all `crews`, of which each is one group here. Methods are collective.

    The crews filter their vectors at the same time, and end their passes at the same time. So their
    steps take about equally long. An idle rank has no `solver`.
    """

    def __init__(
        self, setup: StaticSetup, plan: SearchPlan, crews: Groups, solver: Solver | None
    ) -> None:
        self._plan, self._crews, self._solver, self._world = plan, crews, solver, crews.world
        self._components, self._block = setup.components, crews.block(setup.block.shape)
        #: By the number of each crew that is at work. All ranks know it.
        self._progress: dict[int, Progress] = {}
        self._search: SubspaceSearch | None = None
        # While a checkpoint is read: its crews, their most vectors, and this crew's.
        self._read: tuple[int, int, np.ndarray] | None = None

    def steps_left(self, jobs: int) -> int:
        """Return the fewest steps in which so many jobs end, with those that have begun."""
        expected, groups = self._plan.expected, self._plan.crews.groups
        begun = [each.stage.steps_left(expected, groups) for each in self._progress.values()]
        turns = -(-(jobs - len(begun)) // self._crews.division.groups)
        return max(begun, default=0) + turns * Stage().steps_left(expected, groups)

    @property
    def is_filtering(self) -> bool:
        """Whether the next step will cost as much as the last one did."""
        stages = (each.stage for each in self._progress.values())
        return any(0 < stage.filtered < stage.size for stage in stages)

    def advance(self, most: int, jobs: Sequence[Job], found: FoundStates) -> int:
        """Take some steps on each crew, in the first `jobs` that are left. Return their number.

        While they only filter, the crews take the `most` steps without waiting for each other.
        """
        begun = {each.job for each in self._progress.values()}
        waiting = (job for job in jobs if job not in begun)
        free = (n for n in range(self._crews.division.groups) if n not in self._progress)
        for number, job in zip(free, waiting, strict=False):
            self._progress[number] = Progress(job, self._plan.margin, 0.0, Stage())
        due = [each.stage for each in self._progress.values() if not each.stage.is_filtered]
        to_filter = (stage.filter_steps(self._plan.crews.groups) for stage in due)
        own, steps = self._own, max(1, min(most, min(to_filter, default=1)))
        solved: Solved = {}
        try:
            with side_by_side(self._world) as pause:
                if own is not None and self._solver is not None:
                    is_waiting = own.stage.is_filtered and bool(due)
                    own, solved = self._advance(
                        self._solver, own, 0 if is_waiting else steps, pause
                    )
        except StopRequested:  # other crews may have ended their step
            self._report(own, solved, found)
            raise
        self._report(own, solved, found)
        return steps

    def attributes(self) -> dict[str, Any]:
        """Return the number of crews, and the most vectors that any has."""
        return {"crews": self._crews.division.groups, "subspace": self._most_vectors}

    def history(self) -> Arrays:
        """Return a row for each search: its crew, its problem, its margin, radius and stage."""
        rows = [
            [number, job[0], margin, radius, *stage.array()]
            for number, (job, margin, radius, stage) in self._progress.items()
            if radius
        ]
        return {"searches": np.array(rows, float)} if rows else {}

    def fields(self) -> Mapping[str, GroupArray]:
        """Return the vectors of each crew, filled up with zeros to those of the largest search."""
        crews, own = self._crews, self._search.vectors if self._search else np.zeros(0)
        count, most, vectors = self._read or (crews.division.groups, self._most_vectors, own)
        index = crews.index if crews.index is not None and crews.index < count else None
        saved = replace(crews, division=crews.division._replace(groups=count), index=index)
        zero = np.broadcast_to(0j, self._shape)
        stacks = Stack.named("subspace", self._block, [*vectors, *[zero] * (most - len(vectors))])
        return {n: GroupArray(saved, self._block, s.components, s) for n, s in stacks.items()}

    def make_room(self, crews: int, vectors: int) -> None:
        """Get ready to read the searches of so many crews. With fewer now, all begin anew."""
        self._search, self._progress = None, {}
        if crews > self._crews.division.groups:  # a checksum covers the vectors of all crews
            crews = vectors = 0
        with self._world.together():
            has_one = self._crews.index is not None and self._crews.index < crews
            self._read = crews, vectors, np.zeros((vectors * has_one, *self._shape), complex)

    def restore(self, rows: np.ndarray, jobs: Sequence[Job]) -> None:
        """Go on with the searches of a `history`, whose vectors have been read."""
        assert self._read is not None
        (crews, _, vectors), self._read = self._read, None
        by_problem = {job[0]: job for job in jobs}
        self._progress = {
            int(number): Progress(by_problem[int(problem)], margin, radius, Stage.of(stage))
            for number, problem, margin, radius, *stage in rows.tolist()
            if number < crews
        }
        with side_by_side(self._world):
            if (own := self._own) is not None and self._solver is not None:
                self._search = search = self._solver.search(own.job, own.margin)
                search.operator.radius, search.stage = own.radius, replace(own.stage)
                search.vectors = vectors[: own.stage.size]

    @property
    def _own(self) -> Progress | None:
        return None if self._crews.index is None else self._progress.get(self._crews.index)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self._components, len(self._block.rows), len(self._block.columns)

    @property
    def _most_vectors(self) -> int:
        return max((each.stage.size for each in self._progress.values()), default=0)

    def _advance(
        self, solver: Solver, own: Progress, steps: int, pause: Callable[[], None]
    ) -> tuple[Progress | None, Solved]:
        """Take this crew's steps, if any. Return its progress, or else its states.

        A search begins anew if the errors of its states call for a wider margin.
        """
        search = self._search = self._search or solver.search(own.job, own.margin)
        if search.found is None and steps:
            solver.advance(search, pause, steps)
        if search.found is None:
            return own, {}
        solved, self._search = solver.described(own.job, own.margin, search), None
        margin = self._crews.team.broadcast(self._plan.margin_needed(solved, own.margin))
        if margin == own.margin:
            return None, solved
        return Progress(own.job, margin, 0.0, Stage()), {}

    def _report(self, own: Progress | None, solved: Solved, found: FoundStates) -> None:
        """Tell all ranks how far each crew has come, and hand over any states that it found."""
        crews, search = self._crews, self._search
        if own is not None and search is not None:
            own = own._replace(radius=search.operator.radius, stage=replace(search.stage))
        reports = self._world.gather(own if crews.team.is_root else None)[:: crews.division.size]
        before, self._progress = self._progress, {n: e for n, e in enumerate(reports) if e}
        if before.keys() != self._progress.keys():
            found.add(solved, None if crews.is_idle else self._block)

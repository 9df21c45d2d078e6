"""The time that a spectrum takes, and the division of the ranks that makes it shortest."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from parqlb.kinds.spectrum.schedule import MAPS, VECTORS, Schedule
from parqlb.kinds.timing import seconds_of_flops, seconds_of_operator, seconds_of_products
from parqlb.operators.backend import SITE_PRODUCTS, STEP
from parqlb.parallel.decomposition import Block
from parqlb.parallel.groups import MOST_OVERHEAD, Division, divide, overhead

# Measured: the seconds of a recurrence beside its products, once and for each site; and the share
# of a product that each filter adds.
_RECURRENCE, _RECURRENCE_SITE, _FILTER = 2e-4, 1e-7, 0.15
# Likewise those of moving a kernel's operator to another momentum.
_MOVE, _MOVE_SITE = 5e-4, 5e-8
# With several momenta, sparse matrices are worth building only if all the work takes so long.
_SPARSE_SECONDS = 0.5
# These two are choices. The vectors of a batch share an operator, but show no DOS until all are
# done. A batch gives each group so many jobs at least, since some may wait during the last.
_VECTORS_IN_BATCH, _ROUNDS_IN_BATCH = 16, 4
# Groups that find one sector's eigenstates together each filter so many vectors at least, since
# the last one of each may prove needless.
_VECTORS_OF_A_GROUP = 4

ONE_RANK = Division(1, 1, 1)


class Task(NamedTuple):
    """So many equal jobs that groups can share, with the seconds of each on one core."""

    jobs: int
    seconds: float


class Cost:
    """The foreseen cost of a schedule with so many random vectors. The constructor is collective.

    It is the same on every rank and on every machine.
    """

    def __init__(self, schedule: Schedule, vectors: int) -> None:
        setup, method = schedule.setup, schedule.method
        self.schedule, self.vectors = schedule, vectors
        self._jobs, self._sites = schedule.jobs_with(vectors), setup.size / 2
        lengths = [STEP * stage.steps for stage in schedule.stages]
        if method.is_by_eigenstates:
            lengths[MAPS] = method.vectors * schedule.filter_terms
        products = sum(jobs * length for jobs, length in zip(self._jobs, lengths, strict=True))
        is_brief = setup.seconds(products, self._operators(ONE_RANK)) < _SPARSE_SECONDS
        #: The products by which the backend is chosen, or infinity for the kernels.
        self.products = products if is_brief or schedule.momenta == 1 else math.inf
        self.is_sparse = setup.is_sparse(self.products)
        self._tasks = [self._task(index, length) for index, length in enumerate(lengths)]

    def work(self, division: Division = ONE_RANK) -> float:
        """Return the seconds of all ranks together, without those that they spend waiting."""
        of_jobs = sum(task.jobs * task.seconds for task in self._tasks)
        return (of_jobs + self._set_up(division)) * self._overhead(division)

    def division(self, ranks: int, fits: Callable[[Division], bool]) -> Division:
        """Return the quickest division that `fits` in memory, and that wastes little if it can."""
        if ranks == 1:
            return ONE_RANK
        # Every rank of a group would take the whole of each sparse product.
        shape = None if self.is_sparse else self.schedule.setup.block.shape
        most_work, fits = MOST_OVERHEAD * self.work(), functools.cache(fits)

        def is_good(division: Division) -> bool:
            return self.work(division) <= most_work and fits(division)

        def for_jobs(jobs: int) -> Division:
            """Take fewer groups for as long as their own operators cost too much."""
            fewer = jobs
            while not is_good(found := divide(ranks, fewer, shape, is_good)):
                if (fewer := min(fewer, ranks) * 2 // 3) == 0:
                    return divide(ranks, jobs, shape, fits)
            return found

        return min((for_jobs(task.jobs) for task in self._tasks if task.jobs), key=self._duration)

    def share_done(self, finished: Sequence[int], running: int) -> float:
        """Return the share of the time that some jobs take, with so many steps of the next ones."""
        schedule, done = self.schedule, [float(count) for count in finished]
        index = schedule.stage_after(finished)
        done[index] += running / schedule.stages[index].steps
        seconds = [task.jobs * task.seconds for task in self._tasks]
        parts = zip(seconds, done, self._jobs, strict=True)
        return sum(whole * (count / jobs) for whole, count, jobs in parts if jobs) / sum(seconds)

    def batch(self, groups: int) -> int:
        """Return how many random vectors go through the momenta together."""
        last = self.schedule.stages[-1]
        # A map that has only some momenta of many vectors would be far off while it is watched.
        least = 1 if last.for_maps else _VECTORS_IN_BATCH
        return max(least, math.ceil(_ROUNDS_IN_BATCH * (groups - 1) / last.jobs))

    def _task(self, index: int, products: int) -> Task:
        schedule, setup, method = self.schedule, self.schedule.setup, self.schedule.method
        seconds = seconds_of_products(
            self._sites, products, self.is_sparse, setup.stencil.precision
        )
        seconds *= 1 + _FILTER * schedule.maps * schedule.stages[index].for_maps
        beside = _RECURRENCE + _RECURRENCE_SITE * self._sites
        if index != MAPS or not method.is_by_eigenstates:
            return Task(self._jobs[index], seconds + beside)
        # Each vector meets half of the factors twice, at a tenth of the speed of matrix products.
        seconds += method.vectors * (beside + seconds_of_flops(80 * method.held * setup.size))
        crew = crew_of(schedule, method.vectors, 1)
        return Task(self._jobs[index] * crew, seconds / crew)

    def _duration(self, division: Division) -> float:
        of_jobs = sum(math.ceil(task.jobs / division.groups) * task.seconds for task in self._tasks)
        of_group = of_jobs + self._set_up(division) / division.groups
        return of_group * self._overhead(division) / division.size

    def _overhead(self, division: Division) -> float:
        return overhead(self.schedule.setup.block.shape, division.size)

    def _set_up(self, division: Division) -> float:
        """Return the seconds in which all groups build their operators, if each were one rank."""
        needed = built = self._operators(division)
        if not self.is_sparse:  # a group builds each valley's tables once, and then moves them
            built = min(
                needed, division.groups * max(each.valleys for each in self.schedule.stages)
            )
        of_moves = (needed - built) * (_MOVE + _MOVE_SITE * self._sites)
        return built * seconds_of_operator(self._sites, self.is_sparse) + of_moves

    def _operators(self, division: Division) -> float:
        """Return how often a group turns to an operator that it lacks, added over the groups."""
        schedule, groups = self.schedule, division.groups
        steps = steps_at_once(division.block(schedule.setup.block.shape))
        batches = math.ceil(self.vectors / self.batch(groups))
        count, most = 0.0, max(stage.valleys for stage in schedule.stages)
        for index, (stage, jobs) in enumerate(zip(schedule.stages, self._jobs, strict=True)):
            visits = schedule.momenta * stage.valleys * (batches if index >= VECTORS else 1)
            # Wherever the jobs are cut between two groups, both need that momentum's operators.
            cuts = max(groups - 1, jobs * stage.steps / steps) if groups > 1 else 0
            spread = schedule.method.is_by_eigenstates and index == MAPS
            count += max(jobs, groups) if spread else min(jobs, visits + cuts * stage.valleys)
        return max(count if schedule.momenta > 1 else min(count, groups * most), groups)


def steps_at_once(block: Block) -> int:
    """Return the steps that a group takes between two looks at the others and at the signals."""
    # Below some thousand sites, a product takes no less time than the call that starts it.
    return max(1, SITE_PRODUCTS // (STEP * max(block.largest(0) * block.largest(1), 2**12)))


def crew_of(schedule: Schedule, groups: int, sectors: int) -> int:
    """Return how many of the groups find the eigenstates of each sector together."""
    return max(1, min(groups // max(sectors, 1), schedule.method.vectors // _VECTORS_OF_A_GROUP))

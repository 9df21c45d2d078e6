"""The queue that shares independent jobs, such as energies or random vectors, among the ranks."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from parqlb.parallel.stopping import interruptibly
from parqlb.parallel.world import World

Job = TypeVar("Job")
Result = TypeVar("Result")


def share_out(
    world: World, jobs: Sequence[Job], work: Callable[[Job], Result]
) -> Iterator[tuple[Job, Result]]:
    """Do each job on one rank, and yield every job with its result on all ranks.

    The call is collective, and `work` must not be. If a job fails or a stop is due, all ranks raise
    before anything is yielded. The results come one rank after another, so that a rank need not
    hold them all at once. They are thus in order if there are no more jobs than ranks.
    """
    own = interruptibly(world, lambda: [work(job) for job in jobs[world.rank :: world.size]])
    for rank in range(min(world.size, len(jobs))):
        yield from zip(jobs[rank :: world.size], world.broadcast(own, rank), strict=True)

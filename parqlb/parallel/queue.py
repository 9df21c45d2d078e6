"""The queue that shares independent jobs, such as energies or momenta, among the ranks.

The jobs are dealt out in turn. Each rank does its own in a thread, while its main thread stays in
touch with the others. When one rank has run out, the jobs that have not begun are dealt anew.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any, Generic, TypeVar

import numpy as np

from parqlb.parallel.parcels import exchange
from parqlb.parallel.stopping import StopRequested, in_background, interruptibly, must_give_way
from parqlb.parallel.world import World

Job = TypeVar("Job")
Result = TypeVar("Result")

# A rank that runs out waits about so long for more jobs. Each look takes the others 0.2 ms.
_LOOK_SECONDS, _TEST_SECONDS = 0.03, 0.001


class Queue(Generic[Job, Result]):
    """Jobs that are each done on one rank, and taken in order. `work` must not be collective.

    A rank that is ahead begins later jobs, and so does not wait for the slowest. These may still
    run between two calls, so they must change nothing that a checkpoint holds. For the same reason
    the queue itself keeps the context `within` open, until its last job is taken.
    """

    def __init__(
        self,
        world: World,
        jobs: Sequence[Job],
        work: Callable[[Job], Result],
        within: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        self._world, self._jobs, self._within = world, jobs, within
        self._context: ExitStack | None = None
        self._taken = self._dealt = 0
        self._hand = _Hand(lambda number: work(jobs[number]))

    def take(self, count: int) -> dict[Job, Result]:
        """Wait for the next jobs, and return those that this rank has done, with their results.

        The call is collective. If a job fails or a stop is due, all ranks raise.
        """
        numbers = range(self._taken, min(self._taken + count, len(self._jobs)))
        if self._context is None:
            self._context = ExitStack()
            self._context.enter_context(self._within())
        if self._world.size == 1:
            own = interruptibly(self._world, lambda: {n: self._hand.work(n) for n in numbers})
        else:
            try:
                self._wait_for(numbers)
            except BaseException:
                self._hand.is_paused = True
                self._hand, self._dealt = _Hand(self._hand.work), self._taken
                raise
            own = {n: self._hand.done.pop(n) for n in numbers if n in self._hand.done}
        self._taken = numbers.stop
        if self._taken == len(self._jobs):
            self._context.close()
        return {self._jobs[number]: result for number, result in own.items()}

    def _wait_for(self, numbers: range) -> None:
        world, hand = self._world, self._hand
        # Results that lie ahead would be lost in a stop, so no rank goes far.
        horizon = min(numbers.stop + max(len(numbers), 2 * world.size), len(self._jobs))
        hand.add([n for n in range(self._dealt, horizon) if n % world.size == world.rank])
        self._dealt, hand.is_paused = max(self._dealt, horizon), False
        while True:
            hand.go_on(_LOOK_SECONDS)
            own = hand.owes(numbers.stop), not hand.owed, len(hand.owed) > 1, hand.has_failed
            is_owed, is_idle, has_spare, has_failed, is_due = self._any(*own, must_give_way())
            if has_failed:
                with world.together():
                    hand.raise_failure()
            if not is_owed:
                hand.is_paused = True  # or it would keep the interpreter from the main thread
                return
            if is_due:
                raise StopRequested
            if is_idle and has_spare:
                self._deal_anew()

    def _any(self, *flags: bool) -> list[bool]:
        """Tell which flags any rank has set. To wait within MPI would take the core from a job."""
        from mpi4py import MPI

        found = np.array(flags)
        request = self._world.comm.Iallreduce(MPI.IN_PLACE, found, MPI.LOR)
        while not request.Test():
            time.sleep(_TEST_SECONDS)
        return found.tolist()

    def _deal_anew(self) -> None:
        """Deal out all jobs that have not begun, first to the ranks that are idle."""
        world, hand = self._world, self._hand
        given_up = hand.give_up()
        hands = world.gather((bool(hand.owed), given_up))
        turn = sorted(range(world.size), key=lambda rank: hands[rank][0]).index(world.rank)
        hand.add(sorted(n for _, numbers in hands for n in numbers)[turn :: world.size])


class _Hand:
    """The numbers of one rank's jobs, which a thread works through until it `is_paused`."""

    def __init__(self, work: Callable[[int], Any]) -> None:
        self.work, self.is_paused = work, False
        self.waiting: deque[int] = deque()
        #: The jobs that are waiting, and the one that is running.
        self.owed: set[int] = set()
        self.done: dict[int, Any] = {}
        self._thread: futures.Future[None] | None = None

    def add(self, numbers: list[int]) -> None:
        self.owed.update(numbers)
        self.waiting.extend(numbers)

    def owes(self, before: int) -> bool:
        return min(self.owed.copy(), default=before) < before

    def give_up(self) -> list[int]:
        """Return the jobs that have not begun, and forget them."""
        numbers = list(iter(self._next, None))
        self.owed.difference_update(numbers)
        return numbers

    def go_on(self, seconds: float) -> None:
        """Keep the thread at work, and wait so long or until it has run out."""
        is_resting = self._thread is None or (self._thread.done() and not self.has_failed)
        if is_resting and self.waiting:
            self._thread = in_background(self._work_through)
        if self._thread is not None:
            futures.wait([self._thread], seconds)

    @property
    def has_failed(self) -> bool:
        return bool(self._thread and self._thread.done() and self._thread.exception())

    def raise_failure(self) -> None:
        if self._thread is not None and self._thread.done():
            self._thread.result()

    def _next(self) -> int | None:
        try:
            return self.waiting.popleft()
        except IndexError:
            return None

    def _work_through(self) -> None:
        while not self.is_paused and (number := self._next()) is not None:
            self.done[number] = self.work(number)
            self.owed.remove(number)


def share_to_root(world: World, jobs: Sequence[Job], work: Callable[[Job], Result]) -> list[Result]:
    """Do each job on one rank. Return the results in order on rank 0, and none on the others."""
    queue = Queue(world, range(len(jobs)), lambda number: work(jobs[number]))
    arrived = exchange(world, {0: queue.take(len(jobs))})
    found = {number: result for each in arrived.values() for number, result in each.items()}
    return [found[number] for number in sorted(found)]


def share_out(
    world: World, jobs: Sequence[Job], work: Callable[[Job], Result]
) -> Iterator[tuple[Job, Result]]:
    """Do each job on one rank, and yield every job with its result, in order and on all ranks.

    Every rank holds all results at once, so this suits small ones.
    """
    return zip(jobs, world.broadcast(share_to_root(world, jobs, work)), strict=True)

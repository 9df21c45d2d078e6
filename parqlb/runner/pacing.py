"""The pace of a run: how many steps to take at once, and when to save or stop."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from parqlb.parallel.stopping import STOP_SIGNALS, received
from parqlb.runner.calculation import Calculation, RunPlan, ceil_to_multiple
from parqlb.storage.hdf5 import BLOCK_BYTES

WALL_TIME = "the wall time"
# These times are choices. Shorter ones answer a user sooner, and cost more reductions and writes.
CHUNK_SECONDS = 0.5  # between two looks at the signals and the clock
RESULTS_SECONDS = 5.0  # between two rewrites of the results
_LONGEST_CHUNK_SECONDS = 5.0  # up to which a chunk is stretched to hold a whole batch
_SLOW_DISK_BYTES_PER_SECOND = 50e6  # a cautious guess, used until a checkpoint has been timed


@dataclass(frozen=True)
class Due:
    """The actions that the ranks have agreed on after a chunk."""

    checkpoint: bool
    results: bool
    stop: str | None  # the first reason to stop, if there is any
    is_late: bool  # whether the wall time is among the reasons


class Pacer:
    """The clock that cuts a run into chunks of `steps`, with one small reduction after each.

    Rank 0's time decides for all. A chunk is always a multiple of the calculation's
    `step_multiple`, and if possible of its `batch`.
    """

    def __init__(self, calculation: Calculation, plan: RunPlan, wall_time: float | None) -> None:
        self._world, self._per_step = calculation.world, 0.0
        self.steps = self._multiple = calculation.step_multiple
        self._batch = math.lcm(calculation.batch, self._multiple)
        row_bytes = calculation.row_bytes_per_step  # a chunk's rows are in memory until it ends
        self._most_steps = BLOCK_BYTES / row_bytes if row_bytes else math.inf
        self.checkpoint_every = ceil_to_multiple(plan.checkpoint_every or 0, self._multiple)
        self.seconds = {"stepping": 0.0, "concluding": 0.0, "writing": 0.0}
        now, self.deadline = time.monotonic(), math.inf
        if wall_time is not None:  # with a margin in which the launcher starts and ends the ranks
            self.deadline = now + wall_time - min(0.2 * wall_time, 5 + 0.005 * wall_time)
        self._most_writing_seconds = (wall_time or 0) / 4
        self._checkpoint_interval = plan.checkpoint_seconds or math.inf
        self._guessed_cost = calculation.checkpoint_bytes() / _SLOW_DISK_BYTES_PER_SECOND
        self._checkpoint_cost = 0.0
        self._checkpoint_due = now + self._checkpoint_interval
        self._results_due = now + RESULTS_SECONDS

    @property
    def last_moment(self) -> float:
        """The time on the monotonic clock at which a step that is still running is given up.

        The cost of writing may be only a guess, so it takes no more than a quarter of the job.
        """
        return self.deadline - min(self._writing_seconds, self._most_writing_seconds)

    @property
    def _writing_seconds(self) -> float:
        """The time kept for a stop, which may need a checkpoint and two more files as large."""
        return 5 * (self._checkpoint_cost or self._guessed_cost)

    def after_chunk(self, steps: int, seconds: float, unsynced_bytes: int = 0) -> Due:
        """Agree on what is due, given how long the last chunk took. Collective."""
        votes = [int(received(number)) for number in STOP_SIGNALS]
        decisions = [0, 0, 0, steps > 0 and time.monotonic() > self.last_moment]
        if self._world.is_root:
            now, per_step = time.monotonic(), max(seconds, 1e-9) / max(steps, 1)
            chunk = self._next_chunk(steps, per_step) if steps else self.steps
            reserve = 2 * chunk * per_step + unsynced_bytes / _SLOW_DISK_BYTES_PER_SECOND
            self._per_step = per_step
            # Every job takes some steps, so that one that requeues itself gets to the end.
            is_late = steps > 0 and now + reserve + self._writing_seconds > self.deadline
            decisions = [chunk, now >= self._checkpoint_due, now >= self._results_due, is_late]
        # The other ranks add zeros, but for their signals and their own lateness.
        agreed = self._world.sum(np.array([*decisions, *votes], dtype=np.int64)).tolist()
        self.steps, checkpoint, results, late, *votes = agreed
        signals = (number for number, vote in zip(STOP_SIGNALS, votes, strict=True) if vote)
        reasons = ["Ctrl-C" if number == signal.SIGINT else number.name for number in signals]
        if late:
            reasons.append(WALL_TIME)
        return Due(bool(checkpoint), bool(results), reasons[0] if reasons else None, bool(late))

    def has_time_for(self, steps: float) -> bool:
        """Tell whether so many steps fit in the wall time even at half the speed. Collective."""
        end = time.monotonic() + 2 * steps * self._per_step
        return self._world.broadcast(not steps or end < self.deadline)

    @contextmanager
    def timing(self, phase: str, then: Callable[[float], None] | None = None) -> Iterator[None]:
        start = time.monotonic()
        yield
        seconds = time.monotonic() - start
        self.seconds[phase] += seconds
        if then is not None:
            then(seconds)

    def checkpoint_took(self, seconds: float) -> None:
        self._checkpoint_cost = max(self._checkpoint_cost, seconds)
        self._checkpoint_due = time.monotonic() + self._checkpoint_interval

    def results_took(self, seconds: float) -> None:
        """Put off the next results, so that rewriting them never takes over 2% of the time."""
        self._results_due = time.monotonic() + max(RESULTS_SECONDS, 50 * seconds)

    def _next_chunk(self, steps: int, per_step: float) -> int:
        shortest = min(self._batch, _LONGEST_CHUNK_SECONDS / per_step)
        # The time of a short chunk is noisy, so the next is at most eight times as long.
        wanted = int(min(max(CHUNK_SECONDS / per_step, shortest), max(8 * steps, self.steps)))
        wanted = int(min(wanted, self._most_steps))
        unit = self._batch if wanted >= self._batch else self._multiple
        return max(self._multiple, wanted - wanted % unit)

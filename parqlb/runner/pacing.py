"""How many steps to take at once, and when to save or stop. Rank 0's clock decides for all."""

import math
import signal
import time
from dataclasses import dataclass

import numpy as np

from parqlb.parallel.stopping import STOP_SIGNALS, received
from parqlb.parallel.world import World

CHUNK_SECONDS = 0.5
RESULTS_SECONDS = 5.0
WALL_TIME = "the wall time"
# A chunk holds whole batches, if need be at the price of a later answer to a signal.
_LONGEST_CHUNK_SECONDS = 5.0
_SLOW_DISK_BYTES_PER_SECOND = 50e6  # assumed until a checkpoint has been timed


@dataclass(frozen=True)
class Due:
    checkpoint: bool
    results: bool
    stop: str | None  # the reason
    is_late: bool  # the wall time is a reason, if not the first


class Pacer:
    """Cuts a run into chunks of `steps`, with one small reduction after each.

    A chunk is always a multiple of `step_multiple`, and if possible of `batch` and no more than
    `most_steps`.
    """

    def __init__(
        self,
        world: World,
        wall_time: float | None,
        checkpoint_seconds: float | None,
        checkpoint_bytes: int,
        step_multiple: int = 1,
        batch: int = 1,
        most_steps: float = math.inf,
    ) -> None:
        now = time.monotonic()
        self.steps = self._multiple = step_multiple
        self._batch = math.lcm(batch, step_multiple)
        self._world, self._most_steps, self._per_step = world, most_steps, 0.0
        self.deadline = math.inf if wall_time is None else now + wall_time - _exit_margin(wall_time)
        self._most_writing_seconds = (wall_time or 0) / 4
        self._checkpoint_interval = checkpoint_seconds or math.inf
        self._guessed_cost = checkpoint_bytes / _SLOW_DISK_BYTES_PER_SECOND
        self._checkpoint_cost = 0.0
        self._checkpoint_due = now + self._checkpoint_interval
        self._results_due = now + RESULTS_SECONDS

    @property
    def last_moment(self) -> float:
        """When a step that is still running is given up.

        The cost of writing may be only a guess, so it takes no more than a quarter of the job.
        """
        return self.deadline - min(self._writing_seconds, self._most_writing_seconds)

    @property
    def _writing_seconds(self) -> float:
        """A stop may need a checkpoint and two more files as large."""
        return 5 * (self._checkpoint_cost or self._guessed_cost)

    def after_chunk(self, steps: int, seconds: float, unsynced_bytes: int = 0) -> Due:
        """Collective. Agree on what is due, given how long the last chunk took."""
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
        agreed = self._world.sum(np.array([*decisions, *votes], dtype=np.int64)).tolist()
        self.steps, checkpoint, results, late, *votes = agreed
        reasons = [_name(number) for number, vote in zip(STOP_SIGNALS, votes, strict=True) if vote]
        if late:
            reasons.append(WALL_TIME)
        return Due(bool(checkpoint), bool(results), reasons[0] if reasons else None, bool(late))

    def has_time_for(self, steps: float) -> bool:
        """Collective. Whether that much work is sure to fit within the wall time."""
        end = time.monotonic() + 2 * steps * self._per_step
        return self._world.broadcast(not steps or end < self.deadline)

    def checkpoint_took(self, seconds: float) -> None:
        self._checkpoint_cost = max(self._checkpoint_cost, seconds)
        self._checkpoint_due = time.monotonic() + self._checkpoint_interval

    def results_took(self, seconds: float) -> None:
        """Long results are rewritten less often, so that they never take over 2% of the time."""
        self._results_due = time.monotonic() + max(RESULTS_SECONDS, 50 * seconds)

    def _next_chunk(self, steps: int, per_step: float) -> int:
        shortest = min(self._batch, _LONGEST_CHUNK_SECONDS / per_step)
        wanted = int(min(max(CHUNK_SECONDS / per_step, shortest), max(8 * steps, self.steps)))
        wanted = int(min(wanted, self._most_steps))
        unit = self._batch if wanted >= self._batch else self._multiple
        return max(self._multiple, wanted - wanted % unit)


def _exit_margin(wall_time: float) -> float:
    """For the launcher to start and end the ranks, which our clock does not see."""
    return min(0.2 * wall_time, 5 + 0.005 * wall_time)


def _name(number: signal.Signals) -> str:
    return "Ctrl-C" if number == signal.SIGINT else number.name

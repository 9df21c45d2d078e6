"""Run a calculation to its end or to a stop, writing its directory on the way."""

import math
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

from parqlb.errors import DeadEndError, Notice, RunError, warn
from parqlb.parallel.stopping import StopRequested, catching_signals, received, stopping_at
from parqlb.runner import checks
from parqlb.runner.calculation import Arrays, Calculation, RunPlan, ceil_to_multiple, rows_on_disk
from parqlb.runner.pacing import WALL_TIME, Pacer
from parqlb.runner.saving import Saver
from parqlb.storage.atomic import discard, writing
from parqlb.storage.claim import Claim
from parqlb.storage.hdf5 import BLOCK_BYTES
from parqlb.storage.series import OutOfTimeError

_STALLED = "the wall time ran out before a single step of the run was done"
_STALLED_BEFORE = (
    "the last job ran out of time within its first step, so this one will finish that step, even "
    "if it ends late. A longer --wall-time avoids that"
)


@dataclass(frozen=True)
class Summary:
    """The outcome of one call of `run`. `stopped_by` says why a run has not finished.

    Of the `results` that grow, it has only the last row.
    """

    first_step: int
    step: int
    target_step: int
    results: Arrays
    seconds: Mapping[str, float]  # spent "stepping" and "writing"
    stopped_by: str | None = None

    @property
    def finished(self) -> bool:
        return self.stopped_by is None


def run(
    calculation: Calculation,
    plan: RunPlan,
    *,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    notify: Callable[[str], None] | None = None,
) -> Summary:
    """Carry out `calculation` in the directory of `plan`. Collective.

    The run stops early, with a checkpoint, on SIGUSR1, SIGTERM or Ctrl-C, or in time to return
    within `wall_time` seconds. Rank 0 calls `progress(step, target_step)` about twice a second,
    and `notify(text)` with news of the directory, which by default is a warning.
    """
    notify = notify or partial(warn, category=Notice)
    runner = _Runner(calculation, plan, wall_time, progress, notify)
    with catching_signals(), runner.holding_directory(resume, overwrite) as saver:
        if resume and (results := saver.restore(runner.notify)) is not None:
            target = calculation.target
            return Summary(target, target, target, results, runner.seconds)
        return runner.carry_out(saver)


class _Runner:
    """The state of one call of `run`, which on a cluster is one job."""

    def __init__(
        self,
        calculation: Calculation,
        plan: RunPlan,
        wall_time: float | None,
        progress: Callable[[int, int], None] | None,
        notify: Callable[[str], None],
    ) -> None:
        self.calculation, self.plan, world = calculation, plan, calculation.world
        self.progress = progress if world.is_root else None
        self.notify = notify if world.is_root else lambda text: None
        self.seconds = {"stepping": 0.0, "writing": 0.0}
        self.checkpoint_every = ceil_to_multiple(
            plan.checkpoint_every or 0, calculation.step_multiple
        )
        self.pacer = Pacer(
            world,
            wall_time,
            plan.checkpoint_seconds,
            calculation.checkpoint_bytes(),
            calculation.step_multiple,
            calculation.batch,
            # A chunk's rows are held in memory until it ends.
            BLOCK_BYTES / per_step if (per_step := calculation.row_bytes_per_step) else math.inf,
        )

    @contextmanager
    def holding_directory(self, resume: bool, overwrite: bool) -> Iterator[Saver]:
        """Check the directory, claim it, and clear away what the run must not find there."""
        claims: list[Claim] = []
        calculation, plan, directory = self.calculation, self.plan, self.plan.paths
        of_rows = rows_on_disk(calculation.row_bytes_per_step * calculation.target)
        disk = calculation.disk_needed(), calculation.size_key, of_rows, calculation.length_key

        def enter() -> None:
            checks.check_directory(plan, resume, overwrite)
            for text in checks.check_disk(plan, *disk):
                self.notify(text)
            with writing(directory.path):
                directory.path.mkdir(parents=True, exist_ok=True)
                claims.append(Claim(directory.path, self.notify))
            if not resume:  # a run may have come and gone since the first look
                checks.check_directory(plan, resume, overwrite)
            for path in directory.leftovers():
                discard(path)
            if overwrite and directory.files() and received(signal.SIGINT):
                raise RunError(f"interrupted; the run in {directory.path} has not been replaced")
            if overwrite:
                directory.clear()

        try:
            calculation.world.on_root(enter)
            yield Saver(calculation, plan, lambda: claims[0].confirm())
        finally:
            for claim in claims:
                claim.release()

    def carry_out(self, saver: Saver) -> Summary:
        """Take chunks of steps, and write what is due between them, until the end or a stop."""
        calculation, pacer, every = self.calculation, self.pacer, self.checkpoint_every
        first = calculation.step
        with self.timing("writing"):
            saver.begin()
        due, is_stalled = pacer.after_chunk(0, 0.0), False
        if saver.has_stalled and pacer.deadline < math.inf:
            self.notify(_STALLED_BEFORE)
        while True:
            self._report()
            with self.timing("writing"):
                calculation.write_due(saver)
            step = calculation.step
            is_end = step == calculation.target
            is_regular = step > first and every and step % every == 0
            if is_end or due.stop or due.checkpoint or is_regular:
                with self.timing("writing", pacer.checkpoint_took):
                    saver.write_checkpoint(is_stalled)
                due = replace(due, results=True)
            if is_end or due.stop:
                break
            if due.results:
                with self.timing("writing", pacer.results_took):
                    saver.write_results()
            steps, start = self._chunk(), time.monotonic()
            with self.timing("stepping"):
                # Were it cut short in every job, a run that requeues itself would never end.
                must_end = saver.has_stalled and step == first
                try:
                    with (
                        stopping_at(math.inf if must_end else pacer.last_moment),
                        suppress(StopRequested),
                    ):
                        calculation.advance(steps)
                except DeadEndError as error:
                    raise self._saved_at(error, saver) from None
                rows = calculation.new_rows()
            with self.timing("writing"):
                saver.add_rows(rows)
            with self.timing("stepping"):
                due = pacer.after_chunk(steps, time.monotonic() - start, saver.series.unsynced)
            is_stalled = calculation.step == first and due.is_late
        with self.timing("writing"):
            results = self._finish(saver, has_worked=step > first) if is_end else None
            stopped_by = None if results is not None else WALL_TIME if is_end else due.stop
            if results is None:
                results = saver.write_results()
        self._report()
        if is_stalled and saver.has_stalled:
            raise RunError(f"{_STALLED}, for the second time. Resume it in a longer job")
        if is_stalled:
            self.notify(f"{_STALLED}. The next job will finish that step, however long it takes")
        return Summary(first, step, calculation.target, results, self.seconds, stopped_by)

    @contextmanager
    def timing(self, phase: str, then: Callable[[float], None] | None = None) -> Iterator[None]:
        start = time.monotonic()
        yield
        seconds = time.monotonic() - start
        self.seconds[phase] += seconds
        if then is not None:
            then(seconds)

    def _saved_at(self, error: DeadEndError, saver: Saver) -> RunError:
        saver.add_rows(self.calculation.new_rows())
        saver.write_checkpoint()
        saver.write_results()
        where = f"step {self.calculation.step}, with a checkpoint in {self.plan.directory}"
        return RunError(f"{error}. The run has ended at {where}")

    def _finish(self, saver: Saver, has_worked: bool) -> Arrays | None:
        """Write and return the final results, or None if the wall time leaves that to the next job.

        A job that began at the end writes them whatever the time, or none ever would.
        """
        if not has_worked:
            return saver.write_results(finished=True)
        if self.pacer.has_time_for(self.calculation.ending_steps):
            try:
                return saver.write_results(finished=True, deadline=self.pacer.deadline)
            except OutOfTimeError:
                saver.remove_ending()
        return None

    def _chunk(self) -> int:
        """Return the pacer's number of steps, or fewer if a file or the end comes first."""
        step, target = self.calculation.step, self.calculation.target
        intervals = filter(None, (*self.calculation.intervals, self.checkpoint_every))
        return min(self.pacer.steps, target - step, *(n - step % n for n in intervals))

    def _report(self) -> None:
        if self.progress is not None:
            self.progress(self.calculation.step, self.calculation.target)

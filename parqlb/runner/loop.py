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
from parqlb.runner.calculation import Arrays, Calculation, RunPlan, rows_on_disk
from parqlb.runner.pacing import WALL_TIME, Pacer
from parqlb.runner.saving import Saver
from parqlb.storage.atomic import discard, writing
from parqlb.storage.claim import Claim
from parqlb.storage.series import OutOfTimeError

Notify = Callable[[str], None]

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
    seconds: Mapping[str, float]  # spent "stepping", "concluding" and "writing"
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
    progress: Callable[[int, int, float], None] | None = None,
    notify: Notify | None = None,
) -> Summary:
    """Carry out `calculation` in the directory of `plan`. Collective.

    The run stops early, with a checkpoint, on SIGUSR1, SIGTERM or Ctrl-C, or in time to return
    within `wall_time` seconds. Rank 0 calls `progress(step, target, share_done)` about twice a
    second, and `notify(text)` with news of the directory, which by default is a warning.
    """
    world, pacer = calculation.world, Pacer(calculation, plan, wall_time)
    notify = (notify or partial(warn, category=Notice)) if world.is_root else lambda text: None

    def report() -> None:
        if progress is not None and world.is_root:
            progress(calculation.step, calculation.target, calculation.share_done)

    with catching_signals(), _claiming(calculation, plan, resume, overwrite, notify) as saver:
        if resume and (results := saver.restore(notify)) is not None:
            target = calculation.target
            return Summary(target, target, target, results, pacer.seconds)
        return _carry_out(calculation, saver, pacer, report, notify)


@contextmanager
def _claiming(
    calculation: Calculation, plan: RunPlan, resume: bool, overwrite: bool, notify: Notify
) -> Iterator[Saver]:
    """Check the directory, claim it, and clear away what the run must not find there."""
    claims: list[Claim] = []
    directory = plan.paths
    of_rows = rows_on_disk(calculation.row_bytes_per_step * calculation.target)
    disk = calculation.disk_needed(), calculation.size_key, of_rows, calculation.length_key

    def enter() -> None:
        checks.check_directory(plan, resume, overwrite)
        for text in checks.check_disk(plan, *disk):
            notify(text)
        with writing(directory.path):
            directory.path.mkdir(parents=True, exist_ok=True)
            claims.append(Claim(directory.path, notify))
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


def _carry_out(
    calculation: Calculation, saver: Saver, pacer: Pacer, report: Callable[[], None], notify: Notify
) -> Summary:
    """Take chunks of steps, and write what is due between them, until the end or a stop."""
    first, every = calculation.step, pacer.checkpoint_every
    with pacer.timing("writing"):
        saver.begin()
    due, is_stalled = pacer.after_chunk(0, 0.0), False
    if saver.has_stalled and pacer.deadline < math.inf:
        notify(_STALLED_BEFORE)
    while True:
        report()
        with pacer.timing("writing"):
            calculation.write_due(saver)
        step = calculation.step
        is_end = step == calculation.target
        is_regular = step > first and every and step % every == 0
        if is_end or due.stop or due.checkpoint or is_regular:
            with pacer.timing("writing", pacer.checkpoint_took):
                saver.write_checkpoint(is_stalled)
            due = replace(due, results=True)
        if is_end or due.stop:
            break
        if due.results:
            with pacer.timing("writing", pacer.results_took):
                saver.write_results()
        # A chunk is shorter than the pacer's if a file or the end comes first.
        to_files = (n - step % n for n in (*calculation.intervals, every) if n)
        steps, start = min(pacer.steps, calculation.target - step, *to_files), time.monotonic()
        with pacer.timing("stepping"):
            # Were it cut short in every job, a run that requeues itself would never end.
            must_end = saver.has_stalled and step == first
            rows = _advance(calculation, saver, steps, math.inf if must_end else pacer.last_moment)
        with pacer.timing("writing"):
            saver.add_rows(rows)
        with pacer.timing("stepping"):
            due = pacer.after_chunk(steps, time.monotonic() - start, saver.series.unsynced)
        is_stalled = calculation.step == first and due.is_late
    if is_end:
        with pacer.timing("concluding"), stopping_at(pacer.last_moment):
            calculation.conclude()
    with pacer.timing("writing"):
        results = _finish(saver, pacer, calculation.ending_steps, step > first) if is_end else None
        stopped_by = None if results is not None else WALL_TIME if is_end else due.stop
        if results is None:
            results = saver.write_results()
    report()
    if is_stalled and saver.has_stalled:
        raise RunError(f"{_STALLED}, for the second time. Resume it in a longer job")
    if is_stalled:
        notify(f"{_STALLED}. The next job will finish that step, however long it takes")
    return Summary(first, step, calculation.target, results, pacer.seconds, stopped_by)


def _advance(calculation: Calculation, saver: Saver, steps: int, deadline: float) -> Arrays:
    """Take a chunk of steps, and return its rows. At a dead end, save the run and raise."""
    try:
        with stopping_at(deadline), suppress(StopRequested):
            calculation.advance(steps)
    except DeadEndError as error:
        saver.add_rows(calculation.new_rows())
        saver.write_checkpoint()
        saver.write_results()
        where = f"step {calculation.step}, with a checkpoint in {saver.directory.path}"
        raise RunError(f"{error}. The run has ended at {where}") from None
    return calculation.new_rows()


def _finish(saver: Saver, pacer: Pacer, ending_steps: float, has_worked: bool) -> Arrays | None:
    """Write and return the final results, or None if the wall time leaves that to the next job."""
    if not has_worked:  # a job that began at the end must write them, or none ever would
        return saver.write_results(finished=True)
    if pacer.has_time_for(ending_steps):
        try:
            return saver.write_results(finished=True, deadline=pacer.deadline)
        except OutOfTimeError:
            saver.remove_ending()
    return None

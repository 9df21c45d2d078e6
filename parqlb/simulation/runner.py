"""Run a simulation to its end or to a stop, writing its directory on the way."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from parqlb.errors import InputError, Notice, RunError, warn
from parqlb.parallel.stopping import catching_signals, received
from parqlb.simulation import admission
from parqlb.simulation.output import Output
from parqlb.simulation.pacing import Pacer
from parqlb.simulation.plan import RunPlan, Summary
from parqlb.storage.atomic import discard, writing
from parqlb.storage.claim import Claim
from parqlb.storage.directory import RunDirectory
from parqlb.storage.series import absorbed_by_edge

if TYPE_CHECKING:
    from parqlb.simulation.core import Simulation
    from parqlb.simulation.recorder import Series

__all__ = ["RunPlan", "Summary", "run"]


def run(
    simulation: Simulation,
    plan: RunPlan,
    *,
    resume: bool = False,
    overwrite: bool = False,
    wall_time: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    notify: Callable[[str], None] | None = None,
) -> Summary:
    """Carry out `plan`. Collective.

    The run stops early, with a checkpoint, on SIGUSR1, SIGTERM or Ctrl-C, or in time to return
    within `wall_time` seconds. Rank 0 calls `progress(step, target_step)` about twice a second,
    and `notify(text)` with news of the directory, which by default is a warning.
    """
    job = _Job(simulation, plan, wall_time, progress, notify or partial(warn, category=Notice))
    with catching_signals(), job.holding_directory(resume, overwrite) as output:
        if resume:
            with job.timing("setup"):
                output.restore(job.notify)
                series = output.finished_series()
            if series is not None and simulation.step in (0, job.target):
                return job.summary(job.target, job.target, series)
        return job.carry_out(output)


class _Job:
    """One call of `run`."""

    def __init__(
        self,
        simulation: Simulation,
        plan: RunPlan,
        wall_time: float | None,
        progress: Callable[[int, int], None] | None,
        notify: Callable[[str], None],
    ) -> None:
        self.simulation, self.plan, self.world = simulation, plan, simulation.world
        self.target = plan.target_step(simulation.dt)
        if self.target < simulation.step:
            raise InputError(f"the simulation is already at step {simulation.step}", "run")
        self.progress = progress if self.world.is_root else None
        self.notify = notify if self.world.is_root else lambda text: None
        self.seconds = {**simulation.timings, "stepping": 0.0, "writing": 0.0}
        self.sites = simulation.block.shape[0] * simulation.block.shape[1]
        self._size = (self.sites, len(simulation.valleys), len(simulation.map_energies))
        state = admission.checkpoint_bytes(*self._size)
        self.pacer = Pacer(self.world, wall_time, plan.checkpoint_seconds, state)

    @contextmanager
    def holding_directory(self, resume: bool, overwrite: bool) -> Iterator[Output]:
        claims: list[Claim] = []
        directory = RunDirectory(self.plan.directory)

        def enter() -> None:
            admission.check_directory(self.plan, resume, overwrite)
            admission.check_disk(
                self.plan, admission.disk_needed(self.plan, *self._size, self.target)
            )
            with writing(directory.path):
                directory.path.mkdir(parents=True, exist_ok=True)
                claims.append(Claim(directory.path, self.notify))
            if not resume:  # a run may have come and gone since the first look
                admission.check_directory(self.plan, resume, overwrite)
            for path in directory.leftovers():
                discard(path)
            if overwrite and directory.results() and received(signal.SIGINT):
                raise RunError(f"interrupted; the run in {directory.path} has not been replaced")
            if overwrite:
                directory.clear()

        try:
            self.world.on_root(enter)
            yield Output(self.simulation, self.plan, self.target, lambda: claims[0].confirm())
        finally:
            for claim in claims:
                claim.release()

    def carry_out(self, output: Output) -> Summary:
        simulation, plan, pacer = self.simulation, self.plan, self.pacer
        first = simulation.step
        with self.timing("writing"):
            output.begin()
        due = pacer.after_chunk(0, 0.0)
        while True:
            self._report()
            if self._is_multiple(plan.snapshot_every):
                with self.timing("writing"):
                    output.write_snapshot()
            is_end = simulation.step == self.target
            is_regular = simulation.step > first and self._is_multiple(plan.checkpoint_every)
            if is_end or due.stop or due.checkpoint or is_regular:
                with self.timing("writing", pacer.checkpoint_took):
                    output.write_checkpoint()
                due = replace(due, series=True)
            if is_end or due.stop:
                break
            if due.series:
                with self.timing("writing", pacer.series_took):
                    output.write_series()
            with self.timing("stepping"):
                steps, start = self._chunk(), time.monotonic()
                simulation.advance(steps)
                due = pacer.after_chunk(steps, time.monotonic() - start)
        with self.timing("writing"):
            if is_end:
                output.write_final()
            series = output.write_series(finished=is_end)
        self._report()
        return self.summary(first, simulation.step, series, None if is_end else due.stop)

    def summary(
        self, first: int, step: int, series: Series, stopped_by: str | None = None
    ) -> Summary:
        return Summary(
            directory=self.plan.directory,
            first_step=first,
            step=step,
            target_step=self.target,
            time=step * self.simulation.dt,
            norm=float(series["norm"][-1]),
            sites=self.sites,
            ranks=self.world.size,
            seconds=self.seconds,
            stopped_by=stopped_by,
            absorbed=absorbed_by_edge(series, self.simulation.attributes()),
        )

    @contextmanager
    def timing(self, phase: str, then: Callable[[float], None] | None = None) -> Iterator[None]:
        start = time.monotonic()
        yield
        seconds = time.monotonic() - start
        self.seconds[phase] += seconds
        if then is not None:
            then(seconds)

    def _is_multiple(self, every: int | None) -> bool:
        return bool(every and self.simulation.step % every == 0)

    def _chunk(self) -> int:
        """The pacer's number of steps, or fewer if a file or the end comes first."""
        step = self.simulation.step
        intervals = filter(None, (self.plan.snapshot_every, self.plan.checkpoint_every))
        return min(self.pacer.steps, self.target - step, *(n - step % n for n in intervals))

    def _report(self) -> None:
        if self.progress is not None:
            self.progress(self.simulation.step, self.target)

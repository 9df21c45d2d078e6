"""The long trials of a choice are saved like runs, so that a job which is stopped loses none."""

import json
import shutil
import time
import zlib
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from parqlb.cli.progress import Progress
from parqlb.parallel.stopping import StopRequested
from parqlb.runner.calculation import Calculation, RunPlan
from parqlb.runner.loop import run


@dataclass(frozen=True)
class SavedTrials:
    """The runner of the trials of one planned run. `deadline` is on the monotonic clock."""

    plan: RunPlan
    deadline: float
    is_quiet: bool

    @property
    def folder(self) -> Path:
        return self.plan.directory / "trials"

    def __call__(self, trial: Calculation, name: str) -> None:
        """Take a trial to its end, from where an earlier job has left it. Collective."""
        progress = Progress(self.is_quiet)
        progress.say(f"trial: {name}")
        # The trials of another deck, or of another surface, must not be taken for these.
        whose = json.dumps([name, self.plan.deck_text, dict(self.plan.physics)])
        seconds = self.plan.checkpoint_seconds
        plan = RunPlan(
            self.folder / f"trial_{zlib.crc32(whose.encode()):08x}", checkpoint_seconds=seconds
        )
        left = self.deadline - time.monotonic()
        with closing(progress):
            summary = run(
                trial,
                plan,
                resume=True,
                wall_time=left,
                progress=progress.update,
                notify=lambda _: None,
            )
        if not summary.finished:
            raise StopRequested

    def remove(self) -> None:
        """Remove what the trials have saved. It is for rank 0."""
        for path in self.folder.glob("trial_????????"):
            shutil.rmtree(path, ignore_errors=True)
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()

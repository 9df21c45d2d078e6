"""The long trials of a choice are saved like runs, so that a job which is stopped loses none."""

from __future__ import annotations

import json
import shutil
import time
import zlib
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from parqlb.cli.progress import Progress
from parqlb.deck import Deck
from parqlb.parallel.stopping import StopRequested
from parqlb.runner.calculation import Calculation, RunPlan
from parqlb.runner.loop import run

if TYPE_CHECKING:
    from parqlb.kinds.static import StaticCalculation


def problem_text(deck: Deck, plan: RunPlan) -> str:
    """Return what is the same of a deck before and after the run has made its choices."""
    completed = deck.choosing((1, 1))
    chosen, lines = completed.settings.run.chosen, completed.text().splitlines()
    physics = plan.physics.items()  # which has the checksum of a height file
    kept = [line for line in lines if line.partition(" = ")[0] not in chosen]
    return json.dumps([kept, [each for each in physics if each[0].partition(".")[2] not in chosen]])


@dataclass(frozen=True)
class SavedTrials:
    """The runner of the trials of one planned run. `deadline` is on the monotonic clock."""

    plan: RunPlan
    #: The text that tells this deck and its surface from all others, whatever its grid.
    problem: str
    deadline: float
    is_quiet: bool

    @property
    def folder(self) -> Path:
        return self.plan.directory / "trials"

    def _folder_of(self, name: str) -> Path:
        return self.folder / f"trial_{zlib.crc32(json.dumps([name, self.problem]).encode()):08x}"

    def recall(self, trial: StaticCalculation, name: str) -> None:
        """Read a trial that an earlier job has saved, or else run it unsaved. Collective."""
        if trial.world.on_root(self._folder_of(name).is_dir):
            replace(self, is_quiet=True)(trial, name)
        else:
            trial.advance_to_end()

    def __call__(self, trial: Calculation, name: str) -> None:
        """Take a trial to its end, from where an earlier job has left it. Collective."""
        progress = Progress(self.is_quiet)
        progress.say(f"trial: {name}")
        plan = RunPlan(self._folder_of(name), checkpoint_seconds=self.plan.checkpoint_seconds)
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

"""A review follows one run: it has its grid chosen, and keeps and reports its measured error."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from parqlb.accuracy.allowance import BeyondReach
from parqlb.arguments import is_real
from parqlb.diagnostics.resolution import time_text
from parqlb.errors import InputError, RunError
from parqlb.findings import Finding
from parqlb.kinds.evolution.grid.problem import LEVELS, Problem
from parqlb.kinds.evolution.stepper import Stepper
from parqlb.kinds.evolution.warnings import RunWarnings
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import Stencil
from parqlb.parallel.stopping import StopRequested
from parqlb.parallel.world import World

if TYPE_CHECKING:
    from parqlb.kinds.evolution.grid.study import Measured, Runner, Study

_SAME_TIME = 1e-9  # relative; far above what many short advances gather of round-off
_NOTABLY_LONGER = 1.02  # than was planned; more than the rounding to whole steps
# A script's run that outlasts its duration is measured again once it is so many times as long, or
# once its error would miss the accuracy if it grew in proportion.
_LONGER, _SLIGHTLY_LONGER = 2.0, 1.2


class Review:
    """The choice and the measurements of one problem. All but `attributes` are collective."""

    def __init__(self, problem: Problem, world: World) -> None:
        self.problem, self._world = problem.with_filter(world), world
        self._study: Study | None = None
        #: The time for which the grid was chosen, if that is known.
        self.duration: float | None = None
        self._measured: tuple[float, Measured] | None = None
        self._has_warned = False

    def study(self, duration: float) -> Study:
        """Return the study for a run of this length, which keeps the trials that it has made."""
        from parqlb.kinds.evolution.grid.study import Study  # which most scripts need not load

        if not (is_real(duration) and 0 <= duration < math.inf):
            raise InputError(f"must be a time from 0 up, not {duration!r:.60}", "run.time")
        if self._study is None or not _is_same(self._study.duration, duration):
            self._study = Study(self.problem, duration, self.duration or duration, self._world)
        return self._study

    def chosen_sheet(self, duration: float, runner: Runner | None = None) -> Sheet:
        """Return the sheet on the grid that a run of this length needs, and choose the stencil."""
        study = self.study(duration)
        shape, self.duration = study.choose(runner), duration
        self.problem = study.problem
        return self.problem.sheet_on(shape)

    def choose_precision(self, duration: float | None) -> None:
        """Settle `precision = auto` on a given grid. A run of unknown length gets double."""
        if duration is None:
            self.problem = self.problem.choosing(Stencil())
        elif self.problem.open_stencil:
            self.problem = self.study(duration).problem

    def is_due(self, time: float) -> bool:
        """Tell whether a script's run on a chosen grid should be measured at this time."""
        if self.duration is None or self._has_warned:
            return False
        if self._measured is None or self._study is None:
            return time >= self.duration * (1 - _SAME_TIME)
        then, measured = self._measured
        grown = measured.aim != LEVELS and measured.share * time > self._study.accuracy * then
        return time > then * (_SLIGHTLY_LONGER if grown else _LONGER)

    def conclude(self, run: Stepper, warnings: RunWarnings) -> None:
        """Measure a run's error as far as was asked, and warn if it misses the accuracy."""
        request, time = self.problem.request, _time_of(run)
        if not (request.verify or request.chooses_grid):
            return
        try:
            study = self.study(time)
            run.recorder.series()
            measured, findings = study.review(run, run.recorder.error_bound, warnings.guesses)
        except StopRequested:
            text = (
                "the job was stopped before the error of the grid had been measured. To measure "
                "it, remove final.h5 and run again with --resume"
            )
            warnings.findings.add([*warnings.guesses, Finding("not_verified", text)])
        # Another grid may have a pole on a site, which is no reason to lose a finished run.
        except (BeyondReach, InputError, RunError):
            warnings.findings.add(list(warnings.guesses))
        else:
            self._measured, self._has_warned = (time, measured), bool(findings)
            warnings.findings.add(self._reworded(each, time) for each in findings)

    def error_of(self, run: Stepper) -> float:
        """Return the error of a run as it stands, however long the measurement takes."""
        time = _time_of(run)
        if self._measured is None or self._measured[0] != time:
            study = self.study(time)
            study = study if self.problem.request.chooses_grid else study.without_limit()
            try:
                self._measured = time, study.review(run)[0]
            except BeyondReach as reason:
                raise InputError(f"its error cannot be measured: {reason}", "lattice.nx") from None
        return self._measured[1].share

    def attributes(self, time: float) -> dict[str, Any]:
        """Return what the files say of the measured error, if it belongs to this time."""
        found: dict[str, Any] = {} if self.duration is None else {"chosen_for": self.duration}
        if self._measured is not None and self._measured[0] == time:
            found |= self._measured[1].attributes()
        return found

    def _reworded(self, finding: Finding, time: float) -> Finding:
        """Give a finding on a grid that was chosen the advice that fits it."""
        if self.duration is None:
            return finding
        text = finding.text.rpartition(", or leave")[0] or finding.text
        if time > self.duration * _NOTABLY_LONGER:
            then, now = (time_text(self.problem.sheet, each) for each in (self.duration, time))
            text += (
                f". This grid was chosen for a run up to {then}, which has gone on to {now}. "
                "To have a grid chosen for all of it, start again with the whole length as "
                "run.time, or in a script as duration"
            )
        return replace(finding, text=text)


def _time_of(run: Stepper) -> float:
    return run.position * run.sampling.steps.dt


def _is_same(time: float, other: float) -> bool:
    return math.isclose(time, other, rel_tol=_SAME_TIME)

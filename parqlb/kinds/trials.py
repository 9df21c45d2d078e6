"""The trials of a static calculation are run here, within an allowance, and their readings kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from parqlb.accuracy.allowance import Allowance, BeyondReach
from parqlb.accuracy.grid_ladder import Shape
from parqlb.accuracy.images import Factors, enlarged
from parqlb.accuracy.readings import Readings
from parqlb.accuracy.request import Request
from parqlb.errors import InputError
from parqlb.findings import Findings
from parqlb.kinds import KINDS
from parqlb.kinds.static import StaticCalculation
from parqlb.kinds.static_setup import StaticSetup
from parqlb.model.momenta import Momenta
from parqlb.model.sheet import Sheet
from parqlb.parallel.world import World

#: Takes a long trial from its start to its end. The text tells it from all other trials.
Runner = Callable[[StaticCalculation, str], None]

# A trial that takes less is not worth sharing among the ranks, and not worth saving.
_SHARED_SECONDS, _SAVED_SECONDS = 0.2, 2.0


@dataclass(frozen=True)
class Problem:
    """A static calculation that may still lack its grid. `keys` are those of its section."""

    kind: str
    sheet: Sheet
    valley: str
    order: int
    request: Request
    keys: Mapping[str, Any]

    def on(
        self, sheet: Sheet, momenta: Momenta, world: World, **of_trial: Any
    ) -> StaticCalculation:
        """Return the calculation for the sheet on some grid. Collective."""
        setup = StaticSetup(
            sheet, world, self.valley, self.order, self.request, momenta, **of_trial
        )
        return KINDS[self.kind].calculation_class()(setup, **self.keys)

    def changed(self, valley: str | None = None, **keys: Any) -> Problem:
        return replace(self, valley=valley or self.valley, keys={**self.keys, **keys})


class Trial(NamedTuple):
    """A pilot of the grid's error or of the box's, on one grid and at some momenta."""

    shape: Shape
    momenta: Momenta
    is_of_box: bool = False
    #: The factors by which the box is enlarged. `shape` counts the sites before that.
    factors: Factors = (1, 1)

    def __str__(self) -> str:
        text = "{} x {} grid points".format(*self.shape)
        if self.momenta.size > 1 or self.momenta.is_shifted:
            kind = "shifted momenta" if self.momenta.is_shifted else "momenta"
            text += " at {} x {} {}".format(*self.momenta.counts, kind)
        if self.factors != (1, 1):
            text += ", in a box {} x {} times as large".format(*self.factors)
        return f"{text} (to measure the box's error)" if self.is_of_box else text


class Trials:
    """The trials of one problem. All methods are collective.

    The calculation on the grid `typical` names the pilots, whose random vectors are drawn there.
    """

    def __init__(self, problem: Problem, world: World, typical: Shape) -> None:
        def pilot_keys() -> dict[bool, dict[str, Any]]:
            draft = problem.on(problem.sheet.on_grid(*typical), Momenta(), World())
            return {is_of_box: draft.pilot_keys(is_of_box) for is_of_box in (False, True)}

        self._problem, self._world, self._noise_grid = problem, world, typical
        self._pilot_keys = world.on_root(pilot_keys)
        self._readings: dict[Trial, Readings] = {}
        self._seconds: dict[Trial, float] = {}
        self._latest: dict[Trial, StaticCalculation] = {}
        #: On rank 0, the work that a pilot and the run on its grid need not both do.
        self.reusable_work: dict[Trial, Any] = {}
        self.allowance = Allowance()
        self.runner: Runner | None = None
        #: The last trial for which the allowance was too small.
        self.denied: Trial | None = None

    @property
    def are_whole(self) -> bool:
        """Whether a trial of the grid is the whole calculation, and no cheaper pilot."""
        return not self._pilot_keys[False]

    @property
    def spent(self) -> float:
        """The foreseen seconds of all trials that have been run."""
        return sum(map(self.seconds, self._readings))

    def read(self, trial: Trial) -> Readings:
        """Return a trial's readings, or raise BeyondReach."""
        trial = self._canonical(trial)
        if trial not in self._readings:
            self.is_within_reach(trial)  # which notes one that is about to be denied
            self.allowance.spend(self.seconds(trial), str(trial))
            if self.seconds(trial) < _SHARED_SECONDS and self._world.size > 1:
                self._readings[trial] = self._world.on_root(lambda: self._run(trial, World()))
            else:
                self._readings[trial] = self._run(trial, self._world)
        return self._readings[trial]

    def is_within_reach(self, trial: Trial) -> bool:
        trial = self._canonical(trial)
        if trial in self._readings or self.allowance.covers(self.seconds(trial)):
            return True
        self.denied = trial
        return False

    def seconds(self, trial: Trial) -> float:
        """Foresee the time of a trial on one core. One that cannot be made takes for ever."""

        def foresee() -> float:
            try:
                return self._made(trial, World()).seconds()
            except InputError:
                return math.inf

        if trial not in self._seconds:
            self._seconds[trial] = self._world.on_root(foresee)
        return self._seconds[trial]

    def count_run(self, run: StaticCalculation) -> None:
        """Let a finished run stand for the trial that would repeat it."""
        trial = Trial(run.setup.block.shape, run.setup.momenta)
        self.reusable_work = {trial: run.reusable_work()}
        if self.are_whole or run.is_like_its_pilot:
            self._readings[trial] = run.readings()

    def take_finished(self, trial: Trial) -> StaticCalculation | None:
        """Return the calculation of this trial if it is the whole run and is still held."""
        found, self._latest = self._latest.get(trial), {}
        if found is not None:
            unspoken, found.findings = found.findings, Findings(is_issued=self._world.is_root)
            found.findings.add(unspoken)
        return found

    def _canonical(self, trial: Trial) -> Trial:
        """Make one trial serve both ladders if their pilots are the same."""
        has_own_pilot = repr(self._pilot_keys[True]) != repr(self._pilot_keys[False])
        return trial._replace(is_of_box=trial.is_of_box and has_own_pilot)

    def _made(self, trial: Trial, world: World) -> StaticCalculation:
        problem, keys = self._problem, self._pilot_keys[trial.is_of_box]
        sheet = problem.sheet.on_grid(*trial.shape)
        sheet = sheet if trial.factors == (1, 1) else enlarged(sheet, trial.factors)
        noise_grid = self._noise_grid if keys and not trial.is_of_box else None
        made = problem.changed(**keys).on(
            sheet, trial.momenta, world, noise_grid=noise_grid, is_trial=True
        )
        made.findings = Findings(is_issued=False)
        return made

    def _run(self, trial: Trial, world: World) -> Readings:
        made = self._made(trial, world)
        try:
            made.require_memory(is_gathered=False)
        except InputError:
            raise BeyondReach(f"{trial} would not fit in memory") from None
        made.examine_sheet()
        made.earlier_work = self.reusable_work.get(trial)
        made.start()
        if self.runner is None or self.seconds(trial) < _SAVED_SECONDS:
            made.advance_to_end()
        else:
            self.runner(made, str(trial))
        # The finest trial so far may turn out to be the run. Only rank 0 has a short one.
        is_finest = all(trial.shape >= held.shape for held in self._latest)
        is_plain = trial == Trial(trial.shape, Momenta(trial.momenta.counts))
        if self.are_whole and is_plain and is_finest and world is self._world:
            self._latest = {trial: made}
        self.reusable_work[trial] = made.reusable_work()
        return made.readings()

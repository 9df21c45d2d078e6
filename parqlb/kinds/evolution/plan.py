"""The length of an evolution, in the steps that its scheme can take."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from parqlb.arguments import is_real, require_count
from parqlb.errors import InputError
from parqlb.runner.calculation import RunPlan, ceil_to_multiple, checkpoints_on_disk
from parqlb.storage.directory import SERIES_NAME

MOST_STEPS = 2**62  # the kernels count them in 64 bits
_ROUND_OFF = 1e-12  # relative; a time that exceeds whole steps by less does not take another
_LAST_BITS = 1e-14  # of a position that has been stored as a time


@dataclass(frozen=True)
class TimeSteps:
    """The time steps of a run have the length `dt` in deck units, in groups of `multiple`.

    A position is a time in steps. If they are `is_continuous`, a run can end between two.
    """

    dt: float
    multiple: int
    is_continuous: bool = False

    @classmethod
    def of_run(cls, attributes: Mapping[str, Any]) -> "TimeSteps":
        """Return the steps of the run that wrote a file with these attributes."""
        return cls(attributes["dt"], attributes.get("step_multiple", 2), "span" in attributes)

    def rounded(self, steps: int) -> int:
        return ceil_to_multiple(steps, self.multiple)

    def lasting(self, time: float) -> int:
        """Return the fewest steps that last `time`."""
        if not (is_real(time) and 0 <= time / self.dt < MOST_STEPS):
            raise InputError(f"cannot be reached in steps of {self.dt:g}: {time!r}", "run.time")
        return self.multiple * math.ceil(time / self.dt * (1 - _ROUND_OFF) / self.multiple)

    def length(self, time: float | None, steps: int | None) -> float:
        """Return how long a run of this time or so many steps lasts; one step if both are None."""
        if time is None and steps is not None:
            require_count(steps, "run.steps", least=0, most=MOST_STEPS)
            return steps * self.dt
        if time is None:
            return self.dt
        self.lasting(time)  # which refuses what cannot be reached
        return time

    def position(self, time: float) -> float:
        """Return the position at which a run of this length ends."""
        steps = self.lasting(time)
        is_short = self.is_continuous and time / self.dt < steps * (1 - _ROUND_OFF)
        return float(time / self.dt) if is_short else steps

    def position_of(self, attributes: Mapping[str, Any]) -> float:
        """Return the position at which a file of the run was written."""
        return self.position(attributes["time"]) if self.is_continuous else attributes["step"]

    def fitted(self, time: float | None, group: int) -> "TimeSteps":
        """Shorten the steps, by half at most, until `time` is a whole number of groups."""
        if time is None or not self.is_continuous or self.position(time) < group:
            return self
        steps = ceil_to_multiple(self.lasting(time), group)
        return self if self.position(time) == steps else replace(self, dt=float(time / steps))


@dataclass(frozen=True, kw_only=True)
class EvolutionPlan(RunPlan):
    """The length of a run, as `steps` or else as `time`, and the steps between any snapshots."""

    results_name = SERIES_NAME

    steps: int | None = None
    time: float | None = None
    snapshot_every: int | None = None

    @property
    def length_key(self) -> str:
        return "run.time" if self.steps is None else "run.steps"

    @property
    def size_key(self) -> str:
        return "output.snapshot_every" if self.snapshot_every else "lattice.nx"

    def end(self, steps: TimeSteps) -> float:
        """Return the position at which the run ends."""
        return steps.position(self.time or 0.0) if self.steps is None else steps.rounded(self.steps)

    def target(self, steps: TimeSteps) -> int:
        return math.ceil(self.end(steps))

    def remaining(self, attributes: Mapping[str, Any]) -> float:
        """Return the steps from a file of the run to the end, negative if it lies beyond."""
        steps = TimeSteps.of_run(attributes)
        end, position = self.end(steps), steps.position_of(attributes)
        return 0 if math.isclose(position, end, rel_tol=_LAST_BITS) else end - position

    def snapshot_interval(self, steps: TimeSteps) -> int:
        """Return the steps between snapshots, or 0 if there are none."""
        return steps.rounded(self.snapshot_every or 0)

    def disk_needed(self, steps: TimeSteps, sites: int, valleys: int, maps: int) -> int:
        """Return the most bytes that the run's large files take at one time."""
        every = self.snapshot_interval(steps)
        snapshots = self.target(steps) // every + 1 if every else 0
        # A valley takes 32 bytes at a site, Ψ takes 64, and a snapshot adds 8 for the density.
        of_checkpoints = checkpoints_on_disk(32 * sites * valleys * (1 + maps))
        return of_checkpoints + sites * (72 * (snapshots + 1) + 64 * maps)

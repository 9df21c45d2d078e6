"""What a run is to do, and what it did."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from parqlb.arguments import is_real
from parqlb.errors import InputError


@dataclass(frozen=True)
class RunPlan:
    """How far to run, given as `steps` or as `time`, and what to write into `directory`.

    The intervals are in steps, and odd ones are rounded up; 0 or None is never. A checkpoint also
    comes every `checkpoint_seconds` of wall time and at the end. `physics` holds the settings that
    a resume must not change, by name.
    """

    directory: Path
    steps: int | None = None
    time: float | None = None
    snapshot_every: int | None = None
    checkpoint_every: int | None = None
    checkpoint_seconds: float | None = 600.0
    deck_text: str = ""
    physics: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if (self.steps is None) == (self.time is None):
            raise InputError("give either time or steps", "run")
        object.__setattr__(self, "directory", Path(self.directory))
        for key in ("run.steps", "output.snapshot_every", "output.checkpoint_every"):
            name = key.partition(".")[2]
            count = getattr(self, name)
            if count is None:
                continue
            if count < 0 or count != int(count):
                raise InputError(f"must be a whole number of steps, not {count!r}", key)
            object.__setattr__(self, name, int(count + count % 2))

    def target_step(self, dt: float) -> int:
        return steps_lasting(self.time or 0.0, dt) if self.steps is None else self.steps


def steps_lasting(time: float, dt: float) -> int:
    """The least even number of steps that lasts `time`."""
    if not (is_real(time) and 0 <= time / dt < 2**62):
        raise InputError(f"cannot be reached in steps of {dt:g}: {time!r}", "run.time")
    return 2 * math.ceil(time / dt * (1 - 1e-12) / 2)


@dataclass(frozen=True)
class Summary:
    """The outcome of one call of `run`. `stopped_by` says why a run ended short of its target."""

    directory: Path
    first_step: int
    step: int
    target_step: int
    time: float
    norm: float
    sites: int
    ranks: int
    seconds: Mapping[str, float]  # by phase: setup, compile, stepping, writing
    stopped_by: str | None = None
    absorbed: Mapping[str, float] = field(default_factory=dict)  # by edge, as of the last sample

    @property
    def finished(self) -> bool:
        return self.step == self.target_step

    @property
    def site_updates_per_second(self) -> float:
        """While stepping, over all ranks. A site counts once, whether one valley runs or two."""
        updates = self.sites * (self.step - self.first_step)
        return updates / self.seconds["stepping"] if updates else 0.0

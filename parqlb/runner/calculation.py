"""The two things that the runner is given: a calculation, and a plan for saving it."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np

from parqlb.parallel.world import World
from parqlb.storage.checkpoint import Saved
from parqlb.storage.directory import CHECKPOINTS_KEPT, RESULTS_NAME, RunDirectory
from parqlb.storage.results import BlockDataset
from parqlb.storage.series import SHORT_BYTES

#: In the `physics` of a plan, this stands for whatever value a run has chosen for the key.
AUTO = "to be chosen"

T = TypeVar("T")
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class RunPlan:
    """The directory of a run, and how often it is saved there.

    A checkpoint comes every `checkpoint_every` steps, every `checkpoint_seconds` and at the end; 0
    or None is never. `physics` holds the settings that a resume must not change, as text by key.
    `defaults` holds the value of each such key in a run that does not record it.
    """

    #: The file that holds the results so far, and says whether the run has finished.
    results_name: ClassVar[str] = RESULTS_NAME

    directory: Path
    _: KW_ONLY
    checkpoint_every: int | None = None
    checkpoint_seconds: float | None = 600.0
    deck_text: str = ""
    physics: Mapping[str, str] = field(default_factory=dict)
    defaults: Mapping[str, str] = field(default_factory=dict)

    @property
    def paths(self) -> RunDirectory:
        return RunDirectory(self.directory, self.results_name)


class Calculation(ABC):
    """Work that is done in steps, between which it can be saved. Every method is collective.

    A step is any piece of the work: a time step, a random vector, an iteration or an energy.
    """

    world: World
    #: The calculation can stop only at the multiples of this many steps.
    step_multiple: int = 1
    #: The calculation is fastest if asked for a multiple of this many steps at once.
    batch: int = 1
    #: The keys to blame if the run in the directory is too long, or the disk too small.
    length_key = "run"
    size_key = "lattice.nx"
    #: The names that `large_results` may have.
    large_names: Sequence[str] = ()
    #: The oldest format of the files in which its checkpoints can be resumed.
    checkpoint_format = 1
    #: The arrays of its `history` and `results` that a resume gives to rank 0 alone.
    kept_on_root: Sequence[str] = ()
    #: The attributes that no key sets, and that a resume must nevertheless keep.
    chosen: Sequence[str] = ()
    #: `write_due` is called at least at each multiple of these numbers of steps.
    intervals: Sequence[int] = ()
    #: The bytes that a step adds to `new_rows`, on average.
    row_bytes_per_step: float = 0
    #: The work that is left once the target is reached, as a number of steps.
    ending_steps: float = 0

    @property
    @abstractmethod
    def step(self) -> int:
        """The steps done."""

    @property
    @abstractmethod
    def target(self) -> int:
        """The steps to do in all. A calculation that runs until it converges changes this."""

    @property
    def share_done(self) -> float:
        """The share of the time that the steps so far are foreseen to take. Not collective."""
        return self.step / max(self.target, 1)

    @abstractmethod
    def advance(self, steps: int) -> None:
        """Do that many more steps, or fewer as at its target.

        It does at least one, unless it raises StopRequested or a stop is due: see `stopping.py`.
        """

    def conclude(self) -> None:  # noqa: B027
        """Do what adds to the results once the last checkpoint is safe. It must heed a stop."""

    @abstractmethod
    def results(self) -> Arrays:
        """Return the small datasets of the results file, as they stand."""

    def large_results(self, finished: bool) -> Mapping[str, BlockDataset]:
        """Return the datasets over the grid. A calculation with `new_rows` cannot have any."""
        return {}

    def new_rows(self) -> Arrays:
        """Return the rows that the series has gained since the last call; at first, one or more.

        The runner keeps them, in the results and for the checkpoints, so it can forget them.
        """
        return {}

    @abstractmethod
    def history(self) -> Arrays:
        """Return the small arrays that a checkpoint holds. Those of rank 0 are written."""

    @abstractmethod
    def restore(self, step: int, history: Arrays, attributes: Mapping[str, Any]) -> None:
        """Go on from a checkpoint, whose `fields` have just been filled in.

        It may go back to an earlier step, if the jobs in progress belong to other groups of ranks.
        """

    def recover(self, results: Mapping[str, Any], attributes: Mapping[str, Any]) -> bool:
        """Go on from a results file in place of a checkpoint, and say whether that was possible."""
        return False

    def fields(self) -> Mapping[str, Saved]:
        """Return this rank's blocks of the arrays over the grid that a checkpoint holds."""
        return {}

    def attributes(self) -> dict[str, Any]:
        """Return what every file says about the run."""
        return {}

    def adopt(self, attributes: Mapping[str, Any]) -> None:  # noqa: B027
        """Take over the choices in a file of the run, which might now be made otherwise."""

    def remaining(self, attributes: Mapping[str, Any]) -> float:
        """Return the steps from a file of the run to the target, negative if it lies beyond."""
        return self.target - attributes["step"]

    def check(self) -> None:  # noqa: B027
        """Raise a RunError if the state is not fit to replace a good checkpoint."""

    def disk_needed(self) -> int:
        """Return the most bytes that the files take at one time, without those of `new_rows`."""
        return checkpoints_on_disk(self.checkpoint_bytes())

    def checkpoint_bytes(self) -> int:
        sizes = (each.components * np.prod(each.block.shape) for each in self.fields().values())
        return np.dtype(complex).itemsize * int(sum(sizes))

    def write_due(self, output: "RunFiles") -> None:  # noqa: B027
        """Write any files of its own that belong to this step."""

    def write_beside_results(self, output: "RunFiles", finished: bool) -> None:  # noqa: B027
        """Write any files of its own that go with the results file, which is written next."""

    def has_all_files(self, directory: RunDirectory) -> bool:
        """Tell whether a finished run still has its own files. Only rank 0 calls this."""
        return True


class RunFiles:
    """The access to a run's directory with which a calculation writes its own files. Collective.

    `confirm` raises on rank 0 if another run has taken over the directory.
    """

    def __init__(
        self, calculation: Calculation, plan: RunPlan, confirm: Callable[[], None]
    ) -> None:
        self._calculation, self._plan, self._confirm = calculation, plan, confirm
        self.directory = plan.paths

    def attributes(self) -> dict[str, Any]:
        """Return what every file says about the run, as it stands."""
        calculation, plan = self._calculation, self._plan
        of_plan = {"deck": plan.deck_text, "physics": json.dumps(dict(plan.physics))}
        return calculation.attributes() | of_plan | {"step": calculation.step}

    def on_root(self, function: Callable[[], T]) -> T:
        """Let rank 0 look at the directory or change it, if it is still ours."""

        def confirmed() -> T:
            self._confirm()
            return function()

        return self._calculation.world.on_root(confirmed)


def checkpoints_on_disk(checkpoint_bytes: int) -> int:
    """Return the most bytes of all checkpoints. The oldest goes only once the newest is whole."""
    return (CHECKPOINTS_KEPT + 1) * checkpoint_bytes


def rows_on_disk(size: float) -> int:
    """Return the disk for rows of `size` bytes: two copies, and a short one in each checkpoint."""
    return int(2 * size) + checkpoints_on_disk(int(min(size, SHORT_BYTES)))


def ceil_to_multiple(steps: int, multiple: int) -> int:
    return int(steps + -steps % multiple)

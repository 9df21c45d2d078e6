"""The static kinds, which have no time, share one life cycle and the checks of their keys."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import numpy as np

from parqlb.accuracy.readings import Readings
from parqlb.accuracy.request import Demand
from parqlb.arguments import (
    checked_range,
    plural,
    real_rows,
    require_count,
    require_real,
)
from parqlb.errors import InputError, Notice, warn
from parqlb.findings import Finding, Findings
from parqlb.kinds import KINDS
from parqlb.kinds.static_setup import StaticSetup
from parqlb.parallel.groups import Division
from parqlb.parallel.stopping import give_way
from parqlb.progress import Bar
from parqlb.runner.calculation import Arrays, Calculation

_LARGEST = 1e30  # of an energy or a wave number, whose squares must not overflow


def as_numbers(values: Any, wanted: str, key: str) -> np.ndarray:
    """Return a key's list of energies or wave numbers, or refuse it as not what is `wanted`."""
    numbers = real_rows(values, 1, wanted, key)[:, 0]
    if np.any(np.abs(numbers) > _LARGEST):
        raise InputError(f"must lie within ±{_LARGEST:g}, not {values!r:.60}", key)
    return numbers


def as_range(values: Any, key: str) -> tuple[float, float]:
    """Return a key's two rising energies, or refuse them."""
    ends = checked_range(values, key)
    as_numbers(ends, "two energies", key)
    return ends


class StaticCalculation(Calculation):
    """A calculation that is made from a sheet and from the keys of its section of the deck.

    Its constructor checks the keys, and is quick. Then comes `examine`, at which `--check` ends,
    and then `start`. All three are collective.
    """

    kind: ClassVar[str]
    checkpoint_format = 3
    #: The bytes that a rank will need, as far as can be foreseen.
    memory: float

    def __init__(self, setup: StaticSetup) -> None:
        self.setup, self.world = setup, setup.world
        #: The groups of ranks that share its jobs.
        self.division = Division.whole(setup.world)
        self.findings = Findings(is_issued=self.world.is_root)
        self._attributes: dict[str, Any] = {}
        self._step = 0
        #: The measured errors of a grid and of momenta that were chosen, once the run is at its
        #: end. They have the names and the shapes of the `readings` of its pilot.
        self.measured_errors: Arrays = {}
        #: Measures those errors and checks what was given, at the end of a run that is no trial.
        self.review: Callable[[StaticCalculation], None] = lambda run: None
        #: On rank 0, the `reusable_work` of an earlier calculation on this grid, for `start`.
        self.earlier_work: Any = None
        self.accuracy = setup.request.accuracy or KINDS[self.kind].accuracy

    @property
    def step(self) -> int:
        return self._step

    def examine(self, is_gathered: bool = False) -> None:
        """Refuse what cannot run or fit, and warn. `is_gathered`: each rank gets all results."""
        self.require_memory(is_gathered)
        if self.division.idle and self.world.is_root:
            reason = "the jobs, the grid and the memory allow no finer division of the work"
            warn(self.division.idle_notice(reason), Notice)
        self.examine_sheet()
        self.findings.add(self.world.on_root(self._foreseen_warnings))

    def seam_warnings(self) -> list[Finding]:
        """Return what `examine` would say of a jump at a seam."""
        return [each for each in self.world.on_root(self._foreseen_warnings) if each.code == "seam"]

    def remarks(self) -> list[str]:
        """Return what is worth knowing of the sheet but casts no doubt on the results."""
        return []

    def examine_sheet(self) -> None:
        self._attributes = self.setup.examine()

    def advance_to_end(self) -> None:
        """Take all the steps that are left, unless the runner's job is to stop."""
        trial = "a trial on {} x {} points".format(*self.setup.block.shape)
        with Bar(trial if self.setup.is_trial else self.kind) as bar:
            while self.step < self.target:
                give_way(self.world)
                self.advance(min(self.batch, self.target - self.step))
                bar.show(self.share_done)

    def conclude(self) -> None:
        self.review(self)

    def add_errors(self, errors: Arrays) -> None:
        """Add the measured errors of one cause to those of the others."""
        for name, values in errors.items():
            self.measured_errors[name] = self.measured_errors.get(name, 0) + values

    @property
    def method(self) -> str:
        """The words that follow the kind in the first line that a run prints."""
        return f"at order {self.setup.order}"

    @property
    def layout(self) -> str:
        """The words for what it is solved on, if that is not the grid."""
        return ""

    def one_thread(self) -> AbstractContextManager[Any]:
        """Keep BLAS to one thread, or each rank would start one for every core of the node."""
        if self.world.size == 1:
            return nullcontext()
        from threadpoolctl import threadpool_limits

        return threadpool_limits(1, "blas")

    def demand(self) -> Demand | None:
        """Return what it asks of the grid, or None if it measures its errors by itself."""
        return None

    def pilot_keys(self, is_of_box: bool) -> dict[str, Any]:
        """Return the keys that differ in a cheaper calculation which shows the same errors.

        They may include "valley". The pilot shows the error of the grid, or else that of the box.
        With no keys the calculation is its own pilot, and the last trial becomes the run.
        """
        return {}

    @property
    def is_like_its_pilot(self) -> bool:
        """Whether the pilot of the grid has keys, and yet would only repeat it on its own grid."""
        return False

    @property
    def averages_box(self) -> bool:
        """Whether its vectors sample all Bloch momenta, so that the box is in their noise."""
        return False

    def reusable_work(self) -> Any:
        """Return on rank 0 what this finished run has in common with its pilot, or the reverse."""
        return None

    def readings(self) -> Readings:
        """Return the values whose errors are wanted, once the run is at its end. Collective."""
        raise NotImplementedError

    def seconds(self) -> float:
        """Foresee the time that one core takes, without compiling. The same on every rank."""
        return 0.0

    @abstractmethod
    def start(self) -> None:
        """Allocate and compile."""

    @abstractmethod
    def work(self) -> str:
        """Return a line that tells the user what is to be done."""

    @abstractmethod
    def require_memory(self, is_gathered: bool) -> None:
        """Set `memory`, or raise an InputError that says what would fit."""

    @abstractmethod
    def _foreseen_warnings(self) -> list[Finding]:
        """Return what can be foreseen to spoil the results. Only rank 0 calls this."""

    def attributes(self) -> dict[str, Any]:
        own: dict[str, Any] = {"calculation": self.kind}
        if chosen := self.setup.request.chosen:
            own |= {"accuracy": self.accuracy, "chosen": " ".join(chosen)}
        return self._attributes | own | self.findings.attributes()

    def in_memory(self) -> tuple[Arrays, Mapping[str, Any]]:
        """Run to the end, and give every rank the datasets and attributes of the results file."""
        self.examine(is_gathered=True)
        if not self.step:  # or else it has been a trial
            self.start()
        self.advance_to_end()
        self.conclude()
        datasets = self.results()
        datasets |= {
            name: each.gathered(self.world) for name, each in self.large_results(True).items()
        }
        ending = {"finished": True, "step": self.step, "target_step": self.target}
        return datasets, self.attributes() | ending


class TraceCalculation(StaticCalculation):
    """A calculation that takes traces over random vectors, with each level broadened.

    Further vectors can be added when it resumes. A whole basis of them makes the traces exact.
    """

    def __init__(
        self, setup: StaticSetup, broadening: float, vectors: int, seed: int, fewest: int
    ) -> None:
        super().__init__(setup)
        self.length_key, key = f"{self.kind}.vectors", f"{self.kind}.broadening"
        require_real(broadening, key, positive=True)
        if not 1 / _LARGEST < broadening < _LARGEST:
            raise InputError(f"must be between 1e-30 and 1e30, not {broadening!r}", key)
        require_count(vectors, self.length_key, least=fewest)
        require_count(seed, f"{self.kind}.seed", least=0)
        self._broadening, self._seed = float(broadening), int(seed)
        self._vectors = min(int(vectors), setup.size)

    def _choose_range(self, energy_range: Any, margin: float = 0.0) -> tuple[float, float]:
        """Return the range that was given, or else what the grid resolves less a `margin`."""
        if energy_range is None:
            energy_range = self.setup.default_range(self._broadening, margin)
        return as_range(energy_range, f"{self.kind}.energy_range")

    def _refuse_fewer_vectors(self, attributes: Mapping[str, Any]) -> None:
        if attributes["vectors"] > self._vectors:
            message = f"the run has {attributes['vectors']} already, and can only get more"
            raise InputError(message, self.length_key)

    @property
    def _vectors_text(self) -> str:
        text = plural(self._vectors, "random vector")
        return f"{text}, which make a whole basis" if self._vectors == self.setup.size else text

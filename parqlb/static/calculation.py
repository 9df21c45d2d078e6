"""A calculation without a time, as the runner, `--check` and a script take it."""

import json
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

from parqlb.errors import warn
from parqlb.runner.calculation import Arrays, Calculation
from parqlb.static.setup import StaticSetup


class StaticCalculation(Calculation):
    """Its constructor checks the keys, and is quick. Then comes `examine`, and then `start`.

    All three are collective.
    """

    kind: ClassVar[str]
    #: The bytes that a rank will need, as far as can be foreseen.
    memory: float

    def __init__(self, setup: StaticSetup) -> None:
        self.setup, self.world = setup, setup.world
        self.warnings: list[str] = []
        self._attributes: dict[str, Any] = {}

    def examine(self, is_gathered: bool = False) -> None:
        """Refuse what cannot run or fit, and warn. `is_gathered`: each rank gets all results."""
        self._require_memory(is_gathered)
        self._attributes = self.setup.examine()
        self.add_warnings(self.world.on_root(self._foreseen_warnings))

    @property
    def method(self) -> str:
        """The words after its kind, in the first line of a run."""
        return f"at order {self.setup.order}"

    def one_thread(self) -> AbstractContextManager[Any]:
        """Or each rank's BLAS would start a thread for every core of the node."""
        if self.world.size == 1:
            return nullcontext()
        from threadpoolctl import threadpool_limits

        return threadpool_limits(1, "blas")

    @abstractmethod
    def start(self) -> None:
        """Allocate and compile."""

    @abstractmethod
    def work(self) -> str:
        """A line on what is to be done."""

    @abstractmethod
    def _require_memory(self, is_gathered: bool) -> None:
        """Set `memory`, or raise an InputError that says what would fit."""

    @abstractmethod
    def _foreseen_warnings(self) -> list[str]:
        """For rank 0."""

    def add_warnings(self, texts: Iterable[str]) -> None:
        """Keep and issue those that are new."""
        for text in texts:
            if text not in self.warnings:
                self.warnings.append(text)
                if self.world.is_root:
                    warn(text)

    def attributes(self) -> dict[str, Any]:
        return self._attributes | {"calculation": self.kind, "warnings": json.dumps(self.warnings)}

    def in_memory(self) -> tuple[Arrays, Mapping[str, Any]]:
        """Do all of it. Every rank gets the datasets and the attributes of the results file."""
        self.examine(is_gathered=True)
        self.start()
        while self.step < self.target:
            self.advance(min(self.batch, self.target - self.step))
        datasets = self.results()
        datasets |= {name: each.gathered() for name, each in self.large_results(True).items()}
        ending = {"finished": True, "step": self.step, "target_step": self.target}
        return datasets, self.attributes() | ending

"""The datasets and attributes of a run's results, as they are read, kept and saved."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from parqlb.findings import Finding, stored_findings
from parqlb.results.plots.style import AxisUnits
from parqlb.results.result import Array, Result

if TYPE_CHECKING:
    from parqlb.model.sheet import Sheet

Self = TypeVar("Self", bound="StoredResults")


class Recorded:
    """The attributes of a run's files tell the same things of a `Run` and of its `Results`."""

    attributes: Mapping[str, Any]

    @property
    def finished(self) -> bool:
        """Whether the run had reached its end when it was opened."""
        return bool(self.attributes.get("finished", True))

    @property
    def findings(self) -> list[Finding]:
        return stored_findings(self.attributes)

    @property
    def warnings(self) -> list[str]:
        """The list of the run's warnings, as strings. Each names what may spoil the results."""
        return [finding.text for finding in self.findings]

    @property
    def units(self) -> str:
        return self.attributes.get("units", "natural")

    @property
    def axis_units(self) -> AxisUnits:
        return AxisUnits.named(self.units)


@dataclass(eq=False, repr=False)
class StoredResults(Recorded, Result):
    """The contents of a results file. Each field of a subclass is the dataset of its name."""

    #: The datasets that are read on demand. Each is None if the run has not stored it yet.
    LARGE: ClassVar[tuple[str, ...]] = ()

    attributes: Mapping[str, Any]
    x: np.ndarray
    y: np.ndarray

    def __post_init__(self) -> None:
        self._datasets: Mapping[str, Any] = {}
        self._sheet: Sheet | Callable[[], Sheet]

    @classmethod
    def of(
        cls: type[Self],
        datasets: Mapping[str, Any],
        attributes: Mapping[str, Any],
        sheet: Sheet | Callable[[], Sheet],
    ) -> Self:
        """Return the results of a run. A function for `sheet` is called only if it is needed."""
        given: dict[str, Any] = {
            each.name: datasets.get(each.name) if each.name in cls.LARGE else datasets[each.name]
            for each in fields(cls)
            if each.name != "attributes"
        }
        made = cls(attributes, **given)
        made._datasets, made._sheet = datasets, sheet
        return made

    def _changed(self: Self, datasets: Mapping[str, Any], **attributes: Any) -> Self:
        """Return a copy in which these datasets and attributes are replaced."""
        changed = {**self._datasets, **datasets}, {**self.attributes, **attributes}
        return self.of(*changed, self._sheet)

    def sheet(self) -> Sheet:
        """Return the run's sheet. An InputError says that its deck or height file is missing."""
        if callable(self._sheet):
            self._sheet = self._sheet()
        return self._sheet

    def arrays(self) -> dict[str, Array]:
        """Return the fields with numbered axes. A kind names its own axes and units instead."""
        named = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        return {
            name: Array(tuple(f"{name}_{axis}" for axis in range(np.ndim(values))), values)
            for name, values in named.items()
            if values is not None
        }

    def metadata(self) -> Mapping[str, Any]:
        return self.attributes

"""The datasets and attributes of a run's results, as they are read, kept and saved."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from parqlb.errors import InputError
from parqlb.findings import Finding, stored_findings
from parqlb.model.units import as_units
from parqlb.results.export import destination
from parqlb.results.plots.style import AxisUnits
from parqlb.results.result import Array, Result
from parqlb.storage.results import copy_results

if TYPE_CHECKING:
    from parqlb.model.sheet import Sheet

Self = TypeVar("Self", bound="StoredResults")

_HEIGHT, _AREA = "sheet_height", "sheet_area_element"  # datasets of a saved or pickled copy


def no_sheet() -> Sheet:
    raise InputError("a copy of a script's results does not hold the sheet: ask the sheet itself")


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
        self._sheet: Sheet | Callable[[], Sheet] = no_sheet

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

    def surface(self) -> Sheet:
        """Return a sheet that has the run's height and box, but perhaps none of its fields."""
        try:
            return self.sheet()
        except InputError:
            if _HEIGHT not in self._datasets:
                raise
        from parqlb.model.lattice import Lattice
        from parqlb.model.sheet import Sheet

        sides = {name: self.attributes[name] for name in ("lx", "ly")}
        lattice = Lattice(len(self.x), len(self.y), **sides, angle=self.attributes.get("angle", 90))
        return Sheet(lattice, "curved", as_units(self.units), height=self._datasets[_HEIGHT])

    def area_element(self, rows: slice, columns: slice) -> np.ndarray:
        """Return √(det g) on a part of the grid if the model is "curved", and otherwise 1."""
        if self.attributes.get("kind") != "curved":
            return np.ones((1, 1))
        if _AREA in self._datasets:
            return np.broadcast_to(self._datasets[_AREA], (len(self.x), len(self.y)))[rows, columns]
        return self.sheet().amplitude_weight(self.x[rows, None], self.y[None, columns]) ** 2

    def _stored_fields(self) -> dict[str, Any]:
        """Return the fields that are datasets, but for those which the run has not stored yet."""
        named = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        return {name: values for name, values in named.items() if values is not None}

    def _with_shape(self) -> dict[str, Any]:
        """Return the datasets with the shape of the sheet, whose functions cannot be saved."""
        datasets = {**self._datasets, **self._stored_fields()}
        try:
            sheet = self.sheet()
        except InputError:
            return datasets
        height = sheet.displacement.height(self.x[:, None], self.y[None, :])
        area = self.area_element(slice(None), slice(None))
        return datasets | {_HEIGHT: np.array(height), _AREA: np.array(area)}

    def _write(self, path: str | PathLike[str]) -> None:
        copy_results(destination(path), self._with_shape(), self.LARGE, self.attributes)

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle holds: all the numbers, so that it needs neither file nor sheet."""
        sheet = self._sheet if isinstance(self._sheet, partial) else no_sheet
        datasets = {name: np.asarray(values) for name, values in self._with_shape().items()}
        own = {each.name: datasets.get(each.name) for each in fields(self)}
        return own | {"attributes": dict(self.attributes), "_datasets": datasets, "_sheet": sheet}

    def arrays(self) -> dict[str, Array]:
        """Return the fields with numbered axes. A kind names its own axes and units instead."""
        return {
            name: Array(tuple(f"{name}_{axis}" for axis in range(np.ndim(values))), values)
            for name, values in self._stored_fields().items()
        }

    def metadata(self) -> Mapping[str, Any]:
        return self.attributes

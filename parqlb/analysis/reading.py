"""The results of every kind of run but an evolution, from memory or from results.h5."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parqlb.errors import InputError
from parqlb.kinds import KINDS, results_class
from parqlb.results.base import Results
from parqlb.storage.checksums import verified_attributes
from parqlb.storage.hdf5 import ForeignFileError, open_file
from parqlb.storage.results import read_datasets

if TYPE_CHECKING:
    from parqlb.model.sheet import Sheet


def results_from(
    datasets: Mapping[str, Any], attributes: Mapping[str, Any], sheet: Sheet | None = None
) -> Any:
    """An object of the class that KINDS has for the attribute `calculation`."""
    return _class_of(attributes).of(datasets, attributes, sheet)


def read_results(path: Path) -> Results:
    """The large datasets stay in the file until they are used."""
    with open_file(path) as file:
        attributes = verified_attributes(file)
        if "calculation" not in attributes:
            raise ForeignFileError(f"{path} has no attribute calculation")
        kind = _class_of(attributes)
        datasets = read_datasets(path, file, kind.LARGE)
    return kind.of(datasets, attributes, directory=path.parent)


def _class_of(attributes: Mapping[str, Any]) -> type[Results]:
    name = attributes["calculation"]
    if name not in KINDS:
        raise InputError(f"this parqlb cannot read a run of kind {name!r:.60}: upgrade it")
    return results_class(name)

"""The results of every kind of run but an evolution, from memory or from results.h5."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from parqlb.errors import InputError
from parqlb.kinds import KINDS
from parqlb.results.base import Results
from parqlb.storage.checksums import verified_attributes
from parqlb.storage.hdf5 import ForeignFileError, open_file
from parqlb.storage.results import read_datasets

if TYPE_CHECKING:
    from parqlb.model.sheet import Sheet


def results_from(
    datasets: Mapping[str, Any],
    attributes: Mapping[str, Any],
    sheet: Sheet | None = None,
    directory: Path = Path(),
) -> Any:
    """Return a run's `Results`. Without a sheet, they build it from the deck when they need it."""
    of_deck = partial(_sheet_of_deck, attributes.get("deck"), directory)
    return KINDS[attributes["calculation"]].results_from(datasets, attributes, sheet or of_deck)


def read_results(path: Path) -> Results:
    """Return the `Results` in a file. The large datasets stay there until they are used."""
    with open_file(path) as file:
        attributes = verified_attributes(file)
        if "calculation" not in attributes:
            raise ForeignFileError(f"{path} has no attribute calculation")
        if (name := attributes["calculation"]) not in KINDS:
            raise InputError(f"this parqlb cannot read a run of kind {name!r:.60}: upgrade it")
        datasets = read_datasets(path, file, KINDS[name].results_class().LARGE)
    return results_from(datasets, attributes, directory=path.parent)


def _sheet_of_deck(text: str | None, directory: Path) -> Sheet:
    from parqlb.deck import parse_deck

    if not text:
        raise InputError("the run was not made from a deck")
    return parse_deck(text, directory, name="the run's deck").sheet()

"""The entry of a static kind in the registry, which its folder's `__init__.py` gives as `KIND`.

The entry only names the kind's classes, and imports each when it is asked for. So a deck is parsed
without the kernels, and results are read without MPI, numba or the deck's schema.
"""

import importlib
from collections.abc import Mapping
from typing import Any, NamedTuple

from parqlb.accuracy import OF_CURVES


class Kind(NamedTuple):
    """A static kind, as the deck, the commands and the sweeps know it."""

    #: The name of its folder, of its section of the deck, and its value of `run.kind`.
    name: str
    #: The name of its `StaticCalculation` in calculation.py, which takes the section's keys.
    calculation: str
    #: The name of its `Results` in results.py.
    results: str
    #: The name of its function in calculation.py, which a script finds in the package `parqlb`.
    function: str
    #: The line in `parqlb-plot --list` for each of its pictures that an evolution does not have.
    pictures: Mapping[str, str]
    #: The pictures that `--plot` of parqlb-levels and parqlb-spectroscopy prefers to the others.
    curves: tuple[str, ...] = ()
    #: Whether its results are states or their density, which can be mapped at an energy.
    counts_states: bool = False
    #: Whether its results are averaged over the Bloch momenta of `run.k_grid`.
    takes_k_grid: bool = False
    #: The accuracy that it aims at by default.
    accuracy: float = OF_CURVES
    #: Those of its `Results.main_values` that a sweep prints, each with its error.
    printed_columns: tuple[str, ...] = ()
    #: Those that parqlb-plot draws of a sweep by default, in place of the fan of levels.
    drawn_columns: tuple[str, ...] = ()

    def section_class(self) -> Any:
        """Return the `KindSection` that its keys.py defines as `Keys`."""
        return self._member("keys", "Keys")

    def calculation_class(self) -> Any:
        """Return the class that takes a `StaticSetup` and the keys of the kind's section."""
        return self._member("calculation", self.calculation)

    def results_class(self) -> Any:
        """Return the kind's subclass of `Results`."""
        return self._member("results", self.results)

    def _member(self, module: str, name: str) -> Any:
        return getattr(importlib.import_module(f"{__package__}.{self.name}.{module}"), name)

"""`Result` is what every answer of the package offers, whichever calculation it comes from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from parqlb.results import export

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Array(NamedTuple):
    """Values with the names of their axes. An array that is named as its axis is a coordinate."""

    axes: tuple[str, ...]
    values: Any
    unit: str = ""


class Result(ABC):
    """An answer that prints, draws, exports and saves itself.

    A subclass gives its `table`, `plot` and `to_csv`, each with the options that suit it. The rest
    follows from its `headline`, its `arrays` and its `metadata`. A dataclass needs `repr=False`.
    """

    @abstractmethod
    def table(self) -> str:
        """Return the answer as text that fits on a screen."""

    @abstractmethod
    def plot(self, path: str | PathLike[str] | None = None) -> Figure:
        """Draw the most telling picture, and write it to a file if one is named."""

    @abstractmethod
    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the numbers as CSV, with one line of headings."""

    @abstractmethod
    def headline(self) -> str:
        """Return the few words that stand for it in a `repr`, opening with its class's name."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Return its numbers by name, in the user's units."""

    @abstractmethod
    def metadata(self) -> Mapping[str, Any]:
        """Return its single numbers and texts by name, with "units" among them. None is skipped."""

    @classmethod
    def restored(cls, arrays: Mapping[str, Any], metadata: Mapping[str, Any]) -> Result:
        """Return the result that `save` wrote, from the values of its `arrays` and `metadata`."""
        raise NotImplementedError

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result to an HDF5 file, from which ``open_result`` reads it again.

        Parameters
        ----------
        path : str or path
            The file to write, such as "levels.h5". A name without that suffix is a directory,
            which gets the file results.h5. The numbers keep the result's units.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> parqlb.eigenstates(sheet, energy_range=(0.4, 0.8)).save("states.h5")
        >>> parqlb.open_result("states.h5")
        <Eigenstates from 0.4 to 0.8>
        """
        self._write(path)

    def _write(self, path: str | PathLike[str]) -> None:
        export.write_arrays(path, type(self).__name__, self.arrays(), self.metadata())

    def to_xarray(self) -> Any:
        """Return the numbers as an xarray Dataset, with named axes. It needs the package xarray.

        Returns
        -------
        xarray.Dataset
            Each variable has its unit in ``attrs["units"]``, such as "meV" in physical units.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(lx=50), units="physical", b=10)
        >>> dataset = parqlb.spectrum(sheet, broadening=30, energy_range=(0, 150)).to_xarray()
        >>> dataset["dos"].sel(valley="K").dims, dataset["energy"].attrs["units"]
        (('energy',), 'meV')
        """
        return export.as_dataset(self.arrays(), self.metadata())

    def __str__(self) -> str:
        return self.table()

    def __repr__(self) -> str:
        return f"<{self.headline()}>"

    def _repr_html_(self) -> str:
        """Return what a notebook shows of it."""
        return export.as_html(self.table(), getattr(self, "warnings", ()))

"""What the results of all kinds share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from parqlb.arguments import checked_range, require_count, require_real
from parqlb.errors import InputError
from parqlb.findings import stored_findings
from parqlb.results.choice import Box, Choice, Output, Range, checked_zoom, first_output
from parqlb.results.csv import write_csv
from parqlb.signatures import wrap_signature

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parqlb.model.sheet import Sheet

VALLEY_SIGNS = {"K": 1, "Kp": -1}
MOST_ROWS = 40  # of one valley, in the table at the end of a run
_UNITS = {"energy": " meV", "length": " nm", "ky": " /nm", "density": " /nm²", "temperature": " K"}

Kind = TypeVar("Kind", bound="Results")


@dataclass(eq=False, repr=False)
class Results(ABC):
    """Each field of a subclass is the dataset of its name, or None if the run has none yet."""

    LARGE: ClassVar[tuple[str, ...]] = ()  # the datasets that are read on demand
    CSV: ClassVar[dict[str, Output]]

    attributes: Mapping[str, Any]
    x: np.ndarray
    y: np.ndarray

    def __post_init__(self) -> None:
        self._datasets: Mapping[str, Any] = {}
        self._sheet: Sheet | Callable[[], Sheet]
        self._pictures: Callable[[], dict[str, Output]] = dict

    @classmethod
    def of(
        cls: type[Kind],
        datasets: Mapping[str, Any],
        attributes: Mapping[str, Any],
        sheet: Sheet | Callable[[], Sheet],
        pictures: Callable[[], dict[str, Output]],
    ) -> Kind:
        """Return the results of a run. The two functions are called only if they are needed."""
        given: dict[str, Any] = {
            each.name: datasets.get(each.name) if each.name in cls.LARGE else datasets[each.name]
            for each in fields(cls)
            if each.name != "attributes"
        }
        made = cls(attributes, **given)
        made._datasets, made._sheet, made._pictures = datasets, sheet, pictures
        return made

    @property
    def finished(self) -> bool:
        """Whether the run had reached its end when it was opened.

        Returns
        -------
        bool
            False if it was still going, or had stopped early.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> parqlb.eigenstates(sheet, energy_range=(0.4, 0.6)).finished
        True
        """
        return bool(self.attributes.get("finished", True))

    @property
    def warnings(self) -> list[str]:
        """What may spoil the result.

        Returns
        -------
        list of str
            All that the run has warned of.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> parqlb.eigenstates(sheet, energy_range=(0.4, 0.6)).warnings
        []
        """
        return [finding.text for finding in stored_findings(self.attributes)]

    def table(
        self,
        *,
        valley: str | None = None,
        energy_range: tuple[float, float] | None = None,
        rows: int | None = MOST_ROWS,
    ) -> str:
        """The text that the ``parqlb`` command prints at its end, and ``print`` too.

        Parameters
        ----------
        valley : {"K", "Kp"}, optional
            List only this valley.
        energy_range : tuple of float, optional
            List only these energies, in meV in physical units.
        rows : int or None, optional
            The most rows for one valley. None lists all.

        Returns
        -------
        str
            It says what is counted, and in which units.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> states = parqlb.eigenstates(sheet, energy_range=(0.4, 0.8))
        >>> print(states.table().splitlines()[0])
        Eigenstates from 0.4 to 0.8
        """
        if rows is not None:
            require_count(rows, "rows")
        return "\n".join(self.lines(self.choose(valley, energy_range=energy_range), rows))

    @wrap_signature
    def plot(
        self,
        path: str | PathLike[str] | None = None,
        what: str | None = None,
        *,
        valley: str | None = None,
        sublattice: str | None = None,
        energy_range: tuple[float, float] | None = None,
        zoom: tuple[float, float, float, float] | None = None,
        energy: float | None = None,
        broadening: float | None = None,
        states: Sequence[int] | None = None,
    ) -> Figure:
        """Draw one of the pictures of ``parqlb-plot``.

        Parameters
        ----------
        path : str or path, optional
            Also write the picture to this file. Its suffix picks the format: .png, .pdf or .svg.
        what : str, optional
            A spectrum has "maps", "stm", "line", "dos" and "ldos". Eigenstates have "bands",
            "levels", "maps", "stm" and "states". The default is the first that there is data for,
            and that follows all the options given. "maps" has a panel for each sublattice, and for
            each valley if they differ beyond their errors; "stm" is their sum. A conductivity has
            "conductivity", "resistivity" and "filling". A transmission has "conductance" and
            "transmission".
        valley : {"K", "Kp"}, optional
            Only this valley.
        sublattice : {"A", "B"}, optional
            Only this sublattice, of an LDOS or a density.
        energy_range : tuple of float, optional
            Only these energies, in meV in physical units.
        zoom : tuple of float, optional
            The part (x0, x1, y0, y1) of a map, in nm in physical units. The default is the whole
            sheet, without the layers of absorbing boundaries. With ny = 1, y0 and y1 are ignored.
        energy : float, optional
            That of the map. A spectrum has its ``map_energies``, and by default gives all.
        broadening : float, optional
            That of a map of eigenstates, or a wider one for a spectrum's curves.
        states : list of int, optional
            The eigenstates whose densities to draw, counted from 0.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it as a cell's value, and a script by its ``show()``.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> figure = parqlb.eigenstates(sheet, energy_range=(0.4, 0.8)).plot()
        >>> figure.axes[0].lines[0].get_ydata().astype(float).round(4).tolist()
        [0.5, 0.7071]
        """
        from parqlb.results.plots.style import save

        choice = self.choose(valley, sublattice, energy_range, zoom, energy, broadening, states)
        return save(first_output(self.pictures(), what, self.prepared(choice), choice), path)

    @wrap_signature
    def to_csv(
        self,
        path: str | PathLike[str],
        what: str | None = None,
        *,
        valley: str | None = None,
        sublattice: str | None = None,
        energy_range: tuple[float, float] | None = None,
        zoom: tuple[float, float, float, float] | None = None,
        energy: float | None = None,
        broadening: float | None = None,
    ) -> None:
        """Write the numbers as CSV, with one line of headings.

        Parameters
        ----------
        path : str or path
            The file to write.
        what : str, optional
            A spectrum's default, "curves", has a row for each energy: dos, dos_K and dos_Kp with
            their errors, and for point 0 the sum ldos_0 and its parts, such as ldos_0_K_A. That
            of eigenstates, "states", has a row for each state. "maps" has a row for each energy, x
            and y. A conductivity has a row for each temperature and chemical potential. A
            transmission has one for each energy, or with "modes" for each energy and k_y.
        valley : {"K", "Kp"}, optional
            Only this valley.
        sublattice : {"A", "B"}, optional
            Only this sublattice, of an LDOS or a density.
        energy_range : tuple of float, optional
            Only these energies, in meV in physical units.
        zoom : tuple of float, optional
            The part (x0, x1, y0, y1) of a map, in nm in physical units. The default is the whole
            sheet, without the layers of absorbing boundaries. With ny = 1, y0 and y1 are ignored.
        energy : float, optional
            That of the map. A spectrum has its ``map_energies``, and by default gives all.
        broadening : float, optional
            That of a map of eigenstates, or a wider one for a spectrum's curves.

        Examples
        --------
        >>> import parqlb, pathlib
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> parqlb.eigenstates(sheet, energy_range=(0.4, 0.8)).to_csv("states.csv")
        >>> print(pathlib.Path("states.csv").read_text().splitlines()[0])
        state,energy,error,valley,ky,x,y,sublattice_a,at_end
        """
        choice = self.choose(valley, sublattice, energy_range, zoom, energy, broadening)
        write_csv(path, first_output(self.CSV, what, self.prepared(choice), choice))

    def __str__(self) -> str:
        return self.table()

    def __repr__(self) -> str:
        low, high = self.energy_range
        state = "" if self.finished else ", unfinished"
        return f"<{type(self).__name__} from {low:g} to {high:g}{self.unit('energy')}{state}>"

    @wrap_signature
    def choose(
        self,
        valley: str | None = None,
        sublattice: str | None = None,
        energy_range: Range | None = None,
        zoom: Box | None = None,
        energy: float | None = None,
        broadening: float | None = None,
        states: Sequence[int] | None = None,
    ) -> Choice:
        options = dict(locals())
        given = tuple(name for name in options if name != "self" and options[name] is not None)
        if sublattice is not None and not (
            isinstance(sublattice, str) and sublattice in ("A", "B")
        ):
            raise InputError(f"must be one of A, B, not {sublattice!r:.60}", "sublattice")
        if energy is not None:
            require_real(energy, "energy")
        if broadening is not None:
            require_real(broadening, "broadening", positive=True)
        numbers = None if states is None else np.array(states, object).ravel().tolist()
        for number in numbers or ():
            require_count(number, "states", least=0)
        valleys, shown, box = (
            self.chosen_valleys(valley),
            self.within(energy_range),
            checked_zoom(zoom),
        )
        return Choice(valleys, sublattice or "AB", shown, box, energy, broadening, numbers, given)

    def prepared(self, choice: Choice) -> Results:
        """The results from which the outputs of that choice are made."""
        return self

    def pictures(self) -> dict[str, Output]:
        """Return the kind's pictures, the most telling first. This imports matplotlib."""
        return self._pictures()

    @abstractmethod
    def lines(self, choice: Choice, rows: int | None) -> list[str]:
        """Those of the table."""

    def report(self, choice: Choice | None = None) -> dict[str, Any]:
        """What the commands print as JSON."""
        choice = choice or self.choose()
        return {
            "calculation": self.calculation,
            "finished": self.finished,
            "units": self.attributes.get("units", "natural"),
            "energy_range": list(choice.energy_range),
            **self._summary(choice),
            **self._by_valley(choice),
            "warnings": self.warnings,
        }

    def main_values(self, choice: Choice) -> dict[str, float | None]:
        """The columns of a sweep's table, for a kind that has no peaks."""
        return {}

    @property
    def calculation(self) -> str:
        return self.attributes["calculation"]

    @property
    def energy_range(self) -> Range:
        low, high = self.attributes["energy_range"]
        return float(low), float(high)

    @property
    def is_column(self) -> bool:
        return len(self.y) == 1

    @property
    def is_open(self) -> bool:
        return "absorbing" in (self.attributes.get(f"boundary_{axis}") for axis in "xy")

    @property
    def interior(self) -> Box | None:
        """The sheet without its absorbing layers, if it has any."""
        return tuple(self.attributes["interior"]) if self.is_open else None

    @property
    def valleys(self) -> list[str]:
        """Those of "K" and "Kp" that were run."""
        return [name for name, sign in VALLEY_SIGNS.items() if sign in self._datasets["valley"]]

    def chosen_valleys(self, valley: str | None) -> list[str]:
        if valley is None:
            return self.valleys
        if not isinstance(valley, str) or valley not in VALLEY_SIGNS:
            raise InputError(f"must be one of K, Kp, not {valley!r:.60}", "valley")
        if valley not in self.valleys:
            raise InputError(f"{valley} was not run: run it with run.valley = both", "valley")
        return [valley]

    def valley_indices(self, choice: Choice) -> list[int]:
        """Along an axis "valley"."""
        return [self.valleys.index(name) for name in choice.valleys]

    def within(self, energy_range: Range | None) -> Range:
        """The part of the run's energies that lies in a range."""
        if energy_range is None:
            return self.energy_range
        (low, high), (first, last) = checked_range(energy_range), self.energy_range
        if high <= first or low >= last:
            raise InputError(
                f"lies outside the run's energies, {first:g} to {last:g}{self.unit('energy')}",
                "energy_range",
            )
        return max(low, first), min(high, last)

    def part_of(self, grid: np.ndarray, energy_range: Range) -> slice:
        """Of the even grid of energies of a kind that has a broadening."""
        start, stop = (
            grid.searchsorted(energy_range[0]),
            grid.searchsorted(energy_range[1], "right"),
        )
        if stop - start < 2:
            message = f"is much narrower than the broadening, {self.attributes['broadening']:g}"
            raise InputError(message, "energy_range")
        return slice(int(start), int(stop))

    def unit(self, quantity: str) -> str:
        """With a space before it, or nothing in natural units."""
        is_physical = self.attributes.get("units") == "physical"
        return _UNITS[quantity] * is_physical

    def heading(self, name: str, quantity: str = "") -> str:
        """Return a CSV file's heading, such as "ky_per_nm", in the unit of a quantity."""
        unit = self.unit(quantity or name)
        return name + unit.replace(" ", "_").replace("/", "per_").replace("²", "2")

    def sheet(self) -> Sheet:
        """It raises an InputError if there is no deck, or its height file has been left behind."""
        if callable(self._sheet):
            self._sheet = self._sheet()
        return self._sheet

    @abstractmethod
    def _summary(self, choice: Choice) -> dict[str, Any]:
        """For the JSON of the whole."""

    def _by_valley(self, choice: Choice) -> dict[str, Any]:
        """The rest of it."""
        return {}

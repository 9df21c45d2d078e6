"""`Results` holds the values and findings of a run, and prints, draws and exports them.

A kind subclasses it. It names its datasets as fields, and supplies the `lines` of its table, its
`CSV` files and the `_summary` for JSON. `StoredResults` keeps the datasets.
"""

from __future__ import annotations

import importlib
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from parqlb.arguments import checked_range, require_count, require_real, wrap_signature
from parqlb.errors import InputError
from parqlb.model.on_site import SPIN, SUBLATTICE
from parqlb.results.choice import (
    Box,
    Choice,
    Output,
    Range,
    checked_zoom,
    first_output,
    require_one_of,
)
from parqlb.results.plots.style import save
from parqlb.results.stored import StoredResults
from parqlb.results.tables import MOST_ROWS, fitted_table
from parqlb.results.text import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


VALLEY_SIGNS = {"K": 1, "Kp": -1}
_UNITS = {"energy": " meV", "length": " nm", "ky": " /nm", "density": " /nm²", "temperature": " K"}
# The attributes with which a run is resumed or read, and which say nothing of its physics.
_INTERNAL = {
    *("format_version", "physics", "findings", "chosen", "step", "target_step"),
    *("energy_scale", "field_scale", "landau_scale", "planned_for", "tiles", "setpoint_maps"),
    *("held", "are_valleys_alike", "is_strained", "is_uniform", "width_is_chosen"),
    *("solved", "held_states", "search", "margin", "zones", "ky_count", "k_listed"),
}


class Results(StoredResults):
    """The results of a run. Each field of a subclass is the dataset of its name."""

    #: The CSV files by name. The first has the numbers of the table.
    CSV: ClassVar[dict[str, Output]]

    @classmethod
    def pictures(cls) -> dict[str, Output]:
        """Return the pictures from the plots.py in the kind's folder, the most telling first."""
        folder = cls.__module__.rpartition(".")[0]
        return importlib.import_module(f"{folder}.plots").PICTURES  # only now, for matplotlib

    def table(
        self,
        *,
        valley: str | None = None,
        energy_range: tuple[float, float] | None = None,
        rows: int | None = MOST_ROWS,
    ) -> str:
        """Return the text that the ``parqlb`` command prints at its end, and ``print`` too.

        Parameters
        ----------
        valley : {"K", "Kp"}, optional
            List only this valley.
        energy_range : tuple of float, optional
            List only these energies, in meV in physical units.
        rows : int or None, optional
            The most rows in each of the table's lists, such as the peaks of one valley. None lists
            all. With the default, the lists are as long as fits into a table of 26 lines.

        Returns
        -------
        str
            The table, which says what is counted and in which units.

        Examples
        --------
        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> print(parqlb.eigenstates(sheet, energy_range=(0.4, 0.8)).table().splitlines()[0])
        Eigenstates from 0.4 to 0.8
        """
        return self.table_of(self.choose(valley, energy_range=energy_range), rows)

    def table_of(self, choice: Choice, rows: int | None = MOST_ROWS) -> str:
        """Return the table of a choice. By default its lists are as long as fits on a screen."""
        return fitted_table(partial(self.lines, choice), rows)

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
            Show only this valley.
        sublattice : {"A", "B"}, optional
            Show only this sublattice of an LDOS or a density.
        energy_range : tuple of float, optional
            Show only these energies, in meV in physical units.
        zoom : tuple of float, optional
            The part (x0, x1, y0, y1) of a map, in nm in physical units. The default is the whole
            sheet, without the layers of absorbing boundaries. With ny = 1, y0 and y1 are ignored.
        energy : float, optional
            The energy of the map. A spectrum has its ``map_energies``, and by default gives all.
        broadening : float, optional
            The broadening of a map of eigenstates, or a wider one for a spectrum's curves.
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
            their errors, and for point 0 the sum ldos_0 and its parts, such as ldos_0_K_A. "didv"
            has a row for each bias, and "line" one for each point of the line and each energy or
            bias. With a temperature, a lock-in or a Fermi level the default is "didv", or "line"
            if all points lie on the line. That of eigenstates, "states", has a row for each state.
            "maps" has a row for each energy, x and y.
            A conductivity has a row for each temperature and chemical potential. A
            transmission has one for each energy, or with "modes" for each energy and k_y.
        valley, sublattice, energy_range, zoom, energy, broadening : optional
            These choose a part of the results as they do for ``plot``, and in the same units.

        Examples
        --------
        >>> import parqlb, pathlib
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> parqlb.eigenstates(sheet, energy_range=(0.4, 0.8)).to_csv("states.csv")
        >>> print(pathlib.Path("states.csv").read_text().splitlines()[0])
        state,energy,error,valley,ky,x,y,sublattice_a,at_end
        """
        choice = self.choose(valley, sublattice, energy_range, zoom, energy, broadening)
        if what is None and zoom is None and energy is None:  # which choose a map
            what = self.default_csv(choice)
        write_csv(path, first_output(self.CSV, what, self.prepared(choice), choice))

    def default_csv(self, choice: Choice) -> str | None:
        """Return the name of the CSV file to write if none is named, unless that is the first."""
        return None

    def metadata(self) -> Mapping[str, Any]:
        return {name: each for name, each in self.attributes.items() if name not in _INTERNAL}

    def headline(self) -> str:
        low, high = self.energy_range
        name = f"{type(self).__name__} from {low:g} to {high:g}{self.unit('energy')}"
        return self.title(name)

    def report(self, choice: Choice | None = None) -> dict[str, Any]:
        """Return what the commands print as JSON."""
        choice = choice or self.choose()
        return {
            "calculation": self.calculation,
            "finished": self.finished,
            "units": self.units,
            "energy_range": list(choice.energy_range),
            **self._summary(choice),
            "warnings": self.warnings,
        }

    @abstractmethod
    def lines(self, choice: Choice, rows: int | None) -> list[str]:
        """Return the lines of the table, with at most so many `rows` in each of its lists.

        The answer comes first. A list that is cut short keeps its most telling rows, and ends with
        the line that `left_out` gives. `table_of` looks for the `rows` that fit on a screen.
        """

    @abstractmethod
    def _summary(self, choice: Choice) -> dict[str, Any]:
        """Return the kind's own entries of `report`."""

    def main_values(self, choice: Choice) -> dict[str, float | None]:
        """Return the columns of a sweep's table, for a kind that has no peaks."""
        return {}

    def prepared(self, choice: Choice) -> Results:
        """Return the results from which the pictures and files of a choice are made."""
        return self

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
        """Check the options of `plot`, and return them with their defaults."""
        options = dict(locals())
        given = tuple(name for name in options if name != "self" and options[name] is not None)
        if sublattice is not None:
            require_one_of(sublattice, SUBLATTICE.labels, "sublattice")
        if energy is not None:
            require_real(energy, "energy")
        if broadening is not None:
            require_real(broadening, "broadening", positive=True)
        numbers = None if states is None else np.array(states, object).ravel().tolist()
        for number in numbers or ():
            require_count(number, "states", least=0)
        valleys, sublattices = self.chosen_valleys(valley), sublattice or "AB"
        components = [label for label in self.components if label[0] in sublattices]
        shown, box = self._within(energy_range), checked_zoom(zoom)
        return Choice(
            valleys, sublattices, components, shown, box, energy, broadening, numbers, given
        )

    def chosen_valleys(self, valley: str | None) -> list[str]:
        """Return the valley that is named, if it was run, or for None all that were run."""
        if valley is None:
            return self.valleys
        require_one_of(valley, VALLEY_SIGNS, "valley")
        if valley not in self.valleys:
            raise InputError(f"{valley} was not run: run it with run.valley = both", "valley")
        return [valley]

    def _within(self, energy_range: Range | None) -> Range:
        """Return the part of the run's energies that lies in a range."""
        if energy_range is None:
            return self.energy_range
        (low, high), (first, last) = checked_range(energy_range), self.energy_range
        if high <= first or low >= last:
            raise InputError(
                f"lies outside the run's energies, {first:g} to {last:g}{self.unit('energy')}",
                "energy_range",
            )
        return max(low, first), min(high, last)

    def valley_indices(self, choice: Choice) -> list[int]:
        """Return the places of the chosen valleys along a dataset's axis of valleys."""
        return [self.valleys.index(name) for name in choice.valleys]

    def component_indices(self, choice: Choice) -> list[int]:
        """Return the places of the chosen components along a dataset's axis of components."""
        return [self.components.index(label) for label in choice.components]

    def chosen_parts(self, values: np.ndarray, choice: Choice) -> np.ndarray:
        """Return the chosen part of an array whose first two axes are (valley, component)."""
        return values[np.ix_(self.valley_indices(choice), self.component_indices(choice))]

    @property
    def calculation(self) -> str:
        return self.attributes["calculation"]

    @property
    def energy_range(self) -> Range:
        low, high = self.attributes["energy_range"]
        return float(low), float(high)

    @property
    def valleys(self) -> list[str]:
        """The valleys that were run, out of "K" and "Kp"."""
        return [name for name, sign in VALLEY_SIGNS.items() if sign in self._datasets["valley"]]

    @property
    def components(self) -> list[str]:
        """The labels of a valley's components, such as "B down". Each opens with its sublattice."""
        return np.asarray(self._datasets.get("component", SUBLATTICE.labels), str).tolist()

    @property
    def spin_text(self) -> str:
        """The words that tell whether spin is counted, as it is only if a term acts on it."""
        has_spin = SPIN.labels[0] in self.components[0].split()
        return "with spin" if has_spin else "without spin"

    @property
    def is_exact(self) -> bool:
        """Whether the results are free of random errors."""
        return True

    @property
    def is_column(self) -> bool:
        """Whether the grid has one site along y, so that densities are per length."""
        return len(self.y) == 1

    @property
    def interior(self) -> Box | None:
        """The sheet without its absorbing layers, or None if it has no such layers."""
        is_open = "absorbing" in (self.attributes.get(f"boundary_{axis}") for axis in "xy")
        return tuple(self.attributes["interior"]) if is_open else None

    def unit(self, quantity: str) -> str:
        """Return the unit of a quantity after a space, or nothing in natural units."""
        return _UNITS[quantity] if self.units == "physical" else ""

    def label(self, name: str, quantity: str = "energy") -> str:
        """Return a name with the unit of a quantity for a table, such as "energy (meV)"."""
        unit = self.unit(quantity).strip()
        return f"{name} ({unit})" if unit else name

    def heading(self, name: str, quantity: str = "") -> str:
        """Return a name with the unit of a quantity for a CSV file, such as "ky_per_nm"."""
        unit = self.unit(quantity or name)
        return name + unit.replace(" ", "_").replace("/", "per_").replace("²", "2")

    def title(self, text: str, remark: str = ", unfinished") -> str:
        return text if self.finished else text + remark


class TraceResults(Results):
    """The results of traces over random vectors, as curves on an even grid of energies."""

    @property
    def broadening(self) -> float:
        """The standard deviation of the Gaussian that stands for each level."""
        return float(self.attributes["broadening"])

    @property
    def vectors(self) -> int:
        """The number of random vectors that are done."""
        return int(self.attributes["vectors"])

    @property
    def is_exact(self) -> bool:
        """Whether the vectors make a whole basis, so that nothing is random."""
        return self.vectors >= int(np.asarray(self._datasets["basis"]))

    def shown(self, energies: np.ndarray, choice: Choice) -> slice:
        """Return the part of the grid of energies that lies in the chosen range."""
        low, high = choice.energy_range
        start, stop = energies.searchsorted(low), energies.searchsorted(high, "right")
        if stop - start < 2:
            message = f"is much narrower than the broadening, {self.broadening:g}"
            raise InputError(message, "energy_range")
        return slice(int(start), int(stop))

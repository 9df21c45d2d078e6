"""The results of a run of kind conductivity."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from parqlb.arguments import plural, wrap_signature
from parqlb.kinds.conductivity.curves import SIGMAS, VALLEY_HALL, GroupCurves
from parqlb.kinds.conductivity.staircase import HallStep, Staircase
from parqlb.kinds.conductivity.table import SAMPLED_ROWS, Table
from parqlb.kinds.conductivity.totals import Row, Totals
from parqlb.model.on_site import SUBLATTICE
from parqlb.results.base import TraceResults
from parqlb.results.choice import Choice, Output, spread
from parqlb.results.result import Array
from parqlb.results.text import Columns

# These come last in a CSV file, since scripts may count the other columns from the left.
_LATER = "rho_yy", VALLEY_HALL, "sigma_yx", "rho_yx"
_LATER_COLUMNS = tuple(name + part for name in _LATER for part in ("", "_error"))
# These attributes serve only parqlb itself, to resume a run or to word its table.
_INTERNAL = "held", "rounds", "grading", "planned_for", "cell_over_magnetic_length", "sample_seeds"


@wrap_signature
@dataclass(eq=False, repr=False)
class ConductivityResults(TraceResults):
    """Conductivities and resistivities, as ``parqlb.conductivity`` and ``Run.results`` give them.

    Spin is not counted. The errors include those of a grid and of Bloch momenta that were chosen.
    All values are NaN until a random vector is done, and the errors until two are.

    Public members: the attributes, ``finished``, ``warnings``, ``totals``, ``rho_yy``,
    ``rho_yy_error``, ``sigma_valley_hall``, ``sigma_valley_hall_error``, ``steps``, ``xi``,
    ``xi_error``, ``table``, ``plot``, ``to_csv``, ``save`` and ``to_xarray``.

    Attributes
    ----------
    attributes : mapping
        Those of results.h5, such as "broadening", "vectors" and "units".
    x, y : ndarray
        The coordinates of the nx rows and the ny columns, in nm in physical units.
    valley : ndarray
        +1 for K and −1 for K′, along each axis "valley".
    temperature : ndarray
        In K in physical units.
    chemical_potential : ndarray
        An even grid over the energy range, in meV in physical units.
    sigma_xx, sigma_xy, sigma_yy : ndarray of shape (temperature, valley, chemical potential)
        In e²/h. j_x = σ_xy E_y. In an anisotropic sheet σ_yx need not be −σ_xy, and the Hall
        conductivity is (σ_xy − σ_yx)/2. ``totals`` has "sigma_yx" and "rho_yx".
    sigma_xx_error, sigma_xy_error, sigma_yy_error : ndarray
        Their standard errors.
    density : ndarray of shape (temperature, chemical potential)
        Electrons less holes per area in the valleys that were run, in 1/nm² in physical units.
    rho_xx, rho_xy : ndarray of shape (temperature, chemical potential)
        In h/e², from the inverse of the whole tensor of those valleys. Where the sheet insulates,
        so that this tensor vanishes within the error of its series, they are NaN.
    density_error, rho_xx_error, rho_xy_error : ndarray
        Their standard errors.

    Examples
    --------
    Between the Landau levels 0 and 1 of both valleys, ρ_xy is 1 h/e² and the filling is 1.

    >>> import math, parqlb
    >>> lattice = parqlb.Lattice(nx=6, ny=6, lx=math.sqrt(4 * math.pi), boundary_x="magnetic")
    >>> keys = {"broadening": 0.05, "energy_range": (0.5, 1.2), "vectors": 72}
    >>> found = parqlb.conductivity(parqlb.Sheet(lattice, b=0.5), **keys)
    >>> print(found.rho_xy[0, 0].round(3), (found.density[0, 0] * lattice.lx**2).round(3))
    1.0 1.0
    """

    LARGE = ("moments", "curves")

    valley: np.ndarray
    temperature: np.ndarray
    chemical_potential: np.ndarray
    sigma_xx: np.ndarray
    sigma_xx_error: np.ndarray
    sigma_xy: np.ndarray
    sigma_xy_error: np.ndarray
    sigma_yy: np.ndarray
    sigma_yy_error: np.ndarray
    density: np.ndarray
    density_error: np.ndarray
    rho_xx: np.ndarray
    rho_xx_error: np.ndarray
    rho_xy: np.ndarray
    rho_xy_error: np.ndarray

    @property
    def steps(self) -> list[HallStep]:
        """The steps of σ_xy at zero temperature that have a plateau on each side within the range.

        They are a list of ``HallStep`` by rising energy, which is in meV in physical units. There
        are none without a uniform field, or with only one random vector.
        """
        return self._staircase.steps

    @property
    def xi(self) -> float | None:
        """The ratio ξ of the steps' energies to those of a flat sheet's Landau levels.

        It is fitted to the electrons' steps or else the holes', and is None if there are none.
        """
        return self._staircase.xi()[0]

    @property
    def xi_error(self) -> float | None:
        """The error of ``xi`` from the sum of its steps' errors, or None if there is no ``xi``."""
        return self._staircase.xi()[1]

    @property
    def rho_yy(self) -> np.ndarray:
        """The resistivity along y in h/e², with the shape and the meaning of ``rho_xx``."""
        return self.totals["rho_yy"]

    @property
    def rho_yy_error(self) -> np.ndarray:
        """The standard error of ``rho_yy``."""
        return self.totals["rho_yy_error"]

    @property
    def sigma_valley_hall(self) -> np.ndarray | None:
        """The valley Hall conductivity: σ_xy of K less that of K′, in e²/h and without spin.

        Its shape is (temperature, chemical potential). In the gap of a positive mass it is −1,
        since each valley has half a quantum. It is None unless both valleys were run.
        """
        return self.totals.get(VALLEY_HALL)

    @property
    def sigma_valley_hall_error(self) -> np.ndarray | None:
        """The standard error of ``sigma_valley_hall``, with the valleys' correlation."""
        return self.totals.get(f"{VALLEY_HALL}_error")

    @cached_property
    def totals(self) -> Columns:
        """A dict of each quantity and its error for the valleys together, such as "sigma_yy_error".

        Each has the shape (temperature, chemical potential). The errors allow for the correlation
        between the valleys, which a sum of their own errors would not.
        """
        each = [self.tensor.at(index) for index in range(len(self.temperature))]
        return {name: np.stack([one[name] for one in each]) for name in each[0]}

    @property
    def sampling(self) -> str:
        text = "summed over all states" if self.is_exact else plural(self.vectors, "random vector")
        n1, n2 = self.attributes.get("k_grid", (1, 1))
        return text + f" at {n1} x {n2} momenta" * int(n1 * n2 > 1)

    def prepared(self, choice: Choice) -> ConductivityResults:
        """Return the results of the chosen valleys, with their own density and resistivities."""
        if choice.valleys == self.valleys:
            return self
        kept = self.valley_indices(choice)
        curves = self._curves.of_valleys(kept)
        changed = curves.datasets(self.chemical_potential, self.attributes["thermal_energy"])
        return self._changed(changed | curves.stored() | {"valley": self.valley[kept]})

    def main_values(self, choice: Choice) -> Row:
        """Return ξ and each temperature's main row. The second one's names end in _2."""
        chosen = self.prepared(choice)
        found: Row = {"xi": chosen.xi, "xi_error": chosen.xi_error}
        for index in range(len(self.temperature)):
            for name, value in chosen.tensor.main_row(index).items():
                stem, suffix = name.removesuffix("_error"), f"_{index + 1}" if index else ""
                found[stem + suffix + name.removeprefix(stem)] = value
        return found

    def lines(self, choice: Choice, rows: int | None) -> list[str]:
        unit, (low, high) = self.unit("energy"), choice.energy_range
        title = f"Conductivity from {low:g} to {high:g}{unit}, broadening {self.broadening:g}{unit}"
        lines = [self.title(f"{title}, {self.sampling}", ": the run is unfinished")]
        if not self.vectors:
            return lines
        chosen = self.prepared(choice)
        return lines + Table(chosen, chosen.tensor, chosen._staircase, choice).lines(rows)

    def arrays(self) -> dict[str, Array]:
        curve = "temperature", "chemical_potential"
        found = {
            "valley": Array(("valley",), np.array(self.valleys)),
            "temperature": Array(curve[:1], self.temperature, self.unit("temperature").strip()),
            "chemical_potential": Array(
                curve[1:], self.chemical_potential, self.unit("energy").strip()
            ),
        }
        for name, values in self.totals.items():
            unit = "e²/h" if name.startswith("sigma") else "h/e²"
            if name.removesuffix("_error") in SIGMAS:
                found[name] = Array((curve[0], "valley", curve[1]), getattr(self, name), unit)
                name = re.sub("(_error)?$", r"_total\1", name, count=1)
            elif name.startswith("sigma_yx"):
                name = name.replace("yx", "yx_total")
            elif name.startswith("density"):
                unit = self.unit("density").replace(" /", "1/")
            found[name] = Array(curve, values, unit)
        return found

    def metadata(self) -> Mapping[str, Any]:
        return {name: each for name, each in super().metadata().items() if name not in _INTERNAL}

    @cached_property
    def tensor(self) -> Totals:
        """The valleys together, as tables and pictures take them."""
        return Totals(self._curves, self.temperature, self.chemical_potential, self.attributes)

    @cached_property
    def _curves(self) -> GroupCurves:
        return GroupCurves.among(self._datasets)

    @cached_property
    def _staircase(self) -> Staircase:
        cones = len(self.components) // len(SUBLATTICE.labels)
        return Staircase(self._curves, self.chemical_potential, self.attributes, cones)

    def _summary(self, choice: Choice) -> dict[str, Any]:
        chosen = self.prepared(choice)
        shown = range(len(self.chemical_potential))[self.shown(self.chemical_potential, choice)]
        plateaus = [each for each in chosen._staircase.plateaus if each in shown]
        return {
            "broadening": self.broadening,
            "vectors": self.vectors,
            "valleys": chosen.valleys,
            "rows": [
                {"temperature": temperature, **chosen.tensor.row(index, place)}
                for index, temperature in enumerate(self.temperature.tolist())
                for place in plateaus or spread(shown, SAMPLED_ROWS)
            ],
            "steps": [asdict(step) for step in chosen._staircase.steps_within(choice.energy_range)],
            "xi": chosen.xi,
            "xi_error": chosen.xi_error,
        }

    def _curve_columns(self, choice: Choice) -> list[Columns]:
        temperature, mu = np.meshgrid(self.temperature, self.chemical_potential, indexing="ij")
        columns = {self.heading("temperature"): temperature}
        columns[self.heading("chemical_potential", "energy")] = mu
        totals = self.totals
        for name in ("density", "rho_xx", "rho_xy", *SIGMAS):
            for each in (name, f"{name}_error"):
                columns[self.heading(each, name) if name == "density" else each] = totals[each]
        for index, valley in enumerate(self.valleys):
            for name in SIGMAS:
                for part in ("", "_error"):
                    columns[f"{name}_{valley}{part}"] = getattr(self, name + part)[:, index]
        columns |= {name: totals[name] for name in _LATER_COLUMNS if name in totals}
        shown = self.shown(self.chemical_potential, choice)
        return [{name: values[:, shown].ravel() for name, values in columns.items()}]

    CSV: ClassVar = {"curves": Output(_curve_columns, ("energy_range",))}

"""The results of a run of kind conductivity."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from parqlb.arguments import plural, wrap_signature
from parqlb.kinds.conductivity.curves import LOST_RESISTIVITY, SIGMAS, GroupCurves
from parqlb.kinds.conductivity.staircase import HallStep, Staircase
from parqlb.model.on_site import SUBLATTICE
from parqlb.results.base import TraceResults
from parqlb.results.choice import Choice, Output, spread
from parqlb.results.text import Columns, finite_or_none, with_error

_SYSTEMATIC = tuple(f"{name}_systematic" for name in SIGMAS)
_OF_ALL_VALLEYS = "density", "density_error", "rho_xx", "rho_xx_error", "rho_xy", "rho_xy_error"
_LISTED = {"sigma_xy": "σ_xy", "sigma_xx": "σ_xx", "rho_xy": "ρ_xy", "rho_xx": "ρ_xx"}
_SAMPLED_ROWS = 9  # of a table that has no plateaus; an odd number includes the range's middle

Row = dict[str, float | None]


@wrap_signature
@dataclass(eq=False, repr=False)
class ConductivityResults(TraceResults):
    """Conductivities and resistivities, as ``parqlb.conductivity`` and ``Run.results`` give them.

    Spin is not counted. The errors include those of a grid and of Bloch momenta that were chosen.
    All values are NaN until a random vector is done, and the errors until two are.

    Public members: the attributes, ``finished``, ``warnings``, ``table``, ``steps``, ``xi``,
    ``xi_error``, ``plot`` and ``to_csv``.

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
        In e²/h. j_x = σ_xy E_y.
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
    def totals(self) -> Columns:
        """Each quantity and its error for the valleys together, by temperature and μ."""
        return _summed(vars(self) | self._systematic)

    @property
    def sampling(self) -> str:
        text = "exact traces" if self.is_exact else plural(self.vectors, "random vector")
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
            for name, value in chosen._main_row(index).items():
                stem, suffix = name.removesuffix("_error"), f"_{index + 1}" if index else ""
                found[stem + suffix + name.removeprefix(stem)] = value
        return found

    def lines(self, choice: Choice, rows: int | None) -> list[str]:
        if choice.valleys != self.valleys:
            return self.prepared(choice).lines(choice, rows)
        unit, (low, high) = self.unit("energy"), choice.energy_range
        title = f"Conductivity from {low:g} to {high:g}{unit}, broadening {self.broadening:g}{unit}"
        lines = [self.title(f"{title}, {self.sampling}", ": the run is unfinished")]
        if not self.vectors:
            return lines
        lines.append(
            f"Valley {' + '.join(self.valleys)}, {self.spin_text}. σ is in e²/h and ρ in h/e². "
            + self._scope_of_errors
        )
        places, where = self._listed(choice)
        for index, temperature in enumerate(self.temperature[:rows]):
            lines += ["", f"T = {temperature:g}{self.unit('temperature')}, {where}"]
            lines += self._row_lines([self._row(index, place) for place in places[:rows]])
            if more := len(places[rows:] if rows else ()):
                lines.append(f"and {more} more: parqlb-levels lists all")
            if self.attributes.get("density") is not None and (row := self._main_row(index)):
                lines += ["and at the density that is asked for", self._row_lines([row])[1]]
        if more := len(self.temperature[rows:] if rows else ()):
            lines += ["", f"and {plural(more, 'more temperature')}: parqlb-levels lists all"]
        if steps := self._steps_within(choice):
            energy = self.label("energy")
            lines += ["", "Steps of σ_xy at T = 0", f"{'n':>4} {energy:>22} {'height':>22}"]
            lines += [
                f"{'-' if step.n is None else step.n:>4} {with_error(step.energy, step.error):>22} "
                f"{with_error(step.height, step.height_error):>22}"
                for step in steps[:rows]
            ]
        if self.xi is not None:
            lines.append(f"ξ = {self.xi:.6f} ± {self.xi_error:.1e}")
        elif len(self._staircase.plateaus) > 1 and not self.is_exact:
            lines.append("No step is sure enough to give ξ: more vectors may help.")
        return lines

    @property
    def _scope_of_errors(self) -> str:
        chosen = set(self.attributes.get("chosen", "").split())
        if "not_verified" in (each.code for each in self.findings) or not self.finished:
            chosen = set()
        of_grid, of_box = bool(chosen - {"k_grid"}), "k_grid" in chosen
        if of_grid == of_box:
            return f"Errors {'include' if of_grid else 'leave out'} the grid's and the box's."
        included, left = ("grid", "box") if of_grid else ("box", "grid")
        return f"Errors include the {included}'s, but not the {left}'s."

    @cached_property
    def _systematic(self) -> Columns:
        """The part of each σ's error that comes from a chosen grid and chosen momenta."""
        return {n: np.asarray(self._datasets[n]) for n in _SYSTEMATIC if n in self._datasets}

    @cached_property
    def _curves(self) -> GroupCurves:
        return GroupCurves.among(self._datasets)

    @cached_property
    def _staircase(self) -> Staircase:
        cones = len(self.components) // len(SUBLATTICE.labels)
        return Staircase(self._curves, self.chemical_potential, self.attributes, cones)

    def _steps_within(self, choice: Choice) -> list[HallStep]:
        low, high = choice.energy_range
        return [step for step in self.steps if low <= step.energy <= high]

    def _listed(self, choice: Choice) -> tuple[list[int], str]:
        """Return the indices of the table's chemical potentials, and words that describe them."""
        shown = range(len(self.chemical_potential))[self.shown(self.chemical_potential, choice)]
        if plateaus := [place for place in self._staircase.plateaus if place in shown]:
            return plateaus, "between the levels"
        return spread(shown, _SAMPLED_ROWS), "across the range"

    def _row(self, temperature: int, place: int) -> Row:
        names = *SIGMAS, *(f"{name}_error" for name in SIGMAS), *_OF_ALL_VALLEYS
        whole = {name: getattr(self, name) for name in names} | self._systematic
        there = {name: each[temperature, ..., place : place + 1] for name, each in whole.items()}
        return _as_row({"chemical_potential": self.chemical_potential[place], **_summed(there)})

    def _main_row(self, temperature: int) -> Row:
        """Return the row at the density that is asked for, if any, or at the range's middle."""
        thermal = self.attributes["thermal_energy"][temperature]
        density = self.attributes.get("density")
        if density is None:
            middle = np.mean(self.energy_range, keepdims=True)
            systematic = self._curves.systematic(thermal, middle, self.chemical_potential)
            found = self._curves.measured(next(self._curves.smoothed(middle, thermal)), systematic)
            found["chemical_potential"] = middle
        elif not (found := self._curves.at_density(density, self.chemical_potential, thermal)):
            return {}
        place = {name: values for name, values in found.items() if name.startswith("chemical")}
        return _as_row(place | _summed(found))

    def _row_lines(self, rows: list[Row]) -> list[str]:
        cells = [[self.label("μ"), self.label("density", "density"), *_LISTED.values()]]
        for row in rows:
            place = [f"{row[name]:.4g}" for name in ("chemical_potential", "density")]
            cells.append(place + [_measured(row[name], row[f"{name}_error"]) for name in _LISTED])
        widths = 9, 15, *[18] * len(_LISTED)
        return [" ".join(map(str.rjust, line, widths)) for line in cells]

    def _summary(self, choice: Choice) -> dict[str, Any]:
        chosen = self.prepared(choice)
        places, _ = chosen._listed(choice)
        return {
            "broadening": self.broadening,
            "vectors": self.vectors,
            "valleys": chosen.valleys,
            "rows": [
                {"temperature": temperature, **chosen._row(index, place)}
                for index, temperature in enumerate(self.temperature.tolist())
                for place in places
            ],
            "steps": [asdict(step) for step in chosen._steps_within(choice)],
            "xi": chosen.xi,
            "xi_error": chosen.xi_error,
        }

    def _curve_columns(self, choice: Choice) -> list[Columns]:
        temperature, mu = np.meshgrid(self.temperature, self.chemical_potential, indexing="ij")
        columns = {self.heading("temperature"): temperature}
        columns[self.heading("chemical_potential", "energy")] = mu
        for name, values in self.totals.items():
            columns[self.heading(name, "density") if "density" in name else name] = values
        for index, valley in enumerate(self.valleys):
            for name in SIGMAS:
                for part in ("", "_error"):
                    columns[f"{name}_{valley}{part}"] = getattr(self, name + part)[:, index]
        shown = self.shown(self.chemical_potential, choice)
        return [{name: values[:, shown].ravel() for name, values in columns.items()}]

    CSV: ClassVar = {"curves": Output(_curve_columns, ("energy_range",))}


def _summed(found: Columns) -> Columns:
    """Add the valleys up. Each has its own vectors, so their random errors add as squares."""
    totals = {name: found[name] for name in _OF_ALL_VALLEYS}
    for name in SIGMAS:
        totals[name] = found[name].sum(axis=-2)
        errors = found[f"{name}_error"]
        systematic = found.get(f"{name}_systematic", np.zeros_like(errors))
        random = np.linalg.norm(errors - systematic, axis=-2)
        totals[f"{name}_error"] = random + systematic.sum(axis=-2)
    return totals


def _as_row(found: Columns) -> Row:
    return {name: finite_or_none(values.item()) for name, values in found.items()}


def _measured(value: float | None, error: float | None) -> str:
    """Return a value with its error, or a dash for the resistivity of an insulator."""
    return "-" if value is None or (error or 0) > LOST_RESISTIVITY else with_error(value, error)

"""The results of a run of kind spectrum."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from parqlb.arguments import checked_range, require_count, require_real, wrap_signature
from parqlb.errors import InputError
from parqlb.kinds.spectrum import columns, levels, measured, table
from parqlb.kinds.spectrum.didv import didv_curve
from parqlb.kinds.spectrum.measured import MeasuredError
from parqlb.kinds.spectrum.peaks import count_states, dos_peaks, ldos_peaks
from parqlb.kinds.spectrum.ranges import holds, hull, overlap
from parqlb.kinds.spectrum.stored_maps import MappedResults
from parqlb.methods.moments import TRUNCATION, Moments
from parqlb.results import text
from parqlb.results.choice import Choice, Output, Range
from parqlb.results.counted import CountedPeak, CountedResults
from parqlb.results.result import Array
from parqlb.results.tables import MOST_ROWS
from parqlb.results.tip import OF_CURVES

CURVE_OPTIONS = "energy_range", "broadening", "sublattice"


@wrap_signature
@dataclass(eq=False, repr=False)
class SpectrumResults(MappedResults):
    """Densities of states, as ``parqlb.spectrum`` and ``Run.results`` give them.

    Energies are in meV and lengths in nm in physical units. Spin is not counted. Densities are
    the mean over the momenta of ``k_grid``, and the DOS is that of one box. With ny = 1 they are
    either integrated over k_y, and the DOS is per length along y; or they are those of k_y = 0, and
    an LDOS is per length along x. Each error includes those of a grid and of momenta that were
    chosen. The maps of a run on disk are read when they are used, and an index such as
    ``ldos_map[0, 0]`` reads only its part.

    Public members: the attributes, ``finished``, ``warnings``, ``table``, ``peaks``,
    ``states_between``, ``broadened``, ``stm``, ``didv``, ``constant_current``, ``fourier``,
    ``plot``, ``to_csv``, ``save`` and ``to_xarray``.

    Attributes
    ----------
    attributes : mapping
        Those of results.h5, such as "broadening", "vectors" and "units".
    x, y : ndarray
        The coordinates of the nx rows and the ny columns.
    valley : ndarray
        +1 for K and −1 for K′, along each axis "valley".
    energy : ndarray
        An even grid over the energy range.
    dos, dos_error : ndarray of shape (valley, energy)
        States per energy, and their standard error. NaN until a random vector is done.
    points : ndarray of shape (point, 2)
        The x and y of each LDOS.
    ldos, ldos_error : ndarray of shape (point, valley, sublattice, energy)
        States per energy and area, and their error, which is not random. NaN until a point is done.
    map_energies : ndarray
        The energy of each map. Those that a ``setpoint`` needs follow those that were given.
    ldos_map, ldos_map_error : ndarray of shape (map, valley, sublattice, nx, ny)
        States per energy and area, and their standard error.

    Examples
    --------
    The LDOS of a flat column has its Landau levels at √(2Bn), in natural units.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
    >>> found = parqlb.spectrum(sheet, energy_range=(0.4, 0.6), broadening=0.02, points=[(0, 0)])
    >>> print(found.energy[found.ldos[0].sum(axis=(0, 1)).argmax()].round(3))
    0.5
    """

    LARGE = ("ldos_map", "ldos_map_error", "ldos_moments")

    valley: np.ndarray
    energy: np.ndarray
    dos: np.ndarray
    dos_error: np.ndarray
    points: np.ndarray
    ldos: np.ndarray
    ldos_error: np.ndarray
    map_energies: np.ndarray
    ldos_map: np.ndarray
    ldos_map_error: np.ndarray

    @classmethod
    def of(cls, datasets: Mapping[str, Any], attributes: Mapping[str, Any], sheet: Any) -> Any:
        if "ldos_error" not in datasets:  # an older release left out the series' small error
            ldos = np.asarray(datasets["ldos"])
            error = TRUNCATION * ldos.max(axis=-1, keepdims=True) + 0 * ldos
            datasets = {**datasets, "ldos_error": error}
        return super().of(datasets, attributes, sheet)

    def states_between(
        self, low: float, high: float, valley: str | None = None
    ) -> tuple[float, float]:
        """Return the integral of the DOS between two energies, with its standard error.

        A level within a few broadenings of either energy counts only in part.

        Parameters
        ----------
        low, high : float
            In meV in physical units, within the energy range.
        valley : {"K", "Kp"}, optional
            Count only this valley. By default those that were run are added.

        Returns
        -------
        tuple of float
            The number of states without spin, and its error; per length along y in an integral over
            k_y. NaN until a random vector is done.

        Examples
        --------
        A column holds one state of each Landau level in each valley.

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> found = parqlb.spectrum(sheet, energy_range=(0.4, 0.6), broadening=0.02, vectors=32)
        >>> count, error = found.states_between(0.4, 0.6)
        >>> abs(count - 2) < 4 * error < 2
        True
        """
        require_real(low, "low")
        require_real(high, "high")
        if low >= high:
            raise InputError(f"must be above low = {low:g}, not {high:g}", "high")
        if not holds(self.energy_range, (low, high)):
            raise InputError(
                f"{self.range_text((low, high))} reaches beyond the run's energies, "
                f"{self.range_text(self.energy_range)}: stay within them, or widen "
                "spectrum.energy_range"
            )
        valleys = [self.valleys.index(name) for name in self.chosen_valleys(valley)]
        found = (count_states(self.traces, k, low, high, self.broadening) for k in valleys)
        counts, errors = zip(*found, strict=True)
        of_grid = sum(self._measured_dos(k).between(low, high) for k in valleys)
        return sum(counts), float(self.noise_of_valleys(errors)) + of_grid

    def broadened(
        self, broadening: float, energy_range: tuple[float, float] | None = None
    ) -> SpectrumResults:
        """Return the same results at another broadening or range, from the stored moments.

        Parameters
        ----------
        broadening : float
            A line's standard deviation, in meV in physical units. It can be wider than the run's,
            but hardly narrower.
        energy_range : tuple of float, optional
            By default the run's own. The run has not checked any energies beyond that, and a
            warning says so. An integral over k_y lacks the states far beyond it.

        Returns
        -------
        SpectrumResults
            It has no maps, unless the broadening is unchanged.

        Examples
        --------
        A line that is twice as wide is half as high.

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> found = parqlb.spectrum(sheet, energy_range=(0.4, 0.6), broadening=0.02)
        >>> print((found.broadened(0.04).dos.max() / found.dos.max()).round(2))
        0.5
        """
        require_real(broadening, "broadening", positive=True)
        shown = self.energy_range if energy_range is None else checked_range(energy_range)
        shown = self._with_all_ky(self._within(shown), broadening)
        _, of_run = self.attributes.get("planned_for", (0, self.broadening))
        least = min(self.traces.least_broadening, self.broadening, of_run)
        unit = self.unit("energy")
        if broadening < least * (1 - 1e-9):
            raise InputError(
                f"the stored moments allow {text.rounded_up(least):.3g}{unit} or more. For "
                f"{broadening:g}{unit}, run again with spectrum.broadening = {broadening:g}",
                "broadening",
            )
        datasets = Moments.among(self._datasets).curves(shown, broadening)
        added = broadening**2 - self.broadening**2
        datasets |= measured.broadened_errors(self._datasets, datasets["energy"], added)
        datasets = measured.with_measured_errors(datasets)
        if not math.isclose(broadening, self.broadening, rel_tol=1e-9):
            none = np.zeros((0, len(self.valley), len(self.components), len(self.x), len(self.y)))
            datasets |= {"map_energies": np.zeros(0), "ldos_map": none, "ldos_map_error": none}
        return self._changed(datasets, broadening=float(broadening), **self.attributes_for(shown))

    def didv(self, point: int | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the dI/dV that an STM measures, with the settings of the run or of ``stm``.

        It is the LDOS at the Fermi level plus the bias, convolved with the derivative of the Fermi
        function and with the lock-in's semi-ellipse. The run's Gaussian broadening adds to those.

        Parameters
        ----------
        point : int, optional
            The number of one of the ``points``, from 0. The default is the mean over the sheet.

        Returns
        -------
        bias : ndarray
            The sample's bias, in mV in physical units. It covers the energy range, less any ends at
            which the temperature mixes in energies that the grid does not resolve.
        didv, error : ndarray
            In the unit of an LDOS, summed over valleys and sublattices. The tip's own factor is
            left out.

        Examples
        --------
        At k_B T = 0.02, a level is less than half as high as at T = 0.

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> found = parqlb.spectrum(sheet, energy_range=(0.4, 0.6), broadening=0.01, points=(0, 0))
        >>> cold, warm = (found.stm(temperature=t).didv(0)[1].max() for t in (0, 0.02))
        >>> print((warm / cold).round(1))
        0.3
        """
        if point is not None:
            if not len(self.points):
                raise InputError("needs a run with spectrum.points or spectrum.line", "point")
            require_count(point, "point", least=0, most=len(self.points) - 1)
        return didv_curve(self, point, self.choose())

    def arrays(self) -> dict[str, Array]:
        return columns.arrays(self)

    def default_csv(self, choice: Choice) -> str | None:
        """The file has dI/dV if the table opens with it."""
        is_line = len(self.points) and not self.single_points
        of_stm = ("line" if is_line else "didv") if self.has_didv else None
        return super().default_csv(choice) or of_stm

    def moments_at(self, point: int) -> np.ndarray:
        """Return the moments of a point's LDOS, with the axes (valley, component, order)."""
        return self._datasets["ldos_moments"][point]

    @property
    def single_points(self) -> int:
        """The number of points that were given one by one. Those of the line follow them."""
        return len(self.points) - int(self.attributes.get("line_points", 0))

    @property
    def is_per_length(self) -> bool:
        return self.is_column and not self.is_over_ky

    @property
    def remarks(self) -> list[str]:
        return ["integrated over $k_y$" if self.is_over_ky else "$k_y$ = 0"] * self.is_column

    @property
    def map_remarks(self) -> list[str]:
        """A map without noise needs no remark."""
        is_noisy = self.has_speckle or self.attributes.get("map_method") == "probing"
        return [table.map_text(self)] * is_noisy

    def dos_of(self, choice: Choice) -> tuple[np.ndarray, np.ndarray]:
        """Return the DOS of the chosen valleys together, and its error."""
        valleys = self.valley_indices(choice)
        of_grid = self.measured_error("dos")[valleys]  # which does not average out
        noise = self.noise_of_valleys(self.dos_error[valleys] - of_grid)
        return self.dos[valleys].sum(axis=0), noise + of_grid.sum(axis=0)

    def prepared(self, choice: Choice) -> SpectrumResults:
        found, broadening = super().prepared(choice), choice.broadening or self.broadening
        if broadening == self.broadening and holds(self.energy_range, choice.energy_range):
            return found
        return found.broadened(broadening, hull(self.energy_range, choice.energy_range))

    def table_of(self, choice: Choice, rows: int | None = MOST_ROWS) -> str:
        return super(SpectrumResults, self.prepared(choice)).table_of(choice, rows)

    @cached_property
    def traces(self) -> Moments:
        """The moments of the DOS. Those of the LDOS may be large, and stay in the file."""
        return Moments.among({**self._datasets, "ldos_moments": np.zeros(0)})

    @cached_property
    def _peaks(self) -> dict[str, list[CountedPeak]]:
        return {
            name: dos_peaks(
                self.traces,
                index,
                name,
                self.energy_range,
                self.broadening,
                self._measured_dos(index),
            )
            for index, name in enumerate(self.valleys)
        }

    def _measured_dos(self, valley: int) -> MeasuredError:
        return MeasuredError(self.energy, self.measured_error("dos")[valley])

    def _totals(self, valley: str | None, shown: Range) -> dict[str, Any]:
        shown = overlap(shown, self.energy_range)
        states, error = map(text.finite_or_none, self.states_between(*shown, valley))
        return {"states": states, "states_error": error}

    def _summary(self, choice: Choice) -> dict[str, Any]:
        valley = choice.valleys[0] if len(choice.valleys) == 1 else None
        by_valley = self._by_valley(choice)
        for name, part in by_valley["valleys"].items():
            part |= levels.summary(self, self.dos_lines([name])[0], choice)
        return {
            "broadening": self.broadening,
            "vectors": self.vectors,
            **self._totals(valley, choice.energy_range),
            "points": [
                {"x": x, "y": y, "peaks": self.local_peaks(index, choice)}
                | levels.summary(self, self.ldos_lines(index, choice), choice)
                for index, (x, y) in enumerate(self.points.tolist())
            ],
            **by_valley,
        }

    def _indexed_peaks(self, valley: str) -> list[CountedPeak]:
        pairs = zip(self._peaks[valley], self.dos_lines([valley])[0].peaks, strict=True)
        return [replace(peak, n=line.n) for peak, line in pairs]

    def dos_lines(self, valleys: list[str]) -> list[levels.Lines]:
        """Return the peaks of the DOS with their Landau indices, once for valleys that agree."""
        key = (None, *valleys)
        if key not in self._lines:
            self._lines[key] = levels.dos_lines(self, {name: self._peaks[name] for name in valleys})
        return self._lines[key]

    def ldos_lines(self, point: int, choice: Choice) -> levels.Lines | None:
        """Return the same for the LDOS at a point, or None until it is run."""
        key = (point, choice.sublattices, *choice.valleys)
        if key not in self._lines:
            self._lines[key] = levels.ldos_lines(self, point, choice)
        return self._lines[key]

    @cached_property
    def _lines(self) -> dict[tuple, Any]:
        return {}

    def local_peaks(self, point: int, choice: Choice) -> list[dict] | None:
        """Return the energy, error and height of each peak at a point, or None until it is run."""
        curve = self.chosen_parts(self.ldos[point], choice).sum(axis=(0, 1))
        if not np.isfinite(curve).all():
            return None
        errors = self.chosen_parts(self.ldos_error[point], choice).sum(axis=(0, 1))
        (low, high), names = choice.energy_range, ("energy", "error", "ldos")
        peaks = ldos_peaks(self.energy, curve, errors, self.broadening)
        return [dict(zip(names, peak, strict=True)) for peak in peaks if low <= peak[0] <= high]

    def substitute_peaks(self, valleys: list[str]) -> tuple[str, dict[str, list[dict]]] | None:
        """Offer the peaks of the first point's LDOS, which count no states."""
        # An unfinished run may still have vectors to come.
        if not self.finished or self.vectors or not len(self.points):
            return None
        (x, y), unknown = self.points[0], ["states", "states_error"]
        unknown += ["error"] * ("measured_ldos_error" not in self._datasets)
        peaks = {
            valley: [
                {"valley": valley, "energy": peak["energy"], "error": peak["error"]}
                | dict.fromkeys(unknown)
                for peak in self.local_peaks(0, self.choose(valley)) or []
            ]
            for valley in valleys
        }
        return f"the peaks are those of the LDOS at ({x:g}, {y:g}), since there is no DOS", peaks

    def lines(self, choice: Choice, rows: int | None) -> list[str]:
        return table.Table(self, choice, rows).lines()

    CSV: ClassVar = {
        "curves": Output(columns.curve_columns, CURVE_OPTIONS),
        "maps": CountedResults.MAP_CSV,
        "didv": Output(columns.didv_columns, (*CURVE_OPTIONS, *OF_CURVES)),
        "line": Output(columns.line_columns, (*CURVE_OPTIONS, *OF_CURVES)),
        **CountedResults.IMAGE_CSV,
    }

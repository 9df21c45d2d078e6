"""The results of a run of kind spectrum."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from parqlb.arguments import checked_range, plural, require_real, wrap_signature
from parqlb.errors import InputError
from parqlb.kinds.spectrum.peaks import count_states, dos_peaks, ldos_peaks, may_hide_peaks
from parqlb.methods.moments import Moments
from parqlb.results import text
from parqlb.results.base import TraceResults
from parqlb.results.choice import Choice, NoDataError, Output, Range, Sites, sites_within, spread
from parqlb.results.counted import CountedPeak, CountedResults, part_columns

# The table stays short: it lists so many single points, as many of a line, and so many peaks.
MOST_POINTS, MOST_LOCAL_PEAKS = 5, 8
_SAME_ENERGY = 0.1  # broadenings, within which a rounded energy names its map
# The maps' mean error is taken from so many maps and sites along each axis, to read little.
_SAMPLED_MAPS, _SAMPLED_SITES = 8, 32


@wrap_signature
@dataclass(eq=False, repr=False)
class SpectrumResults(TraceResults, CountedResults):
    """Densities of states, as ``parqlb.spectrum`` and ``Run.results`` give them.

    Energies are in meV and lengths in nm in physical units. Spin is not counted. With ny = 1 only
    k_y = 0 is, and an LDOS is per length. The maps of a run on disk are read when they are used,
    and an index such as ``ldos_map[0, 0]`` reads only its part.

    Public members: the attributes, ``finished``, ``warnings``, ``table``, ``peaks``,
    ``states_between``, ``broadened``, ``plot`` and ``to_csv``.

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
    ldos : ndarray of shape (point, valley, sublattice, energy)
        States per energy and area. It has no random error, and is NaN until the point is done.
    map_energies : ndarray
        The energy of each map.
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
    map_energies: np.ndarray
    ldos_map: np.ndarray
    ldos_map_error: np.ndarray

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
            The number of states without spin, and its error. NaN until a random vector is done.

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
        self._require_inside((low, high), None)
        valleys = map(self.valleys.index, self.chosen_valleys(valley))
        found = (count_states(self._traces, k, low, high, self.broadening) for k in valleys)
        counts, errors = zip(*found, strict=True)
        return sum(counts), math.hypot(*errors)

    def broadened(
        self, broadening: float, energy_range: tuple[float, float] | None = None
    ) -> SpectrumResults:
        """Return the same results at another broadening, from the stored moments.

        Parameters
        ----------
        broadening : float
            A line's standard deviation, in meV in physical units. It can be wider than the run's,
            but hardly narrower.
        energy_range : tuple of float, optional
            A part of the run's own, which is the default.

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
        self._require_inside(shown, "energy_range")
        least, unit = min(self._traces.least_broadening, self.broadening), self.unit("energy")
        if broadening < least * (1 - 1e-9):
            raise InputError(
                f"the stored moments allow {text.rounded_up(least):.3g}{unit} or more. For "
                f"{broadening:g}{unit}, run again with spectrum.broadening = {broadening:g}",
                "broadening",
            )
        datasets = Moments.among(self._datasets).curves(shown, broadening)
        if not math.isclose(broadening, self.broadening, rel_tol=1e-9):
            none = np.zeros((0, len(self.valley), len(self.components), len(self.x), len(self.y)))
            datasets |= {"map_energies": np.zeros(0), "ldos_map": none, "ldos_map_error": none}
        return self._changed(datasets, broadening=float(broadening), energy_range=np.array(shown))

    @property
    def single_points(self) -> int:
        """The number of points that were given one by one. Those of the line follow them."""
        return len(self.points) - int(self.attributes.get("line_points", 0))

    @property
    def has_maps(self) -> bool:
        return len(self.map_energies) > 0 and self.ldos_map is not None and self.vectors > 0

    def prepared(self, choice: Choice) -> SpectrumResults:
        return self if choice.broadening is None else self.broadened(choice.broadening)

    def mapped_energies(self, choice: Choice) -> list[float]:
        if not len(self.map_energies):
            hint = "" if choice.broadening is None else ", and exist only at its own broadening"
            raise NoDataError(f"maps need a run with spectrum.map_energies{hint}")
        if not self.has_maps:
            raise NoDataError("maps need a random vector, and the run has done none")
        energies = self.map_energies.tolist()
        if choice.energy is None:
            return energies
        nearest = energies[np.abs(self.map_energies - choice.energy).argmin()]
        if abs(nearest - choice.energy) > _SAME_ENERGY * self.broadening:
            raise InputError(
                f"there is no map at {choice.energy:g}{self.unit('energy')}, and the nearest is at "
                f"{nearest:.10g}: choose that, or run again with other spectrum.map_energies",
                "energy",
            )
        return [nearest]

    def map_at(self, energy: float, choice: Choice, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        index = (self.map_energies.tolist().index(energy), slice(None), slice(None), *sites)
        values, errors = self.ldos_map[index], self.ldos_map_error[index]
        return self.chosen_parts(values, choice), self.chosen_parts(errors, choice)

    @cached_property
    def _traces(self) -> Moments:
        """The moments of the DOS. Those of the LDOS may be large, and stay in the file."""
        return Moments.among({**self._datasets, "ldos_moments": np.zeros(0)})

    @cached_property
    def _peaks(self) -> dict[str, list[CountedPeak]]:
        return {
            name: dos_peaks(self._traces, index, name, self.energy_range, self.broadening)
            for index, name in enumerate(self.valleys)
        }

    def _require_inside(self, ends: Range, key: str | None) -> None:
        """Refuse energies beyond the run's range, for which nothing has checked the grid."""
        (low, high), unit = self.energy_range, self.unit("energy")
        slack = 1e-9 * (high - low)
        if ends[0] < low - slack or ends[1] > high + slack:
            raise InputError(
                f"{ends[0]:g} to {ends[1]:g}{unit} reaches beyond the run's energies, {low:g} to "
                f"{high:g}{unit}: stay within them, or widen spectrum.energy_range",
                key,
            )

    def _totals(self, valley: str | None, shown: Range) -> dict[str, Any]:
        states, error = map(text.finite_or_none, self.states_between(*shown, valley))
        return {"states": states, "states_error": error}

    def _summary(self, choice: Choice) -> dict[str, Any]:
        valley = choice.valleys[0] if len(choice.valleys) == 1 else None
        return {
            "broadening": self.broadening,
            "vectors": self.vectors,
            **self._totals(valley, choice.energy_range),
            "points": [
                {"x": x, "y": y, "peaks": self.local_peaks(index, choice)}
                for index, (x, y) in enumerate(self.points.tolist())
            ],
            **self._by_valley(choice),
        }

    def local_peaks(self, point: int, choice: Choice) -> list[dict] | None:
        """Return the energy and height of each peak of a point's LDOS, or None until it is run."""
        curve = self.chosen_parts(self.ldos[point], choice).sum(axis=(0, 1))
        if not np.isfinite(curve).all():
            return None
        (low, high), peaks = choice.energy_range, ldos_peaks(self.energy, curve)
        return [{"energy": at, "ldos": height} for at, height in peaks if low <= at <= high]

    def substitute_peaks(self, valleys: list[str]) -> tuple[str, dict[str, list[dict]]] | None:
        """Offer the peaks of the first point's LDOS, which have no error and count no states."""
        # An unfinished run may still have vectors to come.
        if not self.finished or self.vectors or not len(self.points):
            return None
        (x, y), unknown = self.points[0], dict.fromkeys(("error", "states", "states_error"))
        peaks = {
            valley: [
                {"valley": valley, "energy": peak["energy"], **unknown}
                for peak in self.local_peaks(0, self.choose(valley)) or []
            ]
            for valley in valleys
        }
        return f"the peaks are those of the LDOS at ({x:g}, {y:g}), since there is no DOS", peaks

    def lines(self, choice: Choice, rows: int | None) -> list[str]:
        unit, shown = self.unit("energy"), choice.energy_range
        title = f"Spectrum from {shown[0]:g} to {shown[1]:g}{unit}"
        title += f", broadening {self.broadening:g}{unit}"
        if self.is_exact:
            title += f", a whole basis of {self.vectors} vectors"
        elif self.vectors:
            title += self.title(f", {plural(self.vectors, 'random vector')}", " so far")
        lines = [self.title(title, ": the run is unfinished")]
        at_ky = ", at k_y = 0" if self.is_column else ""
        if self.vectors:
            both = ", on both sublattices" if "sublattice" in choice.given else ""
            inside = ", in the interior, without the absorbing layers" if self.interior else ""
            lines += [f"States are counted {self.spin_text}{both}{at_ky}{inside}."]
            lines += self._error_lines()
        else:
            lines.append(f"The LDOS is {self.spin_text}{at_ky}.")
        nothing = "the DOS has no peak" if self.is_exact else "no peak stands out of the noise"
        for name in choice.valleys:
            states, error = self.states_between(*shown, name)
            if math.isfinite(states):
                count = text.with_error(states, error)
                lines += ["", f"Valley {name}: {count} states in the range"]
                lines += self._peak_lines(self._peaks_within(name, shown), rows) or [nothing]
        if not self.vectors:
            lines.append("There is no DOS without a random vector.")
        if len(self.points):
            lines += ["", *self._point_lines(choice, rows is None)]
        return [*lines, "", self._map_line()] if self.has_maps else lines

    def _error_lines(self) -> list[str]:
        if self.is_exact:
            return [
                "Nothing is random: the result is exact but for the lattice's error, not shown.",
                "A peak's states lie between its dips, and ± is what could belong to a neighbour.",
                "The other errors come from cutting off the Chebyshev series.",
            ]
        lines = ["A peak's states lie between its dips. Errors leave out the lattice's."]
        if may_hide_peaks(self._traces):
            lines.append("Weak peaks may be missing, or merged: more vectors would show them.")
        return lines

    def _point_lines(self, choice: Choice, is_whole: bool) -> list[str]:
        parts = f"valley {' + '.join(choice.valleys)}, sublattice {' + '.join(choice.sublattices)}"
        lines = [f"Peaks of the {self.label('LDOS')} of {parts}"]
        decimals = text.decimals_for(self.broadening / 10)
        on_line = range(self.single_points, len(self.points))
        listed = [*range(self.single_points)[:MOST_POINTS], *spread(on_line, MOST_POINTS)]
        for index in listed:
            peaks = self.local_peaks(index, choice)
            kept = sorted(peaks or [], key=lambda peak: -peak["ldos"])
            kept = kept if is_whole else kept[:MOST_LOCAL_PEAKS]
            energies = sorted(peak["energy"] for peak in kept)
            words = ", ".join(text.fixed(energy, decimals) for energy in energies) or "none"
            if peaks is None:
                words = "not run yet"
            elif len(peaks) > len(kept):
                words += f" and {plural(len(peaks) - len(kept), 'weaker peak')}"
            x, y = self.points[index]
            where = "on the line at" if index in on_line else "at"
            lines.append(f"  {where} ({x:g}, {y:g}){self.unit('length')}: {words}")
        if more := len(self.points) - len(listed):
            lines.append(f"  and {plural(more, 'more point')}: parqlb-spectroscopy --csv has all")
        return lines

    def _map_line(self) -> str:
        """Return the line that lists the maps, with their mean error over their mean value."""
        energies = self.map_energies
        listed = ", ".join(f"{energy:g}" for energy in energies)
        if len(energies) > _SAMPLED_MAPS:
            listed = f"{len(energies)} energies from {energies.min():g} to {energies.max():g}"
        line = f"LDOS {'maps' if len(energies) > 1 else 'map'} at {listed}{self.unit('energy')}"
        sites = sites_within(self.x, self.y, self.interior, _SAMPLED_SITES)
        index = (np.s_[:: math.ceil(len(energies) / _SAMPLED_MAPS)], np.s_[:], np.s_[:], *sites)
        total = np.abs(self.ldos_map[index]).sum()
        error = float(self.ldos_map_error[index].sum() / total) if total > 0 else math.nan
        if self.is_exact or not math.isfinite(error):
            return line
        part = "sublattice" if self.components == ["A", "B"] else "component"
        return f"{line}: mean relative error {text.percent(error)} in one valley and {part}"

    def _curve_columns(self, choice: Choice) -> list[text.Columns]:
        """Return the DOS and each LDOS. The DOS is left out if one sublattice is chosen."""
        valleys, columns = self.valley_indices(choice), {self.heading("energy"): self.energy}
        if choice.components == self.components:
            dos, error = self.dos[valleys], self.dos_error[valleys]
            columns |= {"dos": dos.sum(axis=0), "dos_error": np.linalg.norm(error, axis=0)}
            for name, values, errors in zip(choice.valleys, dos, error, strict=True):
                columns |= {f"dos_{name}": values, f"dos_{name}_error": errors}
        elif not len(self.points):
            raise NoDataError("the DOS holds both sublattices, and the run has no spectrum.points")
        for index, ldos in enumerate(self.ldos):
            parts = ldos[valleys][:, self.component_indices(choice)]
            columns |= part_columns(f"ldos_{index}", choice, parts)
        shown = self.shown(self.energy, choice)
        return [{name: values[shown] for name, values in columns.items()}]

    CSV: ClassVar = {
        "curves": Output(_curve_columns, ("energy_range", "broadening", "sublattice")),
        "maps": CountedResults.MAP_CSV,
    }

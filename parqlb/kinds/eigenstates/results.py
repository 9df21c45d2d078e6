"""The results of a run of kind eigenstates, and which of its states form one level."""

from __future__ import annotations

import json
import math
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np

from parqlb.arguments import require_real, wrap_signature
from parqlb.errors import InputError
from parqlb.kinds.eigenstates import band_table, table
from parqlb.kinds.eigenstates.arrays import named_arrays
from parqlb.kinds.eigenstates.degeneracy import degenerate_groups
from parqlb.methods.landau_fit import Guess, Peaks, find_ladder
from parqlb.methods.moments import TAIL, gaussian
from parqlb.model.sector import VALLEY_NAMES
from parqlb.results.base import VALLEY_SIGNS
from parqlb.results.choice import Choice, NoDataError, Output, Range, Sites
from parqlb.results.counted import CountedPeak, CountedResults
from parqlb.results.result import Array
from parqlb.results.text import Columns, fixed

_ROUND_OFF = 1e-12  # of the grid's highest energy: some thousand times the precision of a float
_REACH = 3.7  # broadenings, beyond which lies 1e-4 of a Gaussian
_WIDEST_LEVEL = 1e-4  # of the energy range; a choice, which keeps distinct levels apart


@dataclass(frozen=True)
class BlochLevel(CountedPeak):
    """A level at one momentum of a path."""

    kx: float = 0.0
    k_index: int = 0


@wrap_signature
@dataclass(eq=False, repr=False)
class Eigenstates(CountedResults):
    """All states in an energy range, as ``parqlb.eigenstates`` and ``Run.results`` give them.

    Energies are in meV and lengths in nm in physical units. Spin is not counted. The states are
    sorted by momentum, then K before K′, then by rising energy. The ``psi`` of a run on disk is
    read when it is used, and an index such as ``psi[3]`` reads only its part.

    Public members: the attributes, ``finished``, ``warnings``, ``at_end``, ``k_distance``,
    ``table``, ``peaks``, ``ldos``, ``stm``, ``constant_current``, ``fourier``, ``plot``,
    ``to_csv``, ``save`` and ``to_xarray``.

    Attributes
    ----------
    attributes : mapping
        Those of results.h5, such as "energy_range", "units" and "b".
    x, y : ndarray
        The coordinates of the nx rows and the ny columns.
    energy, error : ndarray
        Of each state. The error holds both the solver's and the grid's.
    valley : ndarray
        +1 for K and −1 for K′.
    kx, ky : ndarray
        Each state's momentum, or 0 if it has none.
    position : ndarray of shape (state, 2)
        The mean x and y.
    sublattice_a : ndarray
        The weight on sublattice A.
    psi : complex ndarray of shape (state, sublattice, nx, ny), or None
        With Σ|psi|² dx dy = 1, where dy = dx if ny = 1, and model "curved" adds the weight √g.
        None until the run has finished. At a momentum of ``k``, the state is exp(ik·r) psi.
    k_path, k_index : ndarray of shapes (momentum, 2) and (state,)
        The momenta of the path through ``k``, and the number of each state's among them.
    chern : ndarray of shape (group,)
        The Chern number C of each group of bands that touches no other, K before K′ and by rising
        energy. Filling the group changes σ_xy by −C e²/h. It is NaN if it is not known, as for a
        group that the range cuts off. There are no groups without ``chern=True``.
    group_valley, group_bands : ndarray of shape (group,)
        The valley, and the number of bands; 0 if the range cuts the group off.
    group_energies, group_gaps : ndarray of shape (group, 2)
        The lowest and the highest energy on the mesh of momenta, and the least direct gaps below
        and above. A gap that reaches beyond the range may be wider.
    berry_curvature, berry_k : ndarray of shapes (group, n, n) and (n, n, 2)
        The mean curvature of each cell of the zone, in nm², and the momentum at its middle.

    Examples
    --------
    In natural units the Landau levels are at √(2Bn), in both valleys.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
    >>> states = parqlb.eigenstates(sheet, energy_range=(0.4, 0.8))
    >>> states.energy.round(4).tolist(), states.psi.shape
    ([0.5, 0.7071, 0.5, 0.7071], (4, 2, 64, 1))
    """

    LARGE = ("psi",)

    energy: np.ndarray
    error: np.ndarray
    valley: np.ndarray
    ky: np.ndarray
    position: np.ndarray
    sublattice_a: np.ndarray
    psi: np.ndarray | None
    kx: np.ndarray = field(kw_only=True)
    k_path: np.ndarray = field(kw_only=True)
    k_index: np.ndarray = field(kw_only=True)
    chern: np.ndarray = field(kw_only=True)
    group_valley: np.ndarray = field(kw_only=True)
    group_bands: np.ndarray = field(kw_only=True)
    group_energies: np.ndarray = field(kw_only=True)
    group_gaps: np.ndarray = field(kw_only=True)
    berry_curvature: np.ndarray = field(kw_only=True)
    berry_k: np.ndarray = field(kw_only=True)

    @classmethod
    def of(cls, datasets: Mapping[str, Any], attributes: Mapping[str, Any], sheet: Any) -> Any:
        zeros = np.zeros(len(datasets["energy"]))
        lacking = {"kx": zeros, "k_path": np.zeros((0, 2)), "k_index": zeros.astype(int)}
        lacking |= band_table.no_groups() | {"berry_k": np.zeros((0, 0, 2))}
        return super().of(ChainMap(cast(dict, datasets), lacking), attributes, sheet)

    @property
    def k_distance(self) -> np.ndarray:
        """The length of the path up to each momentum of ``k_path``, in 1/nm in physical units."""
        return np.hypot(*np.diff(self.k_path, axis=0, prepend=self.k_path[:1]).T).cumsum()

    @property
    def listed_points(self) -> list[tuple[int, str]]:
        """The number of each momentum that `k` lists, and its name if it has one."""
        return [(at, name) for at, name in json.loads(self.attributes.get("k_listed", "[]"))]

    @property
    def has_groups(self) -> bool:
        return "zones" in self.attributes

    def selected_groups(self, valleys: list[str], shown: Range) -> np.ndarray:
        """Return the indices of the groups of bands that reach into those valleys and energies."""
        (low, high), signs = self.group_energies.T, [VALLEY_SIGNS[name] for name in valleys]
        is_shown = ((high >= shown[0]) & (low <= shown[1])) | (shown == self.energy_range)
        return np.flatnonzero(np.isin(self.group_valley, signs) & is_shown)

    def stored_groups(self, choice: Choice) -> np.ndarray:
        if not self.has_groups:
            raise NoDataError("Berry curvature and Chern numbers need eigenstates.chern = yes")
        return self.selected_groups(choice.valleys, choice.energy_range)

    @property
    def momenta(self) -> np.ndarray:
        """A number for each state, which is the same for those of one momentum."""
        return self.k_index if len(self.k_path) else self.ky

    @property
    def at_end(self) -> np.ndarray:
        """Whether each state lies within its own error of an end of the energy range.

        Such a state is returned even if its energy is a little outside, since the true one may
        be inside. The table marks its level, and the CSV file has a column of this name.
        """
        return self.near_ends(self.energy_range)

    def near_ends(self, shown: Range) -> np.ndarray:
        """Tell for each state whether it lies within its error of an end of any range."""
        return np.abs(self.energy[:, None] - shown).min(axis=1) <= self.error

    def ldos(self, energy: float, broadening: float) -> np.ndarray:
        """Return the LDOS map at one energy, summed from the states and so free of noise.

        Parameters
        ----------
        energy : float
            In meV in physical units. It must lie 3.7 broadenings inside the energy range, since
            the states beyond that are unknown.
        broadening : float
            A Gaussian line's standard deviation, in the same unit.

        Returns
        -------
        ndarray of shape (valley, sublattice, nx, ny)
            States per energy and area in the x-y plane, or per energy and length if ny = 1. It
            has the valleys that were run, K first.

        Examples
        --------
        One state in each valley gives the height 2/(√(2π) σ).

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> states = parqlb.eigenstates(sheet, energy_range=(0.4, 0.6))
        >>> print((states.ldos(0.5, 0.02).sum() * 40 / 64).round(2))
        39.89
        """
        return self._ldos_on(energy, broadening, (slice(None), slice(None)))

    def _ldos_on(self, energy: float, broadening: float, sites: Sites) -> np.ndarray:
        require_real(energy, "energy")
        require_real(broadening, "broadening", positive=True)
        if self.is_bands:
            raise InputError(
                "bands give no LDOS, which needs every momentum with its weight: run a spectrum, "
                "or eigenstates with ny > 1 and without k"
            )
        (low, high), unit, reach = self.energy_range, self.unit("energy"), _REACH * broadening
        if (room := min(energy - low, high - energy)) < reach * (1 - 1e-9):
            narrower = f"take a broadening below {room / _REACH:.3g}{unit}, or " if room > 0 else ""
            raise InputError(
                f"a line at {energy:g}{unit} of broadening {broadening:g}{unit} needs the states "
                f"from {energy - reach:.6g} to {energy + reach:.6g}{unit}, and the run has those "
                f"from {low:g} to {high:g}{unit}: {narrower}widen eigenstates.energy_range",
                "energy",
            )
        self.stored_psi()
        shape = len(self.x[sites[0]]), len(self.y[sites[1]])
        total = np.zeros((len(self.valleys), len(self.components), *shape))
        weights = gaussian(self.energy - energy, broadening)
        for index, name in enumerate(self.valleys):
            near = np.abs(self.energy - energy) < TAIL * broadening
            for state in np.flatnonzero(near & (self.valley == VALLEY_SIGNS[name])).tolist():
                total[index] += weights[state] * self.squared(state, sites)
        return total * self.measure(sites)

    def mapped_energies(self, choice: Choice) -> list[float]:
        needed = "a map of eigenstates needs both an energy and a broadening"
        if choice.energy is None and choice.broadening is None:
            raise NoDataError(needed)
        if choice.energy is None or choice.broadening is None:
            raise InputError(needed)
        return [choice.energy]

    def map_at(self, energy: float, choice: Choice, sites: Sites) -> tuple[np.ndarray, None]:
        assert choice.broadening is not None
        return self.chosen_parts(self._ldos_on(energy, choice.broadening, sites), choice), None

    def squared(self, state: int, sites: Sites) -> np.ndarray:
        """Return a state's |psi|² on some sites, with the axes (component, x, y)."""
        psi = self.stored_psi()[state, :, sites[0], sites[1]]
        return psi.real**2 + psi.imag**2

    def measure(self, sites: Sites) -> np.ndarray:
        """Return the factor from |psi|² to a density per x-y area, or per length if ny = 1."""
        per_length = np.full((1, 1), self.attributes["dx"] if self.is_column else 1.0)
        return per_length * self.area_element(*sites)

    @property
    def is_bands(self) -> bool:
        return self.attributes.get("ky_count", 1) > 1

    @property
    def valleys(self) -> list[str]:
        """The valleys that were run. The states cannot tell, since a valley may have none."""
        return [name for name in VALLEY_SIGNS if self.attributes["valley"] in (name, "both")]

    def selected(self, valleys: list[str], shown: Range) -> np.ndarray:
        """Return the indices of the states of those valleys and energies."""
        kept = np.isin(self.valley, [VALLEY_SIGNS[name] for name in valleys])
        is_inside = (self.energy >= shown[0]) & (self.energy <= shown[1])
        return np.flatnonzero(
            kept & (is_inside | self.near_ends(shown) | (shown == self.energy_range))
        )

    def stored_psi(self) -> np.ndarray:
        if self.psi is None:
            raise NoDataError("the states are stored when the run ends: finish it with --resume")
        return self.psi

    def printed_energy(self, state: int) -> str:
        """Return a state's energy with the digits of its level's row in the table."""
        valley = VALLEY_NAMES[self.valley[state]]
        is_alike = self.momenta == self.momenta[state]
        levels = [(peak, states) for peak, states in self._levels[valley] if is_alike[states[0]]]
        row = next(row for row, (_, states) in enumerate(levels) if state in states)
        decimals = table.level_decimals(self, [peak for peak, _ in levels])
        return fixed(self.energy[state], decimals[row])

    def levels_within(self, valley: str, shown: Range) -> list[tuple[CountedPeak, list[int]]]:
        """Return a valley's levels that reach into a range, with the numbers of their states."""
        inside = set(self.selected([valley], shown).tolist())
        return [level for level in self._levels[valley] if inside.intersection(level[1])]

    @property
    def _grid_energy(self) -> float:
        """ħv_F over the grid's spacing, which is the scale of its highest energy."""
        spacing = min(self.attributes[name] for name in ("dx", "dy")[: 2 - self.is_column])
        return self.attributes.get("energy_scale", 1.0) / spacing

    @property
    def round_off(self) -> float:
        """The difference below which two energies cannot be told apart."""
        return _ROUND_OFF * max(self._grid_energy, *map(abs, self.energy_range))

    @cached_property
    def _levels(self) -> dict[str, list[tuple[CountedPeak, list[int]]]]:
        """The levels of each valley, with the numbers of their states."""
        return {name: self._levels_of(name) for name in self.valleys}

    def _levels_of(self, valley: str) -> list[tuple[CountedPeak, list[int]]]:
        (low, high), round_off = self.energy_range, self.round_off
        width = min(high - low, 2 * math.pi * self._grid_energy)  # a range may far exceed it
        widest = max(_WIDEST_LEVEL * width, 2 * round_off)
        own, levels = self.valley == VALLEY_SIGNS[valley], []
        for momentum in dict.fromkeys(self.momenta[own].tolist()):
            states = np.flatnonzero(own & (self.momenta == momentum))
            kx, ky = self.kx[states[0]].item(), self.ky[states[0]].item()
            energy, error = self.energy[states], self.error[states]
            for group in degenerate_groups(energy, error, round_off, widest):
                place, worst = energy[group[0]], error[group[0]]
                if len(group) > 1:  # the mean, weighted by the inverse variances
                    weights = (np.nan_to_num(error[group], posinf=0) + round_off) ** -2
                    place, worst = weights @ energy[group] / weights.sum(), error[group].max()
                peak = CountedPeak(valley, float(place), float(worst), len(group), 0, ky)
                if len(self.k_path):
                    peak = BlochLevel(**vars(peak), kx=kx, k_index=momentum)
                levels.append((peak, states[group].tolist()))
        indices = self._landau_indices(valley, [peak for peak, _ in levels])
        return [(replace(peak, n=indices.get(k)), own) for k, (peak, own) in enumerate(levels)]

    def _landau_indices(self, valley: str, levels: list[CountedPeak]) -> dict[int, int]:
        """Return the index of each level that is a Landau level, by the level's number."""
        # Bands and older runs have no guess, and a term such as Zeeman's makes other ladders.
        if not levels or "landau_guess" not in self._datasets or len(self.components) != 2:
            return {}
        guess = Guess(*self._datasets["landau_guess"][0, self.valleys.index(valley)])
        energy, error, states = np.array([(p.energy, p.error, p.states) for p in levels]).T
        ladder = find_ladder(Peaks(energy, error, states, self.energy_range), guess)
        return ladder.indices if ladder else {}

    @property
    def _peaks(self) -> dict[str, list[CountedPeak]]:
        return {name: [peak for peak, _ in levels] for name, levels in self._levels.items()}

    def _totals(self, valley: str, shown: Range) -> dict[str, Any]:
        states = self.selected([valley], shown)
        found: dict[str, Any] = {"states": len(states)}
        found["states_at_end"] = int(self.near_ends(shown)[states].sum())
        if self.has_groups:
            found["groups"] = band_table.group_entries(self, self.selected_groups([valley], shown))
        return found

    def _summary(self, choice: Choice) -> dict[str, Any]:
        states = self.selected(choice.valleys, choice.energy_range)
        path = {"k_path": self.k_path.tolist(), "k_listed": self.listed_points}
        return {
            "states": len(states),
            **(path if len(self.k_path) else {}),
            **self._by_valley(choice),
        }

    def lines(self, choice: Choice, rows: int | None) -> list[str]:
        return table.table_lines(self, choice, rows)

    def arrays(self) -> dict[str, Array]:
        return named_arrays(self)

    def _state_columns(self, choice: Choice) -> list[Columns]:
        columns = {
            "state": np.arange(len(self.energy)),
            self.heading("energy"): self.energy,
            self.heading("error", "energy"): self.error,
            "valley": self.valley,
            self.heading("ky"): self.ky,
            self.heading("x", "length"): self.position[:, 0],
            self.heading("y", "length"): self.position[:, 1],
            "sublattice_a": self.sublattice_a,
            "at_end": self.near_ends(choice.energy_range).astype(int),
        }
        if len(self.k_path):
            columns |= {self.heading("kx", "ky"): self.kx, "k_index": self.k_index}
            columns[self.heading("k_distance", "ky")] = self.k_distance[self.k_index]
        kept = self.selected(choice.valleys, choice.energy_range)
        return [{name: values[kept] for name, values in columns.items()}]

    CSV: ClassVar = {
        "states": Output(_state_columns, ("energy_range",)),
        "maps": CountedResults.MAP_CSV,
        "chern": Output(band_table.chern_columns, ("energy_range",)),
        "berry": Output(band_table.berry_columns, ("energy_range",)),
        **CountedResults.IMAGE_CSV,
    }

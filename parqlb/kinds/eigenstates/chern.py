"""The ranks share out the momenta of a valley's zone, for its Berry curvature and Chern numbers."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parqlb.arguments import require_count
from parqlb.diagnostics.resolution import energy_text
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.eigenstates.band_table import no_groups
from parqlb.kinds.eigenstates.solvers import numbered_bands
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.berry import Bands, ZoneMesh
from parqlb.model.lattice import layer_widths
from parqlb.model.momenta import reciprocal_vectors
from parqlb.model.sector import Sector
from parqlb.operators.hamiltonian import Hamiltonian
from parqlb.parallel.queue import share_to_root
from parqlb.runner.calculation import Arrays

CHERN_KEY, MESH_KEY = "eigenstates.chern", "eigenstates.berry_points"
# Along a side of the zone: on fewer, a step would go half way round; more would take days.
_FEWEST_POINTS, _MOST_POINTS = 3, 300
# The momenta that refining may add: so many, and so many times those of the first mesh. A place at
# which two bands touch takes about 40, and a usual run adds half of the first mesh or less.
_MOST_ADDED, _TIMES_THE_FIRST, _USUALLY_ADDED = 600, 8, 0.5
_ADVISED_POINTS = 12  # at the least, which is the default
_MARGIN = 0.05  # of the range; a gap beyond an end is known to be at least so wide

#: Gives the bands of a Hamiltonian between two energies by the filter, on one rank.
Filter = Callable[[Hamiltonian, tuple[float, float]], Bands]


def zone_momenta(setup: StaticSetup, chern: Any, points: Any) -> float:
    """Check the keys, and return the number of momenta that the zones are likely to take."""
    if not isinstance(chern, bool | np.bool_):
        raise InputError(f"must be True or False, not {chern!r:.60}", CHERN_KEY)
    require_count(points, MESH_KEY, _FEWEST_POINTS, _MOST_POINTS)
    lattice = setup.sheet.lattice
    if chern and (lattice.ny == 1 or layer_widths(lattice)):
        raise InputError(
            "needs a sheet that repeats in two directions, without ny = 1 and without an absorbing "
            "boundary. In a uniform field, use boundary = magnetic and fields.flux_quanta",
            CHERN_KEY,
        )
    zones = 1 if setup.time_reverses_valleys else len(setup.valleys)
    return chern * zones * (1 + _USUALLY_ADDED) * int(points) ** 2


class ZoneSurvey:
    """The groups of bands between `ends`, for one valley after another. Methods are collective."""

    def __init__(self, setup: StaticSetup, ends: tuple[float, float], points: int) -> None:
        self._setup, self._ends, self._points = setup, ends, int(points)
        self._vectors = reciprocal_vectors(setup.sheet.lattice)
        #: The number of valleys that are done, and the datasets of their groups in deck units.
        self.done, self.groups = 0, no_groups(self._points)

    def datasets(self) -> Arrays:
        """Return the groups, and the momentum at the middle of each cell of their curvature."""
        shares = (np.moveaxis(np.indices((self._points,) * 2), 0, -1) + 0.5) / self._points
        return self.groups | {"berry_k": shares @ self._vectors}

    def add_valley(self, whole: Hamiltonian, tolerance: float, by_filter: Filter | None) -> None:
        """Survey the next valley. Bands touch if they come as close as the `tolerance`."""
        setup, valley = self._setup, self._setup.valleys[self.done]
        if self.done and setup.time_reverses_valleys:  # Ω of K′ at k is −Ω of K at −k
            found = self.groups | {
                name: -self.groups[name] + 0 for name in ("chern", "group_valley")
            }
            found["berry_curvature"] = -self.groups["berry_curvature"][:, ::-1, ::-1]
        else:
            mesh = self._mesh(
                replace(whole, sector=Sector(setup.sheet, valley)), tolerance, by_filter
            )
            found = setup.world.on_root(lambda: self._rows(mesh, valley))
        self.groups = {name: np.concatenate([self.groups[name], found[name]]) for name in found}
        self.done += 1

    def findings(self) -> list[Finding]:
        """Return a finding if the finest mesh has not resolved some group."""
        groups = self.groups
        unresolved = np.isnan(groups["chern"]) & (groups["group_bands"] > 0)
        if not unresolved.any():
            return []
        lowest = groups["group_energies"][unresolved].min() / self._setup.energy_scale
        finer = max(2 * self._points, _ADVISED_POINTS)
        text = (
            f"the bands from {energy_text(self._setup.sheet, lowest)} up change too quickly with k "
            f"for the mesh, so {unresolved.sum()} of the groups have no Chern number. "
            f"berry_points = {finer} may resolve them, and a larger run.accuracy takes "
            "narrow gaps for none"
        )
        return [Finding("unresolved_bands", text, {MESH_KEY: finer})]

    def _mesh(
        self, hamiltonian: Hamiltonian, tolerance: float, by_filter: Filter | None
    ) -> ZoneMesh:
        """Return the mesh, which only rank 0 fills."""
        world, (low, high), first = self._setup.world, self._ends, self._points**2
        margin = max(_MARGIN * (high - low), 5 * tolerance)
        searched = low - margin, high + margin
        most = first + _MOST_ADDED + _TIMES_THE_FIRST * first
        mesh = ZoneMesh(self._points, self._ends, searched, tolerance, most)

        def numbers_at_centre() -> range:
            energies = np.linalg.eigvalsh(hamiltonian.matrices()[0].toarray())
            return range(*energies.searchsorted(searched))

        solve: Filter = by_filter or partial(
            numbered_bands, likely=world.on_root(numbers_at_centre)
        )

        def bands_at(shares: tuple[float, float]) -> Bands:
            sheet = hamiltonian.sheet.at_momentum(*np.array(shares) @ self._vectors)
            sector = Sector(sheet, hamiltonian.sector.valley)
            bands = solve(replace(hamiltonian, sector=sector), searched)
            return bands._replace(states=bands.states.astype(np.complex64))  # for half the memory

        while wanted := world.on_root(mesh.wanted):
            solved = share_to_root(world, list(wanted.values()), bands_at)
            world.on_root(partial(mesh.add, dict(zip(wanted, solved, strict=False))))
        return mesh

    def _rows(self, mesh: ZoneMesh, valley: int) -> Arrays:
        """Return the datasets of a valley. A group that an end cuts has 0 bands and no numbers."""
        unknown = np.full((self._points,) * 2, math.nan)
        rows: list[tuple[Any, ...]] = [*mesh.groups()]
        rows += [(0, energies, (math.nan,) * 2, unknown) for energies in mesh.cut_off()]
        if not rows:
            return no_groups(self._points)
        bands, energies, gaps, flux = map(
            np.array, zip(*sorted(rows, key=lambda r: r[1]), strict=True)
        )
        cell, scale = abs(np.linalg.det(self._vectors)) / self._points**2, self._setup.energy_scale
        return {
            "chern": np.round(flux.sum(axis=(1, 2)) / (2 * math.pi)) + 0.0,
            "group_valley": np.full(len(rows), valley),
            "group_bands": bands,
            "group_energies": scale * energies,
            "group_gaps": scale * gaps,
            "berry_curvature": flux / cell,
        }

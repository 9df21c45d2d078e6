"""The plan of a search for eigenstates: how many there are, the method, and the memory."""

import math
from collections.abc import Container, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.diagnostics.memory import (
    HEADROOM,
    USUAL_COUNT,
    fewer,
    largest_that_fits,
    require_memory,
)
from parqlb.errors import InputError
from parqlb.kinds.eigenstates.division import ALONE, Crews, SearchCost, choices
from parqlb.kinds.eigenstates.path import K_KEY, KY_KEY, POINTS_KEY, Path
from parqlb.kinds.static_setup import StaticSetup
from parqlb.kinds.timing import (
    seconds_of_diagonalising,
    seconds_of_flops,
    seconds_of_operator,
    seconds_of_products,
)
from parqlb.operators.kernels.backend import stencil_bytes
from parqlb.operators.sparse import SparseBackend
from parqlb.parallel.groups import Division
from parqlb.parallel.memory import fullest_node

RANGE_KEY = "eigenstates.energy_range"
#: The vectors of a subspace over the states in the range, which is about what a search chooses.
OVERSAMPLING = 1.5
# LAPACK takes a matrix of up to `_ALWAYS_DENSE` rows, and all problems whose rows³ add up to
# `_DENSE_WORK`, since it ends those before the filter's kernel is compiled. It also takes those of
# up to `_LARGEST_DENSE` rows (1 GB) of which such a share is wanted that a filter saves nothing.
_ALWAYS_DENSE, _DENSE_WORK, _LARGEST_DENSE, _DENSE_SHARE = 448, 6e9, 8192, 0.2
#: LAPACK takes about a second for a matrix of so many rows.
QUICK_ROWS = 1500
_LONGEST_SHARED_OUT = 4096  # points with ny = 1; on fewer, halos would cost more than products
_LARGEST_OF_BANDS = 128**2  # points at one of many momenta, which a rank still solves in seconds
_DENSE_ZONE = 1000  # rows, of which LAPACK takes a few times as long as the filter at most
_SAMPLED_MOMENTA = 5  # at which the states are estimated, since their number changes slowly with ky
# The margin beyond the range that is searched. It is at least this share of the range, which adds
# as little to the cost. It is at most this energy times a cell: at order 12 that is the error of a
# wave of four points, so a state with a larger one belongs to the grid and not to the sheet.
_LEAST_MARGIN, _WIDEST_MARGIN = 0.01, 0.1
# What an error that is only foreseen may cost: this factor in the states sought, and a few more.
_MARGIN_COST, _FREE_STATES = 1.2, 4
# On a ladder of grids, the margin is at least so many times the error that is allowed. Then a
# level that has left a coarser grid's search is known to have moved too far. It is at most this
# share of the largest energy.
_MARGIN_OVER_TOLERANCE, _FURTHEST = 10, 0.5
# The seconds of a problem beside its solver: once and for each site, and for each state and site.
_PROBLEM_SECONDS, _SITE_SECONDS, _STATE_SECONDS, _STATE_SITE_SECONDS = 1e-2, 5e-6, 5e-4, 2e-7
_MATRIX_SECONDS = 1.5e-2  # in which scipy assembles a small H
# LAPACK's time for a few states over that for all, and what the filter must save to be worth its
# kernel, which is compiled once for all the runs of one sort.
_FEW_STATES, _KERNEL_SECONDS = 0.4, 1.0
# A search takes so many products for each vector, times the spectrum's radius over the reach.
_PRODUCTS_PER_REACH = 30
_BETWEEN_MEETINGS = 0.05  # seconds; a choice, beside which a meeting of the ranks costs little
_FIELDS = 12  # beside the subspace: the recurrence's, and the temporaries of one state
_TIGHTENING_PRODUCTS = 180  # two trials of the radius, as `Backend.tighten` takes them
# The bytes for each pair of vectors on a crew's first rank: three matrices, and five in LAPACK.
_PAIR_BYTES = 8 * 16

#: The number of a problem that is solved, and that of any which time reversal then gives.
Job = tuple[int, ...]


class SearchPlan:
    """The plan for the states between `ends`, in internal units. Its constructor is collective.

    A problem is one valley at one momentum of the `path`. Chern numbers take so many `further`
    momenta.
    """

    def __init__(
        self,
        setup: StaticSetup,
        ends: tuple[float, float],
        path: Path,
        accuracy: float,
        further: float,
    ) -> None:
        self._setup, self._ends, self._path, self._accuracy = setup, ends, path, accuracy
        self.problems = [(n, valley) for n in range(len(path.points)) for valley in setup.valleys]
        self._further = further
        # The search has other margins on a ladder of grids than on a grid that is given.
        self._is_on_ladder = setup.request.chooses_grid or setup.is_trial
        nx, ny = setup.block.shape
        self._rows = rows = setup.size

        def foresee() -> tuple[Any, ...]:
            sought = self._sought(ends)
            counts = self._count(*sought), self._count(ends, self._least_margin(ends))
            return self._samples[0].patch.start.potential, *sought, *counts, self._count(ends)

        # States are sought within the `margin` of the energies `sought`. `expected` counts those of
        # one problem, and `returned` those that are likely to be kept.
        foreseen = setup.world.on_root(foresee)
        self._dirac_point, self.sought, self.margin, self.expected, self.returned, within = foreseen
        is_quick = rows <= _ALWAYS_DENSE or len(self.problems) * rows**3 <= _DENSE_WORK
        # A run that an earlier release could make keeps its solver, and so its bits.
        if self._is_on_ladder or path.key == K_KEY or further:
            saved = self._dense_seconds - self._filter_seconds
            is_quick = (len(self.problems) + further) * saved <= _KERNEL_SECONDS
        self.is_dense = is_quick or _DENSE_SHARE * rows < within <= rows <= _LARGEST_DENSE
        #: Whether LAPACK takes the further momenta. It numbers the bands even if they overlap.
        self.has_dense_zone = self.is_dense or rows <= _DENSE_ZONE
        is_small = nx <= _LONGEST_SHARED_OUT and ny == 1
        is_small |= path.key == K_KEY and len(path.points) > 1 and nx * ny <= _LARGEST_OF_BANDS
        self._node, self._is_gathered = fullest_node(setup.world), False
        self._fixed: dict[int, float] = {}
        self._partners = self._time_reverses()
        self._jobs = len(self.jobs(()))
        ranks, is_whole = setup.world.size, self.is_dense or bool(further)
        #: The crews of ranks. If memory is short, `require_memory` takes others.
        self.crews = Crews(min(ranks, self._jobs + int(further)), 1, 1)
        self._choices = [self.crews]
        if not is_whole and ranks > 1 and not (is_small and self._jobs >= ranks):
            self._choices = choices(ranks, self._jobs, self._cost, setup.components == 2)
            self.crews = self._choices[0]
        self._is_quick = is_whole or is_small

    @property
    def is_shared_out(self) -> bool:
        """Whether each rank takes whole jobs, which are not saved until they end."""
        return self._is_quick and self.crews.ranks == 1

    @property
    def steps_at_once(self) -> int:
        """The steps of a search that are worth taking before the ranks meet. This is collective."""
        if self._setup.world.size == 1:
            return 1
        return math.ceil(_BETWEEN_MEETINGS * self._cost.vectors / self._cost.filters)

    def jobs(self, solved: Container[int]) -> list[Job]:
        """Return the jobs that solve all other problems."""
        found: list[Job] = []
        for number in range(len(self.problems)):
            partner = self._partners.get(number)
            if number in solved:
                continue
            if partner is None or partner in solved:
                found.append((number,))
            elif partner > number:
                found.append((number, partner))
        return found

    def _time_reverses(self) -> dict[int, int]:
        """Pair each problem of K at k with that of K′ at −k, if time reversal relates them."""
        setup, path, pairs = self._setup, self._path, dict[int, int]()
        has_momentum = path.key != K_KEY and any(setup.sheet.bloch_momentum)
        if len(setup.valleys) == 2 and setup.time_reverses_valleys and not has_momentum:
            for point, opposite in enumerate(path.opposites()):
                if opposite is not None and 2 * opposite + 1 not in pairs:
                    pairs |= {2 * point: 2 * opposite + 1, 2 * opposite + 1: 2 * point}
        return pairs

    @property
    def checkpoint_bytes(self) -> int:
        copies = len(self.problems) + OVERSAMPLING * self.crews.searches * (not self.is_shared_out)
        return int(16 * self._rows * self.expected * copies)

    def seconds(self) -> float:
        """Foresee the work of all ranks together, in seconds of one core. This is collective."""
        sites = self._rows / 2
        each = _PROBLEM_SECONDS + _SITE_SECONDS * sites
        each += self.expected * (_STATE_SECONDS + _STATE_SITE_SECONDS * sites)
        solving = self._dense_seconds if self.is_dense else self._filter_seconds
        of_zone = self._dense_seconds if self.has_dense_zone else self._filter_seconds
        of_jobs = solving + (self._cost.waste(self.crews) if self.crews.ranks > 1 else 0)
        return self._jobs * of_jobs + self._further * of_zone + len(self.problems) * each

    @property
    def share_of_problems(self) -> float:
        """The share of the jobs among all that is solved, with the momenta of any zones."""
        return self._jobs / (self._jobs + self._further)

    @property
    def _dense_seconds(self) -> float:
        rows = self._rows
        share = min(1, _FEW_STATES + 2 * self.expected / rows) if rows <= QUICK_ROWS else 1
        return _MATRIX_SECONDS + share * seconds_of_diagonalising(rows)

    @property
    def _filter_seconds(self) -> float:
        cost, is_sparse = self._cost, self._setup.components > 2
        return cost.filters + cost.algebra + seconds_of_operator(self._rows / 2, is_sparse)

    @cached_property
    def _cost(self) -> SearchCost:
        """The cost of the cheapest of a few filters, as `SubspaceSearch` would choose."""
        radius, (low, high) = self._setup.rough_spectrum()[1], self.sought
        half, is_sparse = (high - low) / 2 + self.margin, self._setup.components > 2

        operator = seconds_of_operator(self._rows / 2, is_sparse)
        operator += seconds_of_products(self._rows / 2, _TIGHTENING_PRODUCTS, is_sparse)

        def cost(reach: float) -> SearchCost:
            count = self._count(self.sought, reach - half + self.margin)
            size = min(count + 2 * math.sqrt(count) + 6, self._rows)
            products = size * _PRODUCTS_PER_REACH * radius / math.sqrt(reach**2 - half**2)
            algebra = seconds_of_flops(200 * size**2 * self._rows)
            filters = seconds_of_products(self._rows / 2, products, is_sparse)
            return SearchCost(self._setup.block.shape, size, filters, algebra, operator)

        reaches = [1.2 * half, 1.5 * half, *(half + radius / 3**n for n in range(1, 8))]
        return self._setup.world.on_root(lambda: min(map(cost, reaches), key=lambda c: c.total))

    def margin_needed(self, solved: Mapping[int, tuple[np.ndarray, Any]], margin: float) -> float:
        """Return the margin that was searched, or a wider one if errors at the ends exceed it."""
        if self._is_on_ladder:
            return margin
        rows = np.concatenate([own for own, _ in solved.values()])
        distances = np.abs(rows["energy"][:, None] - self._ends).min(axis=1, initial=math.inf)
        is_resolved = rows["error"] <= self._widest_margin
        error = rows["error"][is_resolved & (distances <= rows["error"])].max(initial=0.0)
        wider = min(2 * error, self._widest_margin) if error > margin else margin
        return max(float(wider), self.margin)

    @property
    def is_beyond_spectrum(self) -> bool:
        """Whether the range lies beyond all energies that the grid has. This is collective."""
        centre, radius = self._setup.rough_spectrum()
        return not self.expected and min(abs(end - centre) for end in self._ends) > radius

    @property
    def _widest_margin(self) -> float:
        lattice = self._setup.sheet.lattice
        return _WIDEST_MARGIN / (lattice.dx if lattice.ny == 1 else max(lattice.dx, lattice.dy))

    def require_memory(self, is_gathered: bool) -> float:
        """Take the quickest crews that fit, and return the fullest rank's bytes; or else refuse."""
        self._is_gathered, world, expected = is_gathered, self._setup.world, self.expected

        def choose() -> Crews:
            def needed(crews: Crews) -> float:
                return self._bytes_for(expected, crews=crews)

            fitting = (each for each in self._choices if needed(each) <= self._node.room)
            self.crews = next(fitting, None) or min(self._choices, key=needed)
            self.require_room()
            return self.crews

        self.crews, self._fixed = world.on_root(lambda: (choose(), self._fixed))
        return sum(self._bytes(expected, 1.0, 1.0, self.crews))

    def require_room(self, counted: float | None = None) -> None:
        """Require room for the states that were `counted`, or on rank 0 for those expected."""
        states, room = self.expected if counted is None else counted, self._node.room
        if (needed := self._bytes_for(states)) <= room:
            return
        setup, (nx, ny), count = self._setup, self._setup.block.shape, len(self._path.points)

        def with_momenta(left: int) -> float:
            return self._bytes_for(states, of_problems=left / count)

        if count > max(states, USUAL_COUNT) and with_momenta(1) <= HEADROOM * room:
            key = POINTS_KEY if count > len(self._path.corners) > 0 else self._path.key or KY_KEY
            require_memory(self._node, needed, [fewer(key, count, "wave numbers", with_momenta)])
        narrowest = 1e-4 / (setup.sheet.lattice.dx * np.ptp(self._ends))  # that is of any use

        def fits(share: float) -> bool:
            if counted is not None:
                return self._bytes_for(share * counted) <= HEADROOM * room
            sought = self._sought(self._part(max(share, narrowest)))
            return self._bytes_for(self._count(*sought)) <= HEADROOM * room

        total = states * len(self.problems)
        others = f"fewer {self._path.key.partition('.')[2]}, " * (count > 1)
        others += "fewer berry_points, " * bool(self._further)
        lack = f"the search for about {total:,.0f} states on {nx} x {ny} grid points"
        lack += f" {self._node.lack(needed)}"
        if share := largest_that_fits(fits):
            low, high = (f"{end * setup.energy_scale + 0.0:.6g}" for end in self._part(share))
            cure = f"The range {low}, {high} would fit"
        else:
            share = largest_that_fits(lambda s: self._bytes_for(s * states, s) <= 0.8 * room)
            side = math.sqrt(share) if ny > 1 else share
            cure = f"No narrower range would fit, but a box of {int(side * nx)} x "
            cure += f"{max(1, int(side * ny))} of these cells would"
        raise InputError(
            f"{lack}. {cure}. Or use {others}more nodes or run.kind = spectrum", RANGE_KEY
        )

    def _part(self, share: float) -> tuple[float, float]:
        """Return the share of the range that is nearest to the Dirac point."""
        low, high = self._ends
        anchor = min(max(self._dirac_point, low), high)
        return anchor + share * (low - anchor), anchor + share * (high - anchor)

    def _bytes_for(
        self,
        states: float,
        of_sites: float = 1.0,
        of_problems: float = 1.0,
        crews: Crews | None = None,
    ) -> float:
        """Return a rank's share of its node's memory, for so many states in a problem.

        The other arguments are shares of what is asked for.
        """
        crews, node = crews or self.crews, self._node
        of_each, of_crew, of_root = self._bytes(states, of_sites, of_problems, crews)
        if node.limit is not None and node.limit.room < of_each + of_crew + of_root:
            return of_each + of_crew + of_root
        firsts = min(crews.searches, math.ceil(node.ranks / crews.ranks))
        return of_each + (firsts * of_crew + of_root) / node.ranks

    def _bytes(
        self, states: float, of_sites: float, of_problems: float, crews: Crews
    ) -> tuple[float, float, float]:
        """Return the bytes of each rank, the further ones of a crew's first, and of rank 0."""
        setup, rows = self._setup, of_sites * self._rows
        whole, nx_ny = 16 * rows, math.prod(setup.block.shape)
        own = whole * setup.block.largest(0) * setup.block.largest(1) / nx_ny
        kept = states * of_problems * len(self.problems) * (own + whole * self._is_gathered)
        size = min(OVERSAMPLING * states + 8, rows)
        if self.is_dense:
            work, matrices = whole * ((2 if rows <= QUICK_ROWS else 5) * rows + 3 * states), 0.0
        else:
            block = Division(crews.ranks, 1, crews.ranks).block(setup.block.shape)
            # With time reversal it ends with three copies of its states, beside the subspace.
            vectors = size + max(size, 3 * states * (bool(self._partners) and crews != ALONE))
            work = vectors * whole * block.largest(0) * block.largest(1) / nx_ny
            matrices = _PAIR_BYTES * size**2
        of_zones = (states + 2) * self._further * whole / 2  # in single precision
        return of_sites * self._bytes_of_group(crews.size) + kept + work, matrices, of_zones

    def _bytes_of_group(self, size: int) -> float:
        """Return the bytes of a recurrence and its operator, on each of a group's ranks."""
        if size not in self._fixed:
            hamiltonian = self._setup.hamiltonians[0]
            block = Division(size, 1, size).block(self._setup.block.shape)
            is_sparse = self._setup.components > 2
            self._fixed[size] = (
                SparseBackend.bytes_for(hamiltonian, _FIELDS, 1)
                if is_sparse
                else stencil_bytes(hamiltonian, block, _FIELDS, 1)
            )
        return self._fixed[size]

    def _count(self, ends: tuple[float, float], margin: float = 0.0) -> float:
        """Estimate the states of one problem in a range and its margin. It is for rank 0."""
        low, high = ends[0] - margin, ends[1] + margin
        of_a_cone = np.mean([window.states(low, high) for window in self._samples])
        return float(self._setup.hamiltonians[0].sector.cones * of_a_cone)

    def _sought(self, ends: tuple[float, float]) -> tuple[tuple[float, float], float]:
        """Return the energies that are searched for a range, and the margin beyond them.

        On a ladder of grids, the search reaches as far to each side as costs little. It then sees
        a level that finer grids will bring into the range, even if the range is still empty.
        """
        if not self._is_on_ladder:
            return ends, self._foreseen_margin(ends)
        largest, found = max(map(abs, ends)), []
        least = _MARGIN_OVER_TOLERANCE * self._accuracy * largest
        most_states = (_MARGIN_COST - 1) * self._count(ends) / 2 + _FREE_STATES / 2
        for end, side in zip(ends, (-1, 1), strict=True):
            reach = _FURTHEST * largest
            while reach > least and abs(self._count((end, end + side * reach))) > most_states:
                reach *= 0.7
            found.append(end + side * max(reach, least))
        return (found[0], found[1]), 0.0

    def _foreseen_margin(self, ends: tuple[float, float]) -> float:
        """Return the largest error that a state may have, or less if that adds too many states.

        Where states are so dense, some lie at the ends, and `margin_needed` measures their errors.
        """
        least = self._least_margin(ends)
        margin = min(self._level_error, self._widest_margin)
        most_states = _MARGIN_COST * self._count(ends, least) + _FREE_STATES
        while margin > least and self._count(ends, margin) > most_states:
            margin /= 2
        return max(margin, least)

    def _least_margin(self, ends: tuple[float, float]) -> float:
        return min(_LEAST_MARGIN * (ends[1] - ends[0]), self._widest_margin)

    @cached_property
    def _level_error(self) -> float:
        return max(window.level_error(self._setup.stencil) for window in self._samples)

    @cached_property
    def _samples(self) -> list[EnergyWindow]:
        """The sheet at a few of the k_y. Only rank 0 can look at all of it."""
        sheet, points = self._setup.sheet, self._path.points[:, 1].argsort()
        some = points[:: len(points) // _SAMPLED_MOMENTA + 1]
        sheets = [self._path.sheet_at(sheet, n) for n in some] if sheet.lattice.ny == 1 else [sheet]
        return [EnergyWindow(each, self._setup.valleys, self._ends) for each in sheets]

"""What is settled before conductivities are run: the series, who takes what, and if it fits."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

from parqlb.errors import InputError
from parqlb.parallel.memory import Node
from parqlb.physics.kubo import PARTS, TERMS, EnergyNodes
from parqlb.physics.moments import POINTS_PER_BROADENING
from parqlb.static.correlations import BATCH, steps_for
from parqlb.static.setup import StaticSetup, largest_that_fits

GROUPS = 64  # the curves of further vectors are added to those of the first so many
_SHARED_OUT_FLOPS = 3e11  # of a vector that one rank takes alone: some ten seconds
_AMPLE_BYTES, _AMPLE_NODES, _FEWEST_NODES = 2**28, 96, 4  # that are held; more are hardly faster
_LARGEST_DENSE = 4096  # rows of H
_SPARE_FIELDS = 6  # the recurrence's, and the temporaries of a vector


class Way(Enum):
    """In which the traces are taken."""

    EIGENSTATES = auto()
    SHARED_OUT = auto()  # each rank takes whole vectors
    BLOCKS = auto()  # each takes its block of every vector


@dataclass(frozen=True)
class ConductivityPlan:
    """Energies are in internal units. The `window` is the range with the temperatures' tails."""

    setup: StaticSetup
    node: Node
    site_bytes: tuple[float, float]  # of a field and of the tables, for each site of a block
    window: tuple[float, float]
    broadening: float
    centre: float
    radius: float
    is_whole_basis: bool
    #: The share of the sites, for a plan that is only tried.
    share: float = 1.0

    @cached_property
    def nodes(self) -> EnergyNodes:
        terms = BATCH * math.ceil(TERMS * self.radius / self.broadening / BATCH)
        return EnergyNodes(self.centre, self.radius, self.window, self.broadening, terms)

    @property
    def area(self) -> float:
        return self.setup.sheet.lattice.lx * self.setup.sheet.lattice.ly

    @cached_property
    def way(self) -> Way:
        if self.way_of_whole_vectors is Way.EIGENSTATES:
            return Way.EIGENSTATES
        of_a_site = 40.0 * self.nodes.terms * self.nodes.count * len(self.setup.valleys)
        is_quick = of_a_site * self._sites(Way.SHARED_OUT) <= _SHARED_OUT_FLOPS
        return Way.SHARED_OUT if is_quick and self._has_room(Way.SHARED_OUT) else Way.BLOCKS

    @property
    def way_of_whole_vectors(self) -> Way:
        is_small = self.is_whole_basis and 2 * self._sites(Way.EIGENSTATES) <= _LARGEST_DENSE
        return Way.EIGENSTATES if is_small and self._has_room(Way.EIGENSTATES) else Way.SHARED_OUT

    def held(self, way: Way) -> int:
        """The nodes whose vectors are in memory at a time."""
        of_one, spare = 64 * self._sites(way), self.node.room / 2 - self.bytes_for(way, 0)
        ample = max(_AMPLE_NODES, _AMPLE_BYTES / of_one)
        most = int(max(_FEWEST_NODES, min(ample, spare / of_one)))
        return math.ceil(self.nodes.count / math.ceil(self.nodes.count / most))

    @property
    def memory(self) -> float:
        return self.bytes_for(self.way, self.held(self.way))

    @property
    def stored_bytes(self) -> int:
        """Of the moments and the curves."""
        curves = GROUPS * len(PARTS) * self._energies
        return int(8 * len(self.setup.valleys) * (3 * self.nodes.count**2 + curves))

    def steps_of_a_vector(self, held: int) -> int:
        return len(self.setup.valleys) * steps_for(self.nodes.count, self.nodes.terms, held)

    def bytes_for(self, way: Way, held: int) -> float:
        """On a rank."""
        (of_field, of_tables), nodes, sites = self.site_bytes, self.nodes, self._sites(way)
        of_site = 32 * (2 * held + BATCH) + _SPARE_FIELDS * of_field + of_tables
        if way is Way.EIGENSTATES:
            of_site = 32 * (12 * sites + nodes.terms)  # six matrices, and the polynomials
        of_series = 8.0 * nodes.terms * (nodes.count + 12 * min(nodes.count, 256))
        of_curves = 8.0 * 3 * self._energies**2
        of_moments = 8.0 * 16 * nodes.count**2 + 6 * self.stored_bytes
        return sites * of_site + of_series + of_curves + of_moments

    def require_memory(self) -> None:
        """Or say what would fit."""
        if self.memory <= self.node.room:
            return
        setup, (low, high), room = self.setup, self.window, 0.9 * self.node.room
        scale, unit = setup.energy_scale, f" {setup.sheet.units.energy}".rstrip()
        if share := largest_that_fits(
            lambda share: replace(self, broadening=self.broadening / share).memory <= room
        ):
            key = "conductivity.broadening"
            cure = f"A broadening of {1.005 * scale * self.broadening / share:.3g}{unit} would fit"
            if replace(self, window=((low + high) / 2,) * 2).memory <= room:
                cure += ", or a narrower energy_range and lower temperatures"
        else:
            share = largest_that_fits(lambda share: replace(self, share=share).memory <= room)
            nx, ny = (int(math.sqrt(share) * count) for count in setup.block.shape)
            key, cure = "lattice.nx", f"About {nx} x {ny} of these cells would fit, or more nodes"
            if not share:
                cure = "Use fewer sites and a wider conductivity.broadening"
        raise InputError(f"this run {self.node.lack(self.memory)}. {cure}", key)

    def _has_room(self, way: Way) -> bool:
        return self.bytes_for(way, _FEWEST_NODES) <= self.node.room / 2

    def _sites(self, way: Way) -> float:
        block = self.setup.block
        sides = map(block.largest, (0, 1)) if way is Way.BLOCKS else block.shape
        return self.share * math.prod(sides)

    @property
    def _energies(self) -> float:
        """About so many lie on a curve."""
        return POINTS_PER_BROADENING * ((self.window[1] - self.window[0]) / self.broadening + 12)

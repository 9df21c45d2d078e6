"""What is settled before conductivities are run: the series, who takes what, and if it fits."""

import math
from dataclasses import dataclass, replace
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
    def flops(self) -> float:
        """Of one vector in all valleys."""
        of_a_site = 40.0 * self.nodes.terms * self.nodes.count
        return of_a_site * self._sites(True) * len(self.setup.valleys)

    @property
    def is_dense(self) -> bool:
        """Whether all eigenstates take the place of a whole basis of vectors."""
        rows = 2 * math.prod(self.setup.block.shape)
        fits = self._dense_bytes <= self.node.room / 2
        return self.is_whole_basis and rows <= _LARGEST_DENSE and fits

    @cached_property
    def is_shared_out(self) -> bool:
        """Whether each rank takes whole vectors, and not its block of each."""
        is_quick = self.is_dense or self.flops <= _SHARED_OUT_FLOPS
        return is_quick and self.bytes_for(_FEWEST_NODES, True) <= self.node.room / 2

    @cached_property
    def held(self) -> int:
        """The nodes whose vectors are in memory at a time."""
        of_one = 64 * self._sites(self.is_shared_out)
        spare = self.node.room / 2 - self.bytes_for(0, self.is_shared_out)
        ample = max(_AMPLE_NODES, _AMPLE_BYTES / of_one)
        most = int(max(_FEWEST_NODES, min(ample, spare / of_one)))
        return math.ceil(self.nodes.count / math.ceil(self.nodes.count / most))

    @property
    def memory(self) -> float:
        return self._dense_bytes if self.is_dense else self.bytes_for(self.held, self.is_shared_out)

    @property
    def stored_bytes(self) -> int:
        """Of the moments and the curves."""
        curves = GROUPS * len(PARTS) * self._energies
        return int(8 * len(self.setup.valleys) * (3 * self.nodes.count**2 + curves))

    def steps_of_a_vector(self, held: int) -> int:
        return len(self.setup.valleys) * steps_for(self.nodes.count, self.nodes.terms, held)

    def bytes_for(self, held: int, is_shared_out: bool) -> float:
        """On a rank."""
        (of_field, of_tables), nodes = self.site_bytes, self.nodes
        of_site = 32 * (2 * held + BATCH) + _SPARE_FIELDS * of_field + of_tables
        of_series = 8.0 * nodes.terms * (nodes.count + 12 * min(nodes.count, 256))
        of_curves = 8.0 * 3 * self._energies**2
        of_moments = 8.0 * 16 * nodes.count**2 + 6 * self.stored_bytes
        return self._sites(is_shared_out) * of_site + of_series + of_curves + of_moments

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

    def _sites(self, is_shared_out: bool) -> float:
        block = self.setup.block
        return self.share * math.prod(block.shape if is_shared_out else map(block.largest, (0, 1)))

    @property
    def _dense_bytes(self) -> float:
        rows = 2.0 * math.prod(self.setup.block.shape)
        return 16 * rows * (6 * rows + self.nodes.terms) + self.bytes_for(_FEWEST_NODES, True)

    @property
    def _energies(self) -> float:
        """About so many lie on a curve."""
        return POINTS_PER_BROADENING * ((self.window[1] - self.window[0]) / self.broadening + 12)

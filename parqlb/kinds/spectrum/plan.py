"""The plan of a spectrum: the memory and the disk that it takes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from parqlb.diagnostics.memory import USUAL_MAPS, USUAL_SHARPNESS, USUAL_SITES, Remedy, fewer
from parqlb.kinds.spectrum.schedule import MapMethod
from parqlb.kinds.spectrum.sectors import kept_operators
from parqlb.kinds.static_setup import GROUPS, StaticSetup
from parqlb.methods.moments import POINTS_PER_BROADENING
from parqlb.operators.stencil import SINGLE
from parqlb.parallel.groups import Division
from parqlb.parallel.memory import Node
from parqlb.runner.calculation import checkpoints_on_disk

BROADENING_KEY, RANGE_KEY = "spectrum.broadening", "spectrum.energy_range"
MAPS_KEY, METHOD_KEY = "spectrum.map_energies", "spectrum.map_method"
_COPIES = 12  # of the moments at most, while their curves are worked out


def neighbours_in(node: Node, is_gathered: bool) -> int:
    """Return how many ranks' shares of a node's memory rank 0 can draw on for its curves."""
    return node.ranks if node.limit is None and not is_gathered else 1


@dataclass(frozen=True)
class SpectrumPlan:
    """The sizes of a spectrum. The broadening and the range's width are in the deck's units."""

    setup: StaticSetup
    broadening: float
    width: float
    moments: float
    points: int
    maps: int
    method: MapMethod
    division: Division
    #: The groups that share the eigenstates of one sector.
    crew: int
    #: The share of the sites, for a plan that is only tried.
    share: float = 1.0

    @property
    def checkpoint_bytes(self) -> int:
        spinors = self.division.groups * (2 + self.maps) + self.maps * self._sums_of_a_map
        moments = self._curve_bytes(self.moments, GROUPS) * (1 + (self.setup.momenta.size > 1))
        return int(self._spinor_bytes * spinors + moments)

    def disk_needed(self, vectors: int) -> int:
        maps = self._spinor_bytes * self.maps * len(self.setup.valleys)  # with their errors
        moments = self._curve_bytes(self.moments, min(vectors, GROUPS))
        results = maps + moments + 2 * self._curve_bytes(self._energies, 1)  # with their errors
        return checkpoints_on_disk(self.checkpoint_bytes) + 2 * int(results)

    def memory(self, is_gathered: bool, neighbours: int = 1) -> float:
        """Return the bytes on rank 0, which alone holds the curves. The call is collective.

        With so many `neighbours` in its node's memory, the mean over these is returned.
        """
        return self._memory_of(is_gathered, neighbours)(self)

    def _memory_of(self, is_gathered: bool, neighbours: int) -> Callable[["SpectrumPlan"], float]:
        """Return the `memory` as a function of a plan that is only tried."""
        setup = self.setup
        of_map = self._term_bytes * (1 + (self._sums_of_a_map / 2 + self._held) * self._widening)
        of_map += self._spinor_bytes * len(setup.valleys) * is_gathered
        of_lattice = 2 * self._term_bytes + self._operator_bytes

        def memory(plan: SpectrumPlan) -> float:
            of_maps = (plan.maps + (plan.maps > 0)) * of_map  # one more while they are written
            of_curves = plan._curve_bytes(_COPIES * plan.moments + 5 * plan._energies, GROUPS)
            return plan.share * (of_lattice + of_maps) + of_curves / neighbours

        return memory

    def remedies(
        self, radius: float, points_key: str, is_gathered: bool, neighbours: int
    ) -> list[Remedy]:
        """Return what could be cut from the `memory`. The radius is in internal units."""
        setup, (nx, ny) = self.setup, self.setup.block.shape
        memory, held = self._memory_of(is_gathered, neighbours), self._held
        of_states = self.maps * self._term_bytes * held * self._widening
        scale, unit = setup.energy_scale, f" {setup.sheet.units.energy}".rstrip()

        def side(share: float) -> float:
            return math.sqrt(share) if ny > 1 else share

        def broadened(share: float) -> SpectrumPlan:
            return replace(self, broadening=self.broadening / share, moments=share * self.moments)

        states = self.method.held / max(self.maps, 1)
        quiet = Remedy(
            METHOD_KEY,
            self.method.held / USUAL_MAPS,
            lambda share: memory(self) - (1 - share) * of_states,
            lambda share: f"Use probing, which holds no states. {int(share * states)} of them",
        )
        return [
            *[quiet] * (held > 0),
            Remedy(
                setup.size_key,
                nx * ny / USUAL_SITES,
                # Coarser cells have lower energies, and so need fewer moments.
                lambda s: memory(replace(self, share=s, moments=side(s) * self.moments)),
                lambda s: f"About {int(side(s) * nx)} x {max(1, int(side(s) * ny))} sites",
            ),
            Remedy(
                BROADENING_KEY,
                setup.sharpness(radius, self.broadening / scale) / USUAL_SHARPNESS,
                lambda share: memory(broadened(share)),
                lambda share: f"A broadening of {self.broadening / share:.3g}{unit}",
            ),
            Remedy(
                RANGE_KEY,
                self.width / (2 * radius * scale),
                lambda share: memory(replace(self, width=share * self.width)),
                lambda share: f"A range that is {share * self.width:.2g}{unit} wide",
            ),
            setup.weaker_field(lambda share: memory(replace(self, moments=share * self.moments))),
            fewer(MAPS_KEY, self.maps, "maps", lambda n: memory(replace(self, maps=n)), USUAL_MAPS),
            fewer(points_key, self.points, "points", lambda n: memory(replace(self, points=n))),
        ]

    @cached_property
    def _term_bytes(self) -> float:
        return self.setup.bytes_for(1, 0, self.division.block(self.setup.block.shape))

    @cached_property
    def _operator_bytes(self) -> float:
        block = self.division.block(self.setup.block.shape)
        return self.setup.bytes_for(0, kept_operators(self.setup), block)

    @property
    def _held(self) -> float:
        """The factors of each map in a group. They are held twice while their array grows."""
        return 2 * self.method.held / max(self.maps, 1) / self.crew

    @property
    def _widening(self) -> int:
        """The size of a sum, which is in double precision, over that of a term."""
        return 2 if self.setup.stencil.precision == SINGLE else 1

    @property
    def _sums_of_a_map(self) -> int:
        has_squares = self.method.is_random and self.setup.momenta.size > 1
        return len(self.setup.valleys) * (1 + has_squares)

    @property
    def _spinor_bytes(self) -> int:
        return 16 * self.setup.size

    @property
    def _energies(self) -> float:
        """The rough number of energies on a curve."""
        return POINTS_PER_BROADENING * self.width / self.broadening

    def _curve_bytes(self, length: float, groups: int) -> float:
        """Return the size of so many moments or energies, for the groups and for the points."""
        return 8 * length * len(self.setup.valleys) * (groups + self.setup.components * self.points)

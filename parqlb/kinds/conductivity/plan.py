"""What is settled before conductivities are run: the series, who takes what, and if it fits."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

from parqlb.diagnostics.memory import USUAL_SHARPNESS, USUAL_SITES, Remedy, fewer
from parqlb.kinds.conductivity.curves import THERMAL_TAIL
from parqlb.kinds.static import StaticSetup
from parqlb.methods.correlations import BATCH, steps_for
from parqlb.methods.kubo import PARTS, TERMS, EnergyNodes
from parqlb.methods.moments import POINTS_PER_BROADENING
from parqlb.parallel.memory import Node

RANGE_KEY, TEMPERATURE_KEY = "conductivity.energy_range", "conductivity.temperature"
GROUPS = 64  # the curves of further vectors are added to those of the first so many
_SHARED_OUT_FLOPS = 3e11  # of a vector that one rank takes alone: some ten seconds
_AMPLE_BYTES, _AMPLE_NODES, _FEWEST_NODES = 2**28, 96, 4  # that are held; more are hardly faster
_LARGEST_DENSE = 4096  # rows of H
_SPARE_FIELDS = 6  # the recurrence's, and the temporaries of a vector
_RESULT_COPIES = 2  # as they are written, and as they are read for the table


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
    temperatures: int
    places: float  # the chemical potentials of the results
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

    def stored_bytes(self, groups: int) -> float:
        """The size of the moments, and of the curves of so many groups of vectors."""
        curves = groups * len(PARTS) * self._energies
        return 8.0 * len(self.setup.valleys) * (3 * self.nodes.count**2 + curves)

    @property
    def result_bytes(self) -> float:
        """The size of three conductivities in each valley and three other curves, with errors."""
        return 8.0 * self.temperatures * self.places * 6 * (len(self.setup.valleys) + 1)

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
        of_moments = 8.0 * 16 * nodes.count**2 + 6 * self.stored_bytes(GROUPS)
        of_results = (_RESULT_COPIES + (self.setup.world.size > 1)) * self.result_bytes
        return sites * of_site + of_series + of_curves + of_moments + of_results

    def remedies(self, energy_range: tuple[float, float], temperature: float) -> list[Remedy]:
        """What could be cut. The range and the highest temperature are in the deck's units."""
        setup, (low, high), (nx, ny) = self.setup, self.window, self.setup.block.shape
        scale, unit = setup.energy_scale, f" {setup.sheet.units.energy}".rstrip()
        middle, half = (low + high) / 2, (energy_range[1] - energy_range[0]) / 2 / scale
        tail, kelvin = THERMAL_TAIL * temperature * setup.boltzmann / scale, " K" * bool(unit)

        def narrowed(of_range: float, of_tail: float) -> float:
            reach = of_range * half + of_tail * tail
            window = middle - reach, middle + reach
            return replace(self, window=window, places=of_range * self.places).memory

        def broadened(share: float) -> float:
            return replace(
                self, broadening=self.broadening / share, places=share * self.places
            ).memory

        return [
            Remedy(
                "conductivity.broadening",
                setup.sharpness(self.radius, self.broadening) / USUAL_SHARPNESS,
                broadened,
                lambda share: f"A broadening of {scale * self.broadening / share:.3g}{unit}",
            ),
            Remedy(
                RANGE_KEY,
                half / self.radius,
                lambda share: narrowed(share, 1),
                lambda share: f"A range that is {2 * share * half * scale:.3g}{unit} wide",
            ),
            Remedy(
                TEMPERATURE_KEY,
                tail / self.radius,
                lambda share: narrowed(1, share),
                lambda share: f"Temperatures up to {share * temperature:.3g}{kelvin}",
            ),
            setup.weaker_field(lambda share: replace(self, radius=share * self.radius).memory),
            fewer(
                TEMPERATURE_KEY,
                self.temperatures,
                "temperatures",
                lambda count: replace(self, temperatures=count).memory,
            ),
            Remedy(
                setup.size_key,
                nx * ny / USUAL_SITES,
                lambda share: replace(self, share=share).memory,
                lambda share: (
                    f"About {int(share**0.5 * nx)} x {int(share**0.5 * ny)} of these cells"
                ),
            ),
        ]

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

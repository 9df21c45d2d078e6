"""The plan of a conductivity: its series, how the ranks share it, and its memory."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

from parqlb.diagnostics.memory import USUAL_SHARPNESS, USUAL_SITES, Remedy, fewer
from parqlb.kinds.conductivity.curves import THERMAL_TAIL
from parqlb.kinds.static_setup import GROUPS, StaticSetup
from parqlb.kinds.timing import seconds_of_diagonalising, seconds_of_flops, seconds_of_operator
from parqlb.methods.correlations import BATCH, steps_for
from parqlb.methods.kubo import PARTS, TERMS, EnergyNodes
from parqlb.methods.moments import POINTS_PER_BROADENING
from parqlb.parallel.memory import Node

RANGE_KEY, TEMPERATURE_KEY = "conductivity.energy_range", "conductivity.temperature"
_SHARED_OUT_FLOPS = 3e11  # of a vector that one rank takes alone: some ten seconds
# The nodes that are held at a time. Each block of them costs three recurrences, but beyond 96 nodes
# the products of matrices take most of the time, unless more still fit into 256 MB.
_AMPLE_BYTES, _AMPLE_NODES, _FEWEST_NODES = 2**28, 96, 4
_LARGEST_DENSE = 4096  # rows of H, which LAPACK takes about a minute for
_SPARE_FIELDS = 6  # the recurrence's, and the temporaries of a vector
# Measured seconds, on the core of `timing.py`: of one cosine or sine in a series; and of copying a
# term into a batch, for each call and for each row.
_SINE, _COPY_CALL, _COPY_ROW = 1.2e-8, 1.2e-5, 3e-9
_RESULT_COPIES = 2  # as they are written, and as they are read for the table


class Strategy(Enum):
    """The ways in which the traces can be taken."""

    EIGENSTATES = auto()  # exactly, from all eigenstates
    SHARED_OUT = auto()  # each rank takes whole vectors
    BLOCKS = auto()  # each takes its block of every vector


@dataclass(frozen=True)
class ConductivityPlan:
    """The sizes of a conductivity, in internal units. `window` is the range with thermal tails."""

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
        return self.setup.sheet.lattice.area

    @cached_property
    def strategy(self) -> Strategy:
        """The fastest strategy that fits in memory, and whose steps stay short."""
        if self.strategy_of_whole_vectors is Strategy.EIGENSTATES:
            return Strategy.EIGENSTATES
        # Two overlaps of 4 flops with v+ and v− each, and the filter's 4, for each term and node.
        of_a_row = 20.0 * self.nodes.terms * self.nodes.count * len(self.setup.valleys)
        is_quick = of_a_row * self._rows(Strategy.SHARED_OUT) <= _SHARED_OUT_FLOPS
        if is_quick and self._has_room(Strategy.SHARED_OUT):
            return Strategy.SHARED_OUT
        return Strategy.BLOCKS

    @property
    def strategy_of_whole_vectors(self) -> Strategy:
        is_small = self.is_whole_basis and self._rows(Strategy.EIGENSTATES) <= _LARGEST_DENSE
        if is_small and self._has_room(Strategy.EIGENSTATES):
            return Strategy.EIGENSTATES
        return Strategy.SHARED_OUT

    def held(self, strategy: Strategy) -> int:
        """Return the number of nodes whose vectors are in memory at a time."""
        of_one, spare = 32 * self._rows(strategy), self.node.room / 2 - self.bytes_for(strategy, 0)
        ample = max(_AMPLE_NODES, _AMPLE_BYTES / of_one)
        most = int(max(_FEWEST_NODES, min(ample, spare / of_one)))
        return math.ceil(self.nodes.count / math.ceil(self.nodes.count / most))

    @property
    def memory(self) -> float:
        return self.bytes_for(self.strategy, self.held(self.strategy))

    def stored_bytes(self, groups: int) -> float:
        """Return the size of the moments, and of the curves of so many groups of vectors."""
        curves = groups * len(PARTS) * self._energies
        return 8.0 * len(self.setup.valleys) * (3 * self.nodes.count**2 + curves)

    @property
    def result_bytes(self) -> float:
        """The size of three conductivities in each valley and five other curves, with errors."""
        return 8.0 * self.temperatures * self.places * 2 * (3 * len(self.setup.valleys) + 5)

    def steps_of_a_vector(self, held: int) -> int:
        return len(self.setup.valleys) * steps_for(self.nodes.count, self.nodes.terms, held)

    def products(self, vectors: int, held: int) -> int:
        """Return the products with H of so many vectors, at all momenta."""
        return vectors * self.setup.momenta.size * BATCH * self.steps_of_a_vector(held)

    def seconds_of_exact_traces(self) -> float:
        """Foresee one core's time for all eigenstates of one valley at one momentum."""
        rows, nodes = self._rows(Strategy.EIGENSTATES), self.nodes
        # Two velocities are then turned into the basis of the eigenstates.
        dense = seconds_of_diagonalising(rows) + seconds_of_flops(8 * rows**3)
        series = nodes.terms * rows * (2 * _SINE + seconds_of_flops(2 * nodes.count))
        return seconds_of_operator(rows / 2, is_sparse=True) + dense + series

    def seconds_of_vectors(self, vectors: int, held: int, moves: bool) -> float:
        """Foresee one core's time for so many. If the momentum `moves`, each needs operators."""
        rows, nodes, setup = self._rows(Strategy.SHARED_OUT), self.nodes, self.setup
        parts, products = vectors * setup.momenta.size, self.products(vectors, held)
        # Its 20 flops for each term, node and row are real, and take the time of 12 complex ones.
        flops = 12 * nodes.terms * nodes.count * (rows + nodes.count) * len(setup.valleys) * parts
        of_products = setup.seconds(
            self.share * products, len(setup.valleys) * (parts if moves else 1)
        )
        return of_products + seconds_of_flops(flops) + products * (_COPY_CALL + _COPY_ROW * rows)

    def seconds_of_series(self, groups: int) -> float:
        """Foresee the time of expanding the nodes' functions, and of smoothing the curves."""
        rows = 2 * (groups + 1) * len(self.setup.valleys) * len(PARTS) * self.temperatures
        smoothing = self._energies * self.places * (2 * _SINE + seconds_of_flops(rows))
        return 14 * _SINE * self.nodes.terms * self.nodes.count + smoothing

    def bytes_for(self, strategy: Strategy, held: int) -> float:
        """Return the memory of a rank."""
        (of_field, of_tables), nodes, sites = self.site_bytes, self.nodes, self._sites(strategy)
        of_vector = 16 * self.setup.components
        of_site = of_vector * (2 * held + BATCH) + _SPARE_FIELDS * of_field + of_tables
        if strategy is Strategy.EIGENSTATES:
            # These are six dense matrices, and the polynomials at each energy.
            of_site = of_vector * (6 * self._rows(strategy) + nodes.terms)
        of_series = 8.0 * nodes.terms * (nodes.count + 12 * min(nodes.count, 256))
        of_curves = 8.0 * 3 * self._energies**2
        of_moments = 8.0 * 16 * nodes.count**2 + 6 * self.stored_bytes(GROUPS)
        of_moments += 3 * self.stored_bytes(1) * (self.setup.momenta.size > 1)
        of_results = (_RESULT_COPIES + (self.setup.world.size > 1)) * self.result_bytes
        return sites * of_site + of_series + of_curves + of_moments + of_results

    def remedies(self, energy_range: tuple[float, float], temperature: float) -> list[Remedy]:
        """Return what could be cut. The range and the temperature are in the deck's units."""
        setup, (low, high), (nx, ny) = self.setup, self.window, self.setup.block.shape
        scale, unit = setup.energy_scale, f" {setup.sheet.units.energy}".rstrip()
        middle, half = (low + high) / 2, (energy_range[1] - energy_range[0]) / 2 / scale
        tail, kelvin = THERMAL_TAIL * temperature * setup.boltzmann / scale, " K" if unit else ""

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

    def _has_room(self, strategy: Strategy) -> bool:
        return self.bytes_for(strategy, _FEWEST_NODES) <= self.node.room / 2

    def _sites(self, strategy: Strategy) -> float:
        block = self.setup.block
        sides = map(block.largest, (0, 1)) if strategy is Strategy.BLOCKS else block.shape
        return self.share * math.prod(sides)

    def _rows(self, strategy: Strategy) -> float:
        return self.setup.components * self._sites(strategy)

    @property
    def _energies(self) -> float:
        """The rough number of energies on a curve."""
        return POINTS_PER_BROADENING * ((self.window[1] - self.window[0]) / self.broadening + 12)

"""The plan of a conductivity: its series, its jobs, and their time and memory on any ranks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

from parqlb.diagnostics.memory import USUAL_SHARPNESS, USUAL_SITES, Remedy, fewer
from parqlb.kinds.conductivity.curves import MOST_COSINES, THERMAL_TAIL
from parqlb.kinds.conductivity.sampling import Sampling
from parqlb.kinds.static_setup import GROUPS, StaticSetup
from parqlb.kinds.timing import seconds_of_diagonalising, seconds_of_flops, seconds_of_operator
from parqlb.methods.correlations import BATCH, NUMBERS, SPAN, TILE, steps_for
from parqlb.methods.kubo import NODES_AT_ONCE, PARTS, TERMS, EnergyNodes, Grading
from parqlb.methods.moments import POINTS_PER_BROADENING
from parqlb.operators.stencil import SINGLE
from parqlb.parallel.groups import Division, overhead
from parqlb.parallel.memory import Node

RANGE_KEY, TEMPERATURE_KEY = "conductivity.energy_range", "conductivity.temperature"
_LONG_SECONDS = 2.0  # of a job on one core, beyond which a stop does not wait for its end
# These are choices. A round is not saved in its middle if it is over within so many seconds, and
# sooner than a quick disk would write it. To keep checkpoints small, a layout is also charged for
# one in every ten minutes on a slow disk. The two disks write so many bytes in a second.
_BRIEF_ROUND, _QUICK_DISK, _SLOW_DISK, _BETWEEN_CHECKPOINTS = 60.0, 1e9, 1e8, 600.0
_LARGEST_DENSE = 4096  # rows of H, which LAPACK takes about a minute for
#: The recurrence's fields, the random vector, and the temporaries that make it.
SPARE_FIELDS = 7
# Measured seconds, on the core of `timing.py`: of one cosine; of a coefficient of a node's series;
# of copying a term from the recurrence, for each call and for each row; and of a span's singular
# values, for each node.
_SINE, _COEFFICIENT, _COPY_CALL, _COPY_ROW, _SINGULAR = 1.2e-8, 5e-8, 1.2e-5, 1.5e-9, 2e-5
# A real operation in BLAS takes this share of the time that `timing.py` has for a complex one.
_REAL_FLOP = 0.6
# A span has one singular value for each node in its share of the terms, and about so many more for
# each digit that is kept. They were counted for 70 to 220 nodes, and for 5 to 14 digits.
_FURTHER_OF_A_DIGIT = 2.6
# The matrices of moments that a rank has rows of, beside the sums: four overlaps, the kernel of the
# Hall term, and the temporaries that turn the overlaps into curves.
_MATRICES = 21
_BAND_LEVELS = 600  # that each energy of a curve has weights for, in `KuboFormula`
_CURVE_COPIES = 8  # the sums, the jackknife's samples and their cosine series
_RESULT_COPIES = 2  # as they are written, and as they are read for the table


class Layout(NamedTuple):
    """The groups of ranks, the nodes whose vectors each has `held`, and the `span` of its terms.

    A sum over eigenstates holds none.
    """

    division: Division
    held: int = 0
    span: int = BATCH


@dataclass(frozen=True)
class ConductivityPlan:
    """The sizes of a conductivity, in internal units. `window` is the range with thermal tails."""

    setup: StaticSetup
    node: Node
    backend_bytes: float  # of the fields and the tables, on the whole grid
    window: tuple[float, float]
    broadening: float
    centre: float
    radius: float
    sampling: Sampling
    vectors: int
    temperatures: int
    places: float  # the chemical potentials of the results
    grading: Grading
    #: The share of the sites, for a plan that is only tried.
    share: float = 1.0
    #: The jobs that are done, for a plan of the rest.
    done: int = 0

    @cached_property
    def nodes(self) -> EnergyNodes:
        multiple = int(self.grading.multiple)
        terms = multiple * math.ceil(TERMS * self.radius / self.broadening / multiple)
        return EnergyNodes(
            self.centre, self.radius, self.window, self.broadening, terms, self.grading
        )

    @property
    def area(self) -> float:
        return self.setup.sheet.lattice.area

    @property
    def is_whole_basis(self) -> bool:
        return self.vectors == self.setup.size

    @cached_property
    def diagonalises(self) -> bool:
        """Whether the traces come from all eigenstates. The ranks do not change that."""
        if not self.is_whole_basis or self._rows > _LARGEST_DENSE:
            return False
        needed = self._dense_bytes + self._bytes_of_sums(1)
        return needed <= self.node._replace(ranks=1).room / 2

    @cached_property
    def share_of_k(self) -> float | None:
        """The weight of K in both valleys if time reversal joins them, and otherwise None.

        Exact traces need only K. With random vectors, each valley is a further sample of the other
        and halves its variance, but a grid that is given keeps them apart.
        """
        setup = self.setup
        # The other valley has the opposite momentum, which must be among those that are taken.
        is_even = not (setup.momenta.is_shifted or any(setup.sheet.bloch_momentum))
        if len(setup.valleys) < 2 or not (is_even and setup.time_reverses_valleys):
            return None
        return 1.0 if self.is_whole_basis else 0.5 if setup.request.chooses_grid else None

    @property
    def valleys(self) -> int:
        """The number of valleys whose traces are taken."""
        return 1 if self.share_of_k == 1 else len(self.setup.valleys)

    @property
    def jobs_of_a_vector(self) -> int:
        return self.valleys * self.sampling.parts

    @property
    def jobs(self) -> int:
        return self.jobs_of_a_vector * (1 if self.diagonalises else self.vectors)

    @cached_property
    def is_long(self) -> bool:
        """Whether a job is saved in its middle. The ranks do not change that."""
        alone = Layout(Division(1, 1, 1), self.nodes.count, SPAN)
        return not self.diagonalises and self.seconds_of_a_round(alone) > _LONG_SECONDS

    @property
    def fewest_products(self) -> int:
        """The products with H of all jobs, if all nodes are held at once."""
        return self.jobs * BATCH * self.steps_of_a_job(self.nodes.count)

    def steps_of_a_job(self, held: int) -> int:
        return steps_for(self.nodes.count, self.nodes.terms, held) if held else 1

    def parts_at_once(self, layout: Layout) -> int:
        """Return the fewest parts of vectors whose jobs make whole rounds."""
        return layout.division.groups // math.gcd(layout.division.groups, self.valleys)

    def seconds(self, layout: Layout) -> float:
        """Foresee the time of all ranks together."""
        _, groups, size = layout.division
        working = groups * self._seconds_of_start(layout)
        working += (self.jobs - self.done) * self.seconds_of_a_round(layout)
        return size * working + self._seconds_of_curves

    def wall_seconds(self, layout: Layout) -> float:
        """Foresee the time until the last round ends."""
        rounds = -(-(self.jobs - self.done) // layout.division.groups)
        seconds = self._seconds_of_start(layout) + rounds * self.seconds_of_a_round(layout)
        return seconds * (1 + self.saved_bytes(layout) / _SLOW_DISK / _BETWEEN_CHECKPOINTS)

    def seconds_of_a_round(self, layout: Layout) -> float:
        """Foresee the time that one group takes for one job."""
        nodes, rows, size = self.nodes, self._rows, layout.division.size
        if self.diagonalises:  # two velocities are turned into the basis of the eigenstates
            dense = seconds_of_diagonalising(rows) + seconds_of_flops(8 * rows**3)
            series = nodes.terms * rows * (_SINE / 2 + seconds_of_flops(2 * nodes.count))
            return seconds_of_operator(rows / 2, is_sparse=True) + dense + series
        blocks, own = math.ceil(nodes.count / layout.held), self._own_rows(layout.division)
        of_product, of_operator = self._seconds_of_backend
        # The sparse backend takes each product whole on every rank.
        split = overhead(self.setup.block.shape, size) / size if self._splits_products else 1
        products = (0.5 + 3 * blocks) * nodes.terms + 2 * nodes.count
        seconds = products * (of_product * split + _COPY_CALL + _COPY_ROW * own)
        # Each term, or each combination of them, meets five vectors for each node.
        rank = self._rank(layout.span) if layout.span > BATCH else 0
        meetings = nodes.terms * (3 * blocks * rank + 5 * nodes.count * (rank / layout.span or 1))
        in_rows = own / 2 if self._is_single else own
        seconds += seconds_of_flops(_REAL_FLOP * 4 * meetings * (in_rows + nodes.count / size / 2))
        return seconds + of_operator * split * self.sampling.moves

    def saved_bytes(self, layout: Layout) -> float:
        """Return what a checkpoint holds of a round in progress, which may be nothing."""
        if not self.is_long:
            return 0.0
        of_fields = 16 * self.setup.size * (2 * layout.held + 2)
        size = layout.division.groups * (of_fields + 32 * (self.nodes.count**2 + self.nodes.terms))
        is_brief = self.seconds_of_a_round(layout) < min(_BRIEF_ROUND, size / _QUICK_DISK)
        return 0.0 if is_brief else size

    def stored_bytes(self, groups: int) -> float:
        """Return the size of the moments, and of the curves of so many groups of vectors."""
        curves = groups * len(PARTS) * self._energies
        return 8.0 * len(self.setup.valleys) * (3 * self.nodes.count**2 + curves)

    @property
    def result_bytes(self) -> float:
        """The size of three conductivities in each valley and five other curves, with errors."""
        return 8.0 * self.temperatures * self.places * 2 * (3 * len(self.setup.valleys) + 5)

    def vector_bytes(self, division: Division) -> float:
        """Return the size of one vector on the largest block of a group."""
        return (8 if self._is_single else 16) * self._own_rows(division)

    def bytes_for(self, layout: Layout) -> float:
        """Return the memory of the fullest rank, which is rank 0."""
        division = layout.division
        if self.diagonalises:
            return self._dense_bytes + self._bytes_of_sums(1)
        of_backend = self.share * self.backend_bytes
        if self._splits_products and division.size > 1:
            block, halo = division.block(self.setup.block.shape), self.setup.order
            of_backend *= math.prod(
                (block.largest(axis) + halo) / (block.shape[axis] + halo) for axis in (0, 1)
            )
        of_vectors = self.vector_bytes(division) * (2 * layout.held + layout.span)
        of_vectors += 8 * TILE * (layout.held + layout.span)  # the results of BLAS
        return of_backend + of_vectors + self._bytes_of_sums(division.size)

    def remedies(
        self, energy_range: tuple[float, float], temperature: float, memory: Callable[..., float]
    ) -> list[Remedy]:
        """Return what could be cut, given the `memory` of any plan.

        The range and the temperature are in the deck's units.
        """
        setup, (low, high), (nx, ny) = self.setup, self.window, self.setup.block.shape
        scale, unit = setup.energy_scale, f" {setup.sheet.units.energy}".rstrip()
        middle, half = (low + high) / 2, (energy_range[1] - energy_range[0]) / 2 / scale
        tail, kelvin = THERMAL_TAIL * temperature * setup.boltzmann / scale, " K" if unit else ""

        def narrowed(of_range: float, of_tail: float) -> float:
            reach = of_range * half + of_tail * tail
            window = middle - reach, middle + reach
            return memory(replace(self, window=window, places=of_range * self.places))

        def broadened(share: float) -> float:
            return memory(
                replace(self, broadening=self.broadening / share, places=share * self.places)
            )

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
            setup.weaker_field(lambda share: memory(replace(self, radius=share * self.radius))),
            fewer(
                TEMPERATURE_KEY,
                self.temperatures,
                "temperatures",
                lambda count: memory(replace(self, temperatures=count)),
            ),
            Remedy(
                setup.size_key,
                nx * ny / USUAL_SITES,
                lambda share: memory(replace(self, share=share)),
                lambda share: (
                    f"About {int(share**0.5 * nx)} x {int(share**0.5 * ny)} of these cells"
                ),
            ),
        ]

    def _bytes_of_sums(self, size: int) -> float:
        """Return what a rank holds of all that grows with the nodes, in a group of that size."""
        nodes, valleys = self.nodes, len(self.setup.valleys)
        own = math.ceil(nodes.count / size)
        series = nodes.terms * (own + self._rank(SPAN) + 16 * min(own, NODES_AT_ONCE))
        moments = nodes.count * (own * (_MATRICES + 6 * valleys) + 4 * SPAN)
        rows = _CURVE_COPIES * (min(self.vectors, GROUPS) + 1) * valleys * len(PARTS)
        curves = self._energies * (rows + _BAND_LEVELS / size)
        curves += 2 * min(self._energies * self.places, MOST_COSINES)
        return 8.0 * (series + moments + curves) + _RESULT_COPIES * self.result_bytes

    def _seconds_of_start(self, layout: Layout) -> float:
        """Foresee the time in which a group expands the nodes' series, and makes its operators."""
        nodes, size = self.nodes, layout.division.size
        seconds = _COEFFICIENT * nodes.terms * nodes.count / size
        if layout.span > BATCH:
            seconds += _SINGULAR * nodes.count * nodes.terms / SPAN
        return seconds + (
            0 if self.diagonalises else self._seconds_of_backend[1] * self.valleys / size
        )

    @property
    def _seconds_of_curves(self) -> float:
        """The time that rank 0 takes to smooth the curves."""
        samples = (min(self.vectors, GROUPS) + 1) * len(self.setup.valleys) * len(PARTS)
        flops = 2 * samples * self.temperatures
        return self._energies * self.places * (2 * _SINE + seconds_of_flops(flops))

    @cached_property
    def _seconds_of_backend(self) -> tuple[float, float]:
        """The time of a product and that of making an operator, on the whole grid."""
        products = self.fewest_products
        without, with_one = (self.setup.seconds(products, operators) for operators in (0, 1))
        return self.share * without / products, self.share * (with_one - without)

    @property
    def _dense_bytes(self) -> float:
        """The size of six dense matrices, and of the polynomials at each energy."""
        return 16 * self._rows * (6 * self._rows + 1.5 * self.nodes.terms)

    def _rank(self, span: int) -> float:
        """The rough number of combinations that stand for a span of terms."""
        dropped = NUMBERS[self.setup.stencil.precision][1]
        further = -_FURTHER_OF_A_DIGIT * math.log10(dropped)
        return min(span, span * self.nodes.count / self.nodes.terms + further)

    @property
    def _is_single(self) -> bool:
        return self.setup.stencil.precision == SINGLE

    @cached_property
    def _splits_products(self) -> bool:
        return self.setup.hamiltonians[0].sector.cones == 1

    @property
    def _rows(self) -> float:
        return self.share * self.setup.size

    def _own_rows(self, division: Division) -> float:
        return self.share * self.setup.components * _sites(self.setup.block.shape, division.size)

    @property
    def _energies(self) -> float:
        """The rough number of energies on a curve."""
        return POINTS_PER_BROADENING * ((self.window[1] - self.window[0]) / self.broadening + 12)


@lru_cache(maxsize=1024)
def _sites(shape: tuple[int, int], size: int) -> int:
    """Return the sites of the largest block in a group of that size."""
    return math.prod(map(Division(size, 1, size).block(shape).largest, (0, 1)))

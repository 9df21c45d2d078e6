"""The schedule of a spectrum: the order of its recurrences, and the time that they take."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from parqlb.kinds.spectrum.sectors import kept_operators
from parqlb.kinds.static_setup import StaticSetup
from parqlb.kinds.timing import seconds_of_flops, seconds_of_products
from parqlb.methods.diagonal import Colouring
from parqlb.methods.moments import REACH
from parqlb.model.lattice import layer_widths
from parqlb.operators.backend import STEP

# Measured: the seconds of a recurrence beside its products, once and for each site; and the share
# of a product that each filter adds.
_RECURRENCE, _RECURRENCE_SITE, _FILTER = 2e-4, 1e-7, 0.15
# Likewise those of a kernel's operator at one more momentum, once the first has been set up.
_OPERATOR, _OPERATOR_SITE = 2e-3, 1e-6
# With several momenta, sparse matrices are worth building only if all the work takes so long.
_SPARSE_SECONDS = 0.5


class MapMethod(NamedTuple):
    """The way in which the maps are made, with about the vectors that each sector takes for it."""

    name: str = "random"
    vectors: int = 0
    #: The vectors that eigenstates hold at once, for all maps.
    held: int = 0
    #: The colours of probing, and the points at which its noise is measured.
    colouring: Colouring | None = None
    probes: Sequence[Sequence[float]] = ()

    @property
    def is_random(self) -> bool:
        return self.name == "random"


class Recurrence(NamedTuple):
    """One recurrence in the sector of those indices. It begins at a point, or else with a vector.

    If it is `for_maps` and they have a method of their own, its point is a probe and its vector a
    colour. All the recurrences that find the eigenstates of a sector count as one, of one step.
    """

    valley: int
    steps: int
    momentum: int = 0
    point: int | None = None
    component: int = 0
    vector: int = 0
    for_dos: bool = False
    for_maps: bool = False


class Schedule:
    """The recurrences in their order: the points, maps by a method of their own, random vectors.

    The last go round all momenta in turn, so that vectors can be added later. `sharpness` is the
    spectrum's radius over the broadening.
    """

    def __init__(
        self, setup: StaticSetup, points: int, maps: int, method: MapMethod, sharpness: float
    ) -> None:
        self._setup, self._maps, self._method = setup, maps, method
        valleys, momenta = len(setup.valleys), setup.momenta.size
        # A product gives two moments, or one term of a filter that is √2 times as wide.
        steps = REACH * sharpness / STEP
        self._steps, for_maps = (max(1, math.ceil(steps / gain)) for gain in (2, math.sqrt(2)))
        # Eigenstates take the Gaussian itself, to as many more digits as if f were applied twice.
        is_whole = method.name == "eigenstates"
        self.moments, self.filter_terms = 2 * STEP * self._steps, STEP * for_maps * (1 + is_whole)
        # The DOS of an open sheet leaves the layers out of its vectors, which a map's must fill.
        is_open, has_maps = bool(layer_widths(setup.sheet.lattice)), maps > 0 and method.is_random
        uses = [(True, False)] * (is_open or not has_maps) + [(not is_open, True)] * has_maps
        self._cycle = [
            Recurrence(valley, for_maps if maps else self._steps, for_dos=dos, for_maps=maps)
            for valley in range(valleys)
            for dos, maps in uses
        ]
        self._cycle_steps = sum(job.steps for job in self._cycle)
        # What has no noise is run in K alone, if time reversal gives K′.
        unlike = 1 if setup.time_reverses_valleys else valleys
        self._of_points = momenta, points, unlike, setup.components, self._steps
        self._probe_jobs = len(method.probes) * setup.components
        of_sector = (1, 1) if is_whole else (self._probe_jobs + method.vectors, for_maps)
        self._of_maps = momenta, unlike, *of_sector
        #: The steps at which the points and then the maps are done.
        self.points_end = math.prod(self._of_points)
        self.maps_end = self.points_end + math.prod(self._of_maps)

    def steps_with(self, vectors: int) -> int:
        """Return the steps of all the points and maps, and of so many random vectors."""
        return self.maps_end + vectors * self._setup.momenta.size * self._cycle_steps

    def map_vectors(self, step: int, valley: int) -> int:
        """Return how many random vectors that valley's maps hold after so many steps."""
        vectors, done = divmod(max(0, step - self.maps_end), self._cycle_steps)
        ends = itertools.accumulate(job.steps for job in self._cycle)
        own = (
            end
            for job, end in zip(self._cycle, ends, strict=True)
            if job.for_maps and job.valley == valley
        )
        return sum(vectors + (end <= done) for end in own)

    def is_in_results(self, step: int) -> bool:
        """Tell whether the results hold all work before a step, which they do if no sum is open."""
        if self._setup.momenta.size == 1:
            return not self.points_end < step < self.maps_end
        rounds = self.steps_with(1) - self.maps_end
        return step >= self.maps_end and (step - self.maps_end) % rounds == 0

    def recurrence_at(self, step: int) -> tuple[Recurrence, int]:
        """Return the recurrence that is running at a step, and the steps that it has taken."""
        if step < self.points_end:
            momentum, point, valley, component, done = _digits(step, self._of_points)
            return Recurrence(valley, self._steps, momentum, point, component), done
        if step < self.maps_end:
            momentum, valley, number, done = _digits(step - self.points_end, self._of_maps)
            job = Recurrence(valley, self._of_maps[-1], momentum, for_maps=True)
            if number >= self._probe_jobs:
                return job._replace(vector=number - self._probe_jobs), done
            probe, component = divmod(number, self._setup.components)
            return job._replace(point=probe, component=component), done
        turn, done = divmod(step - self.maps_end, self._cycle_steps)
        for job in self._cycle:
            if done < job.steps:
                break
            done -= job.steps
        vector, momentum = divmod(turn, self._setup.momenta.size)
        return job._replace(vector=vector, momentum=momentum), done

    def products(self, vectors: int) -> float:
        """Return the products by which the backend is chosen, or infinity for the kernels."""
        products = STEP * self.steps_with(vectors) + self._own_products
        if self._setup.momenta.size == 1:
            return products
        is_brief = self._setup.seconds(products, self._operators(vectors)) < _SPARSE_SECONDS
        return products if is_brief else math.inf

    def seconds(self, vectors: int) -> float:
        """Foresee the time that one core takes. It is collective."""
        setup, method = self._setup, self._method
        sites, operators = setup.size / 2, self._operators(vectors)
        rounds, sectors = vectors * setup.momenta.size, math.prod(self._of_maps[:2])
        of_maps = sectors * (self._probe_jobs + method.vectors)
        filtered = of_maps + rounds * sum(job.for_maps for job in self._cycle)
        products = STEP * self.steps_with(vectors) + self._own_products
        seconds = setup.seconds(products, operators)
        if math.isinf(self.products(vectors)) and setup.hamiltonians[0].sector.cones == 1:
            seconds = seconds_of_products(sites, products, False)
            seconds += operators * (_OPERATOR + _OPERATOR_SITE * sites)
        seconds *= 1 + _FILTER * self._maps * filtered * self.filter_terms / max(products, 1)
        recurrences = math.prod(self._of_points[:-1]) + of_maps + rounds * len(self._cycle)
        seconds += recurrences * (_RECURRENCE + _RECURRENCE_SITE * sites)
        return seconds + self._algebra_seconds

    def share_done(self, step: int, vectors: int) -> float:
        """Return the share of the time that so many steps take. Those of maps may be far longer."""
        sites, steps = self._setup.size / 2, self.maps_end - self.points_end
        plain = seconds_of_products(sites, STEP, False)
        of_maps = plain * (steps + self._own_products / STEP) * (1 + _FILTER * self._maps)
        of_maps += self._algebra_seconds

        def seconds(step: int) -> float:
            mapped = min(max(step - self.points_end, 0), steps)
            return plain * (step - mapped) + of_maps * mapped / max(steps, 1)

        return seconds(step) / seconds(self.steps_with(vectors))

    @property
    def _algebra_seconds(self) -> float:
        """The time in which eigenstates are made orthogonal."""
        sectors, method = math.prod(self._of_maps[:2]), self._method
        # Each vector meets half of the factors twice, at a tenth of the speed of matrix products.
        return seconds_of_flops(80 * sectors * method.vectors * method.held * self._setup.size)

    @property
    def _own_products(self) -> int:
        """The products of eigenstates, which the steps do not count."""
        sectors = math.prod(self._of_maps[:2]) * (self._method.name == "eigenstates")
        return sectors * self._method.vectors * self.filter_terms

    def _operators(self, vectors: int) -> int:
        """Return how often an operator is built."""
        setup, kept = self._setup, kept_operators(self._setup)
        momenta, unlike = self._of_maps[:2]
        once = momenta * unlike * ((self.points_end > 0) + (self.maps_end > self.points_end))
        sectors = momenta * len(setup.valleys)
        if not vectors:
            return max(once, len(setup.valleys))
        return kept + max(once - kept, 0) + vectors * (sectors - kept)


def _digits(number: int, bases: Sequence[int]) -> list[int]:
    """Return the indices of an entry in an array of that shape, which may be too large to exist."""
    digits = []
    for base in reversed(bases):
        number, digit = divmod(number, base)
        digits.append(digit)
    return digits[::-1]

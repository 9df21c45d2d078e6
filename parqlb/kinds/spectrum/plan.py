"""The plan of a spectrum: the order of its recurrences, and the memory and disk that they take."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from parqlb.diagnostics.memory import USUAL_MAPS, USUAL_SHARPNESS, USUAL_SITES, Remedy, fewer
from parqlb.kinds.static import GROUPS, StaticSetup
from parqlb.methods.moments import POINTS_PER_BROADENING, REACH
from parqlb.model.lattice import layer_widths
from parqlb.operators.backend import STEP
from parqlb.runner.calculation import checkpoints_on_disk

BROADENING_KEY, RANGE_KEY = "spectrum.broadening", "spectrum.energy_range"
MAPS_KEY = "spectrum.map_energies"
_COPIES = 12  # of the moments at most, while their curves are worked out


class Recurrence(NamedTuple):
    """One recurrence in the valley of that index, from a point or else from a random vector."""

    valley: int
    steps: int
    point: tuple[int, int] | None = None  # its number and the component
    vector: int = 0
    for_dos: bool = False
    for_maps: bool = False


class Schedule:
    """The recurrences in their order. The points come first, so that vectors can be added later.

    `sharpness` is the spectrum's radius over the broadening.
    """

    def __init__(self, setup: StaticSetup, points: int, has_maps: bool, sharpness: float) -> None:
        valleys, self._components = len(setup.valleys), setup.components
        # A product gives two moments, or one term of a filter that is √2 times as wide.
        steps = REACH * sharpness / STEP
        self._steps, for_maps = (max(1, math.ceil(steps / gain)) for gain in (2, math.sqrt(2)))
        self.moments, self.filter_terms = 2 * STEP * self._steps, STEP * for_maps
        # The DOS of an open sheet leaves the layers out of its vectors, which a map's must fill.
        is_open = bool(layer_widths(setup.sheet.lattice))
        uses = [(True, False)] * (is_open or not has_maps) + [(not is_open, True)] * has_maps
        self._cycle = [
            Recurrence(valley, for_maps if maps else self._steps, for_dos=dos, for_maps=maps)
            for valley in range(valleys)
            for dos, maps in uses
        ]
        self._vector_steps = sum(job.steps for job in self._cycle)
        self._of_a_point = setup.components * (1 if setup.time_reverses_valleys else valleys)
        self._point_steps = points * self._of_a_point * self._steps

    def steps_with(self, vectors: int) -> int:
        """Return the steps of all the points and of so many random vectors."""
        return self._point_steps + vectors * self._vector_steps

    def map_vectors(self, step: int, valley: int) -> int:
        """Return how many random vectors that valley's maps hold after so many steps."""
        vectors, done = divmod(max(0, step - self._point_steps), self._vector_steps)
        ends = itertools.accumulate(job.steps for job in self._cycle)
        own = (
            end
            for job, end in zip(self._cycle, ends, strict=True)
            if job.for_maps and job.valley == valley
        )
        return sum(vectors + (end <= done) for end in own)

    def recurrence_at(self, step: int) -> tuple[Recurrence, int]:
        """Return the recurrence that is running at a step, and the steps that it has taken."""
        if step < self._point_steps:
            number, done = divmod(step, self._steps)
            point, rest = divmod(number, self._of_a_point)
            valley, component = divmod(rest, self._components)
            return Recurrence(valley, self._steps, (point, component)), done
        vector, done = divmod(step - self._point_steps, self._vector_steps)
        for job in self._cycle:
            if done < job.steps:
                break
            done -= job.steps
        return job._replace(vector=vector), done


@dataclass(frozen=True)
class SpectrumPlan:
    """The sizes of a spectrum. The broadening and the range's width are in the deck's units."""

    setup: StaticSetup
    broadening: float
    width: float
    moments: float
    points: int
    maps: int
    #: The share of the sites, for a plan that is only tried.
    share: float = 1.0

    @property
    def checkpoint_bytes(self) -> int:
        spinors = 2 + self.maps * (1 + len(self.setup.valleys))
        return int(self._spinor_bytes * spinors + self._curve_bytes(self.moments, GROUPS))

    def disk_needed(self, vectors: int) -> int:
        maps = self._spinor_bytes * self.maps * len(self.setup.valleys)  # with their errors
        moments = self._curve_bytes(self.moments, min(vectors, GROUPS))
        results = maps + moments + self._curve_bytes(self._energies, 2)
        return checkpoints_on_disk(self.checkpoint_bytes) + 2 * int(results)

    def memory_and_remedies(
        self, radius: float, points_key: str, is_gathered: bool
    ) -> tuple[float, list[Remedy]]:
        """Return the bytes on a rank, and what could be cut. The radius is in internal units."""
        setup, valleys, (nx, ny) = self.setup, len(self.setup.valleys), self.setup.block.shape
        of_map = setup.bytes_for(1 + valleys / 2, 0) + self._spinor_bytes * valleys * is_gathered
        of_lattice = setup.bytes_for(2, valleys)
        scale, unit = setup.energy_scale, f" {setup.sheet.units.energy}".rstrip()

        def memory(plan: SpectrumPlan) -> float:
            of_maps = (plan.maps + (plan.maps > 0)) * of_map  # one more while they are written
            of_curves = plan._curve_bytes(_COPIES * plan.moments + 3 * plan._energies, GROUPS)
            return plan.share * (of_lattice + of_maps) + of_curves

        def side(share: float) -> float:
            return math.sqrt(share) if ny > 1 else share

        def broadened(share: float) -> SpectrumPlan:
            return replace(self, broadening=self.broadening / share, moments=share * self.moments)

        return memory(self), [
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

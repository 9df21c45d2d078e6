"""The recurrences of a spectrum, in their order. The points come first, so vectors can be added."""

import itertools
import math
from typing import NamedTuple

from parqlb.physics.boundaries import layer_widths
from parqlb.physics.moments import REACH
from parqlb.physics.sheet import Sheet

STEP = 12  # products; a multiple of those in any pass
SITE_PRODUCTS = 2**25  # sites times products that take under a second


class Job(NamedTuple):
    """One recurrence, in the valley of that index: of a point, or else of a random vector."""

    valley: int
    steps: int
    point: tuple[int, int] | None = None  # its number and the sublattice
    vector: int = 0
    for_dos: bool = False
    for_maps: bool = False


class Schedule:
    """`sharpness` is the spectrum's radius over the broadening."""

    def __init__(
        self, sheet: Sheet, valleys: int, points: int, has_maps: bool, sharpness: float
    ) -> None:
        # A product gives two moments, or one term of a filter that is √2 times as wide.
        steps = REACH * sharpness / STEP
        self._steps, for_maps = (max(1, math.ceil(steps / gain)) for gain in (2, math.sqrt(2)))
        self.moments, self.filter_terms = 2 * STEP * self._steps, STEP * for_maps
        # The DOS of an open sheet leaves the layers out of its vectors, which a map's must fill.
        is_open = bool(layer_widths(sheet.lattice))
        uses = [(True, False)] * (is_open or not has_maps) + [(not is_open, True)] * has_maps
        self._cycle = [
            Job(valley, for_maps if maps else self._steps, for_dos=dos, for_maps=maps)
            for valley in range(valleys)
            for dos, maps in uses
        ]
        self._vector_steps = sum(job.steps for job in self._cycle)
        #: Time reversal then gives K′ the LDOS of K.
        self.is_reversible = not (sheet.b or sheet.given("ax", "ay") or any(sheet.column_momenta))
        self._jobs_of_a_point = 2 * (1 if self.is_reversible else valleys)
        self._point_steps = points * self._jobs_of_a_point * self._steps

    def steps_with(self, vectors: int) -> int:
        return self._point_steps + vectors * self._vector_steps

    def map_vectors(self, step: int, valley: int) -> int:
        """How many random vectors that valley's maps hold after so many steps."""
        vectors, done = divmod(max(0, step - self._point_steps), self._vector_steps)
        ends = itertools.accumulate(job.steps for job in self._cycle)
        own = (
            end
            for job, end in zip(self._cycle, ends, strict=True)
            if job.for_maps and job.valley == valley
        )
        return sum(vectors + (end <= done) for end in own)

    def job_at(self, step: int) -> tuple[Job, int]:
        """And the steps that it has taken."""
        if step < self._point_steps:
            number, done = divmod(step, self._steps)
            point, rest = divmod(number, self._jobs_of_a_point)
            return Job(rest // 2, self._steps, (point, rest % 2)), done
        vector, done = divmod(step - self._point_steps, self._vector_steps)
        for job in self._cycle:
            if done < job.steps:
                break
            done -= job.steps
        return job._replace(vector=vector), done

"""The schedule of a spectrum puts its recurrences in an order that no number of ranks changes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parqlb.kinds.spectrum.reversal import Copies
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.diagonal import Colouring
from parqlb.model.lattice import layer_widths
from parqlb.operators.backend import STEP

#: The indices of the stages. The random vectors have one or two, from `VECTORS` on.
POINTS, MAPS, VECTORS = range(3)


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

    @property
    def is_by_eigenstates(self) -> bool:
        return self.name == "eigenstates"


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


class Stage(NamedTuple):
    """A stage has `jobs` recurrences of equal length, in so many `valleys` at each momentum.

    A stage of random vectors has that many jobs for each vector.
    """

    jobs: int
    steps: int
    valleys: int
    for_dos: bool = False
    for_maps: bool = False


class Schedule:
    """The stages in their order: the points, maps by a method of their own, and random vectors.

    A stage's jobs are done in order, so that the work is described by the number that each has
    `finished`. `sharpness` is the spectrum's radius over the broadening, and the series have
    `reach` times as many moments.
    """

    def __init__(
        self,
        setup: StaticSetup,
        points: int,
        maps: int,
        method: MapMethod,
        copies: Copies,
        sharpness: float,
        reach: float,
    ) -> None:
        self.setup, self.points, self.maps, self.method = setup, points, maps, method
        self.copies, self.momenta, self.reach = copies, setup.momenta.size, reach
        # A product gives two moments, or one term of a filter that is √2 times as wide.
        gains = 2, math.sqrt(2)
        plain, filtered = (max(1, math.ceil(reach * sharpness / STEP / gain)) for gain in gains)
        # Eigenstates take the Gaussian itself, to as many more digits as if f were applied twice.
        self.moments = 2 * STEP * plain
        self.filter_terms = STEP * filtered * (1 + method.is_by_eigenstates)

        # What has no noise is run in K alone, if a symmetry gives K′.
        self.partners = copies.partners(setup)
        unlike = 1 if self.partners else len(setup.valleys)
        self._components = 1 if copies.sublattices else setup.components
        self._probe_jobs = len(method.probes) * setup.components
        colours = self._probe_jobs + method.vectors
        in_sector, steps = (1, 1) if method.is_by_eigenstates else (colours, filtered)
        self.stages = [
            Stage(self.momenta * points * unlike * self._components, plain, unlike),
            Stage(self.momenta * unlike * in_sector, steps, unlike, for_maps=True),
        ]
        # The DOS of an open sheet leaves the layers out of its vectors, which a map's must fill.
        is_open, has_maps = bool(layer_widths(setup.sheet.lattice)), maps > 0 and method.is_random
        valleys = 1 if copies.valleys else len(setup.valleys)
        if is_open or not has_maps:
            self.stages.append(Stage(self.momenta * valleys, plain, valleys, for_dos=True))
        if has_maps:
            self.stages.append(Stage(self.momenta * valleys, filtered, valleys, not is_open, True))

    def jobs_with(self, vectors: int) -> list[int]:
        """Return the number of jobs in each stage of a run with so many random vectors."""
        return [stage.jobs * (1 if k < VECTORS else vectors) for k, stage in enumerate(self.stages)]

    def steps_of(self, finished: Sequence[int]) -> int:
        """Return the steps that so many jobs of each stage take."""
        return sum(count * stage.steps for count, stage in zip(finished, self.stages, strict=True))

    def stage_after(self, finished: Sequence[int]) -> int:
        """Return the stage of the next job. Those of the random vectors take turns."""
        for index in (POINTS, MAPS):
            if finished[index] < self.stages[index].jobs:
                return index
        return VECTORS + int(np.argmin(finished[VECTORS:]))

    def finished_at(self, step: int) -> list[int]:
        """Return the jobs that one group, which takes them one by one, has finished at a step."""
        finished = []
        for stage in self.stages[:VECTORS]:
            finished.append(min(step // stage.steps, stage.jobs))
            step = step - stage.jobs * stage.steps if finished[-1] == stage.jobs else 0
        first, *others = self.stages[VECTORS:]
        turns, step = divmod(step, sum(stage.steps for stage in (first, *others)))
        return [*finished, turns + (step >= first.steps), *[turns] * len(others)]

    def job(self, index: int, number: int, batch: range) -> Recurrence:
        """Return the job of that number in a stage.

        The random vectors of a `batch` go through the momenta together, and share each operator.
        """
        stage = self.stages[index]
        if index == POINTS:
            shape = self.momenta, self.points, stage.valleys, self._components
            momentum, point, valley, component = _digits(number, shape)
            return Recurrence(valley, stage.steps, momentum, point, component)
        if index == MAPS:
            sectors = self.momenta, stage.valleys
            momentum, valley, number = _digits(number, (*sectors, stage.jobs // math.prod(sectors)))
            job = Recurrence(valley, stage.steps, momentum, for_maps=True)
            if number >= self._probe_jobs:
                return job._replace(vector=number - self._probe_jobs)
            probe, component = divmod(number, self.setup.components)
            return job._replace(point=probe, component=component)
        number -= batch.start * stage.jobs
        momentum, place, valley = _digits(number, (self.momenta, len(batch), stage.valleys))
        uses = stage.for_dos, stage.for_maps
        return Recurrence(valley, stage.steps, momentum, None, 0, batch[place], *uses)

    def in_each_valley(self, index: int, finished: int) -> np.ndarray:
        """Return how many of a stage's finished random vectors serve each valley."""
        run = self.stages[index].valleys
        return (finished + run - 1 - np.arange(len(self.setup.valleys)) % run) // run


def _digits(number: int, bases: Sequence[int]) -> list[int]:
    """Return the indices of an entry in an array of that shape, which may be too large to exist."""
    digits = []
    for base in reversed(bases):
        number, digit = divmod(number, base)
        digits.append(digit)
    return digits[::-1]

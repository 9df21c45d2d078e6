"""A crew of groups finds the eigenstates of one sector, from which its maps are made.

Each group filters random vectors of its own. The crew then cuts every vector into as many parts as
it has groups, so that it shares the factors and their algebra too.
"""

from collections.abc import Sequence

import numpy as np

from parqlb.kinds.spectrum.maps import Maps
from parqlb.kinds.spectrum.recurrences import Recurrences
from parqlb.kinds.spectrum.schedule import Recurrence, Schedule
from parqlb.methods.diagonal import Factors
from parqlb.operators.backend import STEP, require_bounded
from parqlb.operators.vectors import ALL_ROWS, Vector
from parqlb.parallel.groups import Groups
from parqlb.parallel.parcels import exchange
from parqlb.parallel.stopping import give_way
from parqlb.parallel.world import World


class Crew:
    """The factors of each map in one sector, on this rank's part of its block.

    `ranks` are all that work on the sector, and `peers` are those of them with the same block.
    """

    def __init__(self, recurrences: Recurrences, job: Recurrence, ranks: World, peers: World):
        self._recurrences, self._backend = recurrences, recurrences.backend
        self._job, self._peers = job, peers
        self._length = self._backend.even.read(ALL_ROWS).size
        ends = [self._length * k // peers.size for k in range(peers.size + 1)]
        self._parts = list(map(slice, ends, ends[1:]))
        sites = ends[peers.rank + 1] - ends[peers.rank]
        self._factors = [Factors(sites, recurrences.peak, ranks) for _ in self._backend.filtered]

    @property
    def is_complete(self) -> bool:
        return all(factors.is_complete for factors in self._factors)

    def begin(self, first: int, basis: int) -> None:
        """Begin to filter the next vectors of a `basis` of so many, one in each group."""
        self._count = min(self._peers.size, basis - first)
        vector = first + self._peers.rank % self._count
        self._recurrences.begin(self._job._replace(vector=vector))
        self._vectors = self._cut(self._backend.even)

    def add_filtered(self) -> None:
        """Take in the vectors in their order, and only as many as one group would have taken."""
        require_bounded(self._backend.moments())
        for factors, image in zip(self._factors, self._backend.filtered, strict=True):
            images = [] if factors.is_complete else self._cut(image)
            for pair in zip(self._vectors[: self._count], images, strict=False):
                if not factors.is_complete:
                    factors.add(*pair)

    def add_to(self, maps: Maps) -> None:
        for index, factors in enumerate(self._factors):
            diagonal = np.zeros(self._length)
            diagonal[self._parts[self._peers.rank]] = factors.diagonal
            noise = np.square([factors.left_over, factors.trace]) * self._peers.is_root
            maps.add_diagonal(index, self._job.valley, diagonal, noise)

    def _cut(self, vector: Vector) -> list[np.ndarray]:
        """Return this rank's part of the vector of each group."""
        values = vector.read(ALL_ROWS).ravel()
        arrived = exchange(self._peers, dict(enumerate(values[part] for part in self._parts)))
        return [arrived[rank] for rank in range(self._peers.size)]


def add_eigenstates(
    groups: Groups,
    recurrences: Recurrences | None,
    schedule: Schedule,
    maps: Maps,
    jobs: Sequence[Recurrence],
    size: int,
    batch: int,
) -> None:
    """Add the maps of some sectors, each by a crew of that `size`. It is collective on all ranks.

    A stop is heard after each `batch` of products, and leaves the maps as they were.
    """
    world, terms, basis = groups.world, schedule.filter_terms, schedule.setup.size
    number = len(jobs) if groups.index is None else min(groups.index // size, len(jobs))
    ranks, peers = groups.team, World()
    if size > 1:
        ranks, peers = world.split(number), groups.peers.split(number)
    crew = None
    if recurrences and number < len(jobs):
        crew = Crew(recurrences, jobs[number]._replace(steps=terms // STEP), ranks, peers)
    for first in range(0, basis, size):
        busy = crew if crew and not crew.is_complete else None
        if not world.max(busy is not None):
            break
        if busy:
            busy.begin(first, basis)
        for done in range(0, terms, batch):
            give_way(world)
            if busy and recurrences:
                recurrences.backend.take(min(batch, terms - done))
        if busy:
            busy.add_filtered()
    if crew:
        crew.add_to(maps)

"""The division of the ranks for some searches: into crews, their groups, and blocks of the grid."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from parqlb.kinds.timing import seconds_of_diagonalising
from parqlb.methods.subspace import COUNTING_VECTORS
from parqlb.parallel.decomposition import can_split
from parqlb.parallel.groups import MOST_OVERHEAD, Division, overhead

# Counting the states takes the products of about so many filters: four vectors, each with 4/3.
_FILTERS_OF_A_COUNT = 5
_DIAGONALISATIONS = 12  # on a crew's first rank: four in each of three passes
# The seconds that each rank of a crew spends on messages, whatever its block: for each vector,
# which travels some ten times; and for each pair, which is in a dozen matrices that are added up.
_VECTOR_SECONDS, _PAIR_SECONDS = 1e-3, 2.4e-7
# Halos make ranks wait for each other, and take a network's time. So a split grid must promise to
# be quicker by this factor, which is a choice.
_OF_A_SPLIT_GRID = 1.35
_MOST_WASTE = 0.8 * (MOST_OVERHEAD - 1)  # which leaves room for what is not foreseen


class Crews(NamedTuple):
    """So many `searches` run at a time, each on a crew of so many `groups` of `size` ranks."""

    searches: int
    groups: int
    size: int

    @property
    def ranks(self) -> int:
        """The ranks of one crew."""
        return self.groups * self.size

    def division(self, ranks: int) -> Division:
        """Return the groups of all crews, in a world of so many ranks."""
        return Division(ranks, self.searches * self.groups, self.size)


ALONE = Crews(1, 1, 1)


class SearchCost(NamedTuple):
    """The seconds that one rank takes for the parts of a search with so many `vectors`."""

    shape: tuple[int, int]
    vectors: float
    filters: float
    algebra: float
    #: Of building the operator and finding its radius, which every group repeats.
    operator: float

    @property
    def total(self) -> float:
        return self.filters + self.algebra + self.operator

    def waste(self, crews: Crews) -> float:
        """Return the seconds by which the work of all ranks of a crew exceeds that of one."""
        of_grid = overhead(self.shape, crews.size)
        repeated = (crews.groups * of_grid - 1) * self.operator
        return (of_grid - 1) * self.filters + repeated + crews.ranks * self._messages(crews)

    def time(self, crews: Crews) -> float:
        """Return the seconds after which a crew has ended."""
        counting = (
            _FILTERS_OF_A_COUNT / COUNTING_VECTORS * math.ceil(COUNTING_VECTORS / crews.groups)
        )
        rounds = math.ceil(self.vectors / crews.groups) + counting
        of_groups = self.filters / self.vectors * rounds + self.operator
        of_groups *= overhead(self.shape, crews.size) / crews.size
        serial = _DIAGONALISATIONS * seconds_of_diagonalising(self.vectors) + self._messages(crews)
        return of_groups + self.algebra / crews.ranks + serial

    def _messages(self, crews: Crews) -> float:
        return (crews.ranks > 1) * self.vectors * (_VECTOR_SECONDS + _PAIR_SECONDS * self.vectors)


def choices(ranks: int, searches: int, cost: SearchCost, splits_grid: bool) -> list[Crews]:
    """Return the ways to divide the ranks, from the quickest on.

    Those whose work grows too much come last, for a search that fits in memory in no other way.
    """

    def merit(crews: Crews) -> tuple[float, float]:
        excess = max(0.0, cost.waste(crews) / cost.total - _MOST_WASTE)
        time = math.ceil(searches / crews.searches) * cost.time(crews)
        return excess, time * (_OF_A_SPLIT_GRID if crews.size > 1 else 1)

    def possible() -> Iterator[Crews]:
        for size in _shares(ranks) if splits_grid else [1]:
            for groups in _shares(ranks // size) if can_split(cost.shape, size) else []:
                if groups <= cost.vectors and can_split(cost.shape, groups * size):
                    yield Crews(min(searches, ranks // (groups * size)), groups, size)

    return sorted(possible(), key=merit)


def _shares(count: int) -> list[int]:
    """Return the largest equal share of a count for each number of parts."""
    return sorted({count // parts for parts in range(1, count + 1)})

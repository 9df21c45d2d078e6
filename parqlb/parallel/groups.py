"""Ranks form groups. The groups share out the jobs, and the ranks of a group split the grid.

A job is whatever needs no other: a random vector, a Bloch momentum, a valley, a point or an energy.
Groups send each other nothing while they work, so they are kept as small as memory allows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from parqlb.arguments import plural
from parqlb.parallel.decomposition import Block, can_split, decompose, rank_grid
from parqlb.parallel.world import World

# A block's halo costs as much as so many more rows and columns, which is its depth at the default
# order, on both sides; and its messages as much as so many sites, or 30 µs of Python.
_HALO_LINES, _MESSAGE_SITES = 12, 3000
#: A larger group is taken only while the work of all ranks grows by less than this factor.
MOST_OVERHEAD = 1.5


class Division(NamedTuple):
    """So many `ranks` form `groups` of one `size`. Any that are left over stay idle."""

    ranks: int
    groups: int
    size: int

    @classmethod
    def whole(cls, world: World) -> Division:
        """Return the division in which all ranks split the grid."""
        return cls(world.size, 1, world.size)

    @property
    def idle(self) -> int:
        return self.ranks - self.groups * self.size

    def block(self, shape: tuple[int, int]) -> Block:
        """Return the largest block of a group, for a plan. It can exchange no halo."""
        grid = rank_grid(shape, self.size)
        return Block(shape, grid, (grid[0] - 1, grid[1] - 1), World())

    def __str__(self) -> str:
        return f"{plural(self.groups, 'group')} of {self.size}"

    def idle_notice(self, reason: str) -> str:
        """Return the sentence that points out the idle ranks."""
        verb = "stays" if self.idle == 1 else "stay"
        return (
            f"{self.idle} of the {self.ranks} ranks {verb} idle, because {reason}. "
            f"With {self.ranks - self.idle} this run is as fast"
        )


def overhead(shape: tuple[int, int], size: int) -> float:
    """Return the work of a product on a grid that so many ranks split, over that of one rank."""
    if size == 1:
        return 1.0
    grid = rank_grid(shape, size)
    sides = (
        -(-n // parts) + _HALO_LINES * (parts > 1) for n, parts in zip(shape, grid, strict=True)
    )
    return size * (math.prod(sides) + _MESSAGE_SITES) / math.prod(shape)


def divide(
    ranks: int,
    jobs: int,
    shape: tuple[int, int] | None = None,
    fits: Callable[[Division], bool] = lambda division: True,
) -> Division:
    """Return the division of the ranks that ends so many equal jobs soonest, and `fits` in memory.

    Without the `shape` of a grid, a job cannot be split. If no division fits, the one with the
    largest group is returned, for its refusal. This needs no communication.
    """
    jobs = max(jobs, 1)
    if shape is None:
        return Division(ranks, min(ranks, jobs), 1)

    def time(division: Division) -> float:
        return -(-jobs // division.groups) * overhead(shape, division.size) / division.size

    sizes = [size for size in _sizes(ranks) if can_split(shape, size)]
    divisions = [Division(ranks, min(ranks // size, jobs), size) for size in sizes]
    thrifty = [each for each in divisions if overhead(shape, each.size) <= MOST_OVERHEAD]
    wasteful = [each for each in divisions if each not in thrifty]
    return next(filter(fits, [*sorted(thrifty, key=time), *wasteful]), divisions[-1])


def _sizes(ranks: int) -> list[int]:
    """Return the sizes worth trying: the largest for each number of groups, and round ones."""
    largest = {ranks // groups for groups in range(1, ranks + 1)}
    round_ones = {m * 2**n for m in range(1, 8) for n in range(ranks.bit_length())}
    return sorted(size for size in largest | round_ones if size <= ranks)


@dataclass(frozen=True)
class Groups:
    """The ranks of a `world` in their groups, as one of them sees it."""

    world: World
    division: Division
    #: The number of this rank's group, or None if it is idle.
    index: int | None
    #: The ranks of its group. An idle rank is alone.
    team: World
    #: The ranks that hold the same block, one in each group. An idle rank is alone.
    peers: World

    @classmethod
    def of(cls, world: World, division: Division) -> Groups:
        """Form the groups, of neighbouring ranks so that they share a node. Collective."""
        index, place = divmod(world.rank, division.size)
        if index < division.groups:
            return cls(world, division, index, *_parts(world, division, index, place))
        alone = world.size + world.rank
        return cls(world, division, None, *_parts(world, division, alone, alone))

    @property
    def is_idle(self) -> bool:
        return self.index is None

    def block(self, shape: tuple[int, int]) -> Block:
        """Return this rank's block within its group. An idle rank gets one only for its sizes."""
        return self.division.block(shape) if self.is_idle else decompose(shape, self.team)

    def own(self, jobs: range) -> range:
        """Return this group's share of some jobs, which are dealt out in turn."""
        return range(0) if self.index is None else jobs[self.index :: self.division.groups]


def _parts(world: World, division: Division, index: int, place: int) -> tuple[World, World]:
    if division.size == world.size:
        return world, World()
    if division.groups == world.size:
        return World(), world
    return world.split(index), world.split(place)

"""The memory that each rank can count on."""

import os
from collections import Counter
from typing import NamedTuple

from parqlb.node import memory_of_node
from parqlb.parallel.world import World


class Node(NamedTuple):
    """So many ranks share so many bytes."""

    ranks: int
    memory: int

    @property
    def room(self) -> float:
        return self.memory / self.ranks

    def lack(self, needed: float) -> str:
        """For a message about work that needs so many bytes on each rank."""
        total, there = self.ranks * needed / 2**30, self.memory / 2**30
        amount = f"{total:,.1f}" if total < 1e12 else f"{total:.1e}"
        return f"needs {amount} GiB of memory on a node where this job may use {there:,.1f} GiB"


def fullest_node(world: World) -> Node:
    """The one with the least room for each of its ranks. Collective."""
    nodes = world.gather((os.uname().nodename, memory_of_node()))
    ranks = Counter(name for name, _ in nodes)
    return min((Node(ranks[name], memory) for name, memory in nodes), key=lambda node: node.room)

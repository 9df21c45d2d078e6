"""The memory that each rank can count on."""

import socket
from collections import Counter
from typing import NamedTuple

from parqlb.errors import InputError
from parqlb.node import ProcessLimit, limit_of_process, memory_of_node
from parqlb.parallel.world import World


class Node(NamedTuple):
    """A machine on which `ranks` share `memory` bytes, and each may have a `limit` of its own."""

    ranks: int
    memory: int
    limit: ProcessLimit | None = None

    @property
    def room(self) -> float:
        """The bytes that the plan of one rank may take."""
        share = self.memory / self.ranks
        return share if self.limit is None else min(share, self.limit.room)

    def lack(self, needed: float) -> str:
        """Say which limit is passed by work that needs so many bytes on each rank."""
        if self.limit is not None and self.limit.room == self.room:
            return f"needs {_gibibytes(needed, 2)} of memory on a rank, but {self.limit}"
        total, there = _gibibytes(self.ranks * needed), _gibibytes(self.memory)
        return f"needs {total} of memory on a node where this job may use {there}"


def fullest_node(world: World) -> Node:
    """Return the node with the least room for each of its ranks. Collective."""
    found = world.gather((socket.gethostname(), memory_of_node(), limit_of_process()))
    ranks = Counter(name for name, *_ in found)
    nodes = (Node(ranks[name], memory, limit) for name, memory, limit in found)
    node = min(nodes, key=lambda node: node.room)
    if node.limit is not None and not node.limit.room:  # so no key of the deck is at fault
        raise InputError(
            f"no run fits in memory: {node.limit}. Raise that limit, or set OPENBLAS_NUM_THREADS=1 "
            "if it is not set, since each thread takes a part"
        )
    return node


def _gibibytes(size: float, decimals: int = 1) -> str:
    amount = size / 2**30
    return f"{amount:,.{decimals}f} GiB" if amount < 1e12 else f"{amount:.1e} GiB"

"""Ranks send each other parcels, such as the parts of an array that lie on another's block."""

import pickle
from collections.abc import Iterator, Mapping
from types import EllipsisType
from typing import NamedTuple, TypeVar

import numpy as np

from parqlb.parallel import world as worlds
from parqlb.parallel.decomposition import Block
from parqlb.parallel.world import World

T = TypeVar("T")

_TAG = 29_173  # far from those of the halos, and unlikely in a user's script


def exchange(world: World, parcels: Mapping[int, T]) -> dict[int, T]:
    """Send each parcel to the rank of its key, and return those that came, by their senders.

    The call is collective. A large parcel travels in several messages.
    """
    arrived = {world.rank: parcels[world.rank]} if world.rank in parcels else {}
    if world.size == 1:
        return arrived
    comm, (sent, coming) = world.comm, np.zeros((2, world.size), np.int64)
    outbox = {
        rank: pickle.dumps(parcel, pickle.HIGHEST_PROTOCOL)
        for rank, parcel in parcels.items()
        if rank != world.rank
    }
    sent[list(outbox)] = [len(data) for data in outbox.values()]
    comm.Alltoall(sent, coming)
    inbox = {rank: bytearray(coming[rank]) for rank in np.flatnonzero(coming).tolist()}
    requests = [comm.Irecv(each, rank, _TAG) for rank in inbox for each in _messages(inbox[rank])]
    requests += [
        comm.Isend(each, rank, _TAG) for rank in outbox for each in _messages(outbox[rank])
    ]
    for request in requests:
        request.Wait()
    outbox.clear()
    return arrived | {rank: pickle.loads(inbox.pop(rank)) for rank in list(inbox)}


def _messages(data: bytes | bytearray) -> Iterator[memoryview]:
    size = worlds.MESSAGE_BYTES
    return (memoryview(data)[start : start + size] for start in range(0, len(data), size))


class Area(NamedTuple):
    """Some global rows and columns of the grid. They are the last two axes of an array."""

    rows: range
    columns: range

    @classmethod
    def of(cls, block: Block) -> "Area":
        return cls(block.rows, block.columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def shared_with(self, other: "Area") -> "Area | None":
        """Return the part that both have, or None if they do not meet."""
        pairs = zip(self, other, strict=True)
        both = Area(*(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs))
        return both if both.rows and both.columns else None

    def within(self, whole: "Area") -> tuple[EllipsisType, slice, slice]:
        """Return its index in an array on a larger area."""
        pairs = zip(self, whole, strict=True)
        rows, columns = (slice(a.start - b.start, a.stop - b.start) for a, b in pairs)
        return ..., rows, columns

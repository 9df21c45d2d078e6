"""Rank 0 hands each other rank its own part of something that only rank 0 has."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from parqlb.parallel.world import World

T = TypeVar("T")

MESSAGE_BYTES = 2**26  # far below the 2 GiB at which the counts of many MPI libraries end


def hand_out(
    world: World, wishes: Sequence[Sequence[T]], make: Callable[[T], np.ndarray]
) -> list[np.ndarray]:
    """This rank's arrays of floats. Collective.

    `wishes` has a list for each rank, and is the same on all. Rank 0 calls `make` for one wish at a
    time, so that it never holds more than one part. Its own wishes are passed over.
    """
    comm, parts = world.comm.Dup(), []  # so that no message of a user's script is taken for ours
    if world.is_root:
        for rank in range(1, world.size):
            for wish in wishes[rank]:
                part = np.ascontiguousarray(make(wish), float)
                comm.send(part.shape, rank)
                for message in _messages(part):
                    comm.Send(message, rank)
    else:
        for _ in wishes[world.rank]:
            parts.append(np.empty(comm.recv(source=0)))
            for message in _messages(parts[-1]):
                comm.Recv(message, 0)
    comm.Free()
    return parts


def _messages(array: np.ndarray) -> Iterator[np.ndarray]:
    flat, count = array.reshape(-1), MESSAGE_BYTES // array.itemsize
    return (flat[start : start + count] for start in range(0, flat.size, count))

"""The ranks of a run, and the few collectives that keep them in step, also when one fails."""

import functools
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import TracebackType
from typing import Any, TypeVar, cast

import numpy as np

from parqlb.errors import InputError, RunError
from parqlb.parallel.launcher import check_launcher, forget_launcher, is_bystander, may_be_launched

T = TypeVar("T")

#: How long a failed rank waits for the others to fail too. The choice delays an abort that long.
PATIENCE_SECONDS = 2.0
_NAP_SECONDS = 0.02
MESSAGE_BYTES = 2**26  # far below the 2 GiB at which the counts of many MPI libraries end


class World:
    """An mpi4py communicator, or one serial rank if `comm` is None. Every method is collective."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self._parts: dict[tuple[int, ...], World] = {}

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def sum(self, array: np.ndarray) -> np.ndarray:
        """Return the elementwise sum over ranks, as a new array."""
        return self._reduce(array, "SUM")

    def max(self, value: float) -> float:
        return self.maxima([float(value)])[0]

    def maxima(self, array: np.ndarray | Sequence[float]) -> list[float]:
        """Return the elementwise maximum over ranks."""
        return self._reduce(array, "MAX").tolist()

    def first_rank(self, condition: bool) -> int | None:
        """Return the lowest rank on which the condition holds, or None if it holds on none."""
        lowest = -int(self.max(-(self.rank if condition else self.size)))
        return lowest if lowest < self.size else None

    def gather(self, item: T) -> list[T]:
        """Return every rank's item in rank order, on all ranks."""
        return [item] if self.size == 1 else self.comm.allgather(item)

    def broadcast(self, item: T, root: int = 0) -> T:
        """Return the item of one rank on all. A large one travels in several messages."""
        if self.size == 1:
            return item
        is_sender = self.rank == root
        data = pickle.dumps(item, pickle.HIGHEST_PROTOCOL) if is_sender else b""
        head, length = self.comm.bcast((data[:MESSAGE_BYTES], len(data)), root)
        if length > len(head):
            whole = np.frombuffer(data, np.uint8) if is_sender else np.empty(length, np.uint8)
            for message in _messages(whole[len(head) :]):
                self.comm.Bcast(message, root)
            if not is_sender:
                whole[: len(head)] = np.frombuffer(head, np.uint8)
            head = whole.data
        return item if is_sender else pickle.loads(head)

    def sum_on_root(self, array: np.ndarray) -> np.ndarray | None:
        """Return the elementwise sum over ranks on rank 0, and None on the others."""
        if self.size == 1:
            return np.array(array, order="C")
        from mpi4py import MPI

        total = np.array(array, order="C") if self.is_root else np.ascontiguousarray(array)
        for message in _messages(total):
            self.comm.Reduce(*((MPI.IN_PLACE, message) if self.is_root else (message, None)))
        return total if self.is_root else None

    def split(self, colour: int) -> "World":
        """Return the world of the ranks that give the same colour, in their present order."""
        # MPI allows only some thousand communicators, and a ladder of trials asks again and again.
        key = tuple(self.gather(colour))
        if key not in self._parts:
            self._parts[key] = self if self.size == 1 else World(self.comm.Split(colour))
        return self._parts[key]

    def barrier(self) -> None:
        if self.size > 1:
            self.comm.Barrier()

    def on_root(self, function: Callable[[], T]) -> T:
        """Call `function` on rank 0 alone. Its result or its exception reaches all ranks."""
        if self.size == 1:
            return function()
        result: Any = None
        failure = None
        if self.is_root:
            try:
                result = function()
            except Exception as error:
                failure = error
        result, shared = self.broadcast((result, _portable(failure)))
        if shared is not None:
            raise failure or shared
        return result

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run code with no collectives. If any rank raises, all raise the lowest one's error."""
        if self.size == 1:
            yield
            return
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        if (lowest := self.first_rank(failure is not None)) is not None:
            shared = self.broadcast(_portable(failure), lowest)
            raise (failure if self.rank == lowest else shared) or RunError("a rank failed")

    def abort(self, status: int) -> None:
        """End every rank of an MPI job. This alone is not collective."""
        sys.stderr.flush()
        time.sleep(0.2)  # a launcher drops the output that it has not yet passed on
        self.comm.Abort(status)

    def _reduce(self, array: np.ndarray | Sequence[float], operation: str) -> np.ndarray:
        total = np.array(array, order="C")
        if self.size > 1:
            from mpi4py import MPI

            for message in _messages(total):
                self.comm.Allreduce(MPI.IN_PLACE, message, getattr(MPI, operation))
        return total


def get_world(comm: Any = None) -> World:
    """Return the world of `comm`: by default all ranks, or one serial rank if there is no MPI."""
    if isinstance(comm, World):
        return comm
    if comm is not None and not hasattr(comm, "Get_rank"):
        raise InputError(f"must be an mpi4py communicator, not {comm!r:.60}", "comm")
    return _whole_world() if comm is None else World(comm)


@functools.cache
def _whole_world() -> World:
    if "mpi4py.MPI" not in sys.modules and (is_bystander() or not may_be_launched()):
        forget_launcher()
        return World()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):  # mpi4py's wheel looks for libmpi on import
        check_launcher(1, None)
        return World()
    world = World(MPI.COMM_WORLD)
    name, version = MPI.get_vendor()
    check_launcher(world.size, f"{name} {'.'.join(map(str, version))}")
    if world.size > 1:
        _abort_after_uncaught_exceptions(world)
    return world


def _abort_after_uncaught_exceptions(world: World) -> None:
    """Keep a script that raises on one rank from leaving the others waiting for ever."""
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        world.abort(1)

    sys.excepthook = hook


def _portable(error: Exception | None) -> Exception | None:
    """Return the error if it survives being sent to another rank, or else one that does."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RunError(f"{type(error).__name__}: {error}")
    return error


class FailureReporter:
    """The end of a failed program, with one message whether all ranks failed or only some.

    It is made collectively while all is well, with a communicator that no other message can block.
    """

    def __init__(self, world: World) -> None:
        self._world = World(world.comm.Dup()) if world.size > 1 else world

    def fail(self, status: int, report: Callable[[], None]) -> int:
        """Call `report` on one rank, and return the status with which all are to exit.

        If the other ranks do not fail too, they are waiting for this one, and the job is aborted.
        """
        world = self._world
        if not self.have_all_failed():
            report()
            world.abort(status)
        if world.is_root:
            report()
        return world.broadcast(status)

    def have_all_failed(self) -> bool:
        """Wait a little for the other ranks, and tell whether all of them have come here too."""

        # Higher ranks wait longer, so that the lowest one that failed speaks for the rest.
        world = self._world
        if world.size == 1:
            return True
        deadline = time.monotonic() + PATIENCE_SECONDS * (1 + 3 * world.rank / world.size)
        barrier = world.comm.Ibarrier()
        while not barrier.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        return True


def on_first_ranks(world: World, count: int, work: Callable[[World], T]) -> T:
    """Call `work` on so many ranks, while the others sleep. Its outcome reaches all. Collective."""
    is_working, result, failure = world.rank < count, None, None
    team = world.split(is_working)
    if is_working:
        reporter = FailureReporter(team)
        try:
            result = work(team)
        except Exception as error:
            if not reporter.have_all_failed():
                raise  # which aborts the job, since the rest of the team waits for this rank
            failure = error
    barrier = world.comm.Ibarrier()
    while not barrier.Test():  # a blocking call would keep a core busy
        time.sleep(_NAP_SECONDS)
    result, shared = world.broadcast((result, _portable(failure)))
    if shared is not None:
        raise failure or shared
    return cast(T, result)


def hand_out(
    world: World, wishes: Sequence[Sequence[T]], make: Callable[[T], np.ndarray]
) -> list[np.ndarray]:
    """Have rank 0 make arrays of floats for the other ranks, and return this rank's. Collective.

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

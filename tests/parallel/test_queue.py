"""The queue does each job once, keeps every rank at work, and fails on all ranks."""

import pytest
from launch import python

CODE = """if True:
    import math, sys, time
    from contextlib import suppress
    from pathlib import Path
    import numpy as np
    from parqlb.errors import InputError
    from parqlb.parallel import stopping, world as worlds
    from parqlb.parallel.crew import side_by_side
    from parqlb.parallel.parcels import exchange
    from parqlb.parallel.queue import Queue, share_out, share_to_root

    world, folder = worlds.get_world(), Path(sys.argv[1])
    worlds.MESSAGE_BYTES = 100
    for count in (0, 2, 7):
        done, squares = [], [job * job for job in range(count)]
        found = list(share_out(world, range(count), lambda job: done.append(job) or job * job))
        assert found == list(enumerate(squares))
        assert sorted(sum(world.gather(done), [])) == list(range(count))
        assert share_to_root(world, range(count), np.square) == squares * world.is_root

    came = exchange(world, {rank: np.arange(99) + world.rank for rank in range(world.rank + 1)})
    assert sorted(came) == list(range(world.rank, world.size))
    assert all(np.array_equal(came[rank], np.arange(99) + rank) for rank in came)

    def slow_first(job):
        # The first job ends only after all others, of which two were dealt to the same rank, and
        # of which six have not been asked for yet.
        while world.size > 1 and not job and len(list(folder.iterdir())) < 8:
            time.sleep(0.01)
        (folder / str(job)).touch()
        return -job

    queue = Queue(world, range(9), slow_first)
    for numbers in (range(3), range(3, 9)):
        taken = [item for own in world.gather(queue.take(len(numbers))) for item in own.items()]
        assert sorted(taken) == [(job, -job) for job in numbers]

    # The last rank is done when it gets a signal, and the others would never be.
    with suppress(stopping.StopRequested), stopping.stopping_at(math.inf):
        with side_by_side(world) as pause:
            if world.rank == world.size - 1:
                stopping.request_stop()
            while world.rank < max(1, world.size - 1):
                pause()
        raise AssertionError("a rank has missed the stop")
    stopping._arrivals.clear()

    def fail_on_one(job):
        if job == 4:
            raise InputError("the fifth job failed")

    try:
        list(share_out(world, range(7), fail_on_one))
    except InputError as error:
        print(error)
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_no_rank_waits_for_a_slow_job_and_a_failure_reaches_all(tmp_path, ranks):
    printed = python("-c", CODE, tmp_path, ranks=ranks, timeout=60).stdout
    assert printed.count("the fifth job failed") == ranks

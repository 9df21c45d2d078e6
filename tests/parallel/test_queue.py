"""The queue of jobs gives every rank every result, and does each job once."""

import pytest
from launch import python

CODE = """if True:
    from parqlb.errors import InputError
    from parqlb.parallel.queue import share_out
    from parqlb.parallel.world import get_world

    world = get_world()
    for count in (0, 2, 7):
        done = []
        found = dict(share_out(world, range(count), lambda job: done.append(job) or job * job))
        assert found == {job: job * job for job in range(count)}
        shares = world.gather(done)
        assert sorted(sum(shares, [])) == list(range(count))
        assert max(map(len, shares)) - min(map(len, shares)) <= 1

    def fail_on_one(job):
        if job == 4:
            raise InputError("the fifth job failed")

    try:
        list(share_out(world, range(7), fail_on_one))
    except InputError as error:
        print(error)
"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_jobs_are_shared_evenly_and_fail_on_all_ranks(ranks):
    assert python("-c", CODE, ranks=ranks).stdout.count("the fifth job failed") == ranks

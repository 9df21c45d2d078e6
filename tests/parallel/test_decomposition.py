import numpy as np
import pytest
from ghosts import with_halo
from launch import ROOT, python

from parqlb import InputError
from parqlb.parallel.decomposition import Block, decompose, rank_grid
from parqlb.parallel.world import World


@pytest.mark.parametrize(
    ("shape", "ranks", "grid"),
    [
        ((512, 1), 64, (64, 1)),
        ((1, 12), 4, (1, 4)),
        ((512, 512), 2, (2, 1)),
        ((512, 512), 32, (8, 4)),
        ((37, 29), 6, (3, 2)),
    ],
)
def test_rank_grid(shape, ranks, grid):
    assert rank_grid(shape, ranks) == grid


@pytest.mark.parametrize(("shape", "ranks", "usable"), [((8, 1), 9, 8), ((4, 4), 7, 6)])
def test_too_many_ranks_says_how_many_would_do(shape, ranks, usable):
    with pytest.raises(InputError, match=f"{ranks} ranks") as caught:
        rank_grid(shape, ranks)
    assert caught.value.usable == usable


def test_uneven_blocks_and_their_slabs_cover_each_site_once():
    covered, slab_counts = np.zeros((37, 29), int), set()
    for position in np.ndindex(4, 3):
        block = Block((37, 29), (4, 3), position, World())
        slab_counts.add(len(block.slabs(30)))
        for slab in block.slabs(30):
            covered[np.ix_(block.rows[slab], block.columns)] += 1
    assert (covered == 1).all()
    assert len(slab_counts) == 1


@pytest.mark.parametrize("depth", [1, 2, 7])
def test_one_rank_wraps_onto_itself(depth):
    whole = np.arange(30.0).reshape(2, 5, 3)
    padded = with_halo(decompose((5, 3), World()), whole, depth)
    assert np.array_equal(padded, np.pad(whole, [(0, 0), (depth,) * 2, (depth,) * 2], "wrap"))


@pytest.mark.parametrize("ranks", [2, pytest.param(6, marks=pytest.mark.slow)])
def test_ranks_agree_with_one(ranks):
    result = python(ROOT / "tests" / "parallel" / "compare_with_one_rank.py", ranks=ranks)
    assert result.stdout.split() == ["halos", "ripple", "column", "magnetic", "absorbing"]

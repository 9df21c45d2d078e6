"""Ψ has the same bits on any rank count, after a resume, and whatever is written on the way."""

import numpy as np
import pytest
from kill_soak import soak
from launch import INPUTS, parqlb
from small_run import assert_same_psi, assert_same_run, command, write_deck

from parqlb.storage.directory import RunDirectory

slow = pytest.mark.slow
SCHEME = "model.scheme=chebyshev"
# Two series, and a part of a third that ends between two steps.
LENGTH = ["run.time=23.31", "output.snapshot_every=70", "output.checkpoint_every=45"]
MAGNETIC = ["lattice.boundary=magnetic", f"fields.b={4 * np.pi / 108}"]
SINGLE = [*MAGNETIC, "run.precision=single"]
ABSORBING = ["lattice.boundary=absorbing", "output.observables=energy", "run.time=3.31"]


@pytest.fixture
def small(tmp_path):
    return [write_deck(tmp_path), SCHEME, *LENGTH]


@pytest.mark.parametrize("changes", [[], ABSORBING])
def test_what_is_written_on_the_way_changes_no_bit(small, tmp_path, changes):
    for name, every in (("often", 7), ("seldom", 100)):
        written = [f"output.snapshot_every={every}", f"output.checkpoint_every={every + 4}"]
        command(*small, *changes, *written, "-o", tmp_path / name)
    assert_same_psi(tmp_path / "often" / "final.h5", tmp_path / "seldom" / "final.h5")


def test_a_resume_on_two_ranks(small, tmp_path):
    command(*small, *MAGNETIC, "-o", tmp_path / "whole")
    command(*small, *MAGNETIC, "-o", tmp_path / "cut")
    files = RunDirectory(tmp_path / "cut")
    *_, before, last = files.checkpoints()
    for path in (files.checkpoint(last), files.final):
        path.unlink()
    result = parqlb(*small, *MAGNETIC, "-o", files.path, "--resume", ranks=2)
    assert f"resuming from step {before}" in result.stdout
    assert_same_run(files.path, tmp_path / "whole")


@slow
@pytest.mark.parametrize(
    ("changes", "counts"),
    [
        (MAGNETIC, (3, 4, 6)),
        (ABSORBING, (2, 6)),
        ([*MAGNETIC, "lattice.nx=8", "lattice.ny=7", "output.observables=energy"], (4, 6)),
        ([*MAGNETIC, "lattice.nx=150", "lattice.ny=30", "run.time=2"], (2, 3)),  # overlapped
        ([*MAGNETIC, "lattice.nx=30", "lattice.ny=37", "run.time=2"], (6,)),  # thin blocks alone
        ([*MAGNETIC, "lattice.nx=470", "lattice.ny=440", "run.time=0.3"], (2, 4)),  # in passes
    ],
)
def test_any_rank_count(small, tmp_path, changes, counts):
    command(*small, *changes, "-o", tmp_path / "1")
    for ranks in counts:
        parqlb(*small, *changes, "-o", tmp_path / str(ranks), ranks=ranks)
        assert_same_run(tmp_path / str(ranks), tmp_path / "1")


@slow
def test_single_precision_on_any_rank_count(small, tmp_path):
    keys = [*small, *SINGLE, "lattice.nx=61", "lattice.ny=53", "run.time=2", "-o"]
    command(*keys, tmp_path / "1")
    parqlb(*keys, tmp_path / "4", ranks=4)
    assert_same_run(tmp_path / "4", tmp_path / "1")


@slow
def test_a_column_on_blocks_thinner_than_the_stencil(tmp_path):
    column = [INPUTS / "ripple.ini", SCHEME, "lattice.nx=22", "lattice.ny=1", "run.time=300", "-o"]
    command(*column, tmp_path / "1")
    parqlb(*column, tmp_path / "6", ranks=6)
    assert_same_run(tmp_path / "6", tmp_path / "1")


@slow
def test_kills_and_resumes_on_other_rank_counts(tmp_path):
    assert soak(tmp_path, kills=4, seed=1, scheme="chebyshev")["runs equal to the unbroken one"]

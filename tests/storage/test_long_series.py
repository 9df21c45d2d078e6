"""A series that is too long to be rewritten: here, one of over 1000 bytes."""

import itertools
import os
import re
import shutil
import time
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from launch import parqlb
from small_run import assert_same_run, assert_series_begins_like, command, listing, run_until_killed

from parqlb import InputError, open_run
from parqlb.kinds.evolution.calculation import Evolution
from parqlb.kinds.evolution.observables import NAMES
from parqlb.runner import checks, pacing
from parqlb.storage import checkpoint, hdf5, series
from parqlb.storage.directory import RunDirectory


@pytest.fixture(autouse=True)
def small_limits(unbroken, monkeypatch):
    """Once the run to compare with has been made, as a short one."""
    monkeypatch.setattr(series, "SHORT_BYTES", 1000)
    monkeypatch.setattr(hdf5, "BLOCK_BYTES", 100)


def raw_file(out, name):
    (path,) = (out / "series.data").glob(f"{name}.*.raw")
    return path


def test_a_finished_run_has_a_series_like_any_other(deck, unbroken, out):
    command(deck, "-o", out)
    assert not (unbroken / "series.data").exists()
    shutil.rmtree(out / "series.data")
    assert_same_run(out, unbroken)
    with h5py.File(out / "series.h5") as file, h5py.File(unbroken / "series.h5") as short:
        assert set(file.attrs) == set(short.attrs) and file.attrs["format_version"] == 1
        assert all(file[name].dtype == short[name].dtype for name in short)


def test_nothing_that_is_rewritten_or_held_grows(deck, out, monkeypatch):
    sizes, held = [], []

    def hand_over(evolution, hand_over=Evolution.new_rows):
        held.append(len((rows := hand_over(evolution)).get("norm", ())))
        return rows

    monkeypatch.setattr(Evolution, "new_rows", hand_over)
    monkeypatch.setattr(pacing, "BLOCK_BYTES", 3200)  # ten samples
    arguments = [deck, "-o", out, "--resume", "run.steps=2000", "output.snapshot_every="]
    for step in (100, 1000):
        run_until_killed(step, *arguments, "output.checkpoint_every=100", "output.probes=0,0;1,1")
        files = RunDirectory(out)
        sizes.append([path.stat().st_size for path in (files.series, files.checkpoint(step))])
    assert sizes[1] == pytest.approx(sizes[0], abs=50)  # a checksum may have more digits
    assert max(held) <= 15


def test_a_live_run_is_read_by_us_and_by_plain_h5py(deck, unbroken, out, tmp_path):
    run_until_killed(48, deck, "-o", out)
    assert assert_series_begins_like(out, unbroken)["step"] == 48
    run = open_run(out)
    with h5py.File(out / "series.h5") as file:
        assert file["probes"].external and file.attrs["format_version"] == 2
        assert all(np.array_equal(file[name], values) for name, values in run.series.items())

    moved = out.rename(tmp_path / "moved")
    run_until_killed(48, deck, "-o", out, "model.mass=1")
    assert_series_begins_like(moved, unbroken)
    with h5py.File(moved / "series.h5") as file, pytest.raises(OSError, match="external"):
        file["norm"][...]  # and not the values of the run that has taken its place
    shutil.rmtree(moved / "series.data")
    with pytest.raises(InputError, match="Keep that folder beside"):
        open_run(moved)


@pytest.mark.parametrize("step", [8, 28, 48])
def test_a_kill_before_and_after_it_became_long(deck, unbroken, out, step):
    run_until_killed(step, deck, "-o", out)
    command(deck, "-o", out, "--resume")
    assert_same_run(out, unbroken)
    assert len(RunDirectory(out).raw_files()) == len(open_run(out).series)


@pytest.mark.slow
def test_ranks_resume_it_with_all_that_a_sample_can_hold(deck, tmp_path):
    more = ["lattice.boundary=absorbing", f"output.observables={','.join(NAMES)}", "output.probes="]
    command(deck, *more, "-o", tmp_path / "whole")
    run_until_killed(36, deck, *more, "-o", tmp_path / "cut")
    parqlb(deck, *more, "-o", tmp_path / "cut", "--resume", ranks=2)
    assert_same_run(tmp_path / "cut", tmp_path / "whole")


@pytest.mark.parametrize("lost", ["series.h5", "series.data"])
def test_either_copy_of_a_finished_series_restores_the_other(deck, unbroken, out, lost):
    command(deck, "-o", out, "run.steps=40")
    (shutil.rmtree if lost == "series.data" else type(out).unlink)(out / lost)
    run_until_killed(48, deck, "-o", out, "--resume")
    assert "resuming from step 40" in command(deck, "-o", out, "--resume").stdout
    assert_same_run(out, unbroken)
    assert open_run(out).warnings == open_run(unbroken).warnings


def test_a_series_that_was_cut_short_is_taken_again_or_refused(deck, unbroken, out):
    run_until_killed(50, deck, "-o", out)
    path = raw_file(out, "norm")
    values = path.read_bytes()
    path.write_bytes(values[:16])
    before = listing(out)
    assert "missing or cut short" in command(deck, "-o", out, "--resume", status=2).stderr
    assert listing(out) == before
    path.write_bytes(values[: 8 * 11])  # up to step 40
    assert "resuming from step 40" in command(deck, "-o", out, "--resume").stdout
    assert_same_run(out, unbroken)


def test_a_flipped_bit_is_never_passed_off_as_a_result(deck, out):
    run_until_killed(48, deck, "-o", out)
    data = bytearray((path := raw_file(out, "autocorrelation")).read_bytes())
    data[70] ^= 1
    path.write_bytes(data)
    complaint = "some values of 'autocorrelation' in the series are wrong"
    assert complaint in open_run(out).warnings[-1]
    assert complaint in command(deck, "-o", out, "--resume").stderr
    assert complaint in open_run(out).warnings[-1]


def test_a_long_series_within_a_checkpoint_is_moved_out(deck, unbroken, finished, out, monkeypatch):
    """That is how release 0.1 left one. It must never be in memory whole."""
    monkeypatch.setattr(checkpoint, "_QUICK_BYTES", 1000)
    files, names = RunDirectory(finished), open_run(finished).series
    assert not checkpoint.read_header(files.checkpoint(60)).history
    assert not checkpoint.read_header(files.checkpoint(60), names).history
    with h5py.File(files.checkpoint(60), "r+") as file:
        file["series/norm"][9] = 0
    result = command(deck, "-o", finished, "--resume")
    assert "step_000000060.h5 is damaged" in result.stderr and files.raw_files()
    assert_same_run(finished, unbroken)


def test_the_checksum_of_that_release_ends_where_one_read_does(deck, out, monkeypatch):
    """Beyond 2 GiB of a dataset it took zeros. Here that limit lies within the probes."""
    monkeypatch.setattr(series, "SHORT_BYTES", 10**6)
    monkeypatch.setattr(checkpoint, "_COVERED_BYTES", 9 * 64)
    command(deck, "-o", out)
    path = RunDirectory(out).checkpoint(60)
    with h5py.File(path, "r+") as file:
        file["series/probes"][9:] = 0
    assert checkpoint.read_header(path).attributes["step"] == 60
    with h5py.File(path, "r+") as file:
        file["series/probes"][8] = 0
    with pytest.raises(checkpoint.DamagedCheckpointError):
        checkpoint.read_header(path)


def test_an_overwrite_leaves_only_the_users_files(deck, out):
    command(deck, "-o", out)
    (out / "series.data/notes.raw").touch()
    command(deck, "-o", out, "--overwrite", "run.steps=2")
    assert [path.name for path in (out / "series.data").iterdir()] == ["notes.raw"]


def test_the_last_copy_waits_for_a_job_that_has_time_for_it(deck, unbroken, out, monkeypatch):
    clock = itertools.count(time.monotonic(), 3600)  # so that each block seems to take an hour
    monkeypatch.setattr(series, "time", SimpleNamespace(monotonic=clock.__next__))
    monkeypatch.setattr(series, "UNSYNCED_BYTES", 100)
    arguments = [deck, "-o", out, "--resume", "--wall-time", "10h"]
    assert "by the wall time at step 60 of 60" in command(*arguments, status=75).stdout
    assert not assert_series_begins_like(out, unbroken)["finished"]
    assert not (out / "final.h5").exists() and not RunDirectory(out).leftovers()
    assert "\nfinished at step 60" in command(*arguments).stdout
    assert_same_run(out, unbroken)


@pytest.mark.parametrize(
    "more",
    [
        ["output.probes=0,0;1,1;2,2"],
        ["model.scheme=chebyshev"],
        ["lattice.boundary=absorbing", f"output.observables={','.join(NAMES)}"],
    ],
)
def test_check_foresees_its_size(deck, out, more):
    command(deck, *more, "-o", out, "run.steps=8")
    sample = sum(values[0].nbytes for values in open_run(out).series.values())
    foreseen = command(deck, *more, "run.steps=4e7", "output.snapshot_every=", "--check").stdout
    size = float(re.search(r"of which ([\d.]+) GB for the series", foreseen)[1])
    assert size * 1e9 == pytest.approx(2 * 1e7 * sample, rel=0.01)


def test_one_that_no_such_disk_holds_is_refused_and_one_that_may_not_fit_is_warned_of(
    deck, out, monkeypatch
):
    endless = [deck, "-o", out, "output.snapshot_every=", "--wall-time", "0.001s"]
    for check in ([], ["--check"]):
        refusal = command(*endless, "run.steps=1e15", *check, status=2).stderr
        assert "run.steps" in refusal and "output.sample_every" in refusal and not out.exists()
    monkeypatch.setattr(checks, "free_space", lambda path: 1e6)
    warned = command(*endless, "run.steps=1e5", status=75).stderr
    assert "will fail when the disk is full" in warned


@pytest.mark.skipif(not os.environ.get("PARQLB_TEST_LARGE"), reason="needs 6 GB of disk")
def test_a_series_of_over_two_gibibytes_resumes_on_ranks(deck, out):
    probes = ";".join(f"{k / 20},1" for k in range(64))
    arguments = [deck, "lattice.nx=8", "lattice.ny=4", f"output.probes={probes}", "-o", out]
    arguments += ["output.snapshot_every=", "output.checkpoint_every=", "output.sample_every=2"]
    parqlb(*arguments, "run.steps=1.1e6", timeout=900)
    assert (out / "series.h5").stat().st_size > 2**31
    parqlb(*arguments, "run.steps=1100100", "--resume", ranks=2, timeout=900)
    with h5py.File(out / "series.h5") as file:
        assert np.array_equal(file["step"], np.arange(0, 1100101, 2))
        assert np.abs(file["norm"][...] - 1).max() < 1e-9
    assert "are wrong" not in str(open_run(out).warnings)

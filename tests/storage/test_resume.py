"""A run that is cut short and resumed ends exactly as an unbroken one."""

import h5py
import pytest
from kill_soak import soak
from launch import parqlb
from small_run import assert_same_psi, assert_same_run, command, listing, run_until_killed

from parqlb.storage.directory import RunDirectory
from parqlb.storage.series import read_series


def flip_a_bit(path):
    with h5py.File(path) as file:
        offset = next(iter(file["state"].values())).id.get_offset()
    data = bytearray(path.read_bytes())
    data[offset + 1000] ^= 1
    path.write_bytes(data)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-100])


def test_the_files_of_a_run(unbroken):
    files = RunDirectory(unbroken)
    assert list(files.checkpoints()) == [50, 60]
    assert list(files.snapshots()) == [0, 12, 24, 36, 48, 60]
    assert (unbroken / "snapshots.xdmf").read_text().count("<Time ") == 6
    assert_same_psi(files.final, files.snapshot(60))
    for path in (files.series, files.final, files.snapshot(12), files.checkpoint(50)):
        with h5py.File(path) as file:
            assert {"format_version", "program_version", "units", "deck"} <= set(file.attrs)
            assert file.attrs["time"] == pytest.approx(file.attrs["step"] * file.attrs["dt"])


def test_other_rank_counts_and_a_longer_run_each_time(deck, unbroken, out):
    command(deck, "-o", out, "run.steps=14")
    result = parqlb(deck, "-o", out, "--resume", "run.time=5", ranks=3)
    assert "resuming from step 14" in result.stdout
    assert 14 < read_series(out / "series.h5")[1]["step"] < 60
    command(deck, "-o", out, "--resume")
    assert_same_run(out, unbroken)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["unitary", "paper"])
def test_the_same_bits_on_any_rank_count_and_after_a_resume_on_another(deck, tmp_path, scheme):
    arguments = [deck, f"model.scheme={scheme}", "-o"]
    command(*arguments, tmp_path / "1")
    for ranks in (2, 3, 4, 6):
        parqlb(*arguments, tmp_path / str(ranks), ranks=ranks)
        assert_same_run(tmp_path / str(ranks), tmp_path / "1")
    for first, then in ((6, 1), (4, 2)):
        files = RunDirectory(tmp_path / str(first))
        for path in (files.checkpoint(60), files.snapshot(60), files.final):
            path.unlink()
        result = parqlb(*arguments, files.path, "--resume", ranks=then)
        assert "resuming from step 50" in result.stdout
        assert_same_run(files.path, tmp_path / "1")


@pytest.mark.skipif(not h5py.get_config().mpi, reason="needs a parallel h5py")
@pytest.mark.parametrize(("first", "then"), [("mpio", "mpi-io"), ("mpi-io", "mpio")])
def test_files_written_by_either_path_resume_under_the_other(deck, unbroken, out, first, then):
    parqlb(deck, "-o", out, "run.steps=26", ranks=4, env={"PARQLB_IO": first})
    result = parqlb(deck, "-o", out, "--resume", ranks=2, env={"PARQLB_IO": then})
    assert "resuming from step 26" in result.stdout
    assert_same_run(out, unbroken)


@pytest.mark.parametrize(("step", "checkpoints"), [(2, []), (36, [20, 30])])
def test_a_kill_between_checkpoints_doubles_and_replaces_nothing(
    deck, unbroken, out, step, checkpoints
):
    run_until_killed(step, deck, "-o", out, "--resume")
    assert list(RunDirectory(out).checkpoints()) == checkpoints
    _, attributes = read_series(out / "series.h5")
    assert (attributes["step"], attributes["finished"]) == (step, False)
    snapshots = listing(out / "snapshots")
    result = command(deck, "-o", out, "--resume")
    assert ("has no checkpoint" in result.stderr) == (not checkpoints)
    assert snapshots.items() < listing(out / "snapshots").items()
    assert_same_run(out, unbroken)


def test_maps_and_observables_survive_a_resume(deck, tmp_path):
    arguments = [deck, "output.map_energies=0.3, 0.7", "output.observables=position, energy", "-o"]
    command(*arguments, tmp_path / "whole")
    run_until_killed(36, *arguments, tmp_path / "cut")
    command(*arguments, tmp_path / "cut", "--resume")
    assert_same_run(tmp_path / "cut", tmp_path / "whole")
    assert_same_psi(tmp_path / "cut/maps.h5", tmp_path / "whole/maps.h5")
    with h5py.File(tmp_path / "cut/maps.h5") as file:
        assert file["psi"].shape == (2, 4, 23, 37)
        assert list(file["energy"]) == [0.3, 0.7]


@pytest.mark.parametrize("harm", [flip_a_bit, truncate])
def test_a_damaged_checkpoint_is_reported_and_the_one_before_used(deck, unbroken, finished, harm):
    harm(RunDirectory(finished).checkpoint(60))
    result = command(deck, "-o", finished, "--resume")
    assert "step_000000060.h5 is damaged" in result.stderr
    assert "resuming from step 50" in result.stdout
    assert list(RunDirectory(finished).checkpoints()) == [50, 60]
    assert_same_run(finished, unbroken)


def test_with_every_checkpoint_damaged_nothing_is_touched(deck, finished):
    for path in RunDirectory(finished).checkpoints().values():
        flip_a_bit(path)
    before = listing(finished)
    result = command(deck, "-o", finished, "--resume", status=2)
    assert result.stderr.count("is damaged") == 2
    assert listing(finished) == before


def test_a_lost_series_comes_back_from_the_checkpoint(deck, unbroken, finished):
    truncate(finished / "series.h5")
    command(deck, "-o", finished, "--resume")
    assert_same_run(finished, unbroken)


@pytest.mark.parametrize("keep_checkpoints", [True, False])
def test_resuming_a_finished_run_changes_nothing(deck, finished, keep_checkpoints):
    if not keep_checkpoints:
        for path in RunDirectory(finished).checkpoints().values():
            path.unlink()
    before = listing(finished)
    assert "already finished" in command(deck, "-o", finished, "--resume").stdout
    shorter = command(deck, "-o", finished, "--resume", "run.steps=40", status=2)
    assert "run.steps" in shorter.stderr
    assert listing(finished) == before


def test_a_run_being_extended_does_not_look_finished(deck, finished):
    run_until_killed(62, deck, "-o", finished, "--resume", "run.steps=100")
    assert not read_series(finished / "series.h5")[1]["finished"]
    assert not (finished / "final.h5").exists()


def test_checkpoints_come_by_the_clock(deck, out):
    by_clock = ["output.checkpoint_every=", "output.checkpoint_seconds=1e-9"]
    run_until_killed(24, deck, "-o", out, *by_clock)
    assert max(RunDirectory(out).checkpoints()) == 24


@pytest.mark.slow
def test_sigkills_at_random_moments_lose_nothing(tmp_path):
    counts = soak(tmp_path, kills=3, seed=2, steps=200, most_ranks=2)
    assert counts["runs equal to the unbroken one"] >= 1


@pytest.mark.slow
def test_sigkills_lose_nothing_of_a_long_series(tmp_path_factory):
    for seed in range(3, 8):  # on a busy machine, all kills may come while it is still short
        scratch = tmp_path_factory.mktemp("soak")
        counts = soak(scratch, kills=6, seed=seed, most_ranks=2, probes=3000)
        if counts["kills with a long series"]:
            break
    assert counts["kills with a long series"] and counts["runs equal to the unbroken one"]

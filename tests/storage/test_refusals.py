"""What would mix or lose runs is refused, with everything left as it was."""

import os

import h5py
import pytest
from small_run import assert_same_run, command, listing

from parqlb.deck import read_deck
from parqlb.errors import InputError
from parqlb.kinds.evolution.calculation import Evolution
from parqlb.kinds.evolution.plan import EvolutionPlan
from parqlb.runner import checks
from parqlb.runner.loop import run
from parqlb.storage import claim
from parqlb.storage.directory import RunDirectory


def refused(deck, directory, *arguments):
    before = listing(directory)
    result = command(deck, "-o", directory, *arguments, status=2)
    assert listing(directory) == before
    assert result.stderr.count("parqlb: error") == 1
    return result.stderr


@pytest.mark.parametrize(
    "change", ["model.mass=0.3", "lattice.nx=24", "fields.b=0.1", "output.sample_every=2"]
)
def test_changed_physics_is_named(deck, finished, change):
    message = refused(deck, finished, "--resume", "run.steps=80", change)
    assert f"{change.partition('=')[0]}: cannot resume with changed physics" in message


def test_a_changed_parameter_is_named(deck, finished):
    assert "a0" in refused(deck, finished, "--resume", "parameters.a0=0.7")


def test_changed_physics_is_noticed_with_no_checkpoint_too(deck, finished):
    for path in RunDirectory(finished).checkpoints().values():
        path.unlink()
    assert "model.mass" in refused(deck, finished, "--resume", "model.mass=0.3")


def test_a_time_step_that_no_key_explains_is_refused(deck, out):
    plan = EvolutionPlan(out, steps=2)
    run(Evolution(read_deck(deck).simulation(), plan), plan)
    slower, plan = read_deck(deck, ["run.courant=0.9"]).simulation(), EvolutionPlan(out, steps=4)
    with pytest.raises(InputError, match="dt: cannot resume"):
        run(Evolution(slower, plan), plan, resume=True)


def test_a_finished_run_is_not_run_over(deck, finished):
    assert "already holds a run" in refused(deck, finished)
    assert "exclude each other" in refused(deck, finished, "--resume", "--overwrite")


@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
def test_a_live_run_is_not_run_over(deck, finished, flag, monkeypatch):
    monkeypatch.setattr(claim, "DYING_SECONDS", 0)
    monkeypatch.setattr(claim, "HEARTBEAT_SECONDS", 1000)
    live = claim.Claim(finished, pytest.fail)
    assert "another run is live" in refused(deck, finished, flag)
    live.release()


def test_overwrite_removes_only_our_files(deck, finished):
    names = ("notes.txt", "mine.h5", "snapshots/best.h5", "checkpoints/step_1.txt", "deck.ini")
    for name in names:
        (finished / name).write_text("mine")
    command(deck, "-o", finished, "--overwrite", "run.steps=2", "output.snapshot_every=")
    assert all((finished / name).read_text() == "mine" for name in names)
    ours = {str(path.relative_to(finished)) for path in listing(finished)} - set(names)
    expected = {"series.h5", "final.h5", "final.xdmf", "checkpoints/step_000000002.h5"}
    assert ours == {*expected, "deck.resolved.ini"}


def test_another_programs_file_under_one_of_our_names_is_kept(deck, out):
    out.mkdir()
    h5py.File(out / "final.h5", "w").close()
    assert "not a file of a parqlb run" in refused(deck, out, "--overwrite")


def test_the_resolved_deck_reruns_over_its_own_run(unbroken, finished):
    command(finished / "deck.ini", "-o", finished, "--overwrite")
    assert_same_run(finished, unbroken)
    assert (finished / "deck.ini").read_text() == (unbroken / "deck.ini").read_text()


def test_a_newer_format_is_not_mistaken_for_damage(deck, finished):
    with h5py.File(RunDirectory(finished).checkpoint(60), "r+") as file:
        file.attrs["format_version"] = 7
    assert "format_version 7" in refused(deck, finished, "--resume")


def test_too_small_a_disk(deck, unbroken, out, monkeypatch):
    sites = 23 * 37
    needed = 7 * 72 * sites + 3 * 64 * sites  # six snapshots, final.h5 and three checkpoints
    monkeypatch.setattr(checks, "free_space", lambda path: needed - 1)
    assert "of disk" in refused(deck, out)
    assert not out.exists()
    monkeypatch.setattr(checks, "free_space", lambda path: needed)
    command(deck, "-o", out)


def test_a_directory_that_cannot_be_made(deck):
    assert "is not a directory" in refused(deck, deck / "run")


def test_an_unwritable_directory(deck, out, monkeypatch):
    out.mkdir(mode=0o555)
    if os.geteuid() == 0:  # who may write anywhere
        monkeypatch.setattr(os, "access", lambda path, mode: path != out)
    assert "is not writable" in refused(deck, out)

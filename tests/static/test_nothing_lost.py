"""Finished results outlive their checkpoints, are never replaced by less, and show any damage."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import ROOT, parqlb
from small_run import assert_same_run, command, listing, write_deck

from parqlb import InputError, open_run
from parqlb.cli import spectroscopy, sweep
from parqlb.kinds.conductivity import plan as conductivity_plan
from parqlb.storage import series
from parqlb.storage.directory import RunDirectory

RELEASED = ROOT / "tests/storage/format_2"
KINDS = ["spectrum", "eigenstates", "conductivity", "transmission"]
AT_ONCE = "--wall-time", "0.001s"  # which stops a run after its first step


def run(kind, directory, *changes, status=0):
    """The small decks of the released runs serve here too."""
    return command(
        RELEASED / kind / "deck.ini", *changes, "-o", directory, "--resume", status=status
    )


def without_checkpoints(kind, directory, *changes):
    run(kind, directory, *changes)
    shutil.rmtree(directory / "checkpoints")
    return directory


def assert_same_results(directory, reference):
    with h5py.File(directory / "results.h5") as file, h5py.File(reference / "results.h5") as other:
        assert file.attrs["finished"] and file.keys() == other.keys()
        for name in other:
            np.testing.assert_allclose(file[name], other[name], rtol=1e-9, atol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("kind", "view"),
    [
        ("spectrum", "spectrum.energy_range=-0.5, 2"),
        ("conductivity", "conductivity.energy_range=0.1, 0.4"),
    ],
)
def test_the_results_alone_give_another_view_with_no_new_work(tmp_path, kind, view):
    without_checkpoints(kind, tmp_path / "old")
    assert "stepping 0.00" in run(kind, tmp_path / "old", view, *AT_ONCE).stdout
    run(kind, tmp_path / "new")
    run(kind, tmp_path / "new", view)  # from its checkpoint
    assert_same_results(tmp_path / "old", tmp_path / "new")


@pytest.mark.parametrize("source", ["today", "released"])
@pytest.mark.parametrize("kind", ["spectrum", "conductivity"])
def test_vectors_are_added_to_the_results_alone(tmp_path, kind, source):
    old, more = tmp_path / "old", f"{kind}.vectors=12"
    if source == "released":
        shutil.copytree(RELEASED / kind, old)
    before = open_run(without_checkpoints(kind, old)).attributes
    assert f"resuming from step {before['step']}\n" in run(kind, old, more).stdout
    run(kind, tmp_path / "new", more)
    assert_same_results(old, tmp_path / "new")


@pytest.mark.parametrize(
    ("kind", "changes", "stops"),
    [
        ("spectrum", ["run.valley=both"], 5),
        pytest.param(
            "spectrum", ["run.valley=both", "lattice.boundary=absorbing"], 8, marks=pytest.mark.slow
        ),
        ("conductivity", [], 2),
    ],
)
def test_no_stop_without_a_checkpoint_loses_a_vector(tmp_path, monkeypatch, kind, changes, stops):
    """The stops fall within a vector and between its valleys, and a conductivity is on blocks."""
    monkeypatch.setattr(conductivity_plan, "_LONG_SECONDS", 0)
    old, more = tmp_path / "old", [*changes, f"{kind}.vectors=4"]
    without_checkpoints(kind, old, *changes, f"{kind}.vectors=2")
    for _ in range(2):
        for _ in range(stops):
            run(kind, old, *more, *AT_ONCE, status=75)
        assert open_run(old).attributes["vectors"] >= 2
        shutil.rmtree(old / "checkpoints")
    run(kind, old, *more)
    run(kind, tmp_path / "new", *more)
    assert_same_results(old, tmp_path / "new")


@pytest.mark.slow
def test_two_ranks_add_vectors_to_the_maps_of_one(tmp_path):
    deck, old = ROOT / "tests/cases/spectrum.ini", tmp_path / "old"
    command(deck, "spectrum.vectors=200", "-o", old)
    shutil.rmtree(old / "checkpoints")
    view = "spectrum.energy_range=-100, 100"
    command(deck, "spectrum.vectors=200", view, "-o", old, "--resume", "--wall-time", "1s")
    assert open_run(old).finished and open_run(old).attributes["vectors"] == 200
    shutil.rmtree(old / "checkpoints")
    parqlb(deck, "spectrum.vectors=203", view, "-o", old, "--resume", ranks=2)
    assert np.isfinite(open_run(old).results.ldos_map).all()  # which checks the two ranks' sums
    command(deck, "spectrum.vectors=203", view, "-o", tmp_path / "new")
    assert_same_results(old, tmp_path / "new")


@pytest.mark.parametrize("kind", KINDS)
def test_an_older_checkpoint_does_not_take_a_finished_run_back(tmp_path, kind):
    run(kind, tmp_path, *AT_ONCE, status=75)
    run(kind, tmp_path)
    *_, newest = RunDirectory(tmp_path).checkpoints().values()
    newest.write_bytes(b"damaged")
    expected = open_run(tmp_path).attributes["step"]
    run(kind, tmp_path, *AT_ONCE, status=0 if kind in ("spectrum", "conductivity") else 75)
    assert open_run(tmp_path).finished and open_run(tmp_path).attributes["step"] == expected
    assert "already finished" in run(kind, tmp_path, *AT_ONCE).stdout


def test_a_finished_evolution_stays_until_a_longer_one_has_overtaken_it(tmp_path):
    deck, old, longer = write_deck(tmp_path), tmp_path / "old", "run.steps=80"
    command(deck, "-o", old)
    shutil.rmtree(old / "checkpoints")
    before = listing(old)
    stopped = command(deck, longer, "-o", old, "--resume", *AT_ONCE, status=75)
    assert "results stay until they are overtaken" in stopped.stderr
    assert all(listing(old)[old / name] == before[old / name] for name in ("series.h5", "final.h5"))
    command(deck, longer, "-o", old, "--resume")
    command(deck, longer, "-o", tmp_path / "new")
    assert_same_run(old, tmp_path / "new")


def overwrite_eight_bytes(path: Path, name):
    with h5py.File(path) as file:
        place = file[name].id.get_offset() + file[name].nbytes - 8
    with open(path, "r+b") as raw:
        raw.seek(place)
        raw.write(np.float64(1.25).tobytes())


@pytest.mark.parametrize("kind", KINDS)
def test_damage_to_any_dataset_is_noticed_when_it_is_read(tmp_path, kind):
    run(kind, tmp_path)
    path = tmp_path / "results.h5"
    whole = path.read_bytes()
    with h5py.File(path) as file:
        names = list(file)
    for name in names:
        overwrite_eight_bytes(path, name)
        with pytest.raises(InputError, match=f"results.h5 is damaged: its dataset {name} "):
            open_run(tmp_path).results._datasets[name][-1]
        path.write_bytes(whole)


def test_eight_bytes_anywhere_in_the_file_change_nothing_or_are_noticed(tmp_path):
    run("transmission", tmp_path)
    path, noticed = tmp_path / "results.h5", 0
    whole, table = path.read_bytes(), open_run(tmp_path).results.table()
    for place in range(0, len(whole) - 8, 251):
        path.write_bytes(whole[:place] + b"\xa5" * 8 + whole[place + 8 :])
        try:
            assert open_run(tmp_path).results.table() == table
        except InputError as error:
            assert "is damaged" in str(error), place
            noticed += 1
    assert noticed > 30


def test_damage_to_the_text_of_an_attribute_is_noticed(tmp_path, capsys):
    run("transmission", tmp_path)
    path = tmp_path / "results.h5"
    path.write_bytes(path.read_bytes().replace(b"lx = 10", b"lx = 11"))
    assert spectroscopy.main([str(tmp_path)]) == 2
    assert "is damaged: its attribute deck" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "name"), [("transmission", "conductance"), ("eigenstates", "psi")]
)
def test_a_resume_mends_damage_from_a_checkpoint_or_else_touches_nothing(tmp_path, kind, name):
    old = tmp_path / "old"
    run(kind, old)
    shutil.copytree(old, tmp_path / "whole")
    overwrite_eight_bytes(old / "results.h5", name)
    assert "is damaged, and is made anew" in run(kind, old).stderr
    assert_same_results(old, tmp_path / "whole")

    shutil.rmtree(old / "checkpoints")
    overwrite_eight_bytes(old / "results.h5", name)
    before = listing(old)
    assert "is damaged" in run(kind, old, status=2).stderr and listing(old) == before


@pytest.mark.parametrize("short_bytes", [2**22, 100], ids=["short", "long"])
def test_damage_to_a_finished_series_gives_a_warning(tmp_path, monkeypatch, short_bytes):
    monkeypatch.setattr(series, "SHORT_BYTES", short_bytes)
    command(write_deck(tmp_path), "-o", tmp_path / "run")
    assert not any("damaged" in text for text in open_run(tmp_path / "run").warnings)
    overwrite_eight_bytes(tmp_path / "run/series.h5", "autocorrelation")
    assert "'autocorrelation' in the series are wrong" in open_run(tmp_path / "run").warnings[-1]


@pytest.mark.slow
def test_a_sweep_mends_a_damaged_case(tmp_path):
    arguments = [RELEASED / "transmission/deck.ini", "model.mass=0,0.1", "-j", "1", "-o", tmp_path]
    assert sweep.main([*map(str, arguments)]) == 0
    path, table = next(tmp_path.glob("*/results.h5")), (tmp_path / "results.csv").read_bytes()
    overwrite_eight_bytes(path, "conductance")
    assert sweep.main([*map(str, arguments)]) == 0
    assert (tmp_path / "results.csv").read_bytes() == table

"""A run that has chosen its grid records it, and so a resume, a rerun and any rank count agree."""

import re

import h5py
import numpy as np
import pytest
from launch import parqlb as launched
from small_run import command

import parqlb
from parqlb.cli import trials as saved_trials
from parqlb.kinds import trials
from parqlb.runner.loop import run

DECK = """\
[lattice]
lx = 40
[model]
units = physical
mass = 150
[fields]
scalar_potential = 150 * (hypot(x - 1, y) < 9)
[run]
kind = eigenstates
valley = K
accuracy = 3e-3
verify = no
[eigenstates]
energy_range = 0, 130
"""


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chosen")
    (folder / "dot.ini").write_text(DECK)
    command(folder / "dot.ini", "-o", folder / "run")
    return folder


def assert_same(directory, first):
    with h5py.File(directory / "results.h5") as one, h5py.File(first / "run/results.h5") as other:
        assert one.attrs["deck"] == other.attrs["deck"] and len(one["energy"])
        for name in ("x", "energy", "error"):
            np.testing.assert_allclose(one[name], other[name], rtol=0, atol=1e-6)
    assert not (directory / "trials").exists()


def test_the_resolved_deck_has_the_choice_and_repeats_the_run(first, tmp_path):
    text, results = (first / "run/deck.ini").read_text(), parqlb.open_run(first / "run").results
    assert f"nx = {len(results.x)}\n" in text
    assert "chosen = nx, ny, k_max, wilson, precision\n" in text
    command(first / "run/deck.ini", "-o", tmp_path)
    assert_same(tmp_path, first)


def test_either_deck_resumes_the_run_but_another_accuracy_does_not(first):
    for deck in ("dot.ini", "run/deck.ini"):
        assert "already finished" in command(first / deck, "-o", first / "run", "--resume").stdout
    other = first / "dot.ini", "run.accuracy=1e-4", "-o", first / "run", "--resume"
    assert "run.accuracy" in command(*other, status=2).stderr


def test_two_ranks_choose_the_same(first, tmp_path):
    launched(first / "dot.ini", "-o", tmp_path, ranks=2)
    assert_same(tmp_path, first)


def test_a_job_that_is_stopped_among_its_trials_keeps_them(first, tmp_path, monkeypatch):
    taken = []

    def stopped_at_the_second(trial, plan, **options):
        summary = run(trial, plan, **options)
        taken.append(summary.step - summary.first_step)
        if len(taken) == 2:
            raise saved_trials.StopRequested
        return summary

    monkeypatch.setattr(trials, "_SAVED_SECONDS", 0.0)
    monkeypatch.setattr(saved_trials, "run", stopped_at_the_second)
    stopped = command(first / "dot.ini", "-o", tmp_path, status=75)
    assert "while the grid was being chosen" in stopped.stdout
    command(first / "dot.ini", "-o", tmp_path, "--resume")
    assert all(taken[:2]) and taken[2:4] == [0, 0]
    assert_same(tmp_path, first)


@pytest.mark.slow
def test_a_job_that_is_stopped_after_its_choice_repeats_no_trial(tmp_path, monkeypatch):
    deck = tmp_path / "dos.ini"
    deck.write_text(
        "[lattice]\nlx = 40\n[model]\nunits = physical\n[fields]\nb = 10\n"
        "potential = 50 * cos(2*pi*x/lx)\n[dos]\nbroadening = 30\nenergy_range = 0, 150\n"
    )
    stepped = []

    def counted(trial, plan, **options):
        summary = run(trial, plan, **options)
        stepped.append(summary.step > summary.first_step)
        return summary

    monkeypatch.setattr(trials, "_SAVED_SECONDS", 0.0)
    monkeypatch.setattr(saved_trials, "run", counted)
    command(deck, "-o", tmp_path / "whole")
    with monkeypatch.context() as patch:
        patch.setattr("parqlb.cli.command.run", stopped_at_once)
        command(deck, "-o", tmp_path / "broken", status=75)
    stepped.clear()
    command(deck, "-o", tmp_path / "broken", "--resume")
    assert stepped and not any(stepped) and not (tmp_path / "broken/trials").exists()
    whole, broken = (parqlb.open_result(tmp_path / name) for name in ("whole", "broken"))
    np.testing.assert_allclose(broken.dos_error, whole.dos_error, rtol=1e-9)


def stopped_at_once(calculation, plan, **options):
    return run(calculation, plan, **options | {"wall_time": 1e-9})


def test_check_names_the_grid_and_the_time(first):
    printed = command(first / "dot.ini", "--check").stdout
    assert f"; grid       {len(parqlb.open_run(first / 'run').results.x)} x" in printed
    assert re.search(r"^; time +about [\d.]+ s", printed, re.MULTILINE)


def test_an_accuracy_beyond_reach_is_refused_with_its_cause(first, tmp_path):
    arguments = first / "dot.ini", "run.accuracy=1e-9", "-o", tmp_path / "run"
    refusal = command(*arguments, status=2).stderr
    assert "run.accuracy" in refusal and "fields.scalar_potential has a step" in refusal
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "options",
    [{"accuracy": 0}, {"accuracy": 1}, {"accuracy": "1%"}, {"k_grid": (0, 2)}, {"verify": "no"}],
)
def test_a_bad_request_names_its_key(options):
    with pytest.raises(parqlb.InputError) as refusal:
        parqlb.conductivity(parqlb.Sheet(parqlb.Lattice(lx=10)), broadening=0.3, **options)
    assert refusal.value.key == f"run.{next(iter(options))}"

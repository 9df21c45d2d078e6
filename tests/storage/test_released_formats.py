"""Runs that a release wrote still open and resume. The files in format_*/ are never rewritten."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import shooting
from small_run import command

from parqlb import ResolutionWarning, landau_levels, open_run, read_deck
from parqlb.storage.checkpoint import read_header
from parqlb.storage.directory import RunDirectory
from parqlb.storage.hdf5 import FORMAT_VERSION


@pytest.mark.parametrize("version", [1, 2])  # format 3 changes nothing for these schemes
@pytest.mark.parametrize("scheme", ["unitary", "paper"])
def test_an_old_run_opens_and_goes_on_like_an_unbroken_one(tmp_path, version, scheme):
    old = shutil.copytree(Path(__file__).with_name(f"format_{version}") / scheme, tmp_path / "old")
    unbroken = read_deck(old / "deck.ini").simulation()

    def assert_matches_after_four_more_steps():
        unbroken.advance(4)
        run = open_run(old)
        np.testing.assert_allclose(run.final.psi(), unbroken.psi(), rtol=0, atol=1e-12)
        for name, values in unbroken.series().items():
            np.testing.assert_allclose(run.series[name], values, rtol=0, atol=1e-12, err_msg=name)

    assert read_header(RunDirectory(old).checkpoint(4)).attributes["format_version"] == version
    assert_matches_after_four_more_steps()
    result = command(old / "deck.ini", "run.steps=8", "--resume", "-o", old)
    assert "resuming from step 4" in result.stdout
    assert_matches_after_four_more_steps()


@pytest.fixture
def with_steps(tmp_path):
    """Its barrier of 10.6 cells was sampled at points, and so was 10 cells wide."""
    return shutil.copytree(Path(__file__).with_name("format_1") / "steps", tmp_path / "old")


def assert_covers_the_exact_levels(run):
    exact = shooting.levels(
        lambda x: (1 + 0 * x, 0.02 * (abs(x) < 5.3), -0.02 * x, 0), 48, [0, 1, 2], edges=(-5.3, 5.3)
    )
    found = landau_levels(run, max_n=2)
    for level, energy in zip((found.zero_level, *found.levels), exact.energy, strict=True):
        assert abs(level.energy - energy) < level.error < 0.01


def test_an_old_run_with_steps_is_read_with_a_warning_and_errors_that_cover(with_steps):
    with pytest.warns(ResolutionWarning, match="moved each sharp step"):
        assert_covers_the_exact_levels(with_steps)


def test_it_resumes_with_a_note_that_the_edges_are_now_exact(with_steps):
    for steps in (600, 800):
        result = command(
            with_steps / "deck.ini", f"run.steps={steps}", "--resume", "-o", with_steps
        )
        assert f"resuming from step {steps - 200}" in result.stdout
        assert result.stderr.count("are now exact, but up to step 400") == 1
    assert open_run(with_steps).series["norm"] == pytest.approx(1, abs=1e-12)
    assert_covers_the_exact_levels(with_steps)


@pytest.mark.parametrize(
    ("kind", "datasets"),
    [
        ("spectrum", ("energy", "ldos_map")),
        ("eigenstates", ("energy", "psi")),
        ("conductivity", ("sigma_xx", "sigma_xy_error", "density")),  # it was stopped on blocks
        ("transmission", ("conductance", "transmission")),
    ],
)
@pytest.mark.parametrize("version", [1, *range(3, FORMAT_VERSION + 1)])
def test_a_stopped_run_of_another_kind_goes_on_like_an_unbroken_one(
    tmp_path, version, kind, datasets
):
    old = shutil.copytree(Path(__file__).with_name(f"format_{version}") / kind, tmp_path / "old")
    [*_, newest] = RunDirectory(old).checkpoints().values()
    assert read_header(newest).attributes["format_version"] == version
    assert not open_run(old).results.finished
    assert "resuming from step" in command(old / "deck.ini", "--resume", "-o", old).stdout
    command(old / "deck.ini", "-o", tmp_path / "new")
    found, expected = (open_run(tmp_path / name).results for name in ("old", "new"))
    for name in datasets:
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-10)


def released(kind, tmp_path):
    """A copy of a finished run of release 0.2."""
    return shutil.copytree(Path(__file__).with_name("format_2") / kind, tmp_path / "old")


@pytest.mark.parametrize("kind", ["spectrum", "eigenstates", "conductivity", "transmission"])
def test_a_finished_run_of_another_kind_opens_whole_and_stays_finished(tmp_path, kind):
    old = released(kind, tmp_path)
    results = open_run(old).results
    with h5py.File(old / "results.h5") as file:
        shown = [name for name in file if name in vars(results)]
        assert len(shown) > 8
        for name in shown:
            np.testing.assert_array_equal(getattr(results, name), file[name], err_msg=name)
    assert "already finished" in command(old / "deck.ini", "--resume", "-o", old).stdout


def test_an_old_driven_run_goes_on_like_an_unbroken_one(tmp_path):
    old, longer = released("driven", tmp_path), "run.steps=16"
    assert "resuming from step 8" in command(old / "deck.ini", longer, "--resume", "-o", old).stdout
    command(old / "deck.ini", longer, "-o", tmp_path / "new")
    found, expected = open_run(old), open_run(tmp_path / "new")
    # The release took other time steps, so the two may differ by the errors that they state.
    error = found.series["time_error"][-1] + expected.series["time_error"][-1]
    psi = expected.final.psi()
    assert np.linalg.norm(found.final.psi() - psi) < error * np.linalg.norm(psi)
    np.testing.assert_allclose(found.series["current"], expected.series["current"], atol=2 * error)

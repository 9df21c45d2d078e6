"""Runs that a release wrote still open and resume. The files in format_*/ are never rewritten."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from launch import parqlb

from parqlb import open_run, read_deck
from parqlb.storage.hdf5 import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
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

    assert open_run(old).attributes["format_version"] == version
    assert_matches_after_four_more_steps()
    assert (
        "resuming from step 4"
        in parqlb(old / "deck.ini", "run.steps=8", "--resume", "-o", old).stdout
    )
    assert_matches_after_four_more_steps()

"""Ranks that pass different sheets or keys all get an InputError that names the key."""

import pytest
from launch import ROOT, python


@pytest.mark.once
def test_ranks_that_disagree_are_refused_and_those_that_agree_are_not(tmp_path):
    python(ROOT / "tests/parallel/different_inputs.py", tmp_path, ranks=2)

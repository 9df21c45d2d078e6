"""Released abbreviations of flags keep their meaning beside newer flags with the same start."""

import pytest

from parqlb.cli import plot, spectroscopy


@pytest.mark.parametrize(
    ("command", "short", "flag", "value"),
    [
        (spectroscopy, "--m", "--max-n", "3"),
        (spectroscopy, "--ma", "--max-n", "3"),
        (plot, "--s", "--sublattice", "b"),
    ],
)
def test_an_abbreviation_means_its_flag(command, short, flag, value):
    parse = command._parser().parse_args
    assert parse(["run", short, value]) == parse(["run", flag, value]) != parse(["run"])


def test_the_abbreviation_leaves_the_default():
    assert spectroscopy._parser().parse_args(["run"]).max_n == 10

"""The code samples in the manual run as they are printed."""

import re
from itertools import pairwise

import pytest
from doc_samples import SET_UP, run_page


def has_run_something(results):
    lines = (
        line for kind, code, _ in results if kind in ("sh", "python") for line in code.split("\n")
    )
    return any(line and not SET_UP.match(line) for line in lines)


@pytest.mark.parametrize("page", ["README.md", pytest.param("docs/api.md", marks=pytest.mark.slow)])
def test_samples_run(page, tmp_path):
    assert has_run_something(run_page(page, tmp_path))


def figures(text):
    return [float(number) for number in re.findall(r"\d+\.\d{5,}", text)]


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(tmp_path):
    results = run_page("docs/tutorial.md", tmp_path)
    shown = [(before[2], block[1]) for before, block in pairwise(results) if block[0] == "text"]
    assert shown
    for printed, text in shown:
        assert figures(printed)[-len(figures(text)) :] == pytest.approx(figures(text), rel=2e-5)
    assert (tmp_path / "runs/lab/plots/spectrum.png").is_file()

"""The code samples in the manual run as they are printed, and print what it shows."""

import re

import pytest
from doc_samples import blocks, outputs, run_page, without_timings

from tools.figures.shell import SET_UP

TUTORIAL = "docs/tutorial.md"
PAGES = [
    "README.md",
    TUTORIAL,
    "docs/accuracy.md",
    "docs/bands.md",
    "docs/api.md",
    "docs/analysis.md",
    "docs/output.md",
    "docs/strain.md",
    "docs/surfaces.md",
    "docs/stm.md",
    "docs/conductivity.md",
    "docs/transmission.md",
    "docs/driven.md",
]


def has_run_something(results):
    lines = (
        line for kind, code, _ in results if kind in ("sh", "python") for line in code.split("\n")
    )
    return any(line and not SET_UP.match(line) for line in lines)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_samples_run_and_print_what_the_page_shows(page, tmp_path):
    results = run_page(page, tmp_path)
    assert has_run_something(results)
    compared = outputs(results)
    for shown, printed in compared:
        assert without_timings(shown) == without_timings(printed)
    if page in ("README.md", TUTORIAL):
        assert len(compared) == sum(language == "text" for language, _ in blocks(page)) > 0


def test_any_stale_digit_in_the_tutorial_shows_unless_it_is_a_timing():
    shown = "".join(code for language, code in blocks(TUTORIAL) if language == "text")
    overlooked = set()
    for digit in re.finditer(r"\d", shown):
        stale = f"{shown[: digit.start()]}{(int(digit[0]) + 1) % 10}{shown[digit.end() :]}"
        if without_timings(stale) == without_timings(shown):
            overlooked.add(shown.count("\n", 0, digit.start()))
    lines = shown.splitlines()
    assert overlooked == {k for k, line in enumerate(lines) if " s: set-up " in line}


def test_a_stale_page_is_found_out(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 2\n```\n```sh\necho 0.22251171\n```\n```text\n0.22251172\n```\n"
        "```math\nx^2\n```\n```python\nprint(x**2)\n```\n```text\n4\n```\n"
    )
    assert outputs(run_page(page, tmp_path)) == [("0.22251172\n", "0.22251171\n"), ("4\n", "4\n")]

"""Each shipped deck has its entry in docs/gallery.md, and both state its true cost."""

import re

import pytest
from launch import INPUTS, ROOT
from small_run import command

from tools.figures import IMAGES, pages

NAMES = sorted(path.stem for path in INPUTS.glob("*.ini"))
SECTIONS = pages.sections(ROOT / "docs/gallery.md")
MEGABYTES = {"kB": 1e-3, "MB": 1, "GB": 1e3}
# What --check prints for spectra with and without vectors, and for the other kinds.
WORK = (
    r"^; work +(\d+ random vectors)(?:, (\d+ points))?",
    r"^; work +(\d+ points?|exact traces|\d+ energ\w+)",
    r"^; work .* at each of (\d+ ky?)",
    r"^; work +(about \d+ states)",
    r"(\d+ steps)$",
)


def entry(name):
    found = [section for section in SECTIONS if f"parqlb --example {name}\n" in section]
    assert len(found) == 1, f"docs/gallery.md needs one entry for {name}: see CONTRIBUTING.md"
    return found[0]


def work_in(printed):
    found = (re.search(pattern, printed, re.MULTILINE) for pattern in WORK)
    return " and ".join(filter(None, next(filter(None, found)).groups()))


@pytest.mark.parametrize("name", NAMES)
def test_a_deck_has_its_entry_and_picture(name):
    assert f"parqlb {name}.ini" in entry(name)
    assert pages.images(entry(name)) == [f"{name}.png"]
    assert (IMAGES / f"{name}.png").is_file(), f"run make figures ONLY={name}"
    assert f"`{name}`" in SECTIONS[1], "the table at the top leaves it out"


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_stated_cost_is_that_of_the_deck(name):
    deck = INPUTS / f"{name}.ini"
    printed = command(deck, "--check").stdout
    nx, ny = re.search(r"; lattice +(\d+) x (\d+) sites", printed).groups()
    work = work_in(printed)
    memory, unit = re.search(r"; memory +([\d.]+) (\w+)", printed).groups()

    assert f"; Cost: {nx} x {ny} sites for {work}" in deck.read_text(encoding="utf-8")
    cost = rf"\*\*Cost:\*\* {nx} × {ny} sites, {work}, ([\d.]+) (\w+), about \d+ (s|min)\."
    stated = re.search(cost, entry(name))
    assert stated, f"expected {nx} × {ny} sites, {work}, {memory} {unit}, about N s."
    # The padding of a row depends on the processor.
    expected = pytest.approx(float(memory) * MEGABYTES[unit], rel=0.2)
    assert float(stated[1]) * MEGABYTES[stated[2]] == expected

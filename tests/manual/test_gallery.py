"""Each shipped deck has its entry in docs/gallery.md, and both state its true cost."""

import re

import pytest
from launch import INPUTS, ROOT
from PIL import Image, ImageDraw
from small_run import command

from tools.figures import IMAGES, pages, thumbnails

NAMES = sorted(path.stem for path in INPUTS.glob("*.ini"))
SECTIONS = pages.sections(ROOT / "docs/gallery.md")
MEGABYTES = {"kB": 1e-3, "MB": 1, "GB": 1e3}
# What --check prints for spectra with and without vectors, and for the other kinds.
WORK = (
    r"^; work +(?:DOS from )?(\d+ random vectors)(?:, LDOS at (\d+ positions))?",
    r"^; work +(?:LDOS at )?(\d+ positions?|an exact sum|\d+ energ\w+)",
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


def test_the_gallery_opens_with_a_thumbnail_that_leads_to_each_entry():
    entries = thumbnails.entries()
    assert sorted(each.deck for each in entries) == NAMES
    assert "\n".join(each.link for each in entries) in SECTIONS[1]
    assert sorted(path.stem for path in thumbnails.THUMBNAILS.iterdir()) == NAMES


def test_a_thumbnail_is_the_richest_panel_without_its_labels():
    picture = Image.new("RGB", (700, 300), "white")
    ImageDraw.Draw(picture).rectangle((10, 10, 300, 290), outline="black")
    picture.paste(Image.linear_gradient("L").point(lambda grey: grey // 2), (350, 20))
    picture.paste(Image.linear_gradient("L").resize((20, 256)), (640, 20))  # a colour bar
    assert thumbnails.richest_panel(picture).size == (256, 256)


@pytest.mark.parametrize("name", NAMES)
def test_a_deck_opens_with_one_short_sentence_that_says_what_it_is_for(name):
    first = (INPUTS / f"{name}.ini").read_text(encoding="utf-8").partition("\n")[0]
    assert re.fullmatch(r"; [A-Z].{10,73}\.", first) and ". " not in first


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_stated_cost_is_that_of_the_deck(name):
    deck = INPUTS / f"{name}.ini"
    printed = command(deck, "--check").stdout
    nx, ny = re.search(r"; grid +(\d+) x (\d+) grid points", printed).groups()
    work = work_in(printed)
    memory, unit = re.search(r"; memory +([\d.]+) (\w+)", printed).groups()

    assert f"; Cost: {nx} x {ny} grid points for {work}" in deck.read_text(encoding="utf-8")
    cost = rf"\*\*Cost:\*\* {nx} × {ny} grid points, {work}, ([\d.]+) (\w+), about \d+ (s|min)\."
    stated = re.search(cost, entry(name))
    assert stated, f"expected {nx} × {ny} grid points, {work}, {memory} {unit}, about N s."
    # The padding of a row depends on the processor.
    expected = pytest.approx(float(memory) * MEGABYTES[unit], rel=0.2)
    assert float(stated[1]) * MEGABYTES[stated[2]] == expected

"""tools/make_figures.py can remake every picture of the manual."""

import pytest
from launch import tool
from PIL import Image

from tools.figures import IMAGES, pages
from tools.figures.images import joined
from tools.figures.recipes import all_recipes

FILES = sorted(path.name for path in IMAGES.iterdir())
MADE = sorted(image for recipe in all_recipes() for image in recipe.images)


def test_each_image_has_one_recipe_and_each_recipe_its_image():
    assert MADE == FILES


def test_the_pages_show_just_those_images():
    texts = (page.read_text(encoding="utf-8") for page in pages.all_pages())
    assert {image for text in texts for image in pages.images(text)} == set(FILES)


def test_the_images_are_small():
    assert [name for name in FILES if (IMAGES / name).stat().st_size > 200_000] == []


def test_plots_that_do_not_fit_a_row_go_below(tmp_path):
    for colour in ("red", "blue"):
        Image.new("RGB", (300, 200), colour).save(tmp_path / f"{colour}.png")
    picture = joined([tmp_path / f"{colour}.png" for colour in ("red", "red", "blue")])
    assert picture.getpixel((0, 0)) == picture.getpixel((picture.width - 1, 0)) == (255, 0, 0)
    assert picture.getpixel((picture.width // 2, picture.height - 1)) == (0, 0, 255)


def test_an_unknown_picture_is_refused(tmp_path):
    result = tool("make_figures", "flat", "flot", "-o", tmp_path / "images", status=2)
    assert "there is no picture 'flot'" in result.stderr
    assert not (tmp_path / "images").exists()


# test_reproduction.py draws the paper's, which take minutes. The race is a benchmark against a
# peer, and test_peers.py draws it from given times.
@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MADE if not name.startswith(("paper_", "race"))])
def test_a_recipe_makes_a_picture_of_the_shape_that_is_shown(name, tmp_path):
    tool("make_figures", name, "-o", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    with Image.open(tmp_path / name) as made, Image.open(IMAGES / name) as shown:
        assert made.size == pytest.approx(shown.size, rel=0.1)

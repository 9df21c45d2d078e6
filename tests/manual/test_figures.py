"""tools/make_figures.py can remake every picture of the manual."""

import importlib
import re
import shlex

import pytest
from figure_checks import faults
from launch import INPUTS, environment, tool
from PIL import Image

from parqlb.results.plots import figure
from tools.figures import IMAGES, pages, recipes
from tools.figures.command import main
from tools.figures.images import joined
from tools.figures.recipes import all_recipes
from tools.figures.shell import MODULES, Shell

FILES = sorted(path.name for path in IMAGES.iterdir())
MADE = sorted(image for recipe in all_recipes() for image in recipe.images)
DECKS = {f"{path.stem}.png": path.name for path in INPUTS.glob("*.ini")}
# A few cases or momenta make a picture of the same shape as all of them, which take minutes.
FEWER_CASES = {
    "parameters.quanta=3:20:1": "parameters.quanta=3:19:8",
    "parameters.quanta=15:48:3": "parameters.quanta=15:47:16",
    "buckled.ini": "buckled.ini eigenstates.k_points=9 eigenstates.berry_points=4",
    "fields.flux_quanta=6:33": "fields.flux_quanta=6:32:13",
}
REPORTS = ("parqlb", "parqlb-levels", "parqlb-spectroscopy")  # each must fit on a screen
NEEDS_A_SHELL = re.compile(r"[|&;<>()$`*?~#]")


def test_each_image_has_one_recipe_and_each_recipe_its_image():
    assert MADE == FILES


def test_the_pages_show_just_those_images():
    texts = (page.read_text(encoding="utf-8") for page in pages.all_pages())
    assert {image for text in texts for image in pages.images(text)} == set(FILES)


def test_the_images_are_small():
    assert [name for name in FILES if (IMAGES / name).stat().st_size > 200_000] == []


def test_plots_that_do_not_fit_a_row_go_below(tmp_path):
    for colour, size in (("red", (800, 600)), ("blue", (1400, 500))):
        Image.new("RGB", size, colour).save(tmp_path / f"{colour}.png")
    picture = joined([tmp_path / f"{colour}.png" for colour in ("red", "red", "blue")])
    assert picture.getpixel((0, 0)) == picture.getpixel((picture.width - 1, 0)) == (255, 0, 0)
    assert picture.getpixel((picture.width // 2, picture.height - 1)) == (0, 0, 255)


def test_an_unknown_picture_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["flat", "flot", "-o", str(tmp_path / "images")])
    assert "there is no picture 'flot'" in capsys.readouterr().err
    assert not (tmp_path / "images").exists()


@pytest.fixture
def warned(monkeypatch, capsys):
    """Recipes call plain commands in this process. This maps each line to its standard error."""
    errors = {}

    class QuickShell(Shell):
        def run_lines(self, lines):
            return "".join(map(self.run_line, filter(None, lines)))

        def run_line(self, line):
            words = (FEWER_CASES.get(word, shlex.quote(word)) for word in shlex.split(line))
            name, *arguments = shlex.split(" ".join(words))
            if name not in MODULES or NEEDS_A_SHELL.search(line):
                return super().run_lines([line])
            with monkeypatch.context() as patch:
                patch.chdir(self.directory)
                status = importlib.import_module(MODULES[name]).main(arguments)
            printed, errors[line] = capsys.readouterr()
            assert status == 0, (line, errors[line])
            if name in REPORTS and not {"--all", "--check", "--json"} & set(arguments):
                assert len((printed + errors[line]).splitlines()) <= 40, line
            return printed

    monkeypatch.setattr(recipes, "Shell", lambda directory: QuickShell(directory, environment()))
    return errors


@pytest.fixture
def faults_drawn(monkeypatch):
    """This lists what is hard to read in each figure that is saved in this process."""
    found, image_of = [], figure.image_of

    def checked(drawn, file_format):
        image = image_of(drawn, file_format)
        drawn.set_layout_engine("none")  # it is laid out already, and that is the slow part
        found.extend(faults(drawn))
        return image

    monkeypatch.setattr(figure, "image_of", checked)
    return found


def assert_only_picture(directory, name):
    assert [path.name for path in directory.iterdir()] == [name]
    with Image.open(directory / name) as made, Image.open(IMAGES / name) as shown:
        assert made.size == pytest.approx(shown.size, rel=0.1)


@pytest.mark.slow
def test_the_tool_makes_a_picture_in_a_real_shell(tmp_path):
    tool("make_figures", "flat", "-o", tmp_path)
    assert_only_picture(tmp_path, "flat.png")


# test_reproduction.py draws the paper's, which take minutes. The race is a benchmark against a
# peer, and test_peers.py draws it from given times.
@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MADE if not name.startswith(("paper_", "race"))])
def test_a_recipe_makes_the_shape_that_is_shown_and_its_deck_gives_no_warning(
    name, warned, faults_drawn, tmp_path
):
    assert main([name, "-o", str(tmp_path)]) == 0
    assert_only_picture(tmp_path, name)
    assert faults_drawn == []
    if name in DECKS:
        assert not warned[f"parqlb {DECKS[name]}"]

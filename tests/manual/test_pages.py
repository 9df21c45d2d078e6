"""Every page can be found, and reads as plain Markdown in the repository."""

import re

import pytest
from launch import ROOT

from parqlb.cli import plot

FOR_THE_GENERATOR = {"index.md", "contributing.md", "reference.md"}
PAGES = sorted({path.name for path in ROOT.glob("docs/*.md")} - FOR_THE_GENERATOR)


@pytest.mark.parametrize("name", PAGES)
def test_a_page_is_plain_markdown_and_in_the_readmes_table(name):
    assert "```{" not in (ROOT / "docs" / name).read_text(encoding="utf-8")
    assert f"](docs/{name}) |" in (ROOT / "README.md").read_text("utf-8").partition("## Manual")[2]


def test_the_table_of_pictures_has_every_picture_that_the_command_lists(capsys):
    with pytest.raises(SystemExit):
        plot.main(["--list"])
    listed = re.findall(r"^([a-z][a-z-]*)  ", capsys.readouterr().out, re.MULTILINE)
    table = (ROOT / "docs/pictures.md").read_text(encoding="utf-8").split("\n## ")[1]
    named = re.findall(r"`([\w-]+)`", "".join(re.findall(r"^\|[^|]*", table, re.MULTILINE)))
    assert len(listed) > 20 and set(listed) <= set(named)

"""How each picture is made.

Where a section of the manual has commands that draw, its picture is all that they write. So a new
entry of the gallery needs no code here.
"""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tools.reproduction.command import GROUPS

from . import ROOT, cover, pages
from .shell import Shell

_DRAWS = re.compile(r"^parqlb-plot |^parqlb-.* --plot ", re.MULTILINE)
_WROTE = re.compile(r"^wrote (.+\.png)$", re.MULTILINE)


@dataclass(frozen=True)
class Recipe:
    """`draw` works in an empty directory, and returns the plots that make up each of `images`."""

    images: Sequence[str]
    draw: Callable[[Path], Sequence[Sequence[Path]]]


def all_recipes() -> list[Recipe]:
    recipes = [Recipe(["cover.jpg"], _draw_cover), Recipe(["race.png"], _draw_race)]
    for page in pages.all_pages():
        recipes += _recipes_of(page)
    for group, module in GROUPS.items():
        images = [f"{name}.png" for name in module.FIGURES]
        recipes.append(Recipe(images, partial(_reproduce, group, images)))
    return recipes


def _recipes_of(page: Path) -> Iterator[Recipe]:
    earlier: list[pages.Block] = []
    for section in pages.sections(page):
        if section.startswith("## "):  # each of the tutorial's questions starts afresh
            earlier = []
        own, images = pages.blocks(section), pages.images(section)
        if images and any(language == "sh" and _DRAWS.search(code) for language, code in own):
            yield Recipe(images[-1:], partial(_follow, earlier, own))
        if page.name == "tutorial.md":  # the one page whose sections build on one another
            earlier = earlier + own


def _follow(
    earlier: list[pages.Block], own: list[pages.Block], directory: Path
) -> list[list[Path]]:
    shell = Shell(directory)
    for block in earlier:
        shell.follow(block)
    printed = "".join(map(shell.follow, own))
    return [[directory / name for name in _WROTE.findall(printed)]]


def _draw_cover(directory: Path) -> list[list[Path]]:
    cover.draw(directory / "cover.png")
    return [[directory / "cover.png"]]


def _draw_race(directory: Path) -> list[list[Path]]:
    """It needs the extra `peers`, and an idle machine."""
    benchmark = str(ROOT / "tools/benchmark.py")
    Shell(directory).run(sys.executable, benchmark, "wavepacket", "--plot", "race.png")
    return [[directory / "race.png"]]


def _reproduce(group: str, images: list[str], directory: Path) -> list[list[Path]]:
    Shell(directory).run(sys.executable, str(ROOT / "tools/reproduce_paper.py"), "-o", ".", group)
    return [[directory / name] for name in images]

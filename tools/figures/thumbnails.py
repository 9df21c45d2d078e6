"""The thumbnails that open the gallery: one panel of each entry's picture, above its heading."""

import re
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont, ImageOps
from scipy import ndimage

from . import IMAGES, ROOT, pages
from .images import save_small

THUMBNAILS = ROOT / "docs" / "thumbnails"
_TILE, _PANEL = (176, 184), (164, 128)  # pixels; four tiles fit across a page
_FONT_SIZE, _LETTERS = 13, 23  # of the caption, and in each of its two lines
_PAPER = 245  # a pixel that is darker than this in some colour is ink


class Entry(NamedTuple):
    """A section of the gallery that shows one deck."""

    deck: str
    heading: str

    @property
    def link(self) -> str:
        """The Markdown of its thumbnail, which leads to the section."""
        anchor = re.sub(r"[^\w -]", "", self.heading.lower()).replace(" ", "-")
        return f"[![{self.heading}](thumbnails/{self.deck}.png)](#{anchor})"


def entries() -> list[Entry]:
    return [
        Entry(Path(images[0]).stem, section.partition("\n")[0].lstrip("# "))
        for section in pages.sections(ROOT / "docs/gallery.md")
        if (images := pages.images(section))
    ]


def write_thumbnail(entry: Entry, images: Path = IMAGES, folder: Path = THUMBNAILS) -> None:
    picture = Image.open(images / f"{entry.deck}.png").convert("RGB")
    panel = ImageOps.contain(richest_panel(picture), _PANEL, Image.Resampling.LANCZOS)
    tile = Image.new("RGB", _TILE, "white")
    tile.paste(panel, ((_TILE[0] - panel.width) // 2, 6 + (_PANEL[1] - panel.height) // 2))
    font = ImageFont.truetype(findfont("DejaVu Sans"), _FONT_SIZE)
    caption, place = textwrap.fill(entry.heading, _LETTERS), (_TILE[0] / 2, _PANEL[1] + 12)
    ImageDraw.Draw(tile).multiline_text(place, caption, "#222222", font, "ma", 3, "center")
    folder.mkdir(parents=True, exist_ok=True)
    save_small(tile, folder / f"{entry.deck}.png")


def richest_panel(picture: Image.Image) -> Image.Image:
    """The large panel with the most varied colours. A panel's frame is one blot of ink."""
    blots, _ = ndimage.label(np.asarray(picture).min(axis=2) < _PAPER)
    boxes = [(x.start, y.start, x.stop, y.stop) for y, x in ndimage.find_objects(blots)]
    sizes = [min(right - left, bottom - top) for left, top, right, bottom in boxes]
    large = (box for box, size in zip(boxes, sizes, strict=True) if size > max(sizes) / 2)
    return max(map(picture.crop, large), key=Image.Image.entropy)

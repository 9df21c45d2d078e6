"""Joins plots into one picture, and saves it small."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from PIL import Image

_WIDEST = 1600  # pixels. A page shows half as many, at which the labels are still easy to read
_GAP = 24

Row = Sequence[Image.Image]


def joined(paths: Sequence[Path]) -> Image.Image:
    """The pictures in reading order, in the rows that fill the width with the least scaling."""
    pictures = [Image.open(path).convert("RGB") for path in paths]
    if len(pictures) == 1:
        return pictures[0]
    rows = [_fitted(row) for row in min(_divisions(pictures), key=_misfit)]
    size = max(map(_width, rows)), sum(row[0].height + _GAP for row in rows) - _GAP
    whole, top = Image.new("RGB", size, "white"), 0
    for row in rows:
        left = (whole.width - _width(row)) // 2
        for panel in row:
            whole.paste(panel, (left, top))
            left += panel.width + _GAP
        top += row[0].height + _GAP
    return whole


def _divisions(pictures: Row) -> Iterator[list[Row]]:
    """Every way to break the pictures into rows."""
    yield [pictures]
    for count in range(1, len(pictures)):
        for rest in _divisions(pictures[count:]):
            yield [pictures[:count], *rest]


def _full_height(row: Row) -> float:
    """The height at which a row fills the width."""
    return (_WIDEST - _GAP * (len(row) - 1)) / sum(each.width / each.height for each in row)


def _misfit(rows: list[Row]) -> float:
    """The price of shrunken labels and empty margins, at which three maps just share a row."""
    total = 0.0
    for row in rows:
        total += 5.5 * (1 - _height(row) / _full_height(row)) ** 2
        total += sum(min(math.log(_height(row) / each.height), 0) ** 2 for each in row)
    return total


def _height(row: Row) -> float:
    return min(_full_height(row), 1.25 * max(each.height for each in row))  # or it would blur


def _fitted(row: Row) -> Row:
    height = round(_height(row))
    sizes = ((each, (round(each.width * height / each.height), height)) for each in row)
    return [each.resize(size, Image.Resampling.LANCZOS) for each, size in sizes]


def save_small(picture: Image.Image, path: Path) -> None:
    """A plot fits a palette, at a third of the size. A shaded picture does not, and is a JPEG."""
    if path.suffix == ".jpg":
        picture.save(path, quality=88, optimize=True)
    else:
        # This method keeps the rare colours of a peak, and k-means then mends the large areas.
        palette = picture.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=2000)
        palette.save(path, optimize=True)


def _width(row: Row) -> int:
    return sum(panel.width + _GAP for panel in row) - _GAP

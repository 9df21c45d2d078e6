"""Split a text into channels, side by side or one after another, and choose the height."""

import itertools
import math
import re
from dataclasses import dataclass, replace

import numpy as np

from parqlb.model.lattice import Lattice
from parqlb.surfaces.lengths import nanometres
from parqlb.surfaces.limits import require_text
from parqlb.surfaces.options import SurfaceFile, listed
from parqlb.surfaces.samples import HeightSamples
from parqlb.surfaces.text.counts import fits, stated_shapes, with_pixel_counts
from parqlb.surfaces.text.header import (
    Header,
    Remarks,
    names_a_height,
    names_another_signal,
    parse_header,
    without_other_columns,
)
from parqlb.surfaces.text.heights import lists_a_grid, matrix_or_table
from parqlb.surfaces.text.numbers import NumberBlock, not_a_row, split_blocks
from parqlb.surfaces.text.statements import Statement, bare, statements_in

_DIRECTION = re.compile(r"(re)?trace|(for|back)ward|[fb]wd", re.I)
_SMALLEST_PART = 4  # the fewest rows that are taken for a channel of their own; a choice


@dataclass(frozen=True)
class _Channel:
    """One quantity in a text. If `is_guess`, only a gap or a count sets it off from the next."""

    name: str
    values: np.ndarray
    header: Header
    is_guess: bool = False


def read_numbers(text: str, source: SurfaceFile, lattice: Lattice) -> HeightSamples:
    """Return the heights of the matrix or the table in a text."""
    require_text(text, source)
    remarks = Remarks(source)
    blocks = split_blocks(without_other_columns(text), source, _opens_a_block)
    parts = _joined(blocks, _headers(blocks, source), source)
    channels = []
    for block, header in parts:
        label = _label(block, header) if len(parts) > 1 else ""
        found = _in_columns(block, header, source) or _stacked(block, header, remarks)
        channels += [replace(channel, name=channel.name or label) for channel in found]
    channel = _chosen(channels, remarks)
    return matrix_or_table(channel.values, channel.header, remarks, lattice)


def _opens_a_block(line: str) -> bool:
    """Tell whether a line among the numbers starts the header of another channel."""
    return any(s.sure and s.kind in ("channel", "size", "unit") for s in statements_in(0, line))


def _headers(blocks: list[NumberBlock], source: SurfaceFile) -> list[Header]:
    """Return each block's header. A later one takes what it leaves out from the first."""
    headers: list[Header] = []
    for block in blocks:
        header = parse_header(block.header, block.values.shape[1])
        if headers:
            first = headers[0]
            own = {_topic(s) for s in header.statements if s.sure} | {"channel"}
            if first.channel:
                own.add("heights")
            shared = tuple(s for s in first.statements if _topic(s) not in own)
            convention = header.convention if header.convention.mark else first.convention
            header = replace(header, statements=shared + header.statements, convention=convention)
        headers.append(header)
    return [
        with_pixel_counts(header, block.values.shape, source.physical)
        for block, header in zip(blocks, headers, strict=True)
    ]


def _topic(statement: Statement) -> str:
    if "z" in statement.axes:
        return "heights"
    return "size" if statement.kind == "step" else statement.kind


def _joined(
    blocks: list[NumberBlock], headers: list[Header], source: SurfaceFile
) -> list[tuple[NumberBlock, Header]]:
    """Pair each block with its header, or join the blocks if they are pieces of one table.

    Stray numbers, and words that interrupt the rows, are refused.
    """
    if len(blocks) == 1:
        return [(blocks[0], headers[0])]
    first, shapes = headers[0], {block.values.shape for block in blocks}
    if len({shape[1] for shape in shapes}) == 1 and all(b.is_commented for b in blocks[1:]):
        values = np.concatenate([block.values for block in blocks])
        alike = {
            (h.channel, *(u.word for axis in "xz" for u in h.units(axis)[:1])) for h in headers
        }
        places = _coordinates(values, first, source) if len(alike) == 1 else []
        if places and len(np.unique(values[:, places], axis=0)) == len(values):
            return [(replace(blocks[0], values=values, gaps={}), first)]
    largest = max(block.values.size for block in blocks)
    for block in blocks:
        if len(block.values) == 1 and block.values.size < largest / 4:
            raise source.error(
                "its numbers stand apart from the rest, with no label; label them as in "
                "'Width: 400 nm', or remove the line",
                line=block.first_line,
            )
    for block, header in zip(blocks[1:], headers[1:], strict=True):
        line = block.header[0]
        says = header.titles or any(s.sure and s.line >= line.number for s in header.statements)
        if not says and (len(shapes) > 1 or len(line.text.split()) == block.values.shape[1] > 3):
            raise not_a_row(line, source)
    return list(zip(blocks, headers, strict=True))


def _coordinates(values: np.ndarray, header: Header, source: SurfaceFile) -> list[int]:
    """Return the columns of x and y if the numbers are a table, or else []."""
    if header.columns:
        return [place for axis, place in header.columns.items() if axis != "z"]
    if values.shape[1] not in (2, 3):
        return []
    told = header.is_gwyddion_table or source.file_format == "table"
    points = np.unique(values[:, :2], axis=0)
    return list(range(values.shape[1] - 1)) if told or lists_a_grid(*points.T) else []


def _in_columns(block: NumberBlock, header: Header, source: SurfaceFile) -> list[_Channel]:
    """Return the channels that stand in a block's columns, or [] if it has no such columns."""
    values, titles = block.values, header.titles
    if block.ragged:
        return []
    if header.columns:
        coordinates = {axis: place for axis, place in header.columns.items() if axis != "z"}
        places = [place for place in range(len(titles)) if place not in coordinates.values()]
        if len(places) == 1:
            return []
        # The column titled z leads, so that it is the one taken.
        places.sort(key=lambda place: place != header.columns["z"])
        return [
            _Channel(titles[place].name, values, header.with_titles(coordinates | {"z": place}))
            for place in places
        ]
    rows, count = values.shape
    if count >= 3 and lists_a_grid(values[:, 0], values[:, 1]):
        return []
    counted = rows > count and any(
        math.prod(shape) == rows and min(shape) > 1 for shape in stated_shapes(header)
    )
    if count == 1 and titles and titles[0].is_plain and titles[0].axis == "x":
        raise source.error("its only column is x; it holds no heights", line=header.title_line)
    if titles and (count == 1 or counted or _names_quantities(header)):
        return [
            _Channel(
                (header.channel if count == 1 else "") or title.name,
                values[:, [place]],
                header.with_titles({"z": place}),
            )
            for place, title in enumerate(titles)
        ]
    if count > 1 and counted and source.file_format != "table":
        if source.channel is None:
            raise source.error(
                f"its {count} columns have no titles, and could be channels or coordinates and "
                "heights; set channel to the number of a column, or file_format = table",
                "channel",
            )
        return [_Channel("", values[:, [place]], header) for place in range(count)]
    return []


def _names_quantities(header: Header) -> bool:
    """Tell whether the titles name channels, and not a matrix's columns or x and z."""
    names = {re.sub(r"\d", "", title.name) for title in header.titles}
    known = [names_a_height(name) or names_another_signal(name) for name in names]
    return len(names) > 1 and sum(known) > 1 and all(t.unit for t in header.titles)


def _stacked(block: NumberBlock, header: Header, remarks: Remarks) -> list[_Channel]:
    """Return a block as one channel, or as several that follow each other with no header."""
    values, source = block.values, remarks.source
    if block.ragged and not fits(header, values):
        raise block.ragged
    name = header.channel
    if header.columns:
        name = name or header.titles[header.columns["z"]].name
        header = header.with_titles(header.columns)
    whole = [_Channel(name, values, header)]
    starts = [0, *block.gaps]
    parts = np.split(values, starts[1:])
    even = len(parts) > 1 and len({len(part) for part in parts}) == 1
    if places := _coordinates(values, header, source):
        if not even or any((part[:, places] != parts[0][:, places]).any() for part in parts):
            return whole
    elif fits(header, values) or (source.file_format == "matrix" and source.channel is None):
        return whole
    elif len(header.stated("count")) > 1 and (
        sizes := [
            nx * ny
            for nx, ny in stated_shapes(header)
            if min(nx, ny) >= _SMALLEST_PART
            and values.size % (nx * ny) == 0 == nx * ny % values.shape[1]
        ]
    ):
        parts = np.split(values, values.size // sizes[0])
        starts = list(itertools.accumulate(map(len, parts[:-1]), initial=0))
    elif not even or len(parts[0]) < _SMALLEST_PART or values.shape[1] < _SMALLEST_PART:
        return whole
    elif len(parts[0]) != values.shape[1]:
        remarks.warn(
            f"gaps part its rows into {len(parts)} equal blocks, which are read as one image; if "
            "they are channels, put a line 'Channel: NAME' above each, else set "
            "file_format = matrix"
        )
        return whole
    names = [
        name or _label(block, header),
        *(bare(block.gaps.get(start, ""))[:30] for start in starts[1:]),
    ]
    return [_Channel(name, part, header, True) for name, part in zip(names, parts, strict=True)]


def _label(block: NumberBlock, header: Header) -> str:
    """Return the line above a block as its name, such as "retrace", if it states nothing else."""
    above = [line for line in block.header if line.number < block.first_line][-1:]
    stating = {s.line for s in header.statements}
    return "".join(bare(line)[:30] for number, line in above if number not in stating)


def _chosen(channels: list[_Channel], remarks: Remarks) -> _Channel:
    """Return the channel that the user asks for, or else the likeliest height."""
    source = remarks.source
    names = [channel.name or "unnamed" for channel in channels]
    ranks = [_rank(channel) for channel in channels]
    best = ranks.index(min(ranks))
    is_other, _, not_named_height = ranks[best]
    number = source.choose_channel(names, None if is_other and len(names) > 1 else best)
    if len(channels) > 1:
        remarks.notes.append(f"channel {number + 1} is taken from {listed(names)}")
    if source.channel is None:
        if is_other and names_another_signal(names[best]):
            remarks.warn(
                f"its only channel, {names[best]!r}, does not seem to be a height; export the "
                "height, or set channel = 1 to take this one"
            )
        elif ranks.count(ranks[best]) > 1 and (not_named_height or channels[best].is_guess):
            remarks.warn(
                f"it holds {len(names)} channels and does not say which is the height, so number "
                f"{best + 1} is taken; set channel to {listed(names)}"
            )
    return channels[number]


def _rank(channel: _Channel) -> tuple[bool, bool, bool]:
    """Return a key for sorting channels, which is lowest for the likeliest height."""
    name, units = channel.name, channel.header.units("z")
    is_other = bool(names_another_signal(name) or (units and nanometres(units[0].word) is None))
    if name.lower() in ("z", "h", "height") and channel.header.columns:
        return False, False, False  # a table's z, in whatever unit
    is_height = names_a_height(name) or bool(units and _DIRECTION.fullmatch(name))
    return is_other, not (is_height or units), not is_height

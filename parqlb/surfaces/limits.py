"""Limits on the size of a surface, so that a large file is refused before it fills the memory."""

import functools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from parqlb.node import limit_of_process, memory_of_node
from parqlb.surfaces.options import SurfaceFile

MOST_SAMPLES = 2**27  # twice those of the largest scans, which have 8192 × 8192 pixels
_MOST_ATOMS = 10**8  # a sheet of 1.6 µm × 1.6 µm
_LONGEST_WORD = 2**16  # characters; chosen far above any number or label
_ONE_WORD = re.compile(r"[^\s,;|]+|[\s,;|]+")
_WORD_START = re.compile(r"[\s,;|][^\s,;|]")
_SMALLER = "crop it or keep less of it with another program"


@functools.cache
def memory_at_hand() -> int:
    """Return the node's memory in bytes, or less if `ulimit` allows this process less."""
    limit = limit_of_process()
    return min(memory_of_node(), limit.size) if limit else memory_of_node()


class SizeLimit(NamedTuple):
    """The largest size of one kind of file, and the fewest copies that reading it makes."""

    kind: str
    most_bytes: int
    copies: int

    @property
    def bytes_allowed(self) -> int:
        return min(self.most_bytes, memory_at_hand() // self.copies)

    def check(self, size: int, source: SurfaceFile, is_part: bool = False) -> None:
        """Refuse a file of `size` bytes if it is too large. If `is_part`, more is to come."""
        if size <= self.bytes_allowed:
            return
        has = f"expands to over {_size(self.bytes_allowed)}" if is_part else f"has {_size(size)}"
        limit = f"the limit for {self.kind} is {_size(self.most_bytes)}"
        if size <= self.most_bytes:
            limit = f"the {_size(memory_at_hand())} of memory here are too few to read that"
        raise source.error(f"it {has}, and {limit}; {_SMALLER}")

    def check_forecast(self, size: int, share: float, source: SurfaceFile) -> None:
        """Refuse a compressed file early, if the `share` unpacked so far shows it too large.

        That share has given `size` bytes. bzip2 would take a minute to reach the limit, and a third
        of the way is a fair sample.
        """
        if size > self.bytes_allowed / 3 and size > 1.25 * share * self.bytes_allowed:
            raise source.error(
                f"at its rate so far it expands to about {_size(size / share)}, and the limit for "
                f"{self.kind} is {_size(self.bytes_allowed)} with this memory; {_SMALLER}"
            )


SCAN = SizeLimit("a scan, a matrix or a table", 2 * 2**30, 4)  # 8192² heights as text take 1 GiB
ATOMS = SizeLimit("a file of atoms", 16 * 2**30, 2)  # a trajectory of 300 million positions


def require_memory(needed: float, work: str, source: SurfaceFile) -> None:
    """Refuse some `work`, such as "reading its 10 lines", that needs more bytes than there are."""
    if needed > memory_at_hand():
        raise source.error(
            f"{work} needs about {_size(needed)} of memory, and there are "
            f"{_size(memory_at_hand())}; {_SMALLER}"
        )


def require_samples(count: int, source: SurfaceFile) -> None:
    """Refuse a file with more numbers than can be made into a surface."""
    if count > MOST_SAMPLES:
        raise source.error(f"it holds {count} numbers, and the limit is {MOST_SAMPLES}; {_SMALLER}")
    require_memory(32 * count, f"a surface of {count} heights", source)  # four arrays at least


def require_text(text: str, source: SurfaceFile) -> None:
    """Refuse a text that is too large to be taken apart, judging by samples from all over it."""
    size = 1000  # so many pieces of a long text are sampled, each of so many characters
    starts = range(0, len(text), size * max(1, len(text) // size**2))
    pieces = [text[start : start + size] for start in starts]
    words = sum(len(_WORD_START.findall(piece)) for piece in pieces)
    count, lines = words * len(text) // max(1, sum(map(len, pieces))), text.count("\n") + 1
    require_samples(count, source)
    # A lower bound: copies of the text, the lines as objects, the cells of one line, and the array.
    needed = 4 * len(text) + 200 * lines + 40 * count // lines + 8 * count
    require_memory(needed, f"reading its {lines} lines", source)


def require_atoms(count: int, source: SurfaceFile) -> None:
    """Refuse a frame with more atoms than the limit, or than the memory can sort into layers."""
    if count > _MOST_ATOMS:
        raise source.error(f"its frame has {count} atoms, and the limit is {_MOST_ATOMS}")
    require_memory(800 * count, f"a frame of {count} atoms", source)  # an estimate, in bytes


def require_grid(count: float, sample_bytes: int, source: SurfaceFile) -> None:
    """Refuse to spread a file's points over a grid that is too large."""
    if count > MOST_SAMPLES or count * sample_bytes > memory_at_hand():
        most = min(MOST_SAMPLES, memory_at_hand() // sample_bytes)
        raise source.error(
            f"the box holds too many copies of it: they take a grid of {count:.3g} points, and the "
            f"limit{' of this memory' if most < MOST_SAMPLES else ''} is {most:.3g}; shrink the "
            "box, or crop and taper it",
            "crop",
        )


def refuse_endless_words(text: str, source: SurfaceFile) -> None:
    """Refuse a text with a huge word or run of blanks, on which our patterns would stall."""
    for start in range(0, len(text) - _LONGEST_WORD + 1, _LONGEST_WORD):
        if _ONE_WORD.fullmatch(text, start, start + _LONGEST_WORD):
            raise source.error(
                f"it has over {_LONGEST_WORD} characters in a row that are one word, or all blank",
                line=text.count("\n", 0, start) + 1,
            )


@contextmanager
def naming_lack_of_memory(source: SurfaceFile) -> Iterator[None]:
    """Turn a MemoryError into an error about the file, as our estimates are lower bounds."""
    try:
        yield
    except MemoryError:
        raise source.error(
            f"the {_size(memory_at_hand())} of memory here are too few for its surface; {_SMALLER}"
        ) from None


def _size(count: float) -> str:
    return f"{count / 2**30:.4g} GiB" if count >= 2**30 else f"{count / 2**20:.4g} MiB"

"""The mistakes in a deck are collected, so that all of them are reported at once.

A mistake leaves some keys *in doubt*: their values are not known. A check that fails after reading
such a key may only repeat that mistake, and is not reported.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from parqlb.errors import InputError

# A choice: a file with so many mistakes is no deck, and reading on would only take time.
MOST_MISTAKES = 100


class Mistakes:
    """The mistakes that were found so far. The one that makes them `most` is raised at once."""

    def __init__(self, most: int = 1) -> None:
        self._most = most
        self.found: list[InputError] = []
        self.in_doubt: set[str] = set()
        self._suspects: set[str] = set()

    def add(self, error: InputError, in_doubt: Iterable[str] = ()) -> None:
        """Note a mistake, unless it is known already, and the keys that it leaves in doubt."""
        self.in_doubt.update(in_doubt)
        if (error.key, error.location) not in ((each.key, each.location) for each in self.found):
            self.found.append(error)
        if len(self.found) >= self._most:
            raise error

    @contextmanager
    def noting(self, *in_doubt: str) -> Iterator[None]:
        """Note an InputError in place of raising it. It leaves these keys in doubt."""
        try:
            yield
        except InputError as error:
            self.add(error, in_doubt)

    def check(self, rule: Callable[[Any], None], settings: Any, given: Iterable[str]) -> None:
        """Note the InputError of a rule on the settings, unless it has read a key in doubt.

        The fault may lie in a key that it has read and that is not `given`, such as a missing kind.
        Later rules that read such a key are then passed over too.
        """
        read: set[str] = set()
        try:
            rule(_Watched(settings, read))
        except InputError as error:
            if (self.in_doubt | self._suspects).isdisjoint({*read, error.key}):
                self._suspects |= read.difference(given) if error.location else set()
                self.add(error)

    @contextmanager
    def reported(self, locate: Callable[[InputError], InputError]) -> Iterator[None]:
        """End with one error for all mistakes, in the order of their lines, if there are any."""
        try:
            yield
        except InputError as error:
            if error not in self.found:
                self.found.append(error)
        if self.found:
            first, *others = map(locate, sorted(self.found, key=_place))
            first.others = tuple(others)
            raise first from None


def _place(error: InputError) -> tuple[bool, float]:
    """Put the lines of the file first, then the command line, and then all that is missing."""
    line = (error.location or "").rpartition(":")[2]
    return error.location is None, int(line) if line.isdecimal() else float("inf")


class _Watched:
    """The settings, or one of their sections, which note each key that is read from them."""

    def __init__(self, values: Any, read: set[str], section: str = "") -> None:
        self._values, self._read, self._section = values, read, section

    def __getitem__(self, key: str) -> Any:
        self._read.add(key)
        return self._values[key]

    def __getattr__(self, name: str) -> Any:
        if not self._section:
            return _Watched(getattr(self._values, name), self._read, name)
        if isinstance(member := getattr(type(self._values), name, None), property):
            return member.__get__(self)
        self._read.add(f"{self._section}.{name}")
        return getattr(self._values, name)

"""A deck's file and its overrides become entries, which remember where they were given.

configparser keeps no line numbers and takes a stray indent for a continuation, so the lines are
read here.
"""

import os
import re
import select
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from parqlb.arguments import asking, excerpt, suggest
from parqlb.deck.advice import key_advice, keys_meant
from parqlb.deck.mistakes import Mistakes
from parqlb.deck.schema import KEYS, LIST_KEYS, NAMES_IN, PATH_KEYS, SECTIONS, keys_named
from parqlb.errors import InputError
from parqlb.keys.parser import NAME, plain
from parqlb.parallel.launcher import is_first_copy
from parqlb.parallel.stopping import unless_stopped
from parqlb.textfile import read_text
from parqlb.words import KIND_OF, meant

COMMAND_LINE = "command line"
CHOSEN = "chosen by parqlb"  # the location of an entry that no user has given

_BLANK = re.compile(r"[\s,]*$|\s*([;#%!]|//)")
_HEADER = re.compile(r"\[([^\[\]]*)\]\s*([;#].*)?")
_ASSIGNMENT = re.compile(r"""(["']?\w[\w .-]*?["']?)\s*(=(?!=)|:)(.*)""")
_QUOTED = re.compile(r"""\s*(?:"((?:[^"]|"")*)"|'([^']*)'|[“„‘]([^”“’]*)[”“’])\s*([;#].*)?""")
_UNFINISHED = re.compile(r"([-+*/^,\\&|<>=]|^)$")
_LEADING_OPERATOR = re.compile(r"[-+*/^,)(&|]")
_ONLY_NUMBERS = re.compile(r"\s+;[-+.,;()\s]*\d[-+.,;()\s\d]*")
_STREAM = re.compile(r"/dev/stdin|/(?:dev|proc/\w+)/fd/(\d+)")
_PATIENCE_SECONDS = 10.0  # a choice: a slow writer to the pipe should have begun by then
_MOST_BYTES = 2**20  # the longest shipped deck has 2 KiB, and a list of 10,000 numbers 200 KiB


@dataclass(frozen=True)
class Entry:
    """One key of a deck with the text of its value, before that is parsed."""

    key: str
    value: str
    location: str
    spelling: str = field(default="", compare=False)  # the key's name as the deck has it

    @property
    def is_override(self) -> bool:
        return self.location == COMMAND_LINE

    def error(self, message: str) -> InputError:
        """Return an error that names this key and its place."""
        return InputError(message, self.key, self.location)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Give any InputError this key and its place."""
        try:
            yield
        except InputError as error:
            raise self.error(error.message) from None


def read_entries(
    text: str, name: str, mistakes: Mistakes | None = None
) -> tuple[dict[str, Entry], dict[str, str]]:
    """Return the entries by "section.key", and the location of each section's first header.

    A section that stands under another word, such as [dos], is listed under both names. Without
    `mistakes` to collect them in, the first one is raised.
    """
    reader = _Reader(mistakes or Mistakes())
    for number, raw in enumerate(re.split("\r\n?|\n", text), start=1):
        reader.read(raw, f"{name}:{number}")
    if not (reader.headers or reader.mistakes.found):
        raise InputError("is not a deck: it has no section such as [lattice]", location=name)
    entries = {key: entry for key, entry in reader.entries.items() if entry.value}
    for key in sorted(reader.entries.keys() - entries.keys() - reader.mistakes.in_doubt):
        error = reader.entries[key].error("has no value; give one, or remove the line")
        reader.mistakes.add(error, [key])
    reader.mistakes.in_doubt |= reader.maybe_meant - entries.keys()
    return entries, reader.headers


class _Reader:
    """The state between two lines of a deck."""

    def __init__(self, mistakes: Mistakes) -> None:
        self.mistakes = mistakes
        self.entries: dict[str, Entry] = {}
        self.headers: dict[str, str] = {}
        #: The keys that a line which was refused may have been meant to give.
        self.maybe_meant: set[str] = set()
        self._section: str | None = None
        self._is_skipping = False  # the lines below a header that is wrong or missing
        self._last: Entry | None = None

    def read(self, raw: str, location: str) -> None:
        line = raw.replace("\ufeff", "").replace("\u200b", "").strip()
        if _BLANK.match(line):
            return
        assignment, last = _ASSIGNMENT.fullmatch(line), self._last
        if last and not assignment and _continues(last, raw):
            with self.mistakes.noting(last.key):
                more = _value(line, last.key, location)
                self._last = replace(
                    last, value=f"{last.value.removesuffix(chr(92))} {more}".strip()
                )
                if self.entries.get(last.key) is last:
                    self.entries[last.key] = self._last
        elif line.startswith("[") or (
            self._section and spelling(line.rstrip("]:")) in (*SECTIONS, *KIND_OF)
        ):
            self._begin_section(line, location)
        elif self._is_skipping:
            self._pass_over(line)
        else:
            try:
                self._assign(line, assignment, location)
            except InputError as error:
                self.mistakes.add(error)
                self._is_skipping = self._section is None
                self._pass_over(line)

    def _begin_section(self, line: str, location: str) -> None:
        self._last, self._is_skipping = None, True
        with self.mistakes.noting():
            word = _header(line, location)
            self._section, self._is_skipping = _known_section(word, location), False
            self.headers = {self._section: location, spelling(word): location} | self.headers
        if self._is_skipping:  # it may have been the section that gives the kind
            self.maybe_meant.add("run.kind")

    def _assign(self, line: str, assignment: re.Match[str] | None, location: str) -> None:
        if self._section is None:
            _check_title(assignment, location)
            return
        if assignment is None:
            raise InputError(f"expected key = value, not {excerpt(line)}", self._section, location)
        key = _known_key(self._section, assignment[1], location)
        entry = Entry(key, _value(assignment[3], key, location), location, assignment[1])
        if first := self.entries.get(key):
            case = " (letter case does not count)" if self._section == "parameters" else ""
            raise entry.error(f"is given twice, first at {first.location}{case}")
        self._last = self.entries[key] = entry

    def _pass_over(self, line: str) -> None:
        """Leave out a line and those that continue it, and note what it may have meant."""
        self._last = Entry("", re.split("[;#]", line)[0].strip(), "")
        if name := re.match(r"\W*(\w+(?:[ -]+[^\W\d]\w*(?= *[=:]))*)", line):
            self.maybe_meant |= _possible_keys(self._section, spelling(name[1]))


def _possible_keys(section: str | None, name: str) -> set[str]:
    """Return the keys that a name may stand for, if it is misspelt or misplaced."""
    own = [f"{section}.{each}" for each in NAMES_IN.get(section or "", ())]
    return {*keys_named(name), *keys_meant(name, own)[0], f"parameters.{name}"}


def read_overrides(overrides: Iterable[str], mistakes: Mistakes | None = None) -> dict[str, Entry]:
    """Return the entries of "section.key=value" arguments. An empty value removes its key.

    The later of two for one key wins, so that a script can put its defaults first.
    """
    entries: dict[str, Entry] = {}
    for override in overrides:
        try:
            entry = _override(override)
            entries[entry.key] = entry
        except InputError as error:
            section, _, name = spelling(override.partition("=")[0]).rpartition(".")
            (mistakes or Mistakes()).add(error, _possible_keys(section, name))
    return entries


def _override(text: str) -> Entry:
    target, equals, value = text.partition("=")
    if not equals:
        message = f"expected section.key=value, with no spaces, not {excerpt(text)}"
        raise InputError(message, location=COMMAND_LINE)
    section, dot, name = target.partition(".")
    if not dot:
        word = spelling(target)
        homes = keys_named(word) or [*meant(word, KEYS)[0], f"parameters.{word}"]
        raise InputError(f"needs its section; {asking(homes)}", target, COMMAND_LINE)
    key = _known_key(_known_section(section, COMMAND_LINE), name, COMMAND_LINE)
    value = _value(value, key, COMMAND_LINE) if _QUOTED.fullmatch(value) else value.strip()
    return Entry(key, value if key in PATH_KEYS else " ".join(value.split()), COMMAND_LINE)


def written(value: str) -> str:
    """Return a value as deck text that is read back unchanged, in quotes if it needs them."""
    if value == value.strip() and not re.search("[;#\"'“„‘]", value):
        return value
    return '"' + value.replace('"', '""') + '"'


def _continues(entry: Entry, line: str) -> bool:
    """Tell whether a line that assigns nothing goes on with the value above it."""
    if entry.key in PATH_KEYS or line.lstrip().startswith("["):
        return False
    value = plain(entry.value)
    if value.count("(") > value.count(")") or _UNFINISHED.search(value):
        return True
    return line[0].isspace() and bool(_LEADING_OPERATOR.match(plain(line).lstrip()))


def _value(text: str, key: str, location: str) -> str:
    """Return the text after "=", without its quotes and its comment."""
    if match := _QUOTED.fullmatch(text):
        text = match[1].replace('""', '"') if match[1] else match[2] or match[3] or ""
        if key in PATH_KEYS | LIST_KEYS:
            return text
    if key in PATH_KEYS:
        marker = r"\s[;#]"
    elif key in LIST_KEYS:
        marker = r"\s+;|#|;(?!\s*[-+−.(\d])"  # "0,0; 5,5" is two points
    else:
        marker = "[;#]"
    comment = re.search(marker, text)
    if comment is None:
        return text.strip()
    if key in LIST_KEYS and _ONLY_NUMBERS.fullmatch(text, comment.start()):
        message = "' ;' starts a comment, which here would hide numbers; separate them by commas"
        raise InputError(message, key, location)
    return text[: comment.start()].strip()


def _header(line: str, location: str) -> str:
    header = _HEADER.fullmatch(line)
    if header is None:
        message = f"expected a [section] on a line of its own, not {excerpt(line)}"
        raise InputError(message, location=location)
    return header[1]


def _check_title(assignment: re.Match[str] | None, location: str) -> None:
    """Refuse a setting above the first section, where any other text is taken for a title."""
    if assignment is None:
        return
    name, homes = spelling(assignment[1]), keys_named(spelling(assignment[1]))
    if homes or (assignment[2] == "=" and name != "title" and " " not in assignment[1]):
        section = homes[0].partition(".")[0] if homes else "parameters"
        message = f"stands before any section; put a line such as [{section}] above it"
        raise InputError(message, name, location)


def spelling(name: str) -> str:
    """Return a name in lower case, with _ between its words."""
    return re.sub(r"[\s-]+", "_", plain(name).strip().strip("\"'").lower())


def _known_section(typed: str, location: str) -> str:
    section = KIND_OF.get(spelling(typed), spelling(typed))
    section = "run" if section == "evolution" else section  # which has the length of an evolution
    if section not in SECTIONS:
        raise InputError(f"unknown section; {suggest(section, SECTIONS)}", f"[{typed}]", location)
    return section


def _known_key(section: str, typed: str, location: str) -> str:
    name = spelling(typed)
    key = f"{section}.{name}"
    if section == "parameters":
        if not re.fullmatch(NAME, plain(typed).strip().strip("\"'")):
            message = "a name has letters, digits and _ only, and starts with a letter"
            raise InputError(message, f"parameters.{typed}", location)
    elif name not in NAMES_IN[section]:
        raise InputError(f"unknown key; {key_advice(section, name)}", key, location)
    return key


def read_source(path: str | os.PathLike[str]) -> tuple[str, Path]:
    """Return a deck's text, and the folder to which its paths are relative.

    Standard input and the shell's <(...) lie in no folder, and take the current one.
    """
    stream = _STREAM.fullmatch(os.path.abspath(path))
    folder = Path() if stream else Path(path).parent
    read = partial(read_text, path, most_bytes=_MOST_BYTES)
    if os.path.isfile(path):
        return read(), folder
    is_stdin = stream and stream[1] in (None, "0")
    # MPICH's mpirun leaves the input of all ranks but the first empty and open.
    is_starved = is_stdin and "MPI_LOCALRANKID" in os.environ and not is_first_copy()
    if is_starved and not select.select([0], [], [], _PATIENCE_SECONDS)[0]:
        raise InputError(
            f"cannot read {path}: mpirun gives its input to rank 0 alone. Pass "
            "comm=MPI.COMM_WORLD to read_deck, and rank 0 reads it for all"
        )
    return unless_stopped(read, f"the deck from {path}"), folder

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
from parqlb.deck.advice import guess_key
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


def read_entries(text: str, name: str) -> tuple[dict[str, Entry], dict[str, str]]:
    """Return the entries by "section.key", and the location of each section's first header.

    A section that stands under another word, such as [dos], is listed under both names.
    """
    entries: dict[str, Entry] = {}
    headers: dict[str, str] = {}
    section, last = None, None
    for number, raw in enumerate(re.split("\r\n?|\n", text), start=1):
        line = raw.replace("\ufeff", "").replace("\u200b", "").strip()
        location = f"{name}:{number}"
        assignment = _ASSIGNMENT.fullmatch(line)
        if _BLANK.match(line):
            continue
        if last and not assignment and _continues(last, raw):
            more = _value(line, last.key, location)
            joined = f"{last.value.removesuffix(chr(92))} {more}".strip()
            last = entries[last.key] = replace(last, value=joined)
        elif line.startswith("["):
            word, last = _header(line, location), None
            section = _known_section(word, location)
            headers = {section: location, spelling(word): location} | headers
        elif section is None:
            _check_title(assignment, location)
        elif assignment:
            key = _known_key(section, assignment[1], location)
            last = Entry(key, _value(assignment[3], key, location), location, assignment[1])
            if first := entries.get(key):
                case = " (letter case does not count)" if section == "parameters" else ""
                raise last.error(f"is given twice, first at {first.location}{case}")
            entries[key] = last
        else:
            raise InputError(f"expected key = value, not {excerpt(line)}", section, location)
    if not headers:
        raise InputError("is not a deck: it has no section such as [lattice]", location=name)
    for entry in entries.values():
        if not entry.value:
            raise entry.error("has no value; give one, or remove the line")
    return entries, headers


def read_overrides(overrides: Iterable[str]) -> dict[str, Entry]:
    """Return the entries of "section.key=value" arguments. An empty value removes its key.

    The later of two for one key wins, so that a script can put its defaults first.
    """
    entries: dict[str, Entry] = {}
    for override in overrides:
        target, equals, value = override.partition("=")
        if not equals:
            message = f"expected section.key=value, with no spaces, not {excerpt(override)}"
            raise InputError(message, location=COMMAND_LINE)
        section, dot, name = target.partition(".")
        if not dot:
            word = spelling(target)
            homes = keys_named(word) or [*meant(word, KEYS)[0], f"parameters.{word}"]
            raise InputError(f"needs its section; {asking(homes)}", target, COMMAND_LINE)
        key = _known_key(_known_section(section, COMMAND_LINE), name, COMMAND_LINE)
        value = _value(value, key, COMMAND_LINE) if _QUOTED.fullmatch(value) else value.strip()
        value = value if key in PATH_KEYS else " ".join(value.split())
        entries[key] = Entry(key, value, COMMAND_LINE)
    return entries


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
        raise InputError(f"unknown key; {guess_key(section, name).advice}", key, location)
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

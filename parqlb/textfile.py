"""Read a text file however an editor, an instrument or a spreadsheet saved it."""

import codecs
import os
import re

from parqlb.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ESCAPED_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_HEAD_BYTES = 4096
_DOS_END_OF_FILE = "\x1a"


def read_text(path: str | os.PathLike[str], key: str | None = None) -> str:
    """The file's text, without byte-order marks and with "\\n" for every kind of line end.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as Windows-1252, which gets
    digits and ASCII names right in every code page. A file that cannot be read or is not text
    raises InputError with `key`.
    """
    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD_BYTES)
            encoding = _wide_encoding(head)
            if encoding is None and b"\0" in head.rstrip(b"\0"):
                raise InputError(f"{path} is not a text file", key)
            text = _decode(head + file.read(), encoding)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}", key) from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text", key) from None
    if "\0" in text:
        raise InputError(f"{path} is damaged or is not a text file: it holds zero bytes", key)
    return re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip(_DOS_END_OF_FILE)


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKED_ENCODINGS:
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 of mostly Latin text has a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(data: bytes, encoding: str | None) -> str:
    if encoding is not None:
        return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Byte by byte, since a file that two editors have saved may hold both encodings.
        return data.decode("utf-8", errors="surrogateescape").translate(_ESCAPED_BYTES)

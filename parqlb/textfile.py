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
# Python escapes a byte b that is not UTF-8 as U+DC00 + b. This reads it as Windows-1252 instead.
_ESCAPED_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def read_text(path: str | os.PathLike[str], key: str | None = None, most_bytes: int = 2**30) -> str:
    """Return a file's text, without byte-order marks and with "\\n" for every line end.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as Windows-1252, which gets
    digits and ASCII names right in every code page. A file that cannot be read, is not text, or
    goes on beyond `most_bytes` raises InputError with `key`.
    """
    try:
        with open(path, "rb") as file:
            head = file.read(4096)  # enough to tell the encoding
            encoding = wide_encoding(head)
            if encoding is None and b"\0" in head.rstrip(b"\0"):
                raise InputError(f"{path} is not a text file", key)
            data = bytearray(head)
            while len(data) <= most_bytes and (chunk := file.read(2**20)):
                data += chunk
        if len(data) > most_bytes:
            raise InputError(f"{path} is longer than the limit of {most_bytes / 2**20:g} MiB", key)
        text = _decode(data, encoding)
        del data  # before the text is copied
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}", key) from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text", key) from None
    if "\0" in text:
        raise InputError(f"{path} is damaged or is not a text file: it holds zero bytes", key)
    text = text.replace("\ufeff", "")
    if "\r" in text:  # a pattern is far slower, so it is kept for line ends that are doubled
        text = re.sub("(?<!\r)\r+\n", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")
    return text.replace("\r", "\n").rstrip("\x1a")  # DOS marks the end of a file so


def wide_encoding(head: bytes) -> str | None:
    """Return the name of UTF-16 or UTF-32 if these first bytes are in one, or else None."""
    for mark, encoding in _MARKED_ENCODINGS:
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 of mostly Latin text has a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(data: bytearray, encoding: str | None) -> str:
    if encoding is not None:
        return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Byte by byte, since a file that two editors have saved may hold both encodings.
        return data.decode("utf-8", errors="surrogateescape").translate(_ESCAPED_BYTES)

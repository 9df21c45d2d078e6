"""The cases of a sweep are all combinations of values such as "parameters.a0=0:10:1"."""

import hashlib
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

from parqlb.deck.entries import COMMAND_LINE, read_overrides
from parqlb.deck.schema import LIST_KEYS, PATH_KEYS
from parqlb.errors import InputError
from parqlb.keys.parser import plain
from parqlb.kinds import KINDS

MAX_CASES = 10_000  # a choice, which stops a mistyped step before it fills a disk with folders

_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d{0,30}|\.\d{1,30})([ed][-+]?\d{1,3})?", re.IGNORECASE)
_QUOTED_ITEM = re.compile(r"""\s*("(?:[^"]|"")*"|'[^']*')\s*(?:,|$)""")
_SAFE_NAME = re.compile(r"[a-z0-9_.,=+-]{1,100}")
# A colon is part of the value of these keys. In the lists of an evolution, a range makes cases.
_WITH_COLONS = PATH_KEYS | {key for key in LIST_KEYS if key.partition(".")[0] in KINDS}


class Combination(NamedTuple):
    """The values of one case. `values` holds those that vary, and they give its folder's `name`."""

    name: str
    values: dict[str, str]
    overrides: list[str]


def combinations(arguments: Iterable[str]) -> list[Combination]:
    """Return the cases in the order of nested loops, with the last argument innermost.

    A value is a range START:STOP:STEP, which includes STOP, or a list of values and ranges with
    commas between them. Commas in brackets or quotes belong to the value.
    """
    axes: dict[str, dict[str, str]] = {}  # for each key: the value as shown, and as typed
    varied = []
    for argument in arguments:
        [key] = read_overrides([argument])
        if key in axes:
            raise InputError("is given twice; list its values with commas", key, COMMAND_LINE)
        text = argument.partition("=")[2].strip()
        try:
            items = [value for item in _split(text, key) for value in _expand(item, key)]
        except InputError as error:
            raise InputError(error.message, key, COMMAND_LINE) from None
        axes[key] = {_shown(key, item): item for item in items}
        if items != [text]:
            varied.append(key)
    if "output.directory" in axes:
        raise InputError("cannot be set in a sweep; use -o", "output.directory", COMMAND_LINE)
    if not axes:
        raise InputError("give the values to sweep, such as parameters.a0=0:10:1")
    if (count := math.prod(map(len, axes.values()))) > MAX_CASES:
        raise InputError(f"these values make {count} cases, and a sweep ends at {MAX_CASES}")

    found = []
    for chosen in itertools.product(*axes.values()):
        shown = dict(zip(axes, chosen, strict=True))
        values = {key: shown[key] for key in varied or axes}
        overrides = [f"{key}={axes[key][value]}" for key, value in shown.items()]
        found.append(Combination(_folder_name(values), values, overrides))
    return found


def _split(text: str, key: str) -> Iterator[str]:
    if not text or (key in LIST_KEYS and not _QUOTED_ITEM.match(text)):
        yield text  # the commas are those of the key's own list
        return
    while text:
        if match := _QUOTED_ITEM.match(text):
            item, text = match[1], text[match.end() :]
        else:
            depths = itertools.accumulate((c in "([") - (c in ")]") for c in text)
            commas = (i for i, depth in enumerate(depths) if text[i] == "," and depth == 0)
            end = next(commas, len(text))
            item, text = text[:end].strip(), text[end + 1 :]
            if key not in PATH_KEYS and re.match(r"0\d", item):
                raise InputError(
                    f"{item} looks like a decimal comma's digits; write 0.01, not 0,01"
                )
        if not item:
            raise InputError('has an empty value between commas; write "" to remove the key')
        yield item


def _expand(item: str, key: str) -> list[str]:
    if ":" not in item or key in _WITH_COLONS:
        return [item]
    numbers = [_decimal(part) for part in item.split(":")]
    if len(numbers) not in (2, 3) or None in numbers:
        raise InputError(f"a range is START:STOP:STEP in plain numbers, not {item}")
    start, stop, step = [number for number in (*numbers, Decimal(1)) if number is not None][:3]
    if step == 0 or (stop != start and (stop - start) / step < 1):
        raise InputError(
            f"steps of {step} do not lead from {start} to {stop}; a range is START:STOP:STEP"
        )
    # In decimals 0:0.3:0.1 ends at exactly 0.3.
    count = int((stop - start) / step) + 1
    if count > MAX_CASES:
        raise InputError(f"{item} has more than the {MAX_CASES} values at which a sweep ends")
    return [_decimal_text(start + index * step) for index in range(count)]


def _decimal(text: str) -> Decimal | None:
    text = plain(text).strip().lower()
    return Decimal(text.replace("d", "e")) if _NUMBER.fullmatch(text) else None


def _decimal_text(number: Decimal) -> str:
    number = (number + 0).normalize()  # the sum has no negative zero
    return format(number, "f" if -7 < number.adjusted() < 16 else "e")


def _shown(key: str, item: str) -> str:
    """Return one spelling for each number, so that 0.50 finds the finished case of 0.5."""
    value = read_overrides([f"{key}={item}"])[key].value
    number = None if key in PATH_KEYS else _decimal(value)
    return value if number is None else _decimal_text(number)


def _folder_name(values: dict[str, str]) -> str:
    """Return a name such as a0=3,k0=5. A digest keeps apart those that had to be simplified."""
    name = ",".join(f"{key.partition('.')[2]}={value}" for key, value in sorted(values.items()))
    if _SAFE_NAME.fullmatch(name) and name.count("=") == len(values):
        return name
    digest = hashlib.sha256(ascii(sorted(values.items())).encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_.,=+-]+', '_', name)[:80]}-{digest}"

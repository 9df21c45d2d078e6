"""Which of a file's channels holds the surface."""

import re
from collections.abc import Sequence

from parqlb.surfaces.options import SurfaceFile

CONSTANT_HEIGHT = (
    "as in a scan at constant height, which records no topography. Give a "
    "scan that was made with the feedback on, or leave height_file out for a flat sheet"
)


def choose_channel(
    names: Sequence[str],
    default: int | None,
    source: SurfaceFile,
    aliases: Sequence[Sequence[str]] = (),
) -> int:
    """The index of the one that `channel` gives by its name or its number from 1, or `default`.

    Each channel may have `aliases`. One that several share means the first of them.
    """
    if source.channel is None:
        if default is None:
            message = f"it does not say which channel is the height; set channel to {listed(names)}"
            raise source.error(message, "channel")
        return default
    wanted = _spelling(str(source.channel))
    found = [n for n, name in enumerate(names) if _spelling(name) == wanted]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    found = found or [n for n, own in enumerate(aliases) if wanted in map(_spelling, own)][:1]
    if len(found) != 1:
        problem = "several channels named" if found else "no channel"
        message = f"it has {problem} {source.channel!r}; set channel to {listed(names)}"
        raise source.error(message, "channel")
    return found[0]


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"{n} ({name})" for n, name in enumerate(names, 1))


def _spelling(name: str) -> str:
    return " ".join(re.sub(r"[()_]", " ", name).casefold().split())

"""Which of a file's channels holds the surface."""

from collections.abc import Sequence

from parqlb.surfaces.options import SurfaceFile


def choose_channel(names: Sequence[str], default: int | None, source: SurfaceFile) -> int:
    """The index of the one that `channel` gives by its name or its number from 1, or `default`."""
    if source.channel is None:
        if default is None:
            message = f"it does not say which channel is the height; set channel to {listed(names)}"
            raise source.error(message, "channel")
        return default
    wanted = _spelling(str(source.channel))
    found = [n for n, name in enumerate(names) if _spelling(name) == wanted]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if len(found) != 1:
        problem = "several channels named" if found else "no channel"
        message = f"it has {problem} {source.channel!r}; set channel to {listed(names)}"
        raise source.error(message, "channel")
    return found[0]


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"{n} ({name})" for n, name in enumerate(names, 1))


def _spelling(name: str) -> str:
    return " ".join(name.casefold().split())

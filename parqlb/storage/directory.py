"""A run's directory: what our files are called, and which of those present are ours."""

import os
import re
from pathlib import Path

from parqlb.storage import atomic

CHECKPOINTS_KEPT = 2
DECK_HEADING = "; Resolved by parqlb, which replaces this file when the run is resumed or redone.\n"

_RESULTS = ("series.h5", "final.h5", "maps.h5", "final.xdmf", "snapshots.xdmf")
_DECKS = ("deck.ini", "deck.resolved.ini")
_NUMBERED = re.compile(r"step_(\d{9,})\.h5(\.damaged)?")


class RunDirectory:
    """Only names and listings; the methods that change something are for one rank."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.series = self.path / "series.h5"
        self.final = self.path / "final.h5"
        self.maps = self.path / "maps.h5"
        self.final_xdmf = self.path / "final.xdmf"
        self.snapshots_xdmf = self.path / "snapshots.xdmf"

    def snapshot(self, step: int) -> Path:
        return self.path / "snapshots" / f"step_{step:09d}.h5"

    def checkpoint(self, step: int) -> Path:
        return self.path / "checkpoints" / f"step_{step:09d}.h5"

    def snapshots(self) -> dict[int, Path]:
        """By step, the earliest first."""
        return self._by_step("snapshots")

    def checkpoints(self) -> dict[int, Path]:
        """By step, the earliest first."""
        return self._by_step("checkpoints")

    def results(self) -> list[Path]:
        """The files that show that a run was started here."""
        top = [self.path / name for name in _RESULTS if os.path.isfile(self.path / name)]
        return [*self._numbered("checkpoints"), *self._numbered("snapshots"), *top]

    def leftovers(self) -> list[Path]:
        """The files that a killed run was writing."""
        return [
            path
            for folder in (".", "snapshots", "checkpoints")
            for path in self._list(folder)
            if (name := atomic.intended_name(path))
            and (name in (*_RESULTS, *_DECKS) or _NUMBERED.fullmatch(name))
        ]

    def write_deck(self, text: str) -> None:
        """Write deck.ini, or deck.resolved.ini if the user keeps a deck.ini of their own here.

        A run without a deck has the empty text, and removes the deck of the run before.
        """
        path = self.path / _DECKS[0]
        if path.exists() and not path.read_bytes().startswith(DECK_HEADING.encode()):
            path = self.path / _DECKS[1]
        if text:
            atomic.write_bytes(path, (DECK_HEADING + text).encode(errors="backslashreplace"))
        else:
            path.unlink(missing_ok=True)

    def prune_checkpoints(self) -> None:
        for path in list(self.checkpoints().values())[:-CHECKPOINTS_KEPT]:
            path.unlink(missing_ok=True)

    def set_aside(self, checkpoint: Path) -> None:
        """Keep a damaged checkpoint from counting as one of those kept."""
        checkpoint.replace(checkpoint.with_name(checkpoint.name + ".damaged"))

    def clear(self) -> None:
        """Remove the last run's files, and nothing else.

        series.h5 goes last: if this is cut short, it still says whose snapshots are left.
        """
        for path in sorted(self.results(), key=lambda path: path == self.series):
            path.unlink()

    def _list(self, folder: str) -> list[Path]:
        path = self.path / folder
        return sorted(path.iterdir()) if os.path.isdir(path) else []

    def _numbered(self, folder: str) -> list[Path]:
        return [path for path in self._list(folder) if _NUMBERED.fullmatch(path.name)]

    def _by_step(self, folder: str) -> dict[int, Path]:
        whole = (path for path in self._numbered(folder) if path.suffix == ".h5")
        return dict(sorted((int(path.stem.removeprefix("step_")), path) for path in whole))

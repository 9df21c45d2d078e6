"""A run's directory: what our files are called, and which of those present are ours."""

import contextlib
import os
import re
from pathlib import Path

from parqlb.storage import atomic
from parqlb.storage.hdf5 import DAMAGE, open_file

CHECKPOINTS_KEPT = 2  # the newest, and one to fall back on if that is damaged
SERIES_NAME, RESULTS_NAME = "series.h5", "results.h5"
RAW_SUFFIX = ".raw"
DECK_HEADING = "; Resolved by parqlb, which replaces this file when the run is resumed or redone.\n"

_DECKS = ("deck.ini", "deck.resolved.ini")
_NUMBERED = re.compile(r"step_(\d{9,})\.h5(\.damaged)?")
_RAW = re.compile(r".+\.[0-9a-f]{8}" + re.escape(RAW_SUFFIX))


def data_folder(results: Path) -> Path:
    """Return the folder that holds a file's rows while they are too many to be rewritten."""
    return results.with_suffix(".data")


class RunDirectory:
    """The names of a run's files. The methods that change a file are for one rank.

    `results` is the file that says whether the run has finished: `series`, for an evolution.
    """

    def __init__(self, path: str | Path, results_name: str = SERIES_NAME) -> None:
        self.path = Path(path)
        self.results = self.path / results_name
        self.series_data = data_folder(self.results)
        self.series = self.path / SERIES_NAME
        self.final = self.path / "final.h5"
        self.maps = self.path / "maps.h5"
        self.final_xdmf = self.path / "final.xdmf"
        self.snapshots_xdmf = self.path / "snapshots.xdmf"
        self._ending = self.final, self.final_xdmf, self.maps
        self._named = {self.results, self.series, *self._ending, self.snapshots_xdmf}

    def snapshot(self, step: int) -> Path:
        return self.path / "snapshots" / f"step_{step:09d}.h5"

    def checkpoint(self, step: int) -> Path:
        return self.path / "checkpoints" / f"step_{step:09d}.h5"

    def snapshots(self) -> dict[int, Path]:
        """Return the snapshots by their step, the earliest first."""
        return self._by_step("snapshots")

    def checkpoints(self) -> dict[int, Path]:
        """Return the checkpoints by their step, the earliest first."""
        return self._by_step("checkpoints")

    def files(self) -> list[Path]:
        """Return the files that show that a run was started here."""
        top = sorted(filter(os.path.isfile, self._named | set(self.other_results())))
        numbered = [*self._numbered("checkpoints"), *self._numbered("snapshots")]
        return [*numbered, *self.raw_files(), *top]

    def any_results(self) -> list[Path]:
        """Return the places where a run of any kind may have its results, this kind's first."""
        return list(dict.fromkeys([self.results, self.series, *self.other_results()]))

    def other_results(self) -> list[Path]:
        """Return the results of another kind, but not a results.h5 that is the user's own."""
        path = self.path / RESULTS_NAME
        with contextlib.suppress(*DAMAGE), open_file(path) as file:
            return [path] if path != self.results and "calculation" in file.attrs else []
        return []

    def raw_files(self) -> list[Path]:
        """Return the files that hold the rows of a long series."""
        folders = dict.fromkeys(data_folder(file).name for file in (self.results, self.series))
        return [path for name in folders for path in self._list(name) if _RAW.fullmatch(path.name)]

    def leftovers(self) -> list[Path]:
        """Return the temporary files that a killed run was writing."""
        return [
            path
            for folder in (".", "snapshots", "checkpoints")
            for path in self._list(folder)
            if (name := atomic.intended_name(path))
            and (name in _DECKS or self.path / name in self._named or _NUMBERED.fullmatch(name))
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
            atomic.remove(path)

    def prune_checkpoints(self) -> None:
        for path in list(self.checkpoints().values())[:-CHECKPOINTS_KEPT]:
            atomic.discard(path)  # one that is in use goes the next time

    def set_aside(self, checkpoint: Path) -> None:
        """Keep a damaged checkpoint from counting as one of those kept."""
        atomic.rename(checkpoint, checkpoint.with_name(checkpoint.name + ".damaged"))

    def remove_ending(self) -> None:
        """Remove the files that a run writes at its end."""
        for path in self._ending:
            atomic.remove(path)

    def clear(self) -> None:
        """Remove the last run's files, and nothing else.

        The results go last: if this is cut short, they still say whose snapshots are left.
        """
        for path in sorted(self.files(), key=lambda path: path == self.results):
            atomic.remove(path)
        for results in {self.results, self.series}:
            with contextlib.suppress(OSError):  # absent, or the user keeps something there
                data_folder(results).rmdir()

    def _list(self, folder: str) -> list[Path]:
        path = self.path / folder
        return sorted(path.iterdir()) if os.path.isdir(path) else []

    def _numbered(self, folder: str) -> list[Path]:
        return [path for path in self._list(folder) if _NUMBERED.fullmatch(path.name)]

    def _by_step(self, folder: str) -> dict[int, Path]:
        whole = (path for path in self._numbered(folder) if path.suffix == ".h5")
        return dict(sorted((int(path.stem.removeprefix("step_")), path) for path in whole))

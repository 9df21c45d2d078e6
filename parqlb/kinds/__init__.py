"""The kinds of calculation, each of which has a folder here.

`KINDS` is the registry of the static kinds, which are all but the evolution in time. The deck, the
commands and the sweeps ask it, so a new kind takes its folder and its name in `_FOLDERS`.
"""

import importlib

from parqlb.kinds.kind import Kind

_FOLDERS = ("spectrum", "eigenstates", "conductivity", "transmission")

#: The static kinds by their value of `run.kind`, in the order in which the manual lists them.
KINDS: dict[str, Kind] = {
    name: importlib.import_module(f"{__name__}.{name}").KIND for name in _FOLDERS
}

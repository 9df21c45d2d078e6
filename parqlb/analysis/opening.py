"""`open_result` reads any result that has been saved, and the results of any run."""

import pkgutil
from os import PathLike
from pathlib import Path
from typing import Any

from parqlb.analysis.run import open_run
from parqlb.arguments import require_type
from parqlb.errors import InputError
from parqlb.results.export import read_arrays, saved_class
from parqlb.storage.directory import RESULTS_NAME

# The homes of the results that are no run's. A file holds only the name, so a class may move.
_MODULES = {
    "SheetMaps": "parqlb.results.sheet_maps",
    "Levels": "parqlb.analysis.level_results",
    "DensityOfStates": "parqlb.analysis.dos_results",
    "Run": "parqlb.analysis.run",
}


def open_result(path: str | PathLike[str]) -> Any:
    """Read a result that its ``save`` wrote, or the results of a run of the ``parqlb`` command.

    Parameters
    ----------
    path : str or path
        The file or the directory.

    Returns
    -------
    object
        A result of the class that was saved, in the units that it had. An evolution's directory
        gives its ``Run``.

    Examples
    --------
    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
    >>> parqlb.eigenstates(sheet, energy_range=(0.4, 0.6), valley="K").save("first.h5")
    >>> parqlb.open_result("first.h5").energy.round(4)
    array([0.5])
    """
    require_type(path, str | PathLike, "a path", "path")
    file = Path(path, RESULTS_NAME) if Path(path).is_dir() else Path(path)
    if not Path(path).exists():
        raise InputError(f"{path} does not exist")
    if (name := saved_class(file) if file.is_file() else None) is None:
        run = open_run(path)
        return run if run.results is None else run.results
    if name not in _MODULES:
        raise InputError(f"this parqlb cannot read a result of the class {name!r:.60}: upgrade it")
    return pkgutil.resolve_name(f"{_MODULES[name]}:{name}").restored(*read_arrays(file))

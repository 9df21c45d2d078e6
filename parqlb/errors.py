"""The failures that are reported as one message without a traceback, and the warnings."""

import os
import sys
import warnings

_MOST_SHOWN = 12  # mistakes of a deck; a choice, which keeps them on one screen


class InputError(ValueError):
    """Input that cannot be run or analysed. It is a ``ValueError``, and commands exit 2.

    Under mpirun it is raised on all ranks together. Each parameter is also an attribute.

    Parameters
    ----------
    message : str
        What is wrong.
    key : str, optional
        The deck's key at fault, such as "surface.height", or its section. For an argument that no
        deck has, it is the argument's name.
    location : str, optional
        Where a deck gave the value, such as "ripple.ini:14".

    Attributes
    ----------
    others : tuple of InputError
        The further mistakes of a deck that has several. The error's text has a line for each.

    Examples
    --------
    >>> import parqlb
    >>> try:
    ...     parqlb.Lattice(nx=0, ny=1, lx=10)
    ... except parqlb.InputError as error:
    ...     print(error.key, error.message)
    lattice.nx must be a positive integer, not 0
    """

    others: tuple["InputError", ...] = ()

    def __init__(self, message: str, key: str | None = None, location: str | None = None) -> None:
        super().__init__(message, key, location)
        self.message = message
        self.key = key
        self.location = location

    def __str__(self) -> str:
        own = ": ".join(part for part in (self.location, self.key, self.message) if part)
        lines = [own, *map(str, self.others)]
        if len(lines) > _MOST_SHOWN + 1:
            lines[_MOST_SHOWN:] = [f"and {len(lines) - _MOST_SHOWN} further mistakes"]
        return "\n".join(lines)


class UnknownArgumentError(InputError, TypeError):
    """The refusal of an argument that a function does not have, which Python calls a TypeError."""


class DriveLimitError(InputError):
    """The refusal of a drive that is too fast or too strong for the time step."""


class RunError(RuntimeError):
    """Work that cannot go on, as on a full disk or with a state gone NaN. Commands exit 1.

    It is a ``RuntimeError``. In a simulation under mpirun it is raised on all ranks together.

    Examples
    --------
    A picture cannot be written where a directory has its name.

    >>> import os, parqlb
    >>> simulation = parqlb.Simulation(parqlb.Sheet(parqlb.Lattice(64, 1, 64)), parqlb.PointState())
    >>> simulation.advance(time=100)
    >>> os.makedirs("taken.png", exist_ok=True)
    >>> try:
    ...     parqlb.density_of_states(simulation).plot("taken.png")
    ... except parqlb.RunError as error:
    ...     print(str(error).partition(":")[0])
    cannot write taken.png
    """


class DeadEndError(RunError):
    """A calculation cannot go on, although all that it has done is sound and can be saved."""


class ResolutionWarning(UserWarning):
    """The run is possible, but the grid or its boundaries will spoil the result.

    Its text names the cause and a cure. Under mpirun only rank 0 issues it.

    Examples
    --------
    A script can refuse to go on with a packet that is narrower than a cell.

    >>> import warnings, parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=64))
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", parqlb.ResolutionWarning)
    ...     try:
    ...         parqlb.Simulation(sheet, parqlb.Gaussian(width=0.4))
    ...     except parqlb.ResolutionWarning:
    ...         print("too coarse")
    too coarse
    """


class Notice(UserWarning):
    """A warning of something that a user should know, and that leaves the result as it is."""


def warn(text: object, category: type[UserWarning] = ResolutionWarning) -> None:
    """Issue a Python warning that points at the user's own line. Every warning takes this route.

    The commands print the warnings; see cli/exits.py.
    """
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(text), category, stacklevel=level)

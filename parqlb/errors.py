"""The failures that are reported as one message without a traceback, and the warnings."""

import os
import sys
import warnings


class InputError(ValueError):
    """Input that cannot be run or analysed. Commands exit 2.

    `key` is the deck entry at fault ("surface.height") or its section, and `location` is where it
    was given ("ripple.ini:14"). Code that has never seen a deck sets only the key.
    """

    def __init__(self, message: str, key: str | None = None, location: str | None = None) -> None:
        super().__init__(message, key, location)
        self.message = message
        self.key = key
        self.location = location

    def __str__(self) -> str:
        return ": ".join(part for part in (self.location, self.key, self.message) if part)


class RunError(RuntimeError):
    """A run that cannot go on, such as a full disk or a state gone NaN. Commands exit 1."""


class ResolutionWarning(UserWarning):
    """The run is possible, but the lattice or its boundaries will spoil the result."""


class Notice(UserWarning):
    """Something that a user should know, and that leaves the result as it is."""


def warn(text: str, category: type[UserWarning] = ResolutionWarning) -> None:
    """The one route of every warning: a Python warning on the user's own line.

    The commands print them; see cli/exits.py.
    """
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)

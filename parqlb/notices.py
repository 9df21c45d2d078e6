"""Warnings from work that every rank does by itself, issued once and without MPI.

`model/` and `surfaces/` may not import `parallel/`, so they ask here whether this process is the
one to speak.
"""

from collections.abc import Iterable

from parqlb.errors import ResolutionWarning, warn
from parqlb.findings import Finding
from parqlb.parallel.launcher import is_first_copy


def warn_once(
    findings: Iterable[Finding | str], category: type[UserWarning] = ResolutionWarning
) -> None:
    """Issue the warnings in only the first of the processes that a launcher has started."""
    for finding in findings:
        if is_first_copy():
            warn(finding, category)

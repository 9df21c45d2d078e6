"""parqlb against other public codes, which the `peers` extra installs.

Each module that a section names has `compare() -> dict` and `rows(result)` for a table.
"""

from importlib import metadata
from typing import Any


def availability(*distributions: str) -> dict[str, Any]:
    """The start of a result: the peer's versions, or what is missing."""
    try:
        return {
            "installed": True,
            "versions": {name: metadata.version(name) for name in distributions},
        }
    except metadata.PackageNotFoundError as error:
        reason = f"{error.name} is not installed; pip install -e '.[peers]' brings it"
        return {"installed": False, "reason": reason}

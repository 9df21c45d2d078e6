"""A finding is something that may spoil a result, together with the keys that would cure it.

The code asks a finding for its `code` and its `cures`. Its `text` is for the user alone.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from parqlb.errors import warn

#: The code of every finding that more sites would cure.
COARSE_GRID = "coarse_grid"
# Releases 0.1 and 0.2 stored the texts alone. These openings tell the codes that are acted on.
_RELEASED_OPENINGS = {
    "the lattice is too coarse for the short waves that the state": "short_waves",
    "the lattice is too coarse for ": COARSE_GRID,
    "the samples are too far apart": "aliased_series",
}


@dataclass(frozen=True)
class Finding:
    """One cause that may spoil a result.

    `cures` maps each deck key at fault to a value that would serve, in the deck's units, or to None
    if no value is known. A finding that no key can cure has none.
    """

    code: str
    text: str
    cures: Mapping[str, float | str | None] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.text

    @property
    def is_about_grid(self) -> bool:
        """Tell whether the finding asks for a finer grid."""
        return self.code in (COARSE_GRID, "short_waves")


class Findings:
    """The findings of one run, each of which is kept once and, if `is_issued`, warned of once."""

    def __init__(self, is_issued: bool) -> None:
        self._is_issued, self._by_text = is_issued, dict[str, Finding]()

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._by_text.values())

    def add(self, findings: Iterable[Finding]) -> None:
        """Keep the findings that are new, and warn of them."""
        for finding in findings:
            finding = _of_text(finding) if isinstance(finding, str) else finding  # TRANSITION
            if finding.text not in self._by_text:
                self._by_text[finding.text] = finding
                if self._is_issued:
                    warn(finding.text)

    def replace(self, finding: Finding) -> None:
        """Keep a finding in the place of all the others that have its code."""
        others = (each for each in self if each.code != finding.code or each.text == finding.text)
        self._by_text = {each.text: each for each in others}
        self.add([finding])

    def attributes(self) -> dict[str, str]:
        """Return the attributes in which a run's files keep the findings."""
        found = [asdict(finding) for finding in self]
        return {"warnings": json.dumps(list(self._by_text)), "findings": json.dumps(found)}


def stored_findings(attributes: Mapping[str, Any]) -> list[Finding]:
    """Return the findings in the attributes of a file, whichever release wrote it."""
    known = {each["text"]: Finding(**each) for each in json.loads(attributes.get("findings", "[]"))}
    texts = json.loads(attributes.get("warnings", "[]"))
    return [known.get(text) or _of_text(text) for text in texts]


def _of_text(text: str) -> Finding:
    codes = (code for opening, code in _RELEASED_OPENINGS.items() if text.startswith(opening))
    return Finding(next(codes, "stored_text"), text)

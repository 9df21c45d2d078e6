"""A finding is something that may spoil a result, together with the keys that would cure it.

The code asks a finding for its `code` and its `cures`. Its `text` is for the user alone.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from parqlb.errors import warn

Cures = Mapping[str, float | str | None]

#: The codes that are acted on. A finer grid would cure the first two: one is foreseen from the
#: sheet, and the other is measured on the state.
COARSE_GRID, SHORT_WAVES, ALIASED_SERIES = "coarse_grid", "short_waves", "aliased_series"
#: The advice for a noisy scan, which is repeated if the scan is refused as too steep.
NOISY_SCAN = "noisy_scan"
SEAM = "seam"  # whose subject is the axis, if the fields jump there
_MEASURED_BY_TRIALS = (COARSE_GRID, "trials"), ("short_box", "")

# Releases up to 0.3 stored the texts alone. Their openings give the code and the subject of each
# finding that is acted on, or that a resumed run on a moving sheet could otherwise repeat.
_COARSE = "the lattice is too coarse for "
_RELEASED_OPENINGS = {
    f"{_COARSE}the short waves": (SHORT_WAVES, ""),
    f"{_COARSE}the initial state": (COARSE_GRID, "initial"),
    f"{_COARSE}the magnetic length": (COARSE_GRID, "magnetic_length"),
    f"{_COARSE}the surface": (COARSE_GRID, "surface"),
    f"{_COARSE}the potential,": (COARSE_GRID, "potential"),
    f"{_COARSE}the scalar potential": (COARSE_GRID, "scalar_potential"),
    f"{_COARSE}the change of ax": (COARSE_GRID, "ax"),
    f"{_COARSE}the change of ay": (COARSE_GRID, "ay"),
    f"{_COARSE}the negative mass": (COARSE_GRID, "large_mass"),
    f"{_COARSE}the potential U": (COARSE_GRID, "large_potential"),
    f"{_COARSE}the sharp steps": (COARSE_GRID, "steps"),
    f"{_COARSE}the bonds": (COARSE_GRID, "bonds"),
    _COARSE: (COARSE_GRID, ""),
    "the state reaches the seam at x": (SEAM, "x"),
    "the state reaches the seam at y": (SEAM, "y"),
    "the samples are too far apart": (ALIASED_SERIES, ""),
    "the surface or the fields vary along y": ("varies_along_y", ""),
    "the linear strain model does not hold": ("broken_bonds", ""),
    "the strain is too large": ("large_strain", ""),
    "the state is too high in energy": ("beyond_cone", ""),
    "the strain moves the Dirac point": ("warped_cone", ""),
    "the absorbers spoil this local": ("absorbed_levels", ""),
    "the absorber is too thin for": ("leaky_absorber", ""),
    "the absorber is too thin:": ("reflecting_absorber", ""),
    "surface.height jumps": ("torn_surface", "surface.height"),
    "surface.ux jumps": ("torn_surface", "surface.ux"),
    "surface.uy jumps": ("torn_surface", "surface.uy"),
}


@dataclass(frozen=True)
class Finding:
    """One cause that may spoil a result.

    `cures` maps each deck key at fault to a value in the deck's units, or to None if no value is
    known. Setting all the known values cures the finding. One that no key can cure has no cures.
    `subject` tells apart the findings of one code, such as what a grid is too coarse for.
    """

    code: str
    text: str
    cures: Cures = field(default_factory=dict, hash=False)
    subject: str = ""

    def __str__(self) -> str:
        return self.text

    @property
    def is_about_grid(self) -> bool:
        """Tell whether the finding asks for a finer grid."""
        return self.code in (COARSE_GRID, SHORT_WAVES)

    @property
    def is_jump(self) -> bool:
        """Tell whether the finding is that a field jumps at a seam of the box."""
        return self.code == SEAM and bool(self.subject)

    def repeats(self, known: Iterable["Finding"]) -> bool:
        """Tell whether a known finding has the same cause, though perhaps with other numbers."""
        return any((each.code, each.subject) == (self.code, self.subject) for each in known)

    def follows_from(self, known: Iterable["Finding"]) -> bool:
        """Tell whether this is an error that trials measure where a field jumps at a seam."""
        is_measured = (self.code, self.subject) in _MEASURED_BY_TRIALS
        return is_measured and any(each.is_jump for each in known)


class Findings:
    """The findings of one run, each of which is kept once and, if `is_issued`, warned of once."""

    def __init__(self, is_issued: bool) -> None:
        self._is_issued, self._by_text = is_issued, dict[str, Finding]()

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._by_text.values())

    def add(self, findings: Iterable[Finding]) -> None:
        """Keep the findings that are new and that no known one explains, and warn of them."""
        for finding in findings:
            if finding.text not in self._by_text and not finding.follows_from(self):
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
    """Return the finding of a text that was stored without its code."""
    causes = (cause for opening, cause in _RELEASED_OPENINGS.items() if text.startswith(opening))
    code, subject = next(causes, ("stored_text", ""))
    return Finding(code, text, subject=subject)

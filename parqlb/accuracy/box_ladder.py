"""A ladder of ever more Bloch momenta measures the error of the box, and removes it.

The error of a mean over momenta comes from waves that go round all the copies of the box. Shifting
the momenta changes it by more than itself, and changes nothing else.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from parqlb.accuracy.allowance import BeyondReach
from parqlb.accuracy.readings import Arrays, Readings
from parqlb.accuracy.request import ACCURACY_KEY, K_GRID_KEY, Demand
from parqlb.arguments import percent
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.model.momenta import Momenta

Counts = tuple[int, int]

# The box's share of the accuracy. Its error falls faster than a grid's, so it takes the smaller.
_SHARE = 0.4
_RATIO = math.sqrt(2)  # of the length of all copies from rung to rung, which doubles the cost


@dataclass(frozen=True)
class BoxLadder:
    """The ladder of one problem. `read` gives a trial's readings, or raises BeyondReach."""

    read: Callable[[Momenta], Readings]
    demand: Demand
    accuracy: float

    def errors(self, counts: Counts) -> Arrays:
        """Return the errors of the mean over so many momenta."""
        return self.read(Momenta(counts)).differences(self.read(Momenta(counts, is_shifted=True)))

    def choose(self) -> tuple[Counts, float]:
        """Return the first numbers of momenta at which the box no longer matters, and its error."""
        counts, reached = self.demand.fewest_momenta, ""
        try:
            while (share := self._worst(counts)[0]) > _SHARE * self.accuracy:
                reached = " With {}, {} momenta the error was {:.2g}.".format(*counts, share)
                counts = self._more(counts)
        except BeyondReach as reason:
            raise InputError(
                f"{self.accuracy:g} cannot be reached with {K_GRID_KEY} = auto, since {reason}."
                f"{reached} Ask for less, use a wider broadening, or give {K_GRID_KEY} yourself",
                ACCURACY_KEY,
            ) from None
        return counts, share

    def check(self, counts: Counts) -> tuple[list[Finding], Counts | None]:
        """Return a finding if given momenta miss the accuracy, and those that meet it if known."""
        share, subject = self._worst(counts)
        if share <= self.accuracy:
            return [], counts
        try:
            enough = self._more(counts)
            while self._worst(enough)[0] > self.accuracy:
                enough = self._more(enough)
        except BeyondReach:
            return [self._finding(share, subject, "auto")], None
        best = self.read(Momenta(enough))
        share, name = best.worst(best.differences(self.read(Momenta(counts))))
        if share <= self.accuracy:
            return [], counts
        return [self._finding(share, best.subject(name), "{}, {}".format(*enough))], enough

    def _finding(self, share: float, subject: str, cure: str) -> Finding:
        text = (
            f"the box is too small to stand for an endless sheet: waves that go round it put an "
            f"error of {percent(share)} into {subject}, where {ACCURACY_KEY} allows "
            f"{percent(self.accuracy)}. Average over Bloch momenta with {K_GRID_KEY} = {cure}"
        )
        return Finding("short_box", text, {K_GRID_KEY: cure})

    def _worst(self, counts: Counts) -> tuple[float, str]:
        readings = self.read(Momenta(counts))
        share, name = readings.worst(self.errors(counts))
        return share, name and readings.subject(name)

    def _more(self, counts: Counts) -> Counts:
        """Lengthen the shorter side of all the copies, and the other if it is then the shorter."""
        assert self.demand.periods is not None
        pairs = list(zip(counts, self.demand.periods, strict=True))
        length = _RATIO * min(count * period for count, period in pairs)
        n1, n2 = (max(count, math.ceil(length / period - 1e-9)) for count, period in pairs)
        return n1, n2

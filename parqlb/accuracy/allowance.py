"""The time that trials may take. It counts foreseen seconds, so no machine or rank changes it."""

import math

# A check may add this share to a long run. A short one may wait so many seconds for it, which is
# still less than that share of a minute.
_SHARE_OF_A_CHECK, _SECONDS_OF_A_CHECK = 0.25, 10.0
# One trial of a choice may keep each rank busy for so long, or take so many times the first one.
# Beyond that, a user would rather hear why the errors fall so slowly than wait.
_SECONDS_OF_A_TRIAL, _TIMES_THE_FIRST = 600.0, 100.0


class BeyondReach(Exception):
    """A trial would take more time or memory than it may. The text says which."""


class Allowance:
    """So many seconds of one core for each trial, and so many for all together."""

    def __init__(self, each: float = math.inf, total: float = math.inf) -> None:
        self._each, self.left = each, total

    @classmethod
    def of_choice(cls, first_trial: float, ranks: int) -> "Allowance":
        return cls(each=max(_SECONDS_OF_A_TRIAL * ranks, _TIMES_THE_FIRST * first_trial))

    @classmethod
    def of_check(cls, run: float) -> "Allowance":
        return cls(total=max(_SECONDS_OF_A_CHECK, _SHARE_OF_A_CHECK * run))

    def covers(self, seconds: float) -> bool:
        return seconds <= min(self._each, self.left)

    def spend(self, seconds: float, trial: str) -> None:
        """Count the time of a trial, or raise BeyondReach."""
        if not self.covers(seconds):
            raise BeyondReach(f"{trial} would take about {duration_text(seconds)} on one core")
        self.left -= seconds


def duration_text(seconds: float) -> str:
    """Return a time in the largest unit of which it has two or more, to two digits."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{float(f'{seconds / length:.2g}'):g} {unit}"
    return f"{float(f'{seconds:.2g}'):g} s"

"""A ladder of ever finer grids measures a grid's error, chooses a grid, and checks a given one.

If the error goes as h^p, then a grid that is r times as coarse differs from this one by r^p − 1
times its error. This is Richardson's estimate. The order p comes from the fields' roughness.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from parqlb.accuracy.allowance import BeyondReach
from parqlb.accuracy.readings import Arrays, Curves, Readings
from parqlb.accuracy.request import ACCURACY_KEY
from parqlb.accuracy.survey import Shape, SheetSurvey
from parqlb.arguments import percent
from parqlb.errors import InputError
from parqlb.findings import COARSE_GRID, Finding

#: Each rung has so many times the sites of the last along an axis, and 1.7 times its cost in 2D.
RATIO = 1.2
# An estimate assumes the leading term alone, so it is enlarged by a factor of safety. That is a
# choice. At first order the next terms fall so much faster that they can cancel its change.
_SAFETY, _SAFETY_AT_FIRST_ORDER = 1.5, 3.0
# From this order up, errors fall steadily and one coarser grid shows them. Below it they jump with
# the place of a step or a pole among the sites, and two grids may agree by chance.
_STEADY_ORDER = 4
_FURTHEST = 4  # rungs: of a companion below a grid, and of one step up
_BEST_SINGULAR_ORDER = 3  # of a kink in the potential, the mildest singularity that has a name


@dataclass(frozen=True)
class GridLadder:
    """The ladder of one problem, from the `first` grid up. All methods are collective."""

    #: Gives the readings of the trial on a grid, which it keeps, or raises BeyondReach.
    read: Callable[[Shape], Readings]
    #: Tells whether `read` would be allowed the time for a grid.
    is_within_reach: Callable[[Shape], bool]
    survey: SheetSurvey
    first: Shape
    accuracy: float
    #: The order of the scheme on smooth fields and fine grids.
    scheme_order: float
    #: Whether the taps are fitted. Their errors change sign, and may hide those of the fields.
    has_fitted_taps: bool = field(default=False, kw_only=True)
    #: Whether a grid may be judged by a finer one. That pays if trials are cheaper than the run.
    looks_up: bool = field(default=False, kw_only=True)

    def errors(self, shape: Shape, readings: Readings) -> Arrays:
        """Return the errors of a grid's readings: from coarser grids, or else from a finer one."""
        if not self._can_look_up(shape):
            return self._errors_from_below(shape, readings)
        if shape not in (self.first, self._half_rung):
            found = self._errors_from_below(shape, readings)
            if readings.worst(found)[0] <= self.accuracy:
                return found
        try:
            return self._errors_from_above(shape, readings)
        except BeyondReach:
            return self._errors_from_below(shape, readings)

    def _can_look_up(self, shape: Shape) -> bool:
        return self.looks_up and _is_within(self.first, shape) and self._is_steady(shape)

    def _errors_from_above(self, shape: Shape, readings: Readings) -> Arrays:
        """Return the distance from the next finer grid, plus the error of that one."""
        rung = self.first if shape == self._half_rung else shape
        finer = self.read(self.moved(rung, 1))
        own = readings.differences(finer)
        of_rung = own if rung == shape else self.read(rung).differences(finer)
        factor = _SAFETY / (RATIO ** self._safe_order(rung) - 1)
        return {name: each + factor * of_rung[name] for name, each in own.items()}

    @property
    def _half_rung(self) -> Shape:
        """The grid halfway up from the first, which serves if that one misses narrowly."""
        nx, ny = ((a + b) // 2 for a, b in zip(self.first, self.moved(self.first, 1), strict=True))
        return nx, ny

    def _errors_from_below(self, shape: Shape, readings: Readings) -> Arrays:
        """Return Richardson's estimate, from the distance to coarser grids."""
        order, found = self._safe_order(shape), []
        if self.has_fitted_taps and isinstance(readings, Curves):  # a level has its own bound too
            order = min(order, _STEADY_ORDER)
        for rungs in self._companions(shape):
            other = self.moved(shape, -rungs)
            differences = readings.differences(self.read(other))
            # Rounding makes the ratio larger on a small grid, and a slow axis does not count.
            ratio = max(RATIO**rungs, _ratio(shape, other))
            factor = (_SAFETY if order > 1.5 else _SAFETY_AT_FIRST_ORDER) / (ratio**order - 1)
            found.append({name: factor * each for name, each in differences.items()})
        return {name: reduce(np.maximum, (each[name] for each in found)) for name in found[0]}

    def choose(self, spent: float = 0.0) -> Shape:
        """Return the first grid that meets what is not `spent` of the accuracy, or refuse that."""
        tried: dict[Shape, float] = {}
        try:
            return replace(self, accuracy=self.accuracy - spent)._climb(tried)
        except BeyondReach as reason:
            raise InputError(self._refusal(str(reason), tried), ACCURACY_KEY) from None

    def check(self, shape: Shape) -> list[Finding]:
        """Return a finding if a given grid misses the accuracy, or raise BeyondReach.

        It is compared with the grid that would have been chosen, or else with one within reach.
        If there is none, only a grid that is coarser than the ladder's foot can be judged.
        """
        tried: dict[Shape, float] = {}
        with suppress(BeyondReach):
            enough = self._climb(tried)
            if _is_within(enough, shape):
                return []
            best = self.read(enough)
            errors = best.differences(self.read(shape))
            return self.findings(shape, best, errors, _finest(shape, enough))
        try:
            return self._check_nearby(shape, tried)
        except BeyondReach:
            if self._reaches_foot(shape):
                raise
        text = "the grid is too coarse for the shortest waves at these energies. "
        return [
            coarse_grid_finding(text, _finest(shape, self.moved(self.first, 1)), is_measured=False)
        ]

    def findings(
        self,
        shape: Shape,
        readings: Readings,
        errors: Arrays,
        enough: Shape | None = None,
        at_least: Shape = (1, 1),
    ) -> list[Finding]:
        """Return the finding of a grid with these errors. Its cure is a grid that is `enough`.

        If none is known, the cure is extrapolated, and is `at_least` as fine as another.
        """
        share, name = readings.worst(errors)
        if share <= self.accuracy:
            return []
        text = (
            f"the grid is too coarse: it puts an error of {percent(share)} into "
            f"{readings.subject(name)}, where {ACCURACY_KEY} allows {percent(self.accuracy)}. "
        )
        if cause := self.survey.cause(shape):
            text += "The cause is that {} has {}. ".format(*cause)
        likely = _finest(self._extrapolated(shape, _SAFETY * share), at_least)
        return [coarse_grid_finding(text, enough or likely, is_measured=enough is not None)]

    def moved(self, shape: Shape, rungs: int) -> Shape:
        """Return the grid so many rungs up or down. One rung down undoes one rung up.

        If the fields vary along one axis alone, the other is refined more slowly.
        """

        def along(count: int, is_slow: bool) -> int:
            for _ in range(math.ceil(abs(rungs) / (_FURTHEST if is_slow else 1)) * (count > 1)):
                # The small term keeps round-off from moving a whole number to the next.
                up, down = math.ceil(count * RATIO - 1e-9), math.floor(count / RATIO + 1e-9)
                count = up if rungs > 0 else max(2, down)
            return count

        slow_x, slow_y = (any(self.survey.varies) and not each for each in self.survey.varies)
        return along(shape[0], slow_x), along(shape[1], slow_y)

    def _climb(self, tried: dict[Shape, float]) -> Shape:
        """Go up until a grid meets the accuracy, and note the error of each that is `tried`."""
        shape = self.moved(self.first, 1 if self._is_steady(self.first) else 2)
        while True:
            readings = self.read(shape)
            share, _ = readings.worst(self._errors_from_below(shape, readings))
            tried[shape] = share = max(share, readings.own_error())
            if share <= self.accuracy:
                return self._or_rung_below(shape)
            best = _BEST_SINGULAR_ORDER if self.survey.is_singular(shape) else math.inf
            at_least = self.moved(shape, self._rungs_needed(share, min(best, self.scheme_order)))
            if not self.is_within_reach(at_least):
                raise BeyondReach("{} x {} points or more would take too long".format(*at_least))
            rungs = min(self._rungs_needed(share, self._likely_order(shape)), _FURTHEST)
            while rungs > 1 and not self.is_within_reach(self.moved(shape, rungs)):
                rungs -= 1
            shape = self.moved(shape, rungs)

    def _or_rung_below(self, shape: Shape) -> Shape:
        """Return the rung or half rung below a grid that meets the accuracy, if it does so too."""
        if not self._can_look_up(below := self.moved(shape, -1)):
            return shape
        for each in (below, self._half_rung) if below == self.first else (below,):
            readings = self.read(each)
            share, _ = readings.worst(self._errors_from_above(each, readings))
            if max(share, readings.own_error()) <= self.accuracy:
                return each
        return shape

    def _check_nearby(self, shape: Shape, tried: dict[Shape, float]) -> list[Finding]:
        """Check a grid against the finest other one that has been tried or is within reach."""
        nearby = [self.moved(shape, rungs) for rungs in (2, -1, -2, -3, -4, -6)]
        for other in sorted({*tried, *nearby} - {shape}, key=math.prod, reverse=True):
            ratio = _ratio(shape, other)
            if 1 / RATIO < ratio < RATIO - 1e-9 or not self.is_within_reach(other):
                continue
            own = self.read(shape)
            differences = own.differences(self.read(other))
            # Below the ladder's foot, errors do not yet fall at their high order.
            order = self._likely_order(shape) if self._reaches_foot(shape) else 2
            factor = 1 / abs(ratio**order - 1)
            errors = {name: factor * each for name, each in differences.items()}
            # A finer rung of the ladder knows better than one grid does, which may be lucky.
            finer = [step for step in tried.items() if _is_within(shape, step[0])]
            at_least = self._extrapolated(*finer[-1]) if finer else shape
            return self.findings(shape, own, errors, at_least=at_least)
        raise BeyondReach("no other grid can be tried in the time")

    def _companions(self, shape: Shape) -> list[int]:
        """Return how many rungs below a grid those lie with which it is compared."""
        if self._is_steady(shape):
            return [1]
        further = range(3, _FURTHEST + 1)
        usable = [1, 2, *(n for n in further if self.moved(shape, -n) >= self.first)]
        return usable[-3:]

    def _reaches_foot(self, shape: Shape) -> bool:
        return _is_within(self.moved(self.first, -1), shape)

    def _is_steady(self, shape: Shape) -> bool:
        return self.survey.order(shape) >= min(_STEADY_ORDER, self.scheme_order + 1)

    def _safe_order(self, shape: Shape) -> float:
        """Return the order for an error bar. A stencil of high order shows half of it at first."""
        of_scheme = max(min(self.scheme_order, 2), self.scheme_order / 2)
        return min(self.survey.order(shape), of_scheme)

    def _likely_order(self, shape: Shape) -> float:
        """Return the order for a forecast, which is better too high than too low."""
        return min(self.survey.order(shape) + 1, self.scheme_order)

    def _extrapolated(self, shape: Shape, share: float) -> Shape:
        """Return the grid on which an error should have fallen to the accuracy."""
        rungs, share = 0, min(share, 1.0)
        while share > self.accuracy:
            share /= RATIO ** self._safe_order(self.moved(shape, rungs))
            rungs += 1
        return self.moved(shape, rungs)

    def _rungs_needed(self, share: float, order: float) -> int:
        return max(1, math.ceil(math.log(share / self.accuracy, RATIO) / order))

    def _refusal(self, reason: str, tried: dict[Shape, float]) -> str:
        text = f"{self.accuracy:g} cannot be reached, since {reason}"
        if not tried:
            return f"{text}. Ask for less, or use a smaller box or a narrower range of energies"
        shape, share = min(tried.items(), key=lambda step: step[1])
        if cause := self.survey.cause(shape):
            text += ". Errors fall slowly because {} has {}; rounding that off would help".format(
                *cause
            )
        return (
            f"{text}. The error was {share:.2g} on {shape[0]} x {shape[1]} points, so "
            f"{ACCURACY_KEY} = {_SAFETY * share:.2g} can be reached. Or give nx and ny yourself"
        )


def coarse_grid_finding(text: str, enough: Shape, is_measured: bool) -> Finding:
    """Return the finding that begins with a text, and ends with the grid that cures it."""
    counts = {"nx": enough[0]} | ({"ny": enough[1]} if enough[1] > 1 else {})
    values = " and ".join(f"{name} = {count}" for name, count in counts.items())
    text += f"Use {values}" if is_measured else f"About {values} should serve"
    text += f", or leave {' and '.join(counts)} out"
    return Finding(
        COARSE_GRID, text, {f"lattice.{name}": n for name, n in counts.items()}, "trials"
    )


def _ratio(shape: Shape, other: Shape) -> float:
    """Return how many times as fine a grid is as another, along the axis where that is least."""
    return min((a / b for a, b in zip(shape, other, strict=True) if a > 1), default=1.0)


def _is_within(shape: Shape, other: Shape) -> bool:
    return shape[0] <= other[0] and shape[1] <= other[1]


def _finest(shape: Shape, other: Shape) -> Shape:
    return max(shape[0], other[0]), max(shape[1], other[1])

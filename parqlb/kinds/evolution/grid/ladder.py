"""The ladder of an evolution measures the order of its errors, and jumps by it.

Halving the cells costs eight times as much in a plane, and gains only four with lattice Boltzmann.
So trials stay well below the grid that is needed, and the last step is taken by extrapolation: the
run itself is the last rung. The order comes from three grids, because a step in the state or in a
field makes Ψ converge more slowly than any level does.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from parqlb.accuracy.allowance import BeyondReach
from parqlb.accuracy.grid_ladder import RATIO, GridLadder, coarse_grid_finding
from parqlb.accuracy.readings import Readings
from parqlb.accuracy.request import ACCURACY_KEY
from parqlb.accuracy.survey import Shape
from parqlb.arguments import percent
from parqlb.errors import InputError
from parqlb.findings import Finding

_SAFETY = 1.25  # Roache's factor for an order that was measured
#: The rungs between a lattice Boltzmann grid and its companion.
HALVING = math.log(2, RATIO)
# The rest are choices.
_LEAST_ORDER = 1 / 3  # that of a state with a step, under a scheme of second order
_AT_A_SINGULARITY = 1.5  # the most that is relied on, since errors jump with its place in a cell
_STEADY_ORDER = 4  # from which the stencil's neighbouring rungs show its error
_ROUGH_RUNGS = 2  # between the stencil's grids otherwise
_SATURATED = 0.3  # a larger difference no longer grows in proportion to the error
_NOISE = 1e-3  # of the accuracy; a smaller difference has no order
# A jump aims at this share of the accuracy: if the order is the expected one, and if it is not.
_MARGIN, _WIDE_MARGIN = 0.85, 0.6
_LEAST_DIVISOR = 8  # of nx and ny, from which a move keeps their ratio exactly
_SECONDS_OF_A_PROOF = 3.0  # up to which a grid is tried before it is chosen, if errors may jump
_FEWEST_SITES = 4
_FEWEST_TRIALS = 3  # before an accuracy is given up

_TOO_LARGE = "the mass M or the potential U changes the phase by over half a radian per cell"


class Estimate(NamedTuple):
    """The error of one grid, without a factor of safety, and the order at which it falls."""

    share: float
    name: str
    order: float
    #: Whether the grids are so far apart in their results that the error may be any larger one.
    is_saturated: bool


@dataclass(frozen=True)
class EvolutionLadder(GridLadder):
    """The ladder of one evolution. It moves only the axes that are `free`."""

    free: tuple[bool, bool]
    #: Gives the order that the initial state allows on a grid.
    state_order: Callable[[Shape], float]
    #: Foresees the time of a trial.
    seconds: Callable[[Shape], float]
    #: Whether a trial is the whole run, so that the last one is better left to the run itself.
    trials_are_whole: bool
    #: Gives the errors on a grid that the differences of grids may hide: one that the estimate
    #: should have shown, and one that adds to it.
    hidden: Callable[[Shape], tuple[float, float]]

    def moved(self, shape: Shape, rungs: float) -> Shape:
        """Return the grid so many rungs up or down, with even numbers and similar cells."""

        def scaled(count: int) -> int:
            half = count / 2 * RATIO**rungs
            # The small term keeps round-off from moving a whole number to the next.
            even = 2 * (math.ceil(half - 1e-9) if rungs > 0 else math.floor(half + 1e-9))
            return max(even, min(_FEWEST_SITES, count))

        moves = [is_free and count > 1 for is_free, count in zip(self.free, shape, strict=True)]
        if all(moves) and (divisor := math.gcd(*shape)) >= _LEAST_DIVISOR:
            return scaled(divisor) * shape[0] // divisor, scaled(divisor) * shape[1] // divisor
        nx, ny = (scaled(n) if move else n for n, move in zip(shape, moves, strict=True))
        return nx, ny

    def estimate(self, shape: Shape, readings: Readings) -> Estimate:
        """Return the error of a grid, from two coarser ones if both are within reach."""
        span = usual = self._span(shape)
        while span < HALVING and not self.is_within_reach(self.moved(shape, -span)):
            span += 1  # the check of a long run cannot afford the stencil's next grid
        middle = self.moved(shape, -span)
        lowest = self.moved(middle, -span)
        if middle == shape:
            raise BeyondReach("there is no coarser grid")
        of_middle, order = self.read(middle), self._expected_order(shape)
        near, name = readings.worst(readings.differences(of_middle))
        if lowest == middle or not self.is_within_reach(lowest):
            order = min(order, max(self.scheme_order / 2, 2))  # the stencil shows half at first
        elif near > _NOISE * self.accuracy:
            far, _ = readings.worst(of_middle.differences(self.read(lowest)))
            ratios = self._ratio(shape, middle), self._ratio(middle, lowest)
            order = _observed_order(far / near, *ratios, most=order)
        share = near / (self._ratio(shape, middle) ** order - 1)
        if span > usual and near > _SATURATED:
            raise BeyondReach("the grids that are within reach do not resolve the waves")
        if near > _SATURATED:
            share = max(min(share, math.sqrt(2)), _SATURATED / 2)  # √2 parts two unrelated states
        least, further = self.hidden(shape)
        share = max(share, min(least, math.sqrt(2))) + further
        return Estimate(share, name, order, near > _SATURATED)

    def choose(self, spent: float = 0.0) -> Shape:
        """Return a grid that meets what is not `spent` of the accuracy, or refuse that."""
        tried: list[tuple[Shape, Estimate]] = []
        try:
            return replace(self, accuracy=self.accuracy - spent)._ascend(self.first, tried)
        except BeyondReach as reason:
            raise InputError(self._what_can_be_had(str(reason), tried), ACCURACY_KEY) from None

    def carried(self, trial: Shape, shape: Shape) -> float:
        """Return the error of a grid, with the factor of safety, from a trial that is no finer."""
        found = self.estimate(trial, self.read(trial))
        gain = (
            1 if trial == shape or found.is_saturated else self._ratio(shape, trial) ** found.order
        )
        return _SAFETY * found.share / gain

    def is_smooth(self, shape: Shape) -> bool:
        """Tell whether the sites miss nothing of the fields and of the initial state."""
        return min(self.survey.order(shape), self.state_order(shape)) == math.inf

    def judge(
        self, shape: Shape, readings: Readings, found: Estimate, least: Shape
    ) -> tuple[float, list[Finding]]:
        """Return a grid's error, and a finding if it misses the accuracy.

        Finer trials confirm that, and its cure, as far as they are within reach. They begin no
        lower than at the `least` grid.
        """
        if found.share <= self.accuracy:
            return _SAFETY * found.share, []
        enough, tried = None, [(shape, found)]
        with suppress(BeyondReach):
            enough = self._ascend(max(least, self._next(shape, found)), tried)
        finest, last = tried[-1]
        share, name = found.share, found.name
        if finest != shape and last.share < max(found.share / 3, self.accuracy / 2):
            # The finer grid is nearer to the truth than any extrapolation from coarser ones.
            direct, name = readings.worst(readings.differences(self.read(finest)))
            share = direct + last.share
        if share <= self.accuracy:
            return _SAFETY * share, []
        text = (
            f"the grid is too coarse: it causes an error of {percent(share)} in "
            f"{readings.subject(name)}, but {ACCURACY_KEY} allows {percent(self.accuracy)}. "
        )
        if cause := _TOO_LARGE if least != shape else self._cause(shape):
            text += f"The reason is that {cause}. "
        # Far from the accuracy, the order that was measured is lower than it will be.
        hoped = last._replace(order=self._expected_order(finest))
        is_aliased = least != shape == finest
        likely = least if is_aliased else self.moved(finest, self._rungs(hoped, _WIDE_MARGIN))
        stated = min(_SAFETY * share, max(share, 1.0))
        return stated, [coarse_grid_finding(text, enough or likely, is_measured=enough is not None)]

    def _ascend(self, shape: Shape, tried: list[tuple[Shape, Estimate]]) -> Shape:
        """Go up from a grid until one meets the accuracy, or is sure to. Note those `tried`."""
        while True:
            found = self.estimate(shape, self.read(shape))
            tried.append((shape, found))
            if _SAFETY * found.share <= self.accuracy:
                return shape
            is_expected = found.order > 0.9 * self._expected_order(shape)
            rungs = self._rungs(found, _MARGIN if is_expected else _WIDE_MARGIN)
            is_near = rungs <= self._span(shape) * (1 if self._is_stencil else 1.25)
            if self._is_stencil and is_near:  # whose last trial then serves as a companion
                rungs = math.ceil(rungs)
            # An order that was measured on coarse grids may yet rise to the best one.
            best = found._replace(order=self._best_order(shape))
            at_least = self.moved(shape, rungs if is_near else self._rungs(best, 1.0))
            # Grids that do not yet resolve the waves say little about the one that will.
            is_early = len(tried) < _FEWEST_TRIALS and not is_near
            if not self.is_within_reach(self._next(shape, found) if is_early else at_least):
                raise BeyondReach("the grid that it needs would take too long")
            is_sure = self.is_smooth(shape) or self.seconds(at_least) > _SECONDS_OF_A_PROOF
            if is_near and is_sure and self.trials_are_whole and not found.is_saturated:
                return at_least
            shape = at_least if is_near else self._next(shape, found)

    def _next(self, shape: Shape, found: Estimate) -> Shape:
        """Return the next trial: one jump below the grid that is needed, but not far above this."""
        needed = self._rungs(found._replace(order=self._expected_order(shape)), _MARGIN)
        rungs = min(needed - self._span(shape) * self.trials_are_whole, 1.5 * HALVING)
        if self._is_stencil:
            return self.moved(shape, min(max(math.ceil(rungs), 1), 3))
        return self.moved(shape, max(rungs, 2))

    def _rungs(self, found: Estimate, margin: float) -> float:
        """Return the rungs after which an error is this share of the accuracy."""
        order = max(found.order, min(self.scheme_order, 2)) if found.is_saturated else found.order
        excess = _SAFETY * found.share / (margin * self.accuracy)
        return max(math.log(excess, RATIO) / order, 0.1) if excess > 0 else 0.1

    @property
    def _is_stencil(self) -> bool:
        return self.scheme_order > 2

    def _span(self, shape: Shape) -> float:
        """Return the rungs between a grid and its companion."""
        if not self._is_stencil or self.state_order(shape) < 1:
            return HALVING
        return (
            1
            if self._expected_order(shape) >= min(_STEADY_ORDER, self.scheme_order)
            else _ROUGH_RUNGS
        )

    def _expected_order(self, shape: Shape) -> float:
        return min(self.scheme_order, self._order_of_fields(shape), self.state_order(shape))

    def _order_of_fields(self, shape: Shape) -> float:
        """Return the order that the fields allow. A jump at a seam has its own warning."""
        if self.survey.cause(shape) is None:
            return math.inf
        order = self.survey.order(shape)
        return min(order, _AT_A_SINGULARITY) if self.survey.is_singular(shape) else order

    def _best_order(self, shape: Shape) -> float:
        is_rough = self._order_of_fields(shape) <= _AT_A_SINGULARITY or self.state_order(shape) < 1
        return self._expected_order(shape) if is_rough else self.scheme_order

    def _cause(self, shape: Shape) -> str:
        """Return the words for what slows the errors' fall, if anything does."""
        if self.state_order(shape) < 1:
            return "the initial state has a step, or a tail that the box cuts off"
        cause = self.survey.cause(shape)
        return "{} has {}".format(*cause) if cause else ""

    def _ratio(self, fine: Shape, coarse: Shape) -> float:
        return min(a / b for a, b in zip(fine, coarse, strict=True) if a != b)

    def _what_can_be_had(self, reason: str, tried: list[tuple[Shape, Estimate]]) -> str:
        text = f"{self.accuracy:g} cannot be reached, since {reason}"
        if not tried:
            return f"{text}. Ask for less, or use a smaller box or a shorter run"
        shape, found = tried[-1]
        if cause := self._cause(shape):
            text += f". Errors fall slowly because {cause}; rounding that off would help"
        elif not self._is_stencil:
            text += ". With model.scheme = chebyshev errors fall much faster"
        rungs = 0
        while self.is_within_reach(self.moved(shape, rungs + 3)):
            rungs += 1
        within_reach = _SAFETY * found.share / _WIDE_MARGIN / RATIO ** (rungs * found.order)
        text += ". The error was {:.2g} on {} x {} grid points".format(found.share, *shape)
        if within_reach < 1:
            text += f", so {ACCURACY_KEY} = {within_reach:.2g} can be reached"
            return f"{text}. Or give nx and ny yourself"
        return f"{text}. Give nx and ny yourself"


def _observed_order(growth: float, fine: float, coarse: float, most: float) -> float:
    """Return the order, up to the `most`, at which the differences of three grids grow so much.

    The cells of the three have the ratios `fine` and `coarse`.
    """
    low, high = min(_LEAST_ORDER, most), most
    for _ in range(20):
        order = (low + high) / 2
        foreseen = fine**order * (coarse**order - 1) / (fine**order - 1)
        low, high = (order, high) if foreseen < growth else (low, order)
    return high

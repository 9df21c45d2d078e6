"""The choice of a driven run's steps: their kind, their shares of the tolerance, and its memory.

The run has steps Δt of its own, in which all positions and lengths here are counted. The choice
depends on the state and on the `StepControl` alone: not on the ranks, nor on where a run is to end.
So no step knows how many will follow. Each may spend a share of what is left of the tolerance, and
that share falls like 1/t.
"""

import math
from dataclasses import dataclass

from parqlb.model.sheet import Sheet
from parqlb.parallel.decomposition import SLAB_SITES

# A step h at the time t may spend the share h / 2(t + HEAD_START) of the tolerance that is left.
# So a run of three times as many steps may spend half of it. Both numbers are choices.
HEAD_START = 128
_LEAST_LEFT = 1 / 256  # the share that always counts as left, so that an overspent run goes on
ROUND_OFF = 1e-16  # an error that is always allowed
# The running sums of a leap should stay in the cache. On more grid points than this, the planned
# Magnus steps under light were measured to be quicker.
_MOST_LIT_POINTS = 2**14
_GHOSTS = 16  # along an axis, at the highest order


@dataclass
class StepControl:
    """All that the choice of steps remembers. Checkpoints hold the fields, in this order.

    Older checkpoints lack the last ones, which then have their defaults.
    """

    spent: float = 0.0  # the error of Ψ that stays
    passing: float = 0.0  # the error at the end of the planned steps, which later ones take back
    proposal: float = math.inf  # the length of the next trial
    has_steps: float = 0.0  # 1 once a sharp step has been seen in a field that moves
    plan_start: float = 0.0
    plan_end: float = 0.0
    bandwidth: float = 0.0  # Ω at the start of the plan
    plan_step: float = 0.0  # the length of the planned steps, or 0 if there is no plan
    last_h4: float = 0.0  # h⁴ of the last planned step, in internal units
    slack: float = 0.0  # the error allowed in the plan's series, as `economised` defines it
    anchor: float = -1.0  # the position of the stored state, or −1 if the `Pace` gives it
    failures: float = 0.0  # the forced series that have been given up

    def left_of(self, tolerance: float) -> float:
        """Return what the coming steps may yet spend."""
        return max(tolerance - self.spent, _LEAST_LEFT * tolerance)

    def end_plan(self) -> None:
        """Give up the planned steps. No later step then takes their passing error back."""
        self.spent += self.passing
        self.plan_step = self.passing = self.last_h4 = 0.0


def may_be_light(sheet: Sheet) -> bool:
    """Tell whether nothing but A depends on time. It may yet turn out not to be uniform."""
    return set(sheet.moving_keys) <= {"fields.ax", "fields.ay"}


def can_leap(sheet: Sheet, shape: tuple[int, int] | None = None) -> bool:
    """Tell whether the drive is local, and the grid small enough for leaps to pay.

    The grid has this `shape`, or else the sheet's. The ranks have no say, and so change no bits.
    """
    shape = shape or sheet.lattice.shape
    is_planned = may_be_light(sheet) and math.prod(shape) > _MOST_LIT_POINTS
    return padded_points(shape) <= SLAB_SITES and not is_planned and not sheet.surface_moves


def padded_points(shape: tuple[int, int]) -> int:
    """Return the most points that a whole grid has with its ghosts."""
    return (shape[0] + _GHOSTS) * (shape[1] + _GHOSTS * (shape[1] > 1))


def share(start: float, length: float) -> float:
    """Return the share of the tolerance that is left which a step may spend."""
    return length / (2 * (start + length + HEAD_START))

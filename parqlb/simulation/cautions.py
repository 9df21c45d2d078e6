"""Warnings about a lattice that is too coarse, and about a packet that reaches a bad seam."""

from collections.abc import Sequence

from parqlb.physics.initial import InitialState
from parqlb.schemes.stepper import Stepper


class Cautions:
    """The constructor, at step 0, and `update` are collective; `look` is not."""

    def __init__(self, initial: InitialState, steppers: Sequence[Stepper]) -> None:
        self.messages: list[str] = []
        self.intervals: list[int] = []  # `look` is called at least at the multiples of these

    def look(self, step: int) -> None:
        """Note how much of the state on this block is near a seam."""

    def update(self) -> None:
        """Add to `messages` what the ranks have seen."""

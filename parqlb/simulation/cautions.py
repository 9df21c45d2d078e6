"""Warnings about a lattice that is too coarse, and about a packet that reaches a bad seam."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from parqlb.errors import ResolutionWarning
from parqlb.physics.initial import InitialState
from parqlb.physics.resolution import resolution_warnings
from parqlb.physics.seams import Seam, jumping_seams
from parqlb.schemes.stepper import Stepper

_STRIP = 1 / 32  # of the box, on each side of a seam
_ARRIVED = 0.02  # the probability in that strip; a state that fills the box has 0.06
_LEAST_INTERVAL = 32  # steps; a multiple of what the schemes do in one pass over memory


class Cautions:
    """The constructor, at step 0, and `update` are collective; `look` is not."""

    def __init__(self, initial: InitialState, steppers: Sequence[Stepper]) -> None:
        self._steppers, self._sheet = steppers, steppers[0].task.sheet
        self._block = steppers[0].task.block
        world, valleys = self._block.world, tuple(each.task.valley for each in steppers)
        peak = (0.0, 0.0) if initial.is_band_limited else self._densest_site()
        self.messages: list[str] = []
        self._add(world.on_root(lambda: resolution_warnings(self._sheet, initial, peak)))
        self._seams = world.on_root(lambda: jumping_seams(self._sheet, valleys))
        self._seen: list[list[float]] = []
        self.look(0)
        self.update()

    @property
    def intervals(self) -> list[int]:
        """`look` must be called at the multiples of these, or a packet could slip through."""
        crossings = (2 * _STRIP * self._block.shape[seam.axis] for seam in self._seams)
        return [_LEAST_INTERVAL * max(1, int(steps / _LEAST_INTERVAL)) for steps in crossings]

    def look(self, step: int) -> None:
        """Note how much of the state on this block is near a seam."""
        if any(step % interval == 0 for interval in self.intervals):
            self._seen.append([self._probability_near(seam) for seam in self._seams])

    def update(self) -> None:
        """Add to `messages` what the ranks have seen."""
        if not self._seen:
            return
        most = self._block.world.sum(np.array(self._seen)).max(axis=0)
        reached = [seam for seam, near in zip(self._seams, most, strict=True) if near > _ARRIVED]
        self._seams = [seam for seam in self._seams if seam not in reached]
        self._seen.clear()
        self._add([seam.warning() for seam in reached])

    def _add(self, messages: list[str]) -> None:
        self.messages += messages
        if self._block.world.is_root:
            for text in messages:
                warnings.warn(text, ResolutionWarning, stacklevel=4)  # the Simulation's caller

    def _probability_near(self, seam: Seam) -> float:
        sites = self._block.shape[seam.axis]
        first = (self._block.rows, self._block.columns)[seam.axis].start
        width = math.ceil(_STRIP * sites)
        ends = slice(max(0, width - first)), slice(max(0, sites - width - first), None)
        strips = (
            stepper.state[end] if seam.axis == 0 else stepper.state[:, :, end]
            for stepper in self._steppers
            for end in ends
        )
        squares = sum(np.einsum("ipj,ipj->", strip, strip) for strip in strips)
        return float(squares) * self._sheet.lattice.cell_area

    def _densest_site(self) -> tuple[float, float]:
        block, candidates = self._block, []
        for stepper in self._steppers:
            for rows in block.slabs():
                density = np.einsum("ipj,ipj->ij", stepper.state[rows], stepper.state[rows])
                if density.size:
                    i, j = divmod(int(density.argmax()), density.shape[1])
                    candidates.append((-density[i, j], block.rows[rows][i], block.columns[j]))
        _, i, j = min(block.world.gather(min(candidates)))
        return self._sheet.lattice.x(i).item(), self._sheet.lattice.y(j).item()

"""A run's survey and warnings: those foreseen at its start, and a state that reaches a bad seam."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial

import numpy as np

from parqlb.errors import warn
from parqlb.physics.resolution import is_about_coarseness
from parqlb.physics.seams import ARRIVED, STRIP, Seam, harmful_seams, seams_in_reach
from parqlb.physics.stencil_limits import SHORT_WAVES, short_wave_warnings
from parqlb.physics.survey import Survey, survey
from parqlb.simulation.motion import MotionWarnings
from parqlb.simulation.setup import Setup
from parqlb.simulation.valley import Valley

_GROWTH = 2  # of the short waves, after which the lattice that was named may no longer do


class RunWarnings:
    """The constructor, at step 0, `survey`, `update` and `note_sampled_steps` are collective."""

    def __init__(self, setup: Setup, valleys: Sequence[Valley]) -> None:
        self._setup, self._valleys, self._block = setup, valleys, setup.block

        def foresee() -> tuple[list[str], list[Seam], list[Seam]]:
            self._patch = patch = setup.patch()
            seams = harmful_seams(patch)
            return setup.foreseen_warnings(patch), seams, seams_in_reach(patch, seams)

        foreseen, seams, self._in_reach = self._block.world.on_root(foresee)
        if not setup.stencil:  # its terms evaluate the fields, which a script may go on to change
            self.survey  # noqa: B018
        self.messages: list[str] = []
        self.add(foreseen)
        self._seen: list[list[float]] = []
        self._steps_seen: list[int] = []
        self.dt = setup.time_steps.dt
        self._motion = None
        if setup.sheet.moving_keys:
            self._motion = MotionWarnings(setup, lambda: self._patch)
            seams = self._motion.seams
        self._least_interval, self._short_waves = 1, 0.0
        self._watch(seams)
        self.check_seams(0)
        self.update()

    @cached_property
    def survey(self) -> Survey:
        setup, has_steps = self._setup, self._valleys[0].propagator.has_steps
        return self._block.world.on_root(
            lambda: survey(self._patch, None if setup.stencil else setup.dt, has_steps)
        )

    def watch_anchors(self, longest: int) -> int:
        """The steps between anchors that let no packet slip by; only anchors can be watched."""
        self._least_interval = min([longest, *map(self._interval, self._in_reach)])
        self._watch(self._seams)
        return self._least_interval

    def check_seams(self, step: int) -> None:
        """Note how much of the state on this block is near a seam."""
        if any(step % interval == 0 for interval in self.intervals):
            self._seen.append([sum(squares() for squares in strips) for strips in self._strips])
            self._steps_seen.append(step)

    def follow_motion(self, peak: tuple[float, float], time_error: float) -> None:
        """Given the sheet's largest distance from its start with its time, and the steps' error."""
        if self._motion is not None:
            self.add(self._motion.of_sheet(peak, self.messages))
            self.add(self._motion.of_steps(time_error))

    def update(self, short_waves: float = 0.0) -> None:
        """Add to `messages` what the ranks have seen, and what the most ⟨W⟩ so far means."""
        if self._setup.stencil and short_waves > _GROWTH * self._short_waves:
            self._check_short_waves(short_waves, self._setup.stencil)
        if not self._seen:
            return
        seen = self._block.world.sum(np.array(self._seen)) * self._setup.sheet.lattice.cell_area
        times, reached = self.dt * np.array(self._steps_seen), []
        for seam, near in zip(self._seams, seen.T, strict=True):
            if (met := times[near > ARRIVED]).size:
                reached += self._motion.jumping(seam, met) if self._motion else [seam]
        self._watch([seam for seam in self._seams if all(seam.axis != r.axis for r in reached)])
        self._seen.clear()
        self._steps_seen.clear()
        sheet, is_spectroscopy = self._setup.sheet, self._setup.initial.is_band_limited
        self.add(seam.warning(sheet, is_spectroscopy) for seam in reached)

    def add(self, messages: Iterable[str]) -> None:
        """Keep and issue those that are new."""
        for text in messages:
            if text not in self.messages:
                self.messages.append(text)
                if self._block.world.is_root:
                    warn(text)

    def replace(self, opening: str, text: str) -> None:
        """Keep and issue a warning in the place of any other that opens in the same way."""
        if text not in self.messages:
            self.messages = [other for other in self.messages if not other.startswith(opening)]
            self.add([text])

    def note_sampled_steps(self, until: int) -> None:
        """The run took its steps at points up to the step `until`, and its errors must say so."""
        setup = self._setup
        self.survey = self._block.world.on_root(
            lambda: survey(self._patch, setup.dt, has_steps=True, averages_steps=False)
        )
        self.add(
            [
                f"the edges of the sharp steps in U or M are now exact, but up to step {until} an "
                "earlier release moved each by up to half a cell. The spectrum mixes both, so for "
                "the best levels start again with --overwrite"
            ]
        )

    def _check_short_waves(self, wilson: float, order: int) -> None:
        others = [text for text in self.messages if SHORT_WAVES not in text]
        if self._setup.initial.is_band_limited or any(map(is_about_coarseness, others)):
            return
        has_steps = self._valleys[0].propagator.has_steps
        if found := short_wave_warnings(self._setup.sheet, order, wilson, has_steps):
            self.add(found)
            self.messages, self._short_waves = others + found, wilson

    def _watch(self, seams: list[Seam]) -> None:
        self._seams, self._strips = seams, list(map(self._strips_beside, seams))
        #: `check_seams` must be called at the multiples of these, or a packet could slip by.
        self.intervals = [max(self._least_interval, self._interval(seam)) for seam in seams]

    def _interval(self, seam: Seam) -> int:
        propagator = self._valleys[0].propagator
        least = self._setup.time_steps.rounded(2 * propagator.batch)
        cells = 2 * STRIP * self._block.shape[seam.axis]
        return least * max(1, int(cells / propagator.cells_per_step / least))

    def _strips_beside(self, seam: Seam) -> list[Callable[[], float]]:
        """For each valley and side, what gives Σ |value|² over this block's part of the strip."""
        sites = self._block.shape[seam.axis]
        first = (self._block.rows, self._block.columns)[seam.axis].start
        width = math.ceil(STRIP * sites)
        ends = slice(max(0, width - first)), slice(max(0, sites - width - first), None)
        return [partial(v.state.squares, seam.axis, end) for v in self._valleys for end in ends]

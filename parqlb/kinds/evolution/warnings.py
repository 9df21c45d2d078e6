"""The findings of an evolution, from those foreseen at its start to those that arise on the way.

A state may reach a seam or gain waves near the grid's cut-off, and a moving sheet may leave the
limits that it kept at the start.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from parqlb.arguments import percent
from parqlb.diagnostics import resolution
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.seams import ARRIVED, STRIP, Seam, jumping_fields, seams_to_watch
from parqlb.diagnostics.stencil_limits import short_wave_warnings
from parqlb.errors import InputError
from parqlb.findings import COARSE_GRID, Finding, Findings, stored_findings
from parqlb.kinds.evolution.foreseen import Survey, survey
from parqlb.kinds.evolution.setup import Setup
from parqlb.kinds.evolution.valley import Valley
from parqlb.operators.rounding import single_error
from parqlb.operators.stencil import SINGLE

# These choices trade the cost of looking at the sheet again against how soon a warning comes.
_GROWTH = 2  # of the short waves, after which the grid that was named may no longer do
# The growth of a moving sheet's distance from its start after which it is looked at again. A change
# that is faint on the sites is not passed over, since it may be large between them.
_FAINT, _FAINT_GROWTH, _DISTANCE_GROWTH = 1e-3, 10, 1.1
_FORESEEN = np.append((np.arange(7) + 0.618) / 7, 1)  # shares of a run, off the nodes of its drive
# No trial shows that the bonds of a file are averaged, nor states that its packet does not hold.
_UNMEASURED = "bonds", "spurious_cone"
_SEAM_TIMES = 3  # at which one update looks for a jump at a seam of a moving sheet


class RunWarnings:
    """The findings and the survey of one run.

    The constructor, `survey`, `attributes`, `recall`, `update_seams` and `follow_motion` are
    collective. Unless it `tells_of_grid`, it holds back what it can only guess about the grid.
    """

    def __init__(self, setup: Setup, valleys: Sequence[Valley], tells_of_grid: bool) -> None:
        self._setup, self._valleys, self._block = setup, valleys, setup.block
        self._has_steps = valleys[0].propagator.has_steps

        def foresee() -> tuple[list[Finding], list[Seam], list[Seam]]:
            self._patch = patch = setup.patch()
            watched, in_reach = seams_to_watch(patch, setup.valleys)
            return setup.foreseen_warnings(patch), watched, in_reach

        foreseen, seams, self._in_reach = self._block.world.on_root(foresee)
        # Its terms evaluate the fields, which a script may go on to change.
        if not setup.is_continuous:
            self.survey  # noqa: B018
        self.findings = Findings(is_issued=self._block.world.is_root)
        #: The guesses about the grid, which stand in for a measurement that cannot be made.
        self.guesses = self.findings if tells_of_grid else Findings(is_issued=False)
        self._add(foreseen)
        self._seen: list[tuple[float, list[float]]] = []  # a time, and Σ|Ψ|² beside each seam
        self._surveyed = 0.0  # the sheet's distance from its start, when it was last looked at
        self._of_earlier_release: dict[str, int] = {}  # the attributes that `recall` adds
        self._least_interval, self._short_waves = 1, 0.0
        self._watch(seams)
        self.check_seams(0, setup.time_steps.dt)
        self.update_seams()

    @property
    def known(self) -> list[Finding]:
        return [*self.findings, *self.guesses]

    @cached_property
    def survey(self) -> Survey:
        dt = None if self._setup.is_continuous else self._setup.dt
        return self._block.world.on_root(lambda: survey(self._patch, dt, self._has_steps))

    def attributes(self) -> dict[str, Any]:
        found = {"survey": self.survey.text(), **self.findings.attributes()}
        return self._of_earlier_release | found

    def watch_anchors(self, longest: int) -> int:
        """Return the steps between anchors that let no packet slip by, as only those are seen."""
        self._least_interval = min([longest, *map(self._interval, self._in_reach)])
        self._watch(self._seams)
        return self._least_interval

    def check_seams(self, step: int, dt: float) -> None:
        """Note how much of the state on this block is near a seam."""
        if any(step % interval == 0 for interval in self.intervals):
            near = [sum(squares() for squares in strips) for strips in self._strips]
            self._seen.append((step * dt, near))

    def follow_motion(self, peak: tuple[float, float], time_error: float) -> None:
        """Check a moving sheet at its `peak`: its largest distance from its start, and the time."""
        (size, time), setup = peak, self._setup

        def look() -> list[Finding]:
            try:
                return _warnings_at(setup, self._patch, time, self.known)
            except InputError:  # between the sites; the run says so itself if it meets that
                return []

        if size > self._surveyed * (_DISTANCE_GROWTH if size > _FAINT else _FAINT_GROWTH):
            self._surveyed = size
            self._add(self._block.world.on_root(look))
        if time_error > setup.tolerance:
            text = (
                f"the time steps could not keep to run.tolerance = {setup.tolerance:g}. Their "
                "error is in the series, as time_error. The usual cause is a sharp edge that moves "
                "in a potential or a mass: smooth it over a grid cell or two, as with tanh, or "
                "raise the tolerance"
            )
            self.findings.add([Finding("missed_tolerance", text, {"run.tolerance": None})])

    def update_short_waves(self, most: float) -> None:
        """Add the finding about the largest ⟨D⟩ so far, of which the offset is no short wave."""
        setup, wilson = self._setup, most - self._setup.stencil_error.offset
        if not (setup.is_continuous and wilson > _GROWTH * self._short_waves):
            return
        if setup.initial.is_band_limited or any(each.code == COARSE_GRID for each in self.guesses):
            return
        found = short_wave_warnings(setup.sheet, setup.stencil, wilson, self._has_steps)
        for finding in found:
            self.guesses.replace(finding)
            self._short_waves = wilson

    def update_round_off(self, position: float, allowed: float) -> None:
        """Add the finding that the run has become too long for single precision."""
        setup = self._setup
        if setup.stencil.precision != SINGLE:
            return
        # A step turns a state at the edge of the spectrum by at most π, which takes π products.
        if single_error(setup.sheet.lattice, math.pi * setup.courant * position) > allowed:
            text = (
                "the run is too long for single precision, whose round-off may have added more "
                f"than {percent(allowed)} to the error of Ψ. Use run.precision = double"
            )
            self.findings.add([Finding("single_precision", text, {"run.precision": None})])

    def update_seams(self) -> None:
        """Add the findings about the seams that the state has reached."""
        if not self._seen:
            return
        sheet, world, reached = self._setup.sheet, self._block.world, []
        times, seen = map(np.array, zip(*self._seen, strict=True))
        probabilities = world.sum(seen).T * sheet.lattice.cell_area
        for seam, near in zip(self._seams, probabilities, strict=True):
            if (met := times[near > ARRIVED]).size:
                jumping = partial(self._jumping, seam.axis, met)
                reached += world.on_root(jumping) if sheet.moving_keys else [seam]
        self._watch([seam for seam in self._seams if all(seam.axis != r.axis for r in reached)])
        self._seen.clear()
        is_spectroscopy = self._setup.initial.is_band_limited
        self._add_new(seam.warning(sheet, is_spectroscopy) for seam in reached)

    def recall(self, attributes: Mapping[str, Any], step: int) -> None:
        """Take up the findings of the run so far, from the attributes of its checkpoint."""
        self._add_new(stored_findings(attributes))
        # Release 0.1 took sharp steps at points, which widens the errors, and wrote no `has_steps`.
        until = attributes.get("steps_sampled_until", 0 if "has_steps" in attributes else step)
        if not (until and self._has_steps):
            return
        self._of_earlier_release["steps_sampled_until"] = until
        self.survey = self._block.world.on_root(
            lambda: survey(self._patch, self._setup.dt, has_steps=True, averages_steps=False)
        )
        text = (
            f"the edges of the sharp steps in U or M are now exact, but up to step {until} an "
            "earlier release moved each by up to half a cell. The spectrum mixes both, so for "
            "the best levels start again with --overwrite"
        )
        self.findings.add([Finding("mixed_steps", text)])

    def _add(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            (self.guesses if is_guess(finding) else self.findings).add([finding])

    def _add_new(self, findings: Iterable[Finding]) -> None:
        """Add those whose cause is not yet known, perhaps in the words of another release."""
        self.findings.add([each for each in findings if not each.repeats(self.findings)])

    def _jumping(self, axis: int, met: np.ndarray) -> list[Seam]:
        """Return a moving sheet's seam, if it had a jump at the times when the state met it."""
        for time in met[np.unique(np.linspace(0, met.size - 1, _SEAM_TIMES).astype(int))]:
            with suppress(InputError):
                if fields := jumping_fields(self._setup.sheet.at(time), self._setup.valleys, axis):
                    return [Seam(axis, fields)]
        return []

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
        """Return for each valley and side a function for Σ|Ψ|² on this block's part of a strip."""
        sites = self._block.shape[seam.axis]
        first = (self._block.rows, self._block.columns)[seam.axis].start
        width = math.ceil(STRIP * sites)
        ends = slice(max(0, width - first)), slice(max(0, sites - width - first), None)
        return [partial(v.state.squares, seam.axis, end) for v in self._valleys for end in ends]


def is_guess(finding: Finding) -> bool:
    """Tell whether a measurement of the grid's error would settle what a finding foresees."""
    return finding.is_about_grid and finding.subject not in _UNMEASURED


def foreseen_in_time(setup: Setup, length: float) -> list[Finding]:
    """Return the findings of the start and of a few times in a run. It is for one rank."""
    start = setup.patch()
    found = setup.foreseen_warnings(start)
    for time in length * _FORESEEN if setup.sheet.moving_keys else ():
        try:
            found += _warnings_at(setup, start, time, found)
        except InputError as error:
            text = f"the run will end early: at {resolution.time_text(setup.sheet, time)}, {error}"
            return [*found, Finding("early_end", text, {error.key: None} if error.key else {})]
    return found


def _warnings_at(
    setup: Setup, start: Patch, time: float, known: Iterable[Finding]
) -> list[Finding]:
    """Return the findings about the sheet at this time that repeat no known one."""
    sheet = setup.sheet.at(time)
    found = setup.foreseen_warnings(Patch(sheet, start.start, setup.valleys))
    limits = resolution.limits_of(sheet, setup.stencil)
    found += resolution.gained_potential_warnings(sheet, setup.sheet, limits)
    when = f" (at {resolution.time_text(setup.sheet, time)})"
    return [replace(each, text=each.text + when) for each in found if not each.repeats(known)]

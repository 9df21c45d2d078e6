"""What a run must know of a sheet that moves: how often to sample it, and what to warn of later."""

import math
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from parqlb.errors import InputError
from parqlb.physics.boundaries import is_absorbing
from parqlb.physics.fields import sample
from parqlb.physics.motion import field_at
from parqlb.physics.patch import Patch
from parqlb.physics.pulses import strength
from parqlb.physics.resolution import gained_potential_warnings, sample_points
from parqlb.physics.seams import Seam, jumping_fields, seams_in_reach
from parqlb.physics.sheet import Sheet
from parqlb.physics.stencil_limits import limits_of
from parqlb.simulation.setup import Setup

_LOOKED_AHEAD = 192  # steps
_HARMONICS = 4  # of the drive, which the samples should resolve
# Of the sheet's distance from its start. What is faint on the sites may be large between them.
_FAINT, _FAINT_GROWTH, _GROWTH = 1e-3, 10, 1.1
_FORESEEN = np.append((np.arange(7) + 0.618) / 7, 1)  # of a run; off the nodes of its drive
_SEAM_TIMES = 3  # in one update


def drive_bandwidth(sheet: Sheet, dt: float) -> float:
    """The energies that the drive adds to a state's in its first steps, roughly. Internal units."""
    x, y = sample_points(sheet, (12, 12))
    times = np.arange(_LOOKED_AHEAD) * dt
    width = 0.0
    for key in sheet.moving_keys:
        field, course = getattr(sheet, key.partition(".")[2]), []
        for time in times * sheet.units.time_scale:
            try:
                course.append(sample(field_at(field, time), x, y))
            except Exception:  # a function may end with the run, and this may look beyond that
                break
        if len(course) < 3:
            continue
        values = np.array(np.broadcast_arrays(*course))
        swing, bend = np.ptp(values, axis=0).max(), np.abs(np.diff(values, 2, axis=0)).max()
        if swing:
            size = strength(sheet, key) * swing * key.startswith("fields.")
            width = max(width, size + _HARMONICS * math.sqrt(2 * bend / swing) / dt)
    return width


def foreseen_in_time(setup: Setup, length: float) -> list[str]:
    """The warnings of the start, and of a few times in a run of this length. For one rank."""
    start = setup.patch()
    found = setup.foreseen_warnings(start)
    for time in length * _FORESEEN if setup.sheet.moving_keys else ():
        try:
            found += _warnings_at(setup, start, time, found)
        except InputError as error:
            return [*found, f"the run will end early: at t = {_time_text(setup, time)}, {error}"]
    return found


def _warnings_at(setup: Setup, start: Patch, time: float, known: Sequence[str]) -> list[str]:
    """Those about the sheet at this time that are of a new kind."""
    sheet = setup.sheet.at(time)
    found = setup.foreseen_warnings(Patch(sheet, start.start, setup.valleys))
    found += gained_potential_warnings(sheet, setup.sheet, limits_of(sheet, setup.order))
    new = (text for text in found if _kind(text) not in map(_kind, known))
    return [f"{text} (at t = {_time_text(setup, time)})" for text in new]


def _time_text(setup: Setup, time: float) -> str:
    return f"{time:.4g} {setup.sheet.units.time}".rstrip()


class MotionWarnings:
    """Follows the sheet through a run. `patch` gives that of the start, on rank 0."""

    def __init__(self, setup: Setup, patch: Callable[[], Patch]) -> None:
        self._setup, self._patch, self._tolerance = setup, patch, setup.tolerance
        self._world, lattice, self._surveyed = setup.block.world, setup.sheet.lattice, 0.0
        joined = [a for a in (0, 1) if lattice.shape[a] > 1 and not is_absorbing(lattice, a)]
        seams = [Seam(axis, ()) for axis in joined]
        #: Any of them may come to have a jump.
        self.seams = self._world.on_root(
            lambda: seams_in_reach(patch(), seams) if patch().start.has_all_waves else seams
        )

    def of_sheet(self, peak: tuple[float, float], known: Sequence[str]) -> list[str]:
        """If it has come further from its start than when it was last looked at. Collective."""
        size, time = peak
        if size <= self._surveyed * (_GROWTH if size > _FAINT else _FAINT_GROWTH):
            return []
        self._surveyed = size

        def look() -> list[str]:
            try:
                return _warnings_at(self._setup, self._patch(), time, known)
            except InputError:  # between the sites; the run says so itself if it meets that
                return []

        return self._world.on_root(look)

    def jumping(self, seam: Seam, met: np.ndarray) -> list[Seam]:
        """The seam with its jumps, if it had any at the times when the state met it. Collective."""

        def look() -> list[Seam]:
            for time in met[np.unique(np.linspace(0, met.size - 1, _SEAM_TIMES).astype(int))]:
                try:
                    sheet = self._setup.sheet.at(time)
                    if fields := jumping_fields(sheet, self._setup.valleys, seam.axis):
                        return [Seam(seam.axis, fields)]
                except InputError:
                    continue
            return []

        return self._world.on_root(look)

    def of_steps(self, error: float) -> Iterator[str]:
        if error > self._tolerance:
            yield (
                f"the time steps could not keep to run.tolerance = {self._tolerance:g}; the "
                "series has their error as time_error. A sharp edge in A, U or V that moves does "
                "this: round it over a cell or two, as with tanh, or raise the tolerance"
            )


def _kind(warning: str) -> str:
    return re.sub(r"[\d.]+", "", warning)[:48]

"""What a conductivity asks of its grid and of its box, and the readings that show their errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parqlb.accuracy.readings import Arrays, Curves, envelope
from parqlb.accuracy.request import Demand
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.kinds.conductivity.curves import SIGMAS, GroupCurves
from parqlb.kinds.conductivity.torus import are_valleys_alike
from parqlb.methods.kubo import HALL, SHEAR, STATES, XX, YY
from parqlb.model.sector import Sector
from parqlb.results.choice import spread

_LEAST_ACCURACY = 1e-4  # ten times what cutting off the series leaves
# Two choices in broadenings that only set the first grid: how far beyond the range a level counts,
# and how far it may be moved for each unit of relative error.
_TAIL, _MOVE = 1.0, 2.0
# The error of fitted taps is foreseen for a level beyond the end of the range. The curves of large
# sheets had a tenth to a third of it, so their ladder begins lower.
_LEEWAY = 3.0
# A whole band is felt so many broadenings further, and until the Fermi tail is a tenth as high.
_BAND_TAIL = 3.0
# A wave that goes round a box of length L adds at most exp(−(ηL)² / (4π + 2)) to σ_H, and less to
# σ_xx. At this ηL, that is below the error of the series.
_ENDLESS = 14.0
# All copies of the box must hold so many states in the range, or two trials might both find none.
# A clean sheet has them at any energy once ηL is the second number.
_FEWEST_STATES, _CROWDED = 4.0, 2.5
# A component that all but vanishes is judged against this share of the largest, or of e²/h. That of
# σ_xy bounds the error of the Hall angle.
_LEAST_SHARES = {"sigma_xx": 0.2, "sigma_xy": 1.0, "sigma_yy": 0.2}
_PAIRED_ERRORS = 1.5  # of a difference of two trials with the same vectors, which count as noise
# An exact sum has no noise to cover what is thus excused, so there this share of a difference
# always counts. Against exact sums on finer grids, the error was mostly under a fifth of the whole.
_KEPT_IF_EXACT = 1 / 3
_FOR_SCATTER, _QUICK = 8, 1.0  # vectors whose scatter is known to a quarter; and seconds
_MOST_TEMPERATURES = 8  # whose errors are measured; each of the others lies between two of them
_SUBJECTS = {**{name: name.replace("sigma", "σ") for name in SIGMAS}, "density": "the density"}


def demand_of(
    window: EnergyWindow, ends: tuple[float, float], broadening: float, thermal: float
) -> Demand:
    """Return the demand between two `ends`, at the highest k_B T. It is for rank 0."""
    lattice, ends = (
        window.sheet.lattice,
        (ends[0] - _TAIL * broadening, ends[1] + _TAIL * broadening),
    )
    tail = _BAND_TAIL * broadening + math.log(10) * thermal
    endless = Demand(
        ends, _MOVE * broadening, _LEAST_ACCURACY, takes_single=True, tail=tail, leeway=_LEEWAY
    )
    periods = lattice.area / lattice.ly, lattice.area / lattice.lx  # across the box
    speed = max(window.patch.velocity[0].max(), window.patch.velocity[2].max())
    if broadening * min(periods) >= _ENDLESS * speed:
        return endless
    length = 0.0
    if (states := window.states(*ends)) > 0:
        length = min(math.sqrt(lattice.area * _FEWEST_STATES / states), _CROWDED / broadening)
    n1, n2 = (max(1, round(length / period)) for period in periods)
    return endless._replace(periods=periods, fewest_momenta=(n1, n2))


def has_equal_valleys(window: EnergyWindow, is_of_box: bool) -> bool:
    """Tell whether both valleys have the same errors, of the box or of the grid. For rank 0."""
    if Sector(window.sheet, +1).time_reverse is not None:
        return True
    # In a field, Wilson's term moves the levels of the two valleys in opposite ways.
    return is_of_box and are_valleys_alike(window)


def read_temperatures(thermal: np.ndarray) -> np.ndarray:
    """Return the rising k_B T at which errors are measured, from the lowest to the highest."""
    levels = np.unique(thermal)
    return levels[spread(range(len(levels)), _MOST_TEMPERATURES)]


@dataclass(frozen=True, kw_only=True)
class PairedCurves(Curves):
    """The curves of vectors that are the same on every grid, with their jackknife's samples.

    The noise of a few vectors changes with the grid too. That is no error of the mean, and the
    scatter of the vectors' own differences tells the two apart.
    """

    samples: Arrays
    error: Callable[[np.ndarray], np.ndarray]
    #: Whether the run that they stand for is an exact sum.
    is_for_exact: bool

    def differences(self, other: Curves) -> Arrays:
        assert isinstance(other, PairedCurves)
        found = {}
        for name, each in self.samples.items():
            change = each - other.samples[name]
            size = np.abs(change[0])
            least = _KEPT_IF_EXACT * size * self.is_for_exact
            # The density's offset is unseen, and is taken to be as large as its variation.
            if self.is_for_exact and name == "density":
                least = np.ptp(change[0], axis=-1, keepdims=True)
            found[name] = envelope(np.maximum(size - _PAIRED_ERRORS * self.error(change), least))
        return found


def curve_readings(
    stored: GroupCurves,
    places: np.ndarray,
    thermal: np.ndarray,
    least_density: float,
    is_paired: bool,
    is_for_exact: bool,
) -> Curves:
    """Return the conductivities and the density of each valley, as (temperature, valley, place)."""
    smoothed = np.stack(list(stored.smoothed(places, *read_temperatures(thermal))), axis=1)
    xx, yy, shear, hall, states = (smoothed[..., part, :] for part in (XX, YY, SHEAR, HALL, STATES))
    if is_paired:  # such vectors hold only long waves, and so miss the depths of the Fermi sea
        hall, states = (each - each.mean(axis=-1, keepdims=True) for each in (hall, states))
    samples = {"sigma_xx": xx, "sigma_xy": shear + hall, "sigma_yy": yy}
    largest = max(1.0, *(np.abs(each[0]).max() for each in samples.values()))
    scales = {name: share * largest for name, share in _LEAST_SHARES.items()}
    samples["density"], scales["density"] = states / stored.area, least_density
    values = {name: each[0] for name, each in samples.items()}
    if is_paired:
        return PairedCurves(
            values,
            _SUBJECTS,
            scales,
            samples=samples,
            error=stored.error,
            is_for_exact=is_for_exact,
        )
    if stored.vectors >= stored.basis:
        return Curves(values, _SUBJECTS, scales)
    # A few vectors may agree by chance at one energy, but not at all that are near it.
    noise = {name: envelope(stored.error(each)) for name, each in samples.items()}
    return Curves(values, _SUBJECTS, scales, noise)


def pilot_vectors(asked: int, seconds_of_one: float, is_of_box: bool) -> int:
    """Return the random vectors of a pilot: a share of the run's, or more if they are quick."""
    if is_of_box:
        return max(_FOR_SCATTER, asked // 4)
    return max(2, asked // 16, min(_FOR_SCATTER, int(_QUICK / seconds_of_one)))

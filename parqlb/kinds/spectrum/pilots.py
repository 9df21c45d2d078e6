"""The pilots of a spectrum are cheaper spectra that show the errors of its grid and of its box.

The LDOS at points has no noise, so probes stand for the maps. They also stand for the DOS where
the box is tried, since other momenta have other noise. On another grid the noise can be kept.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parqlb.accuracy.echo import echo_bound
from parqlb.accuracy.readings import Curves, envelope
from parqlb.accuracy.request import Demand
from parqlb.accuracy.survey import provisional
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.kinds.spectrum.column import KyRange
from parqlb.kinds.spectrum.probes import echo_length, even_probes, rough_probes
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.moments import Moments
from parqlb.results.choice import spread

Arrays = dict[str, np.ndarray]

_SUBJECTS = {"dos": "the DOS", "ldos": "the LDOS", "ldos_map": "the LDOS maps"}
_CHECKED_POINTS = 3  # of the single ones, and of the line: its ends and its middle
_CHECKED_MAPS = 16
# On a smooth sheet, the errors of a longer line are measured at so many of its points and at its
# roughest places. It is a choice: each costs about four points of the run.
_SAMPLES_ALONG_A_LINE, _LONG_LINE = 4, 12
# One vector may all but miss a state. The pilot of a chosen grid has a share of the run's vectors,
# up to a number that misses none.
_SHARE_OF_VECTORS, _MOST_VECTORS = 1 / 4, 16
# Where a line holds many states, fewer vectors give it so many samples, and its error to an eighth.
_SAMPLES_OF_A_LINE = 64
# No curve need be more accurate than so many ripples of its series, even if it vanishes in a gap.
_RIPPLES = 5
_LEAST_ACCURACY = 1e-4  # some ten times the error of the series
_BY_CHANCE = 2 / 3  # of the largest relative error: the least that any value is taken to have
# Two choices. In a box of so many orbits, only a drift goes round, and modulates no LDOS. So fewer
# probes show it, which each cost as much as four random vectors.
_MANY_ORBITS, _FEW_PROBES = 4, 2
# As few stand for maps whose speckle is so many times the accuracy, and so hides the other errors.
_LOUD_SPECKLE = 10
_UNHEARD = 0.02  # of the accuracy: an error that is not worth measuring
_TAIL = 2  # broadenings; further states are too faint for their errors to count


class Asked(NamedTuple):
    """What a spectrum is asked for, in the deck's units."""

    broadening: float
    energy_range: tuple[float, float]
    vectors: int
    #: The single points, and then those of the line.
    points: np.ndarray
    line_points: int
    map_energies: np.ndarray

    @property
    def energies(self) -> np.ndarray:
        return np.append(self.energy_range, self.map_energies)


class Probes(NamedTuple):
    """The last points of a pilot, with what they stand for."""

    #: How many stand for the DOS, and how many further ones serve only the maps.
    even: int = 0
    rough: int = 0
    stand_for_dos: bool = False
    map_energies: tuple[float, ...] = ()


class LocalCurves(Curves):
    """Curves in which each point, and each map, is judged by its own largest value."""

    def differences(self, other: Curves) -> Arrays:
        """Give a map the largest difference of any probe, since each pilot has its own probes."""
        found = super().differences(other)
        # Errors of opposite sign can cancel at one energy or point, but not at all of them.
        for name in found.keys() - {"ldos_map"}:
            share, _ = self.worst({name: found[name]})
            least = _BY_CHANCE * share * envelope(np.abs(self.values[name]))
            found[name] = np.maximum(found[name], least)
        if "ldos_map" in found:
            found["ldos_map"] = found["ldos_map"].max(axis=1, keepdims=True)
        return found

    def worst(self, errors: Arrays) -> tuple[float, str]:
        return super().worst({name: each * self._gains(name) for name, each in errors.items()})

    def _gains(self, name: str) -> np.ndarray | float:
        if name == "dos":
            return 1.0
        values = self.values[name]
        largest = values.max(axis=tuple(range(1, values.ndim)), keepdims=True)
        return self.scale(name) / np.maximum(largest, self.least_scales[name])


def demand(
    setup: StaticSetup, asked: Asked, ends: tuple[float, float], ky: KyRange | None, accuracy: float
) -> Demand:
    """Return what the energies between the `ends` need, in internal units. It is collective."""
    lattice, broadening = setup.sheet.lattice, asked.broadening / setup.energy_scale
    ends = ends[0] - _TAIL * broadening, ends[1] + _TAIL * broadening

    def has_no_echo() -> bool:
        is_local = bool(len(asked.points) or len(asked.map_energies))
        return (
            echo_bound(provisional(setup.sheet), ends, broadening, is_local) < _UNHEARD * accuracy
        )

    is_endless = lattice.ny > 1 and not setup.is_trial and setup.world.on_root(has_no_echo)
    # A column that is not integrated is endless along y, and no ladder may give it other k_y.
    along_y = lattice.ly if lattice.ny > 1 else 1 / ky.measure if ky else math.inf
    # A longer column in a field has more orbits, and so would need more k_y; it has no images.
    has_images = not (ky and setup.sheet.b)
    return Demand(
        ends,
        math.sqrt(math.e) * broadening,  # a Gaussian's height over its steepest slope
        _LEAST_ACCURACY,
        None if is_endless else (lattice.lx, along_y),
        fewest_momenta=(1, max(2, math.ceil(2 / (broadening * along_y))) if ky else 1),
        local=("ldos", "ldos_map") * has_images,
        takes_single=True,
        tail=(math.sqrt(-2 * math.log(_UNHEARD * accuracy)) - _TAIL) * broadening,
    )


def pilot_keys(
    setup: StaticSetup, asked: Asked, is_of_box: bool, has_range: bool, speckle: float
) -> dict[str, Any]:
    """Return the keys of a pilot. Without `has_range`, the energies follow the run's grid.

    `speckle` is the relative noise of the run's maps, over its accuracy.
    """
    request, scale, points = setup.request, setup.energy_scale, asked.points
    mapped = asked.map_energies.tolist()
    is_stated = request.chooses_momenta if is_of_box else request.chooses_grid
    if not is_stated:
        single = len(points) - asked.line_points
        kinds = range(single), range(single, len(points))
        points = points[[index for each in kinds for index in spread(each, _CHECKED_POINTS)]]
        mapped = spread(sorted(mapped), _CHECKED_MAPS)
    else:
        points = points[_measured_points(setup, asked)]
    if not asked.vectors and len(points) == len(asked.points):
        return {} if has_range or request.chooses_grid else {"energy_range": asked.energy_range}

    even = rough = np.zeros((0, 2))
    has_maps, vectors = len(asked.map_energies) > 0, 0
    has_fine_maps = has_maps and not (is_stated and speckle > _LOUD_SPECKLE)
    if asked.vectors and is_of_box:
        echo = echo_length(setup, asked.energies / scale, asked.broadening / scale)
        even = even_probes(setup, echo)
        if _MANY_ORBITS * echo < np.ptp(setup.interior, axis=1).min() and not has_fine_maps:
            even = even[:_FEW_PROBES]
    elif asked.vectors:
        vectors = _vectors_of_pilot(setup, asked) if is_stated else 1
        if has_maps:
            even = even_probes(setup)[: None if has_fine_maps else _FEW_PROBES]
            rough = rough_probes(setup, np.abs(asked.map_energies).max() / scale)
    stand_for_dos = bool(asked.vectors and is_of_box)
    keys = {
        "energy_range": asked.energy_range,
        "vectors": vectors,
        "points": np.concatenate([points, even, rough]).tolist(),
        "line": (),
        "map_energies": (),
        "setpoint": None,
        "probes": Probes(len(even), len(rough), stand_for_dos, tuple(mapped)),
    }
    return keys | {"valley": "K"} if vectors and _has_twin_valleys(setup) else keys


def _measured_points(setup: StaticSetup, asked: Asked) -> np.ndarray:
    """Return the indices of the points at which errors are measured. It is for one rank."""
    single = len(asked.points) - asked.line_points
    is_smooth = setup.request.chooses_grid and any(setup.stencil.k_max)
    if asked.line_points <= _LONG_LINE or not is_smooth:
        return np.arange(len(asked.points))
    rough = rough_probes(setup, np.abs(asked.energies).max() / setup.energy_scale)
    nearest = np.linalg.norm(asked.points[single:] - rough[:, None], axis=-1).argmin(axis=1)
    of_line = np.union1d(spread(range(asked.line_points), _SAMPLES_ALONG_A_LINE), nearest)
    return np.append(np.arange(single), single + of_line)


def at_all_points(setup: StaticSetup, asked: Asked, curves: Arrays, accuracy: float) -> np.ndarray:
    """Return the measured errors of every LDOS, from those of a few points. It is for one rank.

    Each point of a line is given the largest relative error that any of them has shown.
    """
    ldos, errors = curves["ldos"], curves["measured_ldos_error"]
    if len(errors) == len(ldos):
        return errors
    single, measured = len(ldos) - asked.line_points, _measured_points(setup, asked)
    least = curves["ldos_error"].max() * _RIPPLES / accuracy
    heights = np.maximum(ldos.max(axis=(1, 2, 3), keepdims=True), least)
    shares = (errors / heights[measured])[single:].max(axis=0)
    found = np.maximum(shares * heights, shares.max() * envelope(ldos))
    found[measured] = errors
    return found


def _vectors_of_pilot(setup: StaticSetup, asked: Asked) -> int:
    """Return how many vectors sample the states well enough to show their errors."""
    low, high = np.divide(asked.energy_range, setup.energy_scale)
    states = EnergyWindow(setup.sheet, setup.valleys[:1], (low, high)).states(low, high)
    line = math.sqrt(2 * math.pi) * asked.broadening / setup.energy_scale
    in_a_line = states * min(1, line / (high - low))
    most = min(_SHARE_OF_VECTORS * asked.vectors, _MOST_VECTORS, setup.size)
    return math.ceil(min(most, _SAMPLES_OF_A_LINE / max(in_a_line, 1)))


def readings(
    setup: StaticSetup,
    asked: Asked,
    probes: Probes,
    moments: Moments,
    accuracy: float,
    map_noise: float,
) -> Curves:
    """Return the curves of a finished pilot, or those of a run with their noise."""
    broadening, first = asked.broadening, len(asked.points) - probes.even - probes.rough
    curves = moments.curves(asked.energy_range, broadening)
    ripples = moments.local_ripples(broadening) * _RIPPLES / accuracy
    values, least = {}, {}
    if first:
        values["ldos"], least["ldos"] = curves["ldos"][:first], ripples[:first].max()
    if asked.vectors:
        values["dos"] = curves["dos"]
        least["dos"] = moments.ripple(broadening) * _RIPPLES / accuracy
    if probes.stand_for_dos:
        size, even = interior_size(setup), slice(first, first + probes.even)
        values["dos"] = size * curves["ldos"][even].sum(axis=2).mean(axis=0)
        least["dos"] = size * ripples[even].max()
    if probes.map_energies:  # as curves of one energy each, at the user's points as well
        rising, places = np.unique(probes.map_energies, return_inverse=True)
        at_energies = np.moveaxis(moments.local(rising, broadening), -1, 0)[places]
        values["ldos_map"], least["ldos_map"] = at_energies[..., None], ripples.max()
    # The DOS of a pilot has the same vectors on every grid, so its noise hides no difference.
    noise = {"dos": curves["dos_error"], "ldos_map": np.array(map_noise)}
    return LocalCurves(
        values, _SUBJECTS, least, noise if asked.vectors and not setup.is_trial else {}
    )


def for_datasets(setup: StaticSetup, measured: Mapping[str, np.ndarray]) -> Arrays:
    """Return a pilot's errors in the shapes of the run's own. A map has one for all its sites."""
    found = dict(measured)
    if "ldos_map" in found:
        found["ldos_map"] = found["ldos_map"][:, 0, ..., 0]
    if _has_twin_valleys(setup):  # a pilot may have run K alone
        turned = setup.hamiltonians[0].sector.reversed_components
        for name, errors in found.items():
            if name == "dos":
                found[name] = errors[[0, -1]]
            else:
                found[name] = np.maximum(errors, errors[:, :, turned])[:, [0, -1]]
    return {f"measured_{name}_error": errors for name, errors in found.items()}


def interior_size(setup: StaticSetup) -> float:
    """Return the area whose states a DOS counts, or the length if ny = 1."""
    lattice, (width, height) = setup.sheet.lattice, np.ptp(setup.interior, axis=1)
    return width * height * lattice.area / (lattice.lx * lattice.ly) if lattice.ny > 1 else width


def _has_twin_valleys(setup: StaticSetup) -> bool:
    return len(setup.valleys) > 1 and setup.time_reverses_valleys

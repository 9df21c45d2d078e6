"""The transmission against the angle of incidence, in the form in which pictures take it."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from parqlb.errors import InputError
from parqlb.kinds.transmission.results import TransmissionResults
from parqlb.methods.slicing.landauer import Conductor
from parqlb.methods.slicing.leads import Lead
from parqlb.methods.slicing.slices import survey_for_slicing

# A picture of a sheet that is uniform along y has about so many modes at each energy, and a map so
# many energies, which is one for every two pixels. The error of T is below a step of its colours.
_MODES, _ENERGIES, _TOLERANCE = 400, 200, 1e-3
_BESIDE = 1e-4  # a wave number times lx: how far beside a Dirac point its limit is taken
_OWN_DEGREES = 2.0  # to each side of a lone mode, so that it can be seen in a map
_UNTRUSTED = 0.1  # an energy at which a mode's T has a larger error is left out of the pictures


class Angular(NamedTuple):
    """The open modes of one valley at one energy, by rising angle in degrees."""

    angle: np.ndarray
    transmission: np.ndarray
    ky: np.ndarray
    error: float  # of any mode's transmission

    @classmethod
    def of(
        cls, angle: np.ndarray, transmission: np.ndarray, ky: np.ndarray, error: float
    ) -> "Angular":
        """Return the modes that are open, or none if their error is too large to show them."""
        order = np.argsort(angle)[: np.isfinite(angle).sum() if error <= _UNTRUSTED else 0]
        return cls(angle[order], transmission[order], ky[order], error)

    def nearest(self, angles: np.ndarray) -> np.ndarray:
        """Return the transmission of the mode that is nearest to each angle, or NaN for none."""
        if not len(self.angle):
            return np.full(len(angles), np.nan)
        return self.transmission[np.searchsorted((self.angle[1:] + self.angle[:-1]) / 2, angles)]

    def tells_of(self, angles: np.ndarray) -> np.ndarray:
        """Tell at which angles the modes show T. One or two, as at a Dirac point, show no curve."""
        if len(self.angle) > 2:
            return np.ones(len(angles), bool)
        return np.abs(angles[:, None] - self.angle).min(axis=1, initial=math.inf) <= _OWN_DEGREES


#: An energy, and its modes in each of some valleys.
Row = tuple[float, list[Angular]]


def polarisation(in_k: Angular, in_kp: Angular, angles: np.ndarray) -> np.ndarray:
    """Return the valley polarisation at some angles, or NaN where errors could hide its sign."""
    first, second = in_k.nearest(angles), in_kp.nearest(angles)
    is_known = first + second > 10 * (in_k.error + in_kp.error)
    return (first - second) / np.where(is_known, first + second, np.nan)


def stored_rows(
    results: TransmissionResults, rows: np.ndarray, valleys: list[int]
) -> Iterator[Row]:
    """Yield the modes that a run has stored for the energies of these indices."""
    errors = results.transmission_error
    for row, angle, passed in results.modes(rows):
        own = [Angular.of(angle[v], passed[v], results.ky, errors[v, row]) for v in valleys]
        yield float(results.energy[row]), own


def filled_in(energies: np.ndarray) -> np.ndarray:
    """Return some rising energies, with further ones in any gap that would show in a map."""
    parts = np.ceil(np.diff(energies) / np.ptp(energies) * _ENERGIES).astype(int)
    gaps = zip(energies[:-1], energies[1:], parts, strict=True)
    return np.hstack([*(np.linspace(*gap, endpoint=False) for gap in gaps), energies[-1]])


def solved_rows(
    results: TransmissionResults, energies: Iterable[float], valleys: list[int]
) -> Iterator[Row] | None:
    """Solve an endless sheet that is uniform along y at closely spaced angles.

    The modes of its width may be few, but each further one takes only microseconds. Return None
    for any other run, and for one whose sheet is not at hand.
    """
    if not results.is_proportional_to_width:
        return None
    try:
        sheet = results.sheet().with_column_momenta(0.0, 0.0)
    except InputError:
        return None
    conductors = []
    for valley in results.valley[valleys].tolist():
        leads = Lead.of(sheet, valley, -1, True), Lead.of(sheet, valley, 1, True)
        conductors.append(Conductor(sheet, survey_for_slicing(sheet, valley), leads, results.width))
    scale = sheet.units.energy_scale
    return ((each, [_solved(one, each / scale) for one in conductors]) for each in energies)


def _solved(conductor: Conductor, energy: float) -> Angular:
    lead = conductor.leads[0]
    if not lead.reach(energy):  # at a Dirac point no wave has an angle, but T has a limit
        energy += _BESIDE / lead.length
    if reach := lead.reach(energy):
        conductor.width = math.pi * (_MODES + 1) / reach  # no mode then lies on a threshold
    solution = conductor.solve(energy, _TOLERANCE, most_waves=0)
    ky = 2 * math.pi / conductor.width * np.array(solution.numbers)
    passed, error = solution.scattering.transmission, solution.errors[0].max(initial=0)
    return Angular.of(lead.modes(energy, ky).angle, passed, ky, error)

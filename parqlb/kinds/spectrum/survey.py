"""What a spectrum's results need to know of its sheet, which is not saved along with them."""

import math

import numpy as np

from parqlb.diagnostics.energy_window import resolved_range
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.start import StartSummary
from parqlb.methods.landau_fit import Guess
from parqlb.model.geometry import determinant
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import Stencil

NAMES = "resolved_range", "landau_guess"
_SAMPLES = 96  # along each axis at most, or its square along a lone one
# A guess of the slope is good to no better than the first share, for the grid's sake. A ladder that
# is further off than the second could be mistaken for every other level of another.
_LEAST_SPREAD, _MOST_SPREAD = 0.01, 0.25


def survey(
    sheet: Sheet,
    valleys: tuple[int, ...],
    stencil: Stencil,
    broadening: float,
    energy_range: tuple[float, float],
    points: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return the energies that the grid resolves, and the `landau_guesses`, in the deck's units."""
    scale = sheet.units.energy_scale
    resolved = scale * np.array(resolved_range(sheet, stencil, broadening / scale))
    found = resolved, landau_guesses(sheet, valleys, energy_range, points)
    return dict(zip(NAMES, found, strict=True))


def landau_guesses(
    sheet: Sheet, valleys: tuple[int, ...], energy_range: tuple[float, float], points: np.ndarray
) -> np.ndarray:
    """Return the Landau ladders that the fields suggest, in the deck's units. It is for one rank.

    They have the axes (place, valley, field of `Guess`). The first place is the whole sheet, and
    the points follow.
    """
    scale, lattice = sheet.units.energy_scale, sheet.lattice
    most = _SAMPLES if lattice.ny > 1 else _SAMPLES**2
    rows, columns = (np.arange(0, count, math.ceil(count / most)) for count in lattice.shape)
    start = StartSummary((0, 0), (math.inf, math.inf), (0, 0), 0, 0, True)
    patch = Patch(sheet, start, valleys, (lattice.x(rows), lattice.y(columns)))
    kinetic = max(np.abs(end / scale - patch.energy).max() for end in energy_range)
    is_open = np.broadcast_to(np.abs(patch.mass) <= kinetic, patch.shape)  # outside any wall
    places = [None, *zip(*lattice.box_coordinates(*points.T), strict=True)]
    fields = [np.broadcast_to(patch.field(valley), patch.shape) for valley in valleys]
    guesses = [[_guess(patch, field, is_open, place) for field in fields] for place in places]
    return scale * np.array(guesses)


def _guess(
    patch: Patch, field: np.ndarray, is_open: np.ndarray, place: tuple[float, float] | None
) -> Guess:
    """Return the ladder of the mean fields, within a magnetic length of a place or everywhere."""
    sheet, weights = patch.sheet, is_open * 1.0
    applied = abs(sheet.charge * sheet.b) / sheet.units.field_scale
    if place is not None:
        along_x, along_y = patch.offsets(place)
        squares = np.broadcast_to(along_x**2 + along_y**2, patch.shape)
        cell = max((each for each in patch.spacing if math.isfinite(each)), default=1.0)
        local = min(applied or abs(field.flat[squares.argmin()]), cell**-2)
        weights = weights * np.exp(-squares * local / 2)
    elif not applied:
        field = np.abs(field)  # a pseudo-field has the same levels where it has the other sign
    if not weights.any():
        return Guess(0, 0, 0, 0, 0, 0)

    def mean_and_spread(values: np.ndarray) -> tuple[float, float]:
        if values.size == 1:
            return values.item(), 0.0
        mean = np.sum(weights * values) / weights.sum()
        return mean, math.sqrt(np.sum(weights * (values - mean) ** 2) / weights.sum())

    square, spread = mean_and_spread(2 * field * determinant(patch.velocity))
    share = np.clip(spread / (abs(square) or 1), _LEAST_SPREAD, _MOST_SPREAD)
    slope = math.sqrt(abs(square))
    on_site = *mean_and_spread(patch.energy), *mean_and_spread(np.abs(patch.mass))
    return Guess(*on_site, slope, share * slope)

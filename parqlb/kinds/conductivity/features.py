"""Finds the parts of the conductivity tensor that stand out of their errors.

Tables and pictures show those, and leave out what a symmetry makes zero or equal.
"""

import numpy as np

from parqlb.kinds.conductivity.curves import MEASURED, VALLEY_HALL, GroupCurves, conductivities
from parqlb.methods import kubo
from parqlb.methods.moments import POINTS_PER_BROADENING, student

#: σ_xy − σ_yx, σ_xy + σ_yx, σ_xx + σ_yy and σ_yy − σ_xx of all valleys. `VALLEY_HALL` is the fifth.
HALL, SHEAR, DISSIPATION, ANISOTROPY = "hall", "shear", "dissipation", "anisotropy"
#: The features that stand out, each with the index of the place at which it does so most.
Features = dict[str, int]

_FALSE_ALARM = 2e-3  # a choice: the chance that noise alone passes one of the tests


def features_of(
    curves: GroupCurves, samples: np.ndarray, systematic: np.ndarray, accuracy: float
) -> Features:
    """Return the features of samples (sample, valley, part, place), which `curves` has smoothed.

    The errors of a grid that was given are not among the `systematic` ones. They are taken as the
    share `accuracy` of each curve's largest value, and of e²/h at least.
    """
    sigmas, valleys = conductivities(samples), samples.shape[1]
    if curves.groups < 2:  # one vector has no errors, and so rules nothing out
        return dict.fromkeys((HALL, DISSIPATION), 0)
    bias = {}
    for name, values in sigmas.items():
        of_grid = accuracy * max(np.abs(values[0]).max(axis=-1).sum(), 1.0)
        measured = systematic[:, MEASURED.index(name)].sum(axis=0)
        bias[name] = measured + of_grid + valleys * curves.least_error
    xx, _, yy = (each.sum(axis=1) for each in sigmas.values())
    hall = samples[:, :, kubo.HALL]
    of_both = bias["sigma_xx"] + bias["sigma_yy"]
    candidates = {
        HALL: (hall.sum(axis=1), bias["sigma_xy"]),
        SHEAR: (samples[:, :, kubo.SHEAR].sum(axis=1), of_both / 2),
        ANISOTROPY: (
            yy - xx,
            np.maximum(bias["sigma_xx"], bias["sigma_yy"]) if accuracy else of_both,
        ),
    }
    if valleys == 2:
        candidates[VALLEY_HALL] = hall[:, 0] - hall[:, 1], bias["sigma_xy"]
    found = {name: _clearest_place(curves, *each) for name, each in candidates.items()}
    # Where σ_xx vanishes, its noise does too. So a noisy one is shown, and not taken for zero.
    if (excess := (xx + yy)[0] - of_both).max() > 0:
        found[DISSIPATION] = int(excess.argmax())
    return {name: place for name, place in found.items() if place is not None}


def shown_parts(features: Features, stem: str, flux_density: float) -> list[str]:
    """Return the names of the components of "sigma" or of "rho" that are worth showing."""
    has_hall = HALL in features or bool(flux_density)
    is_shown = {
        f"{stem}_xy": has_hall or SHEAR in features,
        f"{stem}_yx": has_hall and SHEAR in features,
        f"{stem}_xx": bool({DISSIPATION, ANISOTROPY, SHEAR} & set(features)) or not has_hall,
        f"{stem}_yy": ANISOTROPY in features,
        VALLEY_HALL: VALLEY_HALL in features and stem == "sigma",
    }
    return [name for name in is_shown if is_shown[name]]


def _clearest_place(curves: GroupCurves, values: np.ndarray, bias: np.ndarray) -> int | None:
    """Return where a curve (sample, place) is furthest beyond its errors, or None if it never is.

    The random error is that of the curve itself, so it has the correlation of its terms. A weak but
    even signal may show only in the mean over the places, which is therefore tested too.
    """
    excess, mean = np.abs(values[0]) - bias, values.mean(axis=1)
    excess_of_mean = abs(mean[0]) - bias.mean()
    if curves.vectors < curves.basis:
        independent = max(1.0, len(bias) / POINTS_PER_BROADENING)
        excess -= _errors_for(_FALSE_ALARM / independent, curves.groups) * curves.error(values)
        excess_of_mean -= _errors_for(_FALSE_ALARM, curves.groups) * curves.error(mean)
    return int(excess.argmax()) if max(excess.max(), excess_of_mean) > 0 else None


def _errors_for(chance: float, groups: int) -> float:
    """Return the number of 68% errors that the mean of so many groups exceeds with this chance.

    Student's t with ν degrees of freedom is √ν cot θ, where θ has the density sin θ to the power
    ν − 1. That is summed here, since importing scipy would keep all ranks waiting.
    """
    freedom, angles = groups - 1, np.pi / 2 * np.linspace(0, 1, 4001) ** 2
    weights = np.sin((angles[1:] + angles[:-1]) / 2) ** (freedom - 1) * np.diff(angles)
    angle = np.interp(chance, np.append(0, weights.cumsum()) / weights.sum(), angles)
    return float(np.sqrt(freedom) / np.tan(angle) / student(1 / freedom))

"""The fit of Landau levels to E_n = U ± √(M² + slope² |n|), from which ξ is taken."""

import numpy as np

Measured = tuple[float, float]  # a value and its error


def ladder_slope(
    n: np.ndarray,
    energy: np.ndarray,
    error: np.ndarray,
    offset_error: float,
    gap: Measured,
    unit: float = 1.0,
) -> Measured:
    """Return the least-squares slope in a `unit`, for levels |n| at the energies |E_n − U|.

    The errors of the levels, of U and of the gap |M| are not independent, so they add linearly.
    """
    kinetic = np.sqrt(energy**2 - gap[0] ** 2)
    # E_n = ξ √(2Bn): Debus et al., eq. (27) times the ξ that their eq. (28) fits.
    weights = np.sqrt(n) / n.sum() / unit
    from_gap = gap[1] * (gap[0] + gap[1] / 2)
    errors = ((error + offset_error) * energy + from_gap) / kinetic
    return float(weights @ kinetic), float(weights @ errors)

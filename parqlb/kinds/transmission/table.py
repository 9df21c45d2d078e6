"""The columns of a transmission's table, whose digits stop at their errors."""

import math

import numpy as np

from parqlb.results.text import decimals_for, fixed, with_error

#: No conductance is printed to a smaller share of itself, so that no round-off is shown.
ROUNDING = 1e-5
_SMALL = 1e-3  # e²/h; a smaller conductance is printed with an exponent
_MOST_DECIMALS = 4  # of a number between 0 and 1


def conductance_columns(
    parts: np.ndarray, errors: np.ndarray, fano: np.ndarray, flat: np.ndarray, named: list[str]
) -> dict[str, list[str]]:
    """Return the cells under their headings, from arrays of shape (valley, energy).

    The valleys are added up. Those that are `named` also get columns of their own.
    """
    conductance, error, flat = parts.sum(axis=0), errors.sum(axis=0), flat.sum(axis=0)
    columns = {"G (e²/h)": list(map(_conductance_text, conductance, error))}
    for name, *own in zip(named, parts, errors, strict=False):
        columns[f"G in {name}"] = list(map(_conductance_text, *own))
    with np.errstate(invalid="ignore", divide="ignore"):  # no mode may be open
        if np.isfinite(flat).all():
            columns["G flat"] = [f"{each:.5g}" for each in flat]
            columns["G / G flat"] = list(map(_share_text, conductance / flat, error / flat))
        # The noise Σ T (1 − T) has at most the error of G, and so their ratio has twice its share.
        noise = np.nansum(fano * parts, axis=0)
        columns["Fano"] = list(map(_share_text, noise / conductance, 2 * error / conductance))
    return columns


def _conductance_text(value: float, error: float) -> str:
    """Return a conductance with its error, or an upper bound if it is lost in that error."""
    if value <= error:
        return f"< {value + error:.1e}" if error else "0"
    error = max(error, ROUNDING * value)
    if value >= _SMALL:
        return with_error(value, error)
    power = math.floor(math.log10(value))
    return f"({with_error(value / 10.0**power, error / 10.0**power)})e{power}"


def _share_text(value: float, error: float) -> str:
    """Return a number from 0 to 1 to the first digit of its error, or a dash if it has none."""
    if not (math.isfinite(value) and error < 1):
        return "-"
    return fixed(value, min(decimals_for(max(error, ROUNDING)) - 1, _MOST_DECIMALS))

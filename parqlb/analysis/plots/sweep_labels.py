"""The names and units of a sweep's keys and columns, as its figures print them."""

import re
from collections.abc import Mapping
from typing import Any

from parqlb.analysis.sweep import FIELD, Axis, value_text
from parqlb.results.plots.style import AxisUnits

_LONGEST_TEXT = 40  # characters, beyond which a label crowds its figure
_SYMBOLS = {
    FIELD: "magnetic field $B$",
    "xi": "velocity factor ξ",
    "states": "number of states",
    "states_K": "number of states in valley K",
    "states_Kp": "number of states in valley K′",
    "rho_xy": "Hall resistivity $ρ_{xy}$",
    "rho_xx": "longitudinal resistivity $ρ_{xx}$",
    "rho_yy": "longitudinal resistivity $ρ_{yy}$",
    "sigma_xy": "Hall conductivity $σ_{xy}$",
    "sigma_xx": "longitudinal conductivity $σ_{xx}$",
    "sigma_yy": "longitudinal conductivity $σ_{yy}$",
    "sigma_valley_hall": "valley Hall conductivity",
    "conductance": "conductance $G$",
}
# The keys and columns that have a unit. That of a parameter is known only to the user.
_QUANTITIES = {
    "field": r"fields\.b",
    "energy": r"(E\d+|peak\d+_Kp?)(_error)?|model\.mass|lattice\.absorber_strength"
    r"|fields\.((scalar_)?potential|mass|disorder_rms)|\w+\.(broadening|(map_)?energies)"
    r"|chemical_potential(_\d+)?(_error)?|drive_energy",
    "conductance": r"(sigma_[xy]{2}|sigma_valley_hall|conductance)(_\d+)?(_error)?",
    "resistance": r"rho_[xy]{2}(_\d+)?(_error)?",
    "density": r"(conductivity\.)?density(_\d+)?(_error)?",
    "temperature": r"conductivity\.temperature",
    "length": r"lattice\.l[xy]|surface\.(height|u[xy]|ripple_rms|smoothing|taper)"
    r"|initial\.([xy]0|width(_y)?)|lattice\.absorber_width|(model|surface|fields)\.\w+_length",
    "time": r"final_time|drive_period|run\.time",
    "wave number": r"(initial|eigenstates)\.k[xy]",
    "frequency": r"initial\.omega",
    "vector potential": r"fields\.a[xy]",
    "angle": r"model\.zigzag_angle",
    "speed": r"model\.fermi_velocity",
}


def label_axis(axes: Any, axis: Axis, units: str) -> None:
    axes.set_xlabel(with_unit(axis.key, units))
    if axis.ticks:
        texts = [_shortened(text) or "not set" for text in axis.ticks]
        slant = {"rotation": 30, "ha": "right"} if len("".join(texts)) > _LONGEST_TEXT else {}
        axes.set_xticks(range(len(texts)), texts, parse_math=False, **slant)
        axes.set_xlim(-0.5, len(texts) - 0.5)


def name_of(name: str) -> str:
    """Return a key or a column as a textbook writes it, or else as it is."""
    return _SYMBOLS.get(name, name)


def with_unit(name: str, units: str) -> str:
    """Return a name with its unit. A key holds no $, so it can stand beside mathtext."""
    text, unit = name_of(name), _unit(name, units)
    return f"{text} ({unit})" if unit else text


def _unit(name: str, units: str) -> str:
    known = AxisUnits.named(units)
    quantity = next((each for each, names in _QUANTITIES.items() if re.fullmatch(names, name)), "")
    return {
        **vars(known),
        "wave number": f"1/{known.length}",
        "frequency": "1/fs" if units == "physical" else "$v_F$/$l_0$",
        "vector potential": "T nm" if units == "physical" else "$ħ/e$$l_0$",
        "conductance": "$e^2/h$",
        "resistance": "$h/e^2$",
        "density": f"1/{known.length}²",
        "temperature": "K" if units == "physical" else known.energy,
        "angle": "degrees",
        "speed": "m/s",
    }.get(quantity, "")


def describe(values: Mapping[str, Any], units: str) -> str:
    """Return the values as plain text, such as "a0 = 2, b = 10 T"."""
    parts = []
    for key, value in values.items():
        unit = _unit(key, units) if units == "physical" and not isinstance(value, str) else ""
        parts.append(f"{key.partition('.')[2]} = {_shortened(value_text(value))} {unit}".rstrip())
    return ", ".join(parts)


def _shortened(text: str) -> str:
    """Cut a long text in the middle, since two paths differ at their ends."""
    half = _LONGEST_TEXT // 2
    return text if len(text) <= _LONGEST_TEXT else f"{text[:half]}…{text[-half:]}"

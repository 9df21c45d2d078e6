"""The units of decks and output. Inside, lengths are the deck's and ħ = v_F = |e| = 1."""

import math
from dataclasses import dataclass

from parqlb.arguments import is_real
from parqlb.errors import InputError

HBAR = 658.2119569509067  # meV fs; the same number is ħ/e in T nm²
GRAPHENE_BETA = 3.37  # −∂ ln(hopping) / ∂ ln(bond length)
GRAPHENE_BOND_LENGTH = 0.142  # nm


@dataclass(frozen=True)
class Units:
    """Labels for axes, and scales: a value in deck units is the internal one times its scale.

    A vector potential has the scale of a field, since lengths are not rescaled.
    """

    name: str
    length: str
    time: str
    energy: str
    field: str
    time_scale: float = 1.0
    energy_scale: float = 1.0
    field_scale: float = 1.0

    @property
    def hbar(self) -> float:
        """ħ in the deck's units of energy times time."""
        return self.energy_scale * self.time_scale


NATURAL = Units("natural", length="", time="", energy="", field="")


def physical(fermi_velocity: float = 1e6) -> Units:
    """nm, fs, meV and T, for a Fermi velocity in m/s."""
    if not (is_real(fermi_velocity) and 0 < fermi_velocity < math.inf):
        message = f"must be positive and finite, in m/s, not {fermi_velocity!r}"
        raise InputError(message, "model.fermi_velocity")
    speed = fermi_velocity / 1e6  # nm/fs
    return Units("physical", "nm", "fs", "meV", "T", 1 / speed, HBAR * speed, HBAR)


def as_units(units: object) -> Units:
    """Units from themselves, or from their name in a deck."""
    if isinstance(units, Units):
        return units
    if isinstance(units, str) and units.lower() in ("natural", "physical"):
        return NATURAL if units.lower() == "natural" else physical()
    wanted = '"natural", "physical" or parqlb.physical(fermi_velocity)'
    raise InputError(f"must be {wanted}, not {units!r:.60}", "model.units")

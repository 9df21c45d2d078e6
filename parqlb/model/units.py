"""The units of decks and output. Inside, lengths are the deck's and ħ = v_F = |e| = 1."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from parqlb.arguments import asking, is_real, wrap_signature
from parqlb.errors import InputError
from parqlb.words import meant

HBAR = 658.2119569509067  # meV fs; the same number is ħ/e in T nm²
BOLTZMANN = 0.08617333262  # meV/K
GRAPHENE_BETA = 3.37  # −∂ ln(hopping) / ∂ ln(bond length); Pereira et al., PRB 80, 045401 (2009)
GRAPHENE_BOND_LENGTH = 0.142  # nm


@wrap_signature
@dataclass(frozen=True)
class Units:
    """A system of units, as ``physical`` gives it and ``Sheet.units`` holds it.

    Inside, the solver keeps your lengths and sets ``ħ = v_F = |e| = 1``. A value in your units is
    the internal one times its scale. A vector potential has the scale of a field. In natural units
    each scale is 1 and each label is empty.

    Attributes
    ----------
    name : {"natural", "physical"}
        Which system it is.
    length, time, energy, field : str
        The labels: "nm", "fs", "meV" and "T" in physical units.
    time_scale : float
        1/v_F, in fs/nm.
    energy_scale : float
        ħv_F, in meV nm.
    field_scale : float
        ħ/e, in T nm².

    Examples
    --------
    The magnetic length √(ħ/eB) at 1 T, in nm:

    >>> import parqlb
    >>> units = parqlb.physical()
    >>> round(units.field_scale**0.5, 2), units.length
    (25.66, 'nm')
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
        """The reduced Planck constant ħ: in meV fs in physical units, and 1 in natural ones."""
        return self.energy_scale * self.time_scale


NATURAL = Units("natural", length="", time="", energy="", field="")
#: The natural units of a sheet that was given none, and whose numbers may be meant as lab units.
UNSTATED = replace(NATURAL)


def physical(fermi_velocity: float = 1e6) -> Units:
    """Return the units of the laboratory: nm, fs, meV and T.

    Parameters
    ----------
    fermi_velocity : float, optional
        The Fermi velocity of the unstrained sheet, in m/s.

    Returns
    -------
    Units
        For the ``units`` of a ``Sheet``. Its inputs and all results are then in these units.

    Examples
    --------
    >>> import parqlb
    >>> units = parqlb.physical(fermi_velocity=0.8e6)
    >>> round(units.energy_scale, 1), units.time_scale  # ħv_F in meV nm, and 1/v_F in fs/nm
    (526.6, 1.25)
    """
    if not (is_real(fermi_velocity) and 0 < fermi_velocity < math.inf):
        message = f"must be positive and finite, in m/s, not {fermi_velocity!r}"
        raise InputError(message, "model.fermi_velocity")
    speed = fermi_velocity / 1e6  # nm/fs
    return Units("physical", "nm", "fs", "meV", "T", 1 / speed, HBAR * speed, HBAR)


def as_units(units: object) -> Units:
    """Return the units that are given, or that a deck names."""
    if isinstance(units, Units):
        return units
    if isinstance(units, str) and units.lower() in ("natural", "physical"):
        return NATURAL if units.lower() == "natural" else physical()
    wanted = '"natural", "physical" or parqlb.physical(fermi_velocity)'
    names, note = meant(str(units), ("natural", "physical"))
    advice = f"; {asking(names, note)}" if names else ""
    raise InputError(f"must be {wanted}, not {units!r:.60}{advice}", "model.units")

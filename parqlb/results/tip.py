"""The settings of an STM are checked here, and give the line shape of its spectra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parqlb.arguments import require_real
from parqlb.errors import InputError
from parqlb.methods.tunnelling import LineShape, comb_steps
from parqlb.model.units import BOLTZMANN

#: The settings that shape a dI/dV curve, and all settings. Each is a key, a flag and an attribute.
OF_CURVES = "temperature", "lock_in", "fermi_level"
SETTINGS = *OF_CURVES, "setpoint", "decay"
DECAY = 10.0  # 1/nm; κ = √(2mφ)/ħ for a barrier φ of 3.8 eV, a round value below a work function
_MOST_MAPS = 500  # of one image; their fit takes a second
_WIDEST = 1e3  # broadenings in k_B T or in a lock-in's amplitude, which bounds the tables' sizes


class Tip(NamedTuple):
    """The settings of an STM, in the deck's units, with the line shape that they give."""

    line: LineShape
    temperature: float
    fermi_level: float
    setpoint: float | None
    decay: float | None

    @classmethod
    def of(cls, given: Mapping[str, Any], broadening: float, units: str, prefix: str = "") -> Tip:
        """Check the settings among those `given`. An error names the key after a `prefix`."""
        values = {name: given[name] for name in SETTINGS if given.get(name) is not None}
        for name, value in values.items():
            require_real(value, prefix + name, positive=name == "decay")
        if values.get("setpoint") == 0:
            raise InputError("must not be 0, since no current would flow", f"{prefix}setpoint")
        is_physical = units == "physical"
        temperature, lock_in = (float(values.get(name, 0)) for name in OF_CURVES[:2])
        line = LineShape(broadening, temperature * (BOLTZMANN if is_physical else 1), lock_in)
        for name, energy in (("temperature", line.thermal), ("lock_in", lock_in)):
            if energy < 0:
                raise InputError(f"must be 0 or more, not {values[name]:g}", prefix + name)
            if energy > _WIDEST * broadening:
                message = f"is over {_WIDEST:g} times the broadening: check its units"
                raise InputError(message, prefix + name)
        decay = values.get("decay", DECAY if is_physical else None)
        if "setpoint" in values and decay is None:
            message = "is needed for a set point in natural units: give κ as an inverse length"
            raise InputError(message, f"{prefix}decay")
        return cls(line, temperature, values.get("fermi_level", 0.0), values.get("setpoint"), decay)

    def comb(self, prefix: str = "") -> np.ndarray:
        """Return the energies of the LDOS maps that an image at the set point needs."""
        if self.setpoint is None:
            return np.zeros(0)
        steps, broadening = comb_steps(self.line, self.setpoint), self.line.broadening
        if (count := steps.stop - steps.start) > _MOST_MAPS:
            raise InputError(
                f"an image at this set point and temperature needs {count:.3g} maps, and the most "
                f"is {_MOST_MAPS}: use a broadening of {1.1 * broadening * count / _MOST_MAPS:.2g}",
                f"{prefix}setpoint",
            )
        return self.fermi_level + self.setpoint + broadening * np.array(steps)

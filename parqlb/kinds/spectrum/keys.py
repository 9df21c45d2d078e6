"""The section [spectrum] of a deck."""

import math
from typing import Annotated

from parqlb.keys.section import Role, Rule, key
from parqlb.keys.values import (
    Count,
    Index,
    Interval,
    NonNegative,
    Numbers,
    Points,
    Positive,
    Reader,
    Real,
)
from parqlb.kinds.section import KindSection, Rerun, Standing
from parqlb.kinds.spectrum import LINE_POINTS, MAP_METHODS, VECTORS
from parqlb.methods.moments import Moments
from parqlb.results.text import rounded_up
from parqlb.results.tip import SETTINGS
from parqlb.storage.hdf5 import open_file

_LAST_BITS = 1e-12  # the share by which a formula's value may differ on another type of CPU
_METHODS = ", ".join(f"`{name}`" for name in MAP_METHODS)

MapMethod = Annotated[str, Reader(_METHODS, lambda text, _: text.strip(), has_formulas=False)]


class Keys(KindSection):
    required = ("broadening",)
    rules = (Rule.needing(("spectrum.line_points",), "spectrum.line"),)

    broadening: Positive | None = key(
        "Standard deviation of each level's Gaussian, an energy. Required", role=Role.VIEW
    )
    energy_range: Interval | None = key(
        "The curves' energies; by default what a given grid resolves, or else ±30 broadenings",
        role=Role.VIEW,
    )
    vectors: Index = key(
        "Random vectors in each valley and at each momentum, for the DOS and for random maps",
        VECTORS,
        role=Role.LENGTH,
    )
    seed: Index = key("Picks the random vectors", 0, role=Role.SEED)
    points: Points = key("Where the LDOS is wanted; they may lie between the grid points", ())
    line: Points | None = key("The two ends of a line of further points")
    line_points: Count = key("How many points the line has", LINE_POINTS)
    map_energies: Numbers = key("Energies at which the LDOS is mapped", ())
    map_method: MapMethod | None = key(
        "How the maps are made; by default `random` if the deck gives nx, and otherwise `auto`, "
        "the quicker of the two that leave no speckle"
    )
    temperature: NonNegative | None = key(
        "The STM's temperature for dI/dV, in K; in natural units, k_B T", role=Role.VIEW
    )
    lock_in: NonNegative | None = key(
        "The rms voltage of the lock-in's modulation, in mV", role=Role.VIEW
    )
    fermi_level: Real | None = key("The energy at zero bias; by default 0", role=Role.VIEW)
    setpoint: Real | None = key(
        "The sample's bias for an image at constant current, in mV. The run adds the maps it needs"
    )
    decay: Positive | None = key(
        "The κ of a current that falls as exp(−2κz); by default 10/nm in physical units",
        role=Role.VIEW,
    )

    def fixed_keys(self) -> tuple[str, ...]:
        """Fix the keys that decide a run's maps, which keep no moments to be made anew."""
        if self.setpoint is not None:
            return "broadening", "temperature", "lock_in", "fermi_level"
        return ("broadening",) if self.map_energies else ()

    @classmethod
    def standing(cls, rerun: Rerun) -> Standing:
        """Allow for a resume that adds vectors, and makes new curves from the stored moments."""
        asked, earlier, paths = rerun.asked, rerun.earlier, rerun.plan.paths
        if (found := rerun.standing_of_vectors()).difference:
            return found
        if asked.broadening < earlier["broadening"] * (1 - _LAST_BITS):
            with open_file(paths.results) as file:
                least = min(Moments.among(file).least_broadening, file.attrs["planned_for"][1])
            if asked.broadening < least * (1 - _LAST_BITS):
                reason = f"its moments allow a spectrum.broadening from {rounded_up(least):.3g} up"
                return Standing(False, reason)
        if not found.is_finished:
            return found
        if any(getattr(asked, name) != getattr(rerun.begun, name) for name in SETTINGS):
            return Standing(False)
        if asked.energy_range is None and rerun.begun.energy_range is not None:
            return Standing(rerun.calculation().has_all_files(paths))  # it knows the default range
        wanted = asked.broadening, *(asked.energy_range or ())
        pairs = zip(wanted, (earlier["broadening"], *earlier["energy_range"]), strict=False)
        return Standing(all(math.isclose(*pair, rel_tol=_LAST_BITS) for pair in pairs))

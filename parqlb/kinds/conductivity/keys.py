"""The section [conductivity] of a deck."""

from parqlb.errors import InputError
from parqlb.keys.section import Role, key
from parqlb.keys.values import Count, Index, Interval, Numbers, Positive, Real
from parqlb.kinds.conductivity import VECTORS
from parqlb.kinds.section import KindSection, Rerun, Standing


class Keys(KindSection):
    required = ("broadening",)

    broadening: Positive | None = key(
        "Standard deviation of each level's Gaussian, an energy. Required"
    )
    energy_range: Interval | None = key(
        "Of the chemical potential; by default what the lattice resolves", role=Role.VIEW
    )
    temperature: Numbers = key(
        "One or several, in K; in natural units as the energy k_B T", (0.0,), role=Role.VIEW
    )
    density: Real | None = key(
        "Electrons less holes per area, without spin and in 1/nm² in physical units, at which the "
        "table and a sweep list their values; by default a sweep has those at the range's middle",
        role=Role.VIEW,
    )
    vectors: Count = key("Random vectors in each valley", VECTORS, role=Role.LENGTH)
    seed: Index = key("Picks the random vectors", 0, role=Role.SEED)

    @classmethod
    def standing(cls, rerun: Rerun) -> Standing:
        """Allow for a resume with more vectors, or with temperatures and ranges in its moments."""
        found = rerun.standing_of_vectors()
        if found.difference or rerun.plan.deck_text == rerun.earlier["deck"]:
            return found
        calculation = rerun.calculation()
        try:
            calculation.require_covered(rerun.earlier)
        except InputError as error:
            return Standing(False, f"its moments do not reach so far as this {error.key}")
        return Standing(found.is_finished and calculation.has_all_files(rerun.plan.paths))

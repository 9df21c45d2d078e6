from parqlb.keys.section import Role, Rule, key
from parqlb.keys.values import Count, Real
from parqlb.kinds.section import KindSection, Standing


class Keys(KindSection):
    required = ("count",)
    rules = (Rule.needing(("powers.centre",), "fields.potential"),)
    uses_stencil = False

    count: Count | None = key("The highest power. Required", role=Role.LENGTH)
    centre: Real = key("Is taken off the potential", 0.0)

    @classmethod
    def standing(cls, rerun):
        return Standing(rerun.earlier["finished"] and rerun.earlier["step"] >= rerun.asked.count)

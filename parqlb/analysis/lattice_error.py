"""How far the lattice moves a peak: estimated for one run, and after extrapolation from two.

Levels converge at second order in both schemes: in the gauge A = (0, A_y(x)) the first-order error
of the paper's scheme is a diffusion, which damps a level without moving it.
qlb/error_model.py has the terms of the second order, and docs/analysis.md says how their
factors were chosen and tested.
"""

from dataclasses import dataclass

from parqlb.analysis.run import Run
from parqlb.errors import InputError
from parqlb.kinds.evolution.survey import Survey
from parqlb.qlb.error_model import FACTORS

_ROUND_OFF = 1e-9  # of an energy times Δt/ħ, where a strain comes from finite differences
COARSEST_SURFACE = 1.6  # radians per cell, beyond which no order can be trusted


@dataclass(frozen=True)
class LatticeError:
    """That of one run, in the `valleys` that a signal holds. Energies are in the deck's units."""

    run: Run
    valleys: tuple[str, ...]
    centre: float = 0.0  # of the ladder, for a run without a survey

    def __post_init__(self) -> None:
        if self._scheme not in FACTORS:
            raise InputError(
                f"{self.run.name} was run with the scheme {self._scheme!r}, whose error this "
                "release cannot estimate. Upgrade parqlb"
            )

    @property
    def order(self) -> int:
        """As the scheme declared it. A file that does not say is of second order."""
        return self.run.attributes.get("order", 2)

    def estimate(self, energy: float) -> float:
        terms = self._terms(energy)
        second_order = self._second_order(terms)
        return second_order * (1 + self._next_order(energy)) + self._lower_orders(terms)

    def remainder(self, energy: float, shift: float, ratio: float) -> float:
        """The error left after extrapolating from this lattice and one `ratio` times finer.

        `shift` is this lattice's own error, as the two runs measure it.
        """
        terms = self._terms(energy)
        size = max(abs(shift), self._second_order(terms) / 2)
        irregular = self._lower_orders(terms) * (1 + 1 / ratio) / (ratio**self.order - 1)
        return size * self._next_order(energy) / ratio**self.order + irregular

    @property
    def cusp_splitting(self) -> float:
        survey = self.run.survey
        return survey.cusp_splitting if survey is not None and self._scheme == "unitary" else 0.0

    def why_no_order(self) -> str | None:
        """The reason, if the error of this lattice need not fall at its order."""
        survey = self.run.survey
        if survey is not None and survey.has_steps:
            return "U or M has sharp steps, whose error depends on where in a cell they fall"
        if survey is not None and survey.fineness > COARSEST_SURFACE:
            return f"{self.run.name} is too coarse for its surface or fields"
        if survey is not None and self._is_paper:
            rows = (survey.valleys[name].terms["first_order"] for name in self.valleys)
            if max(map(max, rows)) > _ROUND_OFF / self._step:
                return "`paper` is of first order where A_x varies, or A_y along y"
        return None

    def _second_order(self, terms: dict[str, float]) -> float:
        factors = FACTORS[self._scheme]
        return sum(factor * terms.get(name, 0.0) for name, factor in factors.items())

    def _next_order(self, energy: float) -> float:
        """The fourth order over the second: the squares of the radians in a cell."""
        survey = self.run.survey
        centre, fineness = (survey.potential, survey.fineness) if survey else (self.centre, 0.0)
        return 0.7 * ((energy - centre) * self._crossing) ** 2 + 0.25 * fineness**2

    def _lower_orders(self, terms: dict[str, float]) -> float:
        own = terms.get("first_order", 0.0) / 2 if self._is_paper else self._cusp(terms)
        return terms["rough"] + own

    def _cusp(self, terms: dict[str, float]) -> float:
        """A cusp in arccos |w| adds a third order, whose size depends on where the sites fall."""
        survey = self.run.survey
        if survey is None or not self.cusp_splitting:
            return 0.0
        return 0.3 * terms["turning"] * survey.fineness

    def _terms(self, energy: float) -> dict[str, float]:
        survey: Survey | None = self.run.survey
        if survey is not None:
            each = [survey.valleys[name].terms_at(energy) for name in self.valleys]
            return {name: max(terms[name] for terms in each) for name in each[0]}
        # All that the attributes tell: a smooth sheet in the field b.
        given, kinetic = self.run.attributes, abs(energy - self.centre)
        slowing = 1 + 8 * given.get("mean_deformation", 0.0)
        return {
            "dispersion": kinetic**3 * self._step**2,
            "slow": kinetic**3 * (slowing * self._crossing**2 - self._step**2),
            "field": kinetic * given.get("landau_scale", 0.0) ** 2 / 2 * self._step**2,
            "rough": 0.0,
        }

    @property
    def _scheme(self) -> str:
        return self.run.attributes.get("scheme", "unitary")

    @property
    def _is_paper(self) -> bool:
        return self._scheme == "paper"

    @property
    def _step(self) -> float:
        """Δt / ħ."""
        return self.run.attributes.get("dt", 0.0) / self.run.attributes.get("hbar", 1.0)

    @property
    def _crossing(self) -> float:
        """The time to cross a cell, over ħ."""
        given = self.run.attributes
        cell = max(given.get("dx", 0.0), given.get("dy", 0.0))
        return max(self._step, cell / given.get("energy_scale", float("inf")))

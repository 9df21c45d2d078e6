"""The coefficients of the Dirac equation on a sheet, in the form that the solvers take."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from parqlb.errors import InputError
from parqlb.model import fields, geometry
from parqlb.model.fields import ONE, ZERO, Field, Tensor, Vector, evaluate, plus, terms_of, times
from parqlb.model.gridded import GriddedField, has_atoms
from parqlb.model.lattice import Lattice, absorption, cartesian_gradient, second_side
from parqlb.model.on_site import Combination, Term
from parqlb.model.sheet_keys import METRIC, SHAPE, Kind, Relaxation, StrainModel
from parqlb.model.strain.displacement import Displacement, DisplacementOfAtoms, RelaxedDisplacement
from parqlb.model.terms import ENERGY, MASS, TERMS
from parqlb.model.units import GRAPHENE_BETA, GRAPHENE_BOND_LENGTH, Units

# The step of the pseudo-field's differences, in cells. It is short enough to show a field that the
# grid cannot resolve, and long enough to keep round-off small.
_CURL_STEP = 1 / 8


class Coefficients:
    """The part of `Sheet` that turns its surface and its fields into the terms of the Hamiltonian.

    The methods take the coordinates along the box's sides, and return Cartesian components.
    Energies and momenta are inverse lengths in all units. A sheet that moves is taken at t = 0.
    """

    lattice: Lattice
    kind: Kind
    units: Units
    mass: Field | float
    charge: float
    beta: float | None
    bond_length: float | None
    zigzag_angle: float
    height: Field | float | None
    b: float
    ax: Field | float | None
    ay: Field | float | None
    column_momenta: tuple[float, float]
    strain: StrainModel
    relax: Relaxation
    poisson_ratio: float
    bloch_momentum = (0.0, 0.0)  # `Sheet.at_momentum` sets it

    def given(self, *names: str) -> list[str]:
        """Return those of the named arguments that were not left out."""
        return [name for name in names if getattr(self, name) is not None]

    def box_velocity(self, x: np.ndarray, y: np.ndarray) -> Tensor:
        """Return `velocity` at points that are given by their box coordinates."""
        if self._is_flat:
            return ONE, ZERO, ONE
        if self.kind == "curved":
            return geometry.tetrad(self._metric(x, y))
        if self.strain == "bonds":
            return self.displacement.checked_bonds(x, y).velocity()
        return self.displacement.checked_velocity(self.displacement.strain(x, y), x, y)

    def amplitude_weight(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the factor from Ψ to the spinor that evolves: (det g)^(1/4) if curved, else 1."""
        if self.kind == "graphene":
            return ONE
        # Its square is the √g of Debus et al., eq. (8).
        return np.sqrt(np.sqrt(geometry.determinant(self._metric(x, y))))

    def deformation(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the deformation f = (∇h)² / 2; Debus et al., eq. (23)."""
        hx, hy = self.displacement.slopes(x, y)
        return plus(hx * hx, hy * hy) / 2

    def vector_potential(self, x: np.ndarray, y: np.ndarray, valley: int) -> Vector:
        """Return the whole gauge field 𝒜 as an inverse length; the A of Debus et al., eq. (6)."""
        pseudo = self.pseudo_potential(x, y)
        return self._gauge(0, x, y, valley, pseudo), self._gauge(1, x, y, valley, pseudo)

    def link_phase(
        self, axis: int, x: np.ndarray, y: np.ndarray, length: float, valley: int, points: int = 2
    ) -> np.ndarray:
        """Return Peierls's phase ∫𝒜·dl from (x, y) along a side, by 2 or 5 Gauss points."""
        if axis == 1 and self.lattice.ny == 1:
            return times(self._gauge(1, x, y, valley), length)
        total = ZERO
        for node, weight in fields.GAUSS_RULES[points]:
            at = (x + node * length, y) if axis == 0 else (x, y + node * length)
            values = self._gauge_along_side(axis, at[0], at[1], valley)
            if values.shape[axis] < at[axis].size:  # it does not vary along the link
                return values * length
            total = plus(total, weight * values)
        return total * (length / 2)

    def seam_phase(self, y: np.ndarray) -> np.ndarray:
        """Return the extra phase on a link that crosses the x seam in +x.

        A magnetic boundary means Ψ(x + lx, y) = exp(i q b lx y) Ψ(x, y), with the Cartesian y.
        """
        if self.lattice.boundary_x != "magnetic":
            return ZERO
        twist = -self.charge * self.b / self.units.field_scale * self.lattice.lx
        return times(y, twist * second_side(self.lattice)[1])

    def on_site(
        self, combination: Combination, x: np.ndarray, y: np.ndarray, *, checked: bool = True
    ) -> np.ndarray:
        """Return a sum of the fields of on-site terms, as an inverse length.

        A pole is refused if the values are `checked`, and otherwise counts as 0.
        """
        parts, (x, y) = [], self.lattice.cartesian(x, y)
        for weight, term in combination:
            field = getattr(self, term.name)
            values = evaluate(field, x, y, term.key) if checked else fields.sample(field, x, y)
            parts.append(values if weight == 1 else weight * values)
        return sum(parts[1:], parts[0]) / self.units.energy_scale

    def mass_term(self, x: np.ndarray, y: np.ndarray, *, checked: bool = True) -> np.ndarray:
        """Return the local mass M = m − V as an inverse length; Debus et al., eq. (6)."""
        return self.on_site(MASS, x, y, checked=checked)

    def mass_at(self, x: float = 0.0, y: float = 0.0) -> float:
        """Return the argument `mass` as one number: its value at a point, in the sheet's units."""
        if not callable(self.mass):
            return self.mass
        return fields.sample(self.mass, *fields.point(x, y)).item()

    def energy_term(self, x: np.ndarray, y: np.ndarray, *, checked: bool = True) -> np.ndarray:
        """Return the potential U as an inverse length."""
        return self.on_site(ENERGY, x, y, checked=checked)

    @property
    def further_terms(self) -> list[Term]:
        """The on-site terms that are given, and that are part of neither U nor M."""
        return [term for term in TERMS if not term.weights and self.given(term.name)]

    def absorption(self, axis: int, coordinate: np.ndarray) -> np.ndarray:
        """Return the rate W ≥ 0 of the imaginary potential −iW along one axis."""
        return absorption(self.lattice, self.units, axis, coordinate)

    def pseudo_field(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the strain's B_s in internal units: K feels B + B_s, and K′ feels B − B_s."""
        step = _CURL_STEP * min(self.lattice.dx, self.lattice.dy)

        def slope(component: int, side: int) -> np.ndarray:
            return fields.derivative(
                lambda *at: self.pseudo_potential(*at)[component], side, x, y, step
            )

        along_x = slope(0, 0) if self.lattice.is_oblique else ZERO  # a rectangle does not need it
        curl = plus(slope(1, 0), -cartesian_gradient(self.lattice, along_x, slope(0, 1))[1])
        return curl / (self.charge or -1.0)  # for a neutral particle, as if it were an electron

    def pseudo_potential(self, x: np.ndarray, y: np.ndarray) -> Vector:
        """Return the Dirac point's shift K − K₀, which is v⁻¹A* in Debus et al., eq. (9)."""
        beta, bond_length = self.strain_coupling
        if self.kind == "curved" or bond_length == math.inf or self._is_flat:
            return ZERO, ZERO
        if self.strain == "bonds":
            return self.displacement.checked_bonds(x, y).shift(bond_length)
        strain = self.displacement.strain(x, y)
        gauge_field = strain.gauge_field(beta, bond_length, self.zigzag_angle)
        return geometry.solve(self.displacement.checked_velocity(strain, x, y), gauge_field)

    @cached_property
    def displacement(self) -> Displacement:
        """The displacement of the atoms: as given, as they relax, or as a file has them."""
        beta, bond_length = self.strain_coupling
        surface = {name: getattr(self, name) for name in SHAPE}
        pinned = Displacement(self.lattice, surface, beta, self.zigzag_angle)
        relaxes = self.relax == "elastic"
        if self.strain == "bonds" and (files := list(filter(has_atoms, terms_of(self.height)))):
            return DisplacementOfAtoms(pinned, files[0], bond_length, relaxes)
        if relaxes and callable(self.height):
            return RelaxedDisplacement(pinned, self.strain == "linear", self.poisson_ratio)
        return pinned

    @cached_property
    def has_free_crests(self) -> bool:
        """Whether the speed along an axis is 1 wherever the height has no slope along it.

        A slope across the axis stretches bonds too, which the linear model does not see.
        """
        if self.height is None or self.displacement.is_in_plane:
            return False
        x, y = self.lattice.x([0, 1]), self.lattice.y([0, 1])
        return self.strain == "linear" or 1 in evaluate(self.height, x, y, "surface.height").shape

    @property
    def gridded_fields(self) -> list[GriddedField]:
        """The fields that rank 0 reads from a file, or works out, for all ranks."""
        candidates = *terms_of(self.height), self.displacement.field
        return [field for field in candidates if isinstance(field, GriddedField)]

    @property
    def strain_coupling(self) -> tuple[float, float]:
        """The factor β and the bond length, which is infinite where there is no pseudo-field."""
        is_natural = self.units.name == "natural"
        beta, bond_length = (1.0, math.inf) if is_natural else (GRAPHENE_BETA, GRAPHENE_BOND_LENGTH)
        return beta if self.beta is None else self.beta, self.bond_length or bond_length

    @property
    def landau_scale(self) -> float:
        """The flat massless sheet's first Landau level, in deck units; Debus et al., eq. (27)."""
        field = self.b / self.units.field_scale
        return math.sqrt(2 * abs(self.charge * field)) * self.units.energy_scale

    def _metric(self, x: np.ndarray, y: np.ndarray) -> Tensor:
        if self.kind == "graphene":
            return geometry.effective_metric(self.box_velocity(x, y))
        given = self.given(*METRIC)
        if not given:
            return geometry.induced_metric(*self.displacement.slopes(x, y))
        x, y = self.lattice.cartesian(x, y)
        gxx, gxy, gyy = (
            evaluate(getattr(self, name), x, y, f"surface.{name}") if name in given else flat
            for name, flat in zip(METRIC, (ONE, ZERO, ONE), strict=True)
        )
        if (failed := geometry.not_positive((gxx, gxy, gyy))) is not None:
            message = f"the metric is not positive definite at {fields.first_place(failed, x, y)}"
            raise InputError(message, f"surface.{given[0]}")
        return gxx, gxy, gyy

    def _gauge_along_side(self, axis: int, x: np.ndarray, y: np.ndarray, valley: int) -> np.ndarray:
        if axis == 1 and self.lattice.is_oblique:
            return fields.dot(self.vector_potential(x, y, valley), second_side(self.lattice))
        return self._gauge(axis, x, y, valley)

    def _gauge(
        self, axis: int, x: np.ndarray, y: np.ndarray, valley: int, pseudo: Vector | None = None
    ) -> np.ndarray:
        """Return one component of 𝒜. The `pseudo` potential is worked out unless it is given."""
        of_strain = times((pseudo or self.pseudo_potential(x, y))[axis], valley)
        coupling = self.charge / self.units.field_scale
        # A Bloch momentum, or a single column's k_y, enters H only as k − 𝒜, so it is counted here.
        momentum, place = self.bloch_momentum[axis], self.lattice.cartesian(x, y)
        if axis == 0:
            applied = evaluate(self.ax, *place, "fields.ax")
        else:
            applied = plus(evaluate(self.ay, *place, "fields.ay"), times(x, self.b))
            momentum += self.column_momenta[valley < 0]
        return plus(plus(times(applied, coupling), -momentum * ONE), of_strain)

    @cached_property
    def _is_flat(self) -> bool:
        return not self.given(*SHAPE, *METRIC)

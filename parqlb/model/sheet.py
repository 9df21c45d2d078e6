"""A sheet with its shape and its fields, which give the coefficients of the Dirac equation."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from parqlb.arguments import require_real, require_type, wrap_signature
from parqlb.errors import InputError
from parqlb.model import fields, geometry, sheet_keys
from parqlb.model.drives.motion import as_moving, field_at, moves
from parqlb.model.fields import ONE, ZERO, Field, Tensor, Vector, evaluate, plus, terms_of, times
from parqlb.model.flux import QUANTA_KEY, commensurate_field, field_of_quanta, fitted
from parqlb.model.gridded import GriddedField, as_field, has_atoms, on_lattice
from parqlb.model.lattice import (
    Lattice,
    absorption,
    cartesian_gradient,
    second_side,
    with_sites,
)
from parqlb.model.maps import Mapped
from parqlb.model.on_site import Combination, Term
from parqlb.model.sheet_keys import FIELD_KEYS, METRIC, SHAPE, Kind, Relaxation, StrainModel
from parqlb.model.strain.displacement import Displacement, DisplacementOfAtoms, RelaxedDisplacement
from parqlb.model.terms import ENERGY, MASS, TERMS
from parqlb.model.units import GRAPHENE_BETA, GRAPHENE_BOND_LENGTH, NATURAL, Units, as_units

# The step of the pseudo-field's differences, in cells. It is short enough to show a field that the
# grid cannot resolve, and long enough to keep round-off small.
_CURL_STEP = 1 / 8


def _with_keys_of_terms(cls: type) -> Any:
    """Give the sheet an argument for each on-site term that its class does not spell out."""
    missing = [term.name for term in TERMS if not hasattr(cls, term.name)]
    cls.__annotations__ |= dict.fromkeys(missing, "Field | float | None")
    for name in missing:
        setattr(cls, name, None)
    return cls


@wrap_signature
@dataclass(frozen=True, eq=False)
@_with_keys_of_terms
class Sheet(Mapped):
    """A sheet with its shape and its fields, which together fix the Hamiltonian.

    In valley K (τ = +1) or K′ (τ = −1), and with ħ = v_F = 1::

        H = Σ_i ½ {σx v_1^i + τ σy v_2^i, p_i − 𝒜_i} + σz M + U

        M = mass − scalar_potential        U = potential
        𝒜 = charge A + τ v⁻¹ A*            A = (ax, ay + b x)

    σz is +1 on sublattice A. The velocity tensor v depends on ``kind``, and ``A*`` is the
    pseudo-gauge field of strain. These are eqs. (6) and (7) of Debus et al., arXiv:1803.01345.

    A *field* is a number, a function, or an array of its values on the sites. A function takes x of
    shape (n, 1) and y of shape (1, m), and returns what broadcasts against them. An array is
    indexed [x, y], and has the shape (nx, ny), (nx, 1) or (1, ny); if nx or ny is left out, any
    number of values spans that side. A function that needs a third argument, (x, y, t), moves: t is
    the time, in fs, and the scheme "chebyshev" follows it.

    In an oblique box, x and y stay Cartesian, so a function gets an x of shape (n, m). The x in
    A = (0, b x) is then counted from the line through the origin along the second side.

    The units below are the physical ones; in natural units ``ħ = v_F = |e| = 1``. Each parameter is
    also an attribute.

    Public members: ``at``, ``on_grid``, ``metric``, ``velocity`` and ``strain_summary``. The others
    serve the solver and may change. They take the coordinates along the box's sides, and return
    Cartesian components. Most of them return internal units, with energies and momenta as inverse
    lengths, whatever ``units`` is. On a sheet that moves, they give it at t = 0.

    Parameters
    ----------
    lattice : Lattice
        The sites and the boundaries. The attribute has what was left out suited to the field.
    kind : {"graphene", "curved"}, optional
        "graphene", the default, is a strained honeycomb: v = 1 + u − βε, with u = sym ∇(ux, uy) and
        ε = u + ½∇h∇h. "curved" is the Dirac equation in a space with the metric g: v = g^(−1/2).
    units : {"natural", "physical"} or Units, optional
        Natural by default. ``physical(fermi_velocity)`` chooses another v_F than 10⁶ m/s.
    mass : float, optional
        The mass as an energy, which is half the gap, in meV.
    charge : float, optional
        In units of e. The default, −1, is an electron.
    beta : float, optional
        β = −∂ ln(hopping) / ∂ ln(bond length), for "graphene". By default it is 3.37 in physical
        units and 1 in natural ones.
    bond_length : float, optional
        The a in the pseudo-gauge field's factor β/2a, for "graphene". By default it is 0.142 nm. In
        natural units there is no pseudo-field without it.
    zigzag_angle : float, optional
        From x to the zigzag direction, in degrees, for "graphene".
    height : field, optional
        The height h, in nm, or what ``load_height`` reads. By default the sheet is flat.
    ux, uy : field, optional
        The displacement in the plane, in nm, for "graphene".
    gxx, gxy, gyy : field, optional
        The metric itself, in place of ``height``, for "curved". Those left out are 1, 0 and 1.
    b : float, optional
        A uniform magnetic field along z, in T.
    ax, ay : field, optional
        A further vector potential, in T nm.
    potential : field, optional
        The electrostatic energy U, in meV.
    scalar_potential : field, optional
        The paper's V, in meV, which lowers the local mass.
    column_momenta : tuple of float, optional
        Leave this out. With ny = 1, a simulation puts its initial state's canonical k_y here, for K
        and for K′.
    strain : {"linear", "bonds"}, optional
        For "graphene". "linear", the default, is of first order in the strain. "bonds" takes v and
        the pseudo-gauge field from the lengths of the three bonds, to all orders. With it and
        ``ux`` or ``uy``, the functions of the surface may get x and y that both have shape (n, m).
    relax : {"none", "elastic"}, optional
        For "graphene". With "elastic" the sheet keeps its shape, but slides along it to its least
        elastic energy. By default each atom is pinned where ``ux`` and ``uy`` put it.
    poisson_ratio : float, optional
        Of the relaxation, between −1 and 1.
    flux_quanta : int, optional
        In place of ``b``: the field that puts so many quanta h/q through the box. Boundaries that
        are left out are then "magnetic". The sheet keeps the field as ``b``, and this reads None.

    Raises
    ------
    InputError
        For a value that cannot be used. Its ``key`` is the deck's key of the same name.

    Examples
    --------
    Flat graphene in 10 T has its Landau levels at v_F √(2eħBn) = 114.7 √n meV.

    >>> import parqlb
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=512, ny=1, lx=200), units="physical", b=10)
    >>> simulation = parqlb.Simulation(sheet, parqlb.Gaussian(width=3, kx=0.2))
    >>> simulation.advance(time=500)
    >>> parqlb.landau_levels(simulation, max_n=3).energies.round()
    array([115., 162., 199.])
    """

    lattice: Lattice
    kind: Kind = "graphene"
    units: Units = NATURAL
    mass: float = 0.0
    charge: float = -1.0
    beta: float | None = None
    bond_length: float | None = None
    zigzag_angle: float = 0.0
    height: Field | float | None = None
    ux: Field | float | None = None
    uy: Field | float | None = None
    gxx: Field | float | None = None
    gxy: Field | float | None = None
    gyy: Field | float | None = None
    b: float = 0.0
    ax: Field | float | None = None
    ay: Field | float | None = None
    potential: Field | float | None = None
    scalar_potential: Field | float | None = None
    column_momenta: tuple[float, float] = (0.0, 0.0)  # set by `InitialState.adapt`
    strain: StrainModel = "linear"
    relax: Relaxation = "none"
    poisson_ratio: float = sheet_keys.POISSON_RATIO
    flux_quanta: int | None = None
    bloch_momentum = (0.0, 0.0)  # no argument: `at_momentum` sets it

    def __post_init__(self) -> None:
        require_type(self.lattice, Lattice, "a parqlb.Lattice", "lattice")
        object.__setattr__(self, "units", as_units(self.units))
        for key in FIELD_KEYS:
            name = key.partition(".")[2]
            field = as_moving(as_field(getattr(self, name), self.lattice, key), key)
            object.__setattr__(self, name, field)
            if not callable(field):
                evaluate(field, ZERO, ZERO, key)  # refuses a number that is complex or not finite
        sheet_keys.check_arguments(vars(self))
        self._settle_flux()
        for axis in (0, 1):
            self.absorption(axis, ZERO)  # refuses a layer that does not fit
        self.displacement  # noqa: B018  (refuses keys that contradict each other)

    def _settle_flux(self) -> None:
        """Suit the field to the box, or what was left out of the box to the field."""
        given, b, particle = self.lattice, self.b, (self.charge, self.units)
        if self.flux_quanta is None:
            lattice = fitted(given, b, *particle)
        elif b:
            raise InputError("stands in place of b; give only one of the two", QUANTA_KEY)
        else:
            b = field_of_quanta(given, self.flux_quanta, *particle)
            lattice = fitted(given, None, *particle)
        if lattice is not given:
            vars(self).update(self._fields_on(lattice))
        vars(self).update(
            lattice=lattice, b=commensurate_field(lattice, b, *particle), flux_quanta=None
        )

    def _fields_on(self, lattice: Lattice) -> dict[str, Any]:
        """Return the fields by their names, with those that belong to the box made for another."""
        return {
            key.partition(".")[2]: on_lattice(self.value_of(key), self.lattice, lattice)
            for key in FIELD_KEYS
        }

    def at(self, time: float) -> Sheet:
        """Return the sheet as it is at one time, held still.

        Parameters
        ----------
        time : float
            The time, in fs in physical units.

        Returns
        -------
        Sheet
            A sheet that does not move, so that all schemes and calculations take it.

        Examples
        --------
        A slope of 0.2 has grown by t = 2, and slows the electrons to 1 − 0.2² / 2.

        >>> import numpy as np, parqlb
        >>> lattice = parqlb.Lattice(nx=64, ny=1, lx=20 * np.pi)
        >>> sheet = parqlb.Sheet(lattice, height=lambda x, y, t: 0.1 * t * np.sin(x))
        >>> origin = np.zeros((1, 1))
        >>> round(sheet.at(2).velocity(origin, origin)[0].item(), 4)
        0.98
        """
        require_real(time, "time")
        names = [key.partition(".")[2] for key in self.moving_keys]
        return self.with_fields(**{name: field_at(getattr(self, name), time) for name in names})

    def on_grid(self, nx: int, ny: int) -> Sheet:
        """Return the same sheet in the same box, on a grid with these numbers of sites.

        Parameters
        ----------
        nx, ny : int
            The numbers of sites along the two sides.

        Returns
        -------
        Sheet
            It equals a sheet that was made on that grid. A field that was given as an array is
            interpolated.

        Examples
        --------
        >>> import parqlb
        >>> parqlb.Sheet(parqlb.Lattice(lx=100, ly=50)).on_grid(40, 25).lattice.dy
        2.0
        """
        lattice = with_sites(self.lattice, nx, ny)
        sheet = replace(self, lattice=lattice, **self._fields_on(lattice))
        sheet.displacement.share_work(self.displacement)
        return sheet.at_momentum(*self.bloch_momentum)

    def velocity(self, x: np.ndarray, y: np.ndarray) -> Tensor:
        """Return the velocity tensor v: 1 + u − βε, that of the bonds, or a metric's tetrad.

        Parameters
        ----------
        x, y : ndarray of shapes (n, 1) and (1, m)
            The points, in nm in physical units.

        Returns
        -------
        vxx, vxy, vyy : ndarray
            In units of v_F, in physical units too. Each has two axes and broadcasts to (n, m).

        Examples
        --------
        A slope of 0.2 slows the electrons along it to 1 − 3.37 × 0.2² / 2.

        >>> import numpy as np, parqlb
        >>> lattice = parqlb.Lattice(nx=64, ny=64, lx=20 * np.pi)
        >>> sheet = parqlb.Sheet(lattice, units="physical", height=lambda x, y: 0.2 * np.sin(x))
        >>> origin = np.zeros((1, 1))
        >>> [round(v.item(), 4) for v in sheet.velocity(origin, origin)]
        [0.9326, 0.0, 1.0]
        """
        return self.box_velocity(*self.lattice.box_coordinates(x, y))

    def metric(self, x: np.ndarray, y: np.ndarray) -> Tensor:
        """Return the metric g: the surface's if "curved", and the effective one for "graphene".

        Parameters
        ----------
        x, y : ndarray of shapes (n, 1) and (1, m)
            The points, in nm in physical units.

        Returns
        -------
        gxx, gxy, gyy : ndarray
            Without a unit. Each has two axes and broadcasts to (n, m).

        Examples
        --------
        Where the slope along x is 0.5, g_xx = 1 + 0.5².

        >>> import numpy as np, parqlb
        >>> lattice = parqlb.Lattice(nx=64, ny=64, lx=20 * np.pi)
        >>> sheet = parqlb.Sheet(lattice, kind="curved", height=lambda x, y: 0.5 * np.sin(x))
        >>> origin = np.zeros((1, 1))
        >>> [round(g.item(), 4) for g in sheet.metric(origin, origin)]
        [1.25, 0.0, 1.0]
        """
        return self._metric(*self.lattice.box_coordinates(x, y))

    def strain_summary(self) -> str:
        """Sum up the strain of a relaxed sheet or of a file's atoms, as `--check` prints it.

        Returns
        -------
        str
            One line, with lengths in nm in physical units. It is empty for any other sheet.

        Examples
        --------
        A ripple with the largest slope 0.2 spreads its strain of 0.2² / 2 evenly.

        >>> import numpy as np, parqlb
        >>> lattice = parqlb.Lattice(nx=64, ny=1, lx=2 * np.pi)
        >>> sheet = parqlb.Sheet(lattice, height=lambda x, y: 0.2 * np.sin(x), relax="elastic")
        >>> sheet.strain_summary().partition(", ")[2]
        'to a largest strain of 1%; the heights alone give 2%'
        """
        return "" if self.displacement.field is None else self.displacement.field.summary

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

    def value_of(self, key: str) -> Any:
        """Return the argument that stands for a key of the deck."""
        return getattr(self, key.partition(".")[2])

    def given(self, *names: str) -> list[str]:
        """Return those of the named arguments that were not left out."""
        return [name for name in names if getattr(self, name) is not None]

    def with_column_momenta(self, in_k: float, in_kp: float) -> Sheet:
        """Return a copy with another k_y in each valley. It shares any relaxed strain."""
        return self.with_fields(column_momenta=(in_k, in_kp))

    def at_momentum(self, kx: float, ky: float) -> Sheet:
        """Return a copy whose states u stand for the Bloch waves exp(ik·r) u, for a Cartesian k."""
        return self.with_fields(bloch_momentum=(float(kx), float(ky)))

    def with_fields(self, **changes: Any) -> Sheet:
        """Return a copy with other fields, which are not checked."""
        if not changes:
            return self
        sheet = copy.copy(self)
        vars(sheet).update(changes)
        vars(sheet).pop("moving_keys", None)
        if any(name in changes for name in (*SHAPE, *METRIC)):
            vars(sheet).pop("displacement", None)
            vars(sheet).pop("_is_flat", None)
        return sheet

    @cached_property
    def moving_keys(self) -> tuple[str, ...]:
        """The keys of the fields that depend on time."""
        return tuple(key for key in FIELD_KEYS if moves(self.value_of(key)))

    @property
    def surface_moves(self) -> bool:
        """Whether the shape of the sheet, or its strain, depends on time."""
        return any(key.startswith("surface.") for key in self.moving_keys)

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

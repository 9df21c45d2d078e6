"""A sheet with its shape and its fields, as a user describes it."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from parqlb.arguments import from_later_layer, require_real, require_type, wrap_signature
from parqlb.errors import InputError
from parqlb.model import sheet_keys, shorthands
from parqlb.model.coefficients import Coefficients
from parqlb.model.drives.motion import as_moving, field_at, moves
from parqlb.model.fields import ZERO, Field, Tensor, evaluate
from parqlb.model.flux import QUANTA_KEY, commensurate_field, field_of_quanta, fitted
from parqlb.model.gridded import as_field, on_lattice
from parqlb.model.lab_units import asks_about_units
from parqlb.model.lattice import Lattice, with_sites
from parqlb.model.maps import Mapped
from parqlb.model.sheet_keys import FIELD_KEYS, METRIC, SHAPE, Kind, Relaxation, StrainModel
from parqlb.model.shorthands import Shorthands
from parqlb.model.terms import TERMS
from parqlb.model.units import NATURAL, UNSTATED, Units, as_units

_OF_THE_FILE: Any = None  # the default lattice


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
class Sheet(Shorthands, Coefficients, Mapped):
    """A sheet with its shape and its fields, which together fix the Hamiltonian.

    In valley K (τ = +1) or K′ (τ = −1), and with ħ = v_F = 1::

        H = Σ_i ½ {σx v_1^i + τ σy v_2^i, p_i − 𝒜_i} + σz M + U

        M = mass − scalar_potential        U = potential
        𝒜 = charge A + τ v⁻¹ A*            A = (ax, ay + b x)

    σz is +1 on sublattice A. The velocity tensor v depends on ``kind``, and ``A*`` is the
    pseudo-gauge field of strain. These are eqs. (6) and (7) of Debus et al., arXiv:1803.01345.

    A *field* is a number, a formula, a function, or an array of its values on the grid. A formula
    is a text as in a deck, such as ``"3 * exp(-x**2 / 50)"``. A function takes x of shape (n, 1)
    and y of shape (1, m), and returns what broadcasts against them. An array is indexed [x, y], and
    has the shape (nx, ny), (nx, 1) or (1, ny); if nx or ny is left out, any number of values spans
    that side. A formula with t, or a function that needs a third argument, (x, y, t), moves: t is
    the time, in fs, and the scheme "chebyshev" follows it.

    In an oblique box, x and y stay Cartesian, so a function gets an x of shape (n, m). The x in
    A = (0, b x) is then counted from the line through the origin along the second side.

    The units below are the physical ones; in natural units ``ħ = v_F = |e| = 1``. Each parameter is
    also an attribute. Those from ``flux_quanta`` on become part of ``b``, ``units``, ``height`` or
    ``potential``, and then read None. ``dataclasses.replace(sheet, ripple_seed=1)`` gives the same
    sheet with other ripples.

    Public members: ``maps``, ``plot``, ``at``, ``on_grid``, ``metric``, ``velocity`` and
    ``strain_summary``. The others serve the solver and may change. Most of them return internal
    units, whatever ``units`` is.

    Parameters
    ----------
    lattice : Lattice, optional
        The box, its grid and its boundaries. The attribute has what was left out suited to the
        field. A surface from a file brings its own box, and then needs no lattice.
    kind : {"graphene", "curved"}, optional
        "graphene", the default, is a strained honeycomb: v = 1 + u − βε, with u = sym ∇(ux, uy) and
        ε = u + ½∇h∇h. "curved" is the Dirac equation in a space with the metric g: v = g^(−1/2).
    units : {"natural", "physical"} or Units, optional
        "physical" is nm, fs, meV and T. The default is "natural"; if it is left out and the numbers
        look like lab units, a warning asks about it.
    mass : field, optional
        The mass as an energy, which is half the gap, in meV. It raises sublattice A and lowers B.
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
        The paper's V, in meV, which is minus a mass. It is not the deformation potential, which
        is often called by this name and belongs in ``potential``.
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
        are left out are then "magnetic".
    fermi_velocity : float, optional
        In m/s, with physical units. By default it is 10⁶.
    ripple_rms, ripple_length, ripple_seed : float, float, int, optional
        Random ripples that are added to the height: their root mean square and their correlation
        length, both in nm, and the number of the sample, which is 0 by default.
    disorder_rms, disorder_length, disorder_seed : float, float, int, optional
        A random potential that is added to U, likewise, with its root mean square in meV.
    height_file : str or path, optional
        In place of ``height``: a microscope's file, a matrix, an x y z table or a frame of atoms.
    file_format, file_xy_unit, file_z_unit, file_size, file_orientation : str or numbers, optional
        What that file leaves unsaid, as the deck's keys of these names.
    channel, frame, layer, crop : str or numbers, optional
        The part of the file to take, likewise.
    level, smoothing, taper, taper_to : str or numbers, optional
        How its heights are levelled, blurred and faded out at the edges, likewise.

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

    lattice: Lattice = _OF_THE_FILE
    kind: Kind = "graphene"
    units: Units = UNSTATED
    mass: Field | float = 0.0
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

    def __post_init__(self) -> None:
        given = self._take_shorthands()
        units = shorthands.units_with(as_units(self.units), given)
        if self.lattice is not None:
            require_type(self.lattice, Lattice, "a parqlb.Lattice", "lattice")
        height = shorthands.height_with(self.height, self.lattice, units, given)
        if (lattice := self.lattice or getattr(height, "lattice", None)) is None:
            message = "is missing; give one such as parqlb.Lattice(lx=100), or a height_file"
            raise InputError(message, "lattice")
        vars(self).update(lattice=lattice, units=units, height=height)
        formulas = {key: text for key in FIELD_KEYS if isinstance(text := self.value_of(key), str)}
        for key in FIELD_KEYS:
            self._set_field(key, 0.0 if key in formulas else self.value_of(key))
        sheet_keys.check_numbers(vars(self))
        if units is UNSTATED and asks_about_units(lattice, {"b": self.b}):  # before b is refused
            vars(self).update(units=NATURAL)  # so that it is asked only once
        self._settle_flux()
        # Formulas may use lx and ly, and random fields repeat with the box, which is known by now.
        for key, text in formulas.items():
            read = from_later_layer("deck.scripts.field_of")
            self._set_field(key, read(text, self.lattice, units, key))
        for stream, key in shorthands.RANDOM_PARTS.items():
            field = shorthands.with_random(self.value_of(key), stream, self.lattice, given)
            vars(self)[key.partition(".")[2]] = field
        sheet_keys.check_together(vars(self))
        for axis in (0, 1):
            self.absorption(axis, ZERO)  # refuses a layer that does not fit
        self.displacement  # noqa: B018  (refuses keys that contradict each other)

    def _set_field(self, key: str, value: Any) -> None:
        field = as_moving(as_field(value, self.lattice, key), key)
        if not callable(field):
            evaluate(field, ZERO, ZERO, key)  # refuses a number that is complex or not finite
        vars(self)[key.partition(".")[2]] = field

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
        """Return the same sheet in the same box, on a grid with these numbers of points.

        Parameters
        ----------
        nx, ny : int
            The numbers of grid points along the two sides.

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
        stated = replace(self.units)  # a coarse trial's grid says nothing of the user's units
        sheet = replace(self, lattice=lattice, units=stated, **self._fields_on(lattice))
        vars(sheet).update(units=self.units)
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

    def ask_about_units(self, keys: Mapping[str, Any]) -> None:
        """Warn if the sheet has no units, and it or a calculation's keys look like lab units."""
        if self.units is UNSTATED:
            own = {"b": self.b, "mass": self.mass, "potential": self.potential}
            asks_about_units(self.lattice, own | dict(keys))

    def value_of(self, key: str) -> Any:
        """Return the argument that stands for a key of the deck."""
        return getattr(self, key.partition(".")[2])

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

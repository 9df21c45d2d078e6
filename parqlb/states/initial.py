"""The base classes of the initial states, and the state that is given by its four components."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar, Literal

import numpy as np

from parqlb.arguments import from_later_layer, require_real, wrap_signature
from parqlb.errors import InputError
from parqlb.model.fields import ZERO, Field, Vector, evaluate_complex
from parqlb.model.gridded import as_field, numbers_in
from parqlb.model.lattice import Lattice
from parqlb.model.sector import COMPONENTS, VALLEYS, Valley
from parqlb.model.sheet import Sheet
from parqlb.model.units import NATURAL, Units

Sublattice = Literal["A", "B"]
_NAMES = {valley: [f"psi{i + 1}" for i in places] for valley, places in COMPONENTS.items()}


class InitialState(ABC):
    """An initial state is Ψ at t = 0. The simulation normalises it."""

    #: Whether it is made of all the waves that the grid resolves, and exists on the sites only.
    is_band_limited: ClassVar[bool] = False

    @property
    @abstractmethod
    def valleys(self) -> tuple[int, ...]:
        """The valleys that it may occupy: +1 is K and −1 is K′."""

    @abstractmethod
    def spinor(self, sheet: Sheet, valley: int, x: np.ndarray, y: np.ndarray) -> Vector:
        """Return a valley's components on sublattices A and B at the sites x (n, 1), y (1, m)."""

    @abstractmethod
    def attributes(self, sheet: Sheet) -> dict[str, str | float]:
        """Return what the output files say about the state."""

    def adapt(self, sheet: Sheet) -> Sheet:
        """Return the sheet to evolve on. With ny = 1 it carries the state's k_y on its links."""
        return sheet

    def unfiltered(self) -> InitialState:
        """Return the state for a scheme that has no spurious cones to keep out of."""
        return self

    def off_grid(self, lattice: Lattice) -> InitialState:
        """Return the state for any grid, though it may have been given on the sites of this one."""
        return self


@wrap_signature
@dataclass(frozen=True)
class Spinor(InitialState):
    """An initial state that is given by its four components. The simulation normalises it.

    It is taken as written, so in a magnetic field its phase belongs to the sheet's gauge.

    Public members: none but the parameters, which are also attributes.

    Parameters
    ----------
    psi1, psi2, psi3, psi4 : field, optional
        Each is a complex number, a formula, a function of (x, y) or an array, as for ``Sheet``,
        with x and y in nm in physical units. Those left out are 0. (ψ1, ψ4) is valley K and
        (ψ2, ψ3) is K′. ψ1 and ψ2 live on sublattice A.

    Examples
    --------
    ψ1 = ψ4 is an eigenstate of σx, so it moves along +x at the Fermi velocity.

    >>> import numpy as np, parqlb
    >>> def stripe(x, y):
    ...     return np.exp(-(x**2) / 16)
    >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=256, ny=1, lx=64))
    >>> start = parqlb.Spinor(psi1=stripe, psi4=stripe)
    >>> simulation = parqlb.Simulation(sheet, start, sample_every=2, observables="position")
    >>> simulation.advance(time=10)
    >>> print(simulation.series()["position"][-1, 0].round(3))
    10.0
    """

    psi1: Field | complex | None = None
    psi2: Field | complex | None = None
    psi3: Field | complex | None = None
    psi4: Field | complex | None = None

    def __post_init__(self) -> None:
        for name in (*_NAMES[1], *_NAMES[-1]):
            self._is_given(name)  # refuses what is no field

    @property
    def valleys(self) -> tuple[int, ...]:
        return tuple(v for v, names in _NAMES.items() if any(map(self._is_given, names)))

    def spinor(self, sheet: Sheet, valley: int, x: np.ndarray, y: np.ndarray) -> Vector:
        up, down = (
            evaluate_complex(self._field(name, sheet.lattice, sheet.units), x, y, f"initial.{name}")
            if self._is_given(name)
            else ZERO
            for name in _NAMES[valley]
        )
        return up, down

    def attributes(self, sheet: Sheet) -> dict[str, str | float]:
        return {"initial_kind": "formula"}

    def off_grid(self, lattice: Lattice) -> InitialState:
        given = filter(self._is_given, (*_NAMES[1], *_NAMES[-1]))
        arrays = (name for name in given if not isinstance(getattr(self, name), str))
        return replace(self, **{name: self._field(name, lattice) for name in arrays})

    def _is_given(self, name: str) -> bool:
        component = getattr(self, name)
        if component is None or callable(component) or isinstance(component, str):
            return component is not None
        return bool(numbers_in(component, f"initial.{name}").any())

    def _field(self, name: str, lattice: Lattice, units: Units = NATURAL) -> Any:
        key = name, lattice.shape, float(lattice.lx), float(lattice.ly), units
        if key not in self._fields:
            field, deck_key = getattr(self, name), f"initial.{name}"
            if isinstance(field, str):
                field = from_later_layer("deck.scripts.field_of")(field, lattice, units, deck_key)
            self._fields[key] = as_field(field, lattice, deck_key)
        return self._fields[key]

    @cached_property
    def _fields(self) -> dict[tuple, Any]:
        """The fields made so far, so that an array's spline is not fitted again for each slab."""
        return {}


class NamedState(InitialState):
    """A state that is described by a few numbers, and is alike in the valleys that it occupies."""

    valley: Valley

    @property
    def valleys(self) -> tuple[int, ...]:
        return VALLEYS[self.valley]

    def _require_choice(self, name: str, *choices: str | None) -> None:
        if (value := getattr(self, name)) not in choices:
            listed = ", ".join(filter(None, choices))
            raise InputError(f"must be one of {listed}, not {value!r}", f"initial.{name}")

    def _require_numbers(self, *names: str, positive: bool = False) -> None:
        for name in names:
            require_real(getattr(self, name), f"initial.{name}", positive)

    def _require_integers(self, *names: str, signed: bool = False) -> None:
        for name in names:
            value = getattr(self, name)
            if not (isinstance(value, Integral) and (signed or int(value) >= 0)):
                wanted = "an integer" if signed else "an integer from 0"
                raise InputError(f"must be {wanted}, not {value!r}", f"initial.{name}")


def require_inside(sheet: Sheet, x0: float, y0: float) -> None:
    """Refuse a centre that lies outside the box."""
    lattice = sheet.lattice
    if lattice.ny == 1 and y0 != 0:
        raise InputError("must be 0 with ny = 1, where the sheet is uniform along y", "initial.y0")
    for name, centre, length in (("x0", x0, lattice.lx), ("y0", y0, lattice.ly)):
        if abs(centre) > length / 2:
            box = f"the box, which spans {-length / 2:g} to {length / 2:g}"
            raise InputError(f"{centre:g} is outside {box}", f"initial.{name}")

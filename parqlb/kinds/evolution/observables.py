"""Observables: densities that are integrated over the sheet at each sample of the series.

A deck can name each subclass in this file. states/densities.py defines energy and momentum.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from parqlb.arguments import wrap_signature
from parqlb.errors import InputError
from parqlb.model.sector import COMPONENTS, Sector
from parqlb.model.sheet import Sheet
from parqlb.states.densities import Densities, current_density

KEY = "output.observables"


@wrap_signature
class LocalState:
    """One valley's state on a rectangle of n × m sites, as an `Observable` is handed it.

    Its arrays are shared between the observables, and cannot be changed.

    Attributes
    ----------
    psi : ndarray
        Ψ on sublattices A and B, of shape (2, n, m), per length: 1/nm in physical units.
    x, y : ndarray
        The sites, of shapes (n, 1) and (1, m), in nm in physical units.
    valley : int
        +1 for K, and −1 for K′.
    time : float
        The time of the sample, in fs in physical units.
    sheet : Sheet
        The sheet that is simulated, as it is at that time.

    Examples
    --------
    >>> import parqlb
    >>> class RightHalf(parqlb.Observable):
    ...     name = "right_half"
    ...     def density(self, state):
    ...         return state.probability * (state.x > 0)
    >>> sheet = parqlb.Sheet(parqlb.Lattice(400, 1, 100))
    >>> packet = parqlb.Gaussian(3, x0=-20, kx=1)
    >>> simulation = parqlb.Simulation(sheet, packet, observables=[RightHalf()])
    >>> simulation.advance(time=40)
    >>> simulation.series()["right_half"][[0, -1]].round(3)
    array([0., 1.])
    """

    def __init__(
        self,
        sheet: Sheet,
        valley: int,
        time: float,
        sites: tuple[np.ndarray, np.ndarray],
        psi: np.ndarray,
        initial_psi: Callable[[], np.ndarray],
        densities: Callable[[], Densities] | None,
    ) -> None:
        self.sheet, self.valley, self.time = sheet, valley, time
        self.x, self.y, self.psi = map(_frozen, (*sites, psi))
        self._initial_psi, self._densities = initial_psi, densities

    @cached_property
    def probability(self) -> np.ndarray:
        """The density Ψ†Ψ, of shape (n, m), per area: 1/nm² in physical units."""
        return _frozen((self.psi.real**2 + self.psi.imag**2).sum(axis=0))

    @cached_property
    def initial_psi(self) -> np.ndarray:
        """The state Ψ at t = 0, in the shape and the units of `psi`."""
        return _frozen(self._initial_psi())

    @cached_property
    def densities(self) -> Densities:
        """This valley's share of `parqlb.densities`, in its units. It takes `needs_neighbours`."""
        if self._densities is None:
            raise InputError("an observable that uses densities needs needs_neighbours = True", KEY)
        return Densities(*map(_frozen, self._densities()))


class Observable(ABC):
    """A quantity to record in the series. Subclass it, with a `name` and a `density`.

    At each sample the density is integrated over the sheet, with √g on a curved one, and added
    over the valleys. The series holds that integral over the probability that is left: the mean.
    Under MPI each rank integrates its own part, so the density at a site may depend only on what
    `state` has for that site.

    Attributes
    ----------
    name : str
        Its name in ``Simulation.series()``.
    needs_neighbours : bool
        Set it to use ``state.densities``, which takes derivatives of Ψ.

    Examples
    --------
    A mass is all that acts on a uniform state, so it stays on its sublattice.

    >>> import parqlb
    >>> class Polarisation(parqlb.Observable):
    ...     name = "polarisation"
    ...     def density(self, state):
    ...         a, b = state.psi
    ...         return abs(a) ** 2 - abs(b) ** 2
    >>> sheet = parqlb.Sheet(parqlb.Lattice(16, 16, 4), mass=1)
    >>> start = parqlb.Spinor(psi1=3, psi4=1)
    >>> simulation = parqlb.Simulation(sheet, start, observables=["energy", Polarisation()])
    >>> simulation.advance(4)
    >>> simulation.series()["polarisation"].round(9)
    array([0.8, 0.8, 0.8])
    """

    name: str
    needs_neighbours: bool = False

    @abstractmethod
    def density(self, state: LocalState) -> ArrayLike:
        """Return the quantity per area on some sites.

        Parameters
        ----------
        state : LocalState
            One valley on n × m sites, in the sheet's units.

        Returns
        -------
        array_like
            Real or complex, of shape (n, m), or (..., n, m) for a vector or a tensor.

        Examples
        --------
        A vector: the probability on each sublattice.

        >>> import parqlb
        >>> class Mine(parqlb.Observable):
        ...     name = "mine"
        ...     def density(self, state):
        ...         return abs(state.psi) ** 2
        >>> sheet = parqlb.Sheet(parqlb.Lattice(16, 16, 4), mass=1)
        >>> simulation = parqlb.Simulation(sheet, parqlb.Spinor(2, psi4=1), observables=[Mine()])
        >>> simulation.series()["mine"].round(9)
        array([[0.8, 0.2]])
        """

    def series(self, integral: np.ndarray, norm: np.ndarray, sheet: Sheet) -> dict[str, np.ndarray]:
        """Return what is to be recorded. Replace this method for anything but the mean.

        Parameters
        ----------
        integral : ndarray
            The density's integral, with the axes (sample, valley, ...). The valleys are K and K′.
        norm : ndarray
            The probability that is left at each sample; NaN where none is.
        sheet : Sheet
            The sheet that is simulated.

        Returns
        -------
        dict
            By name, arrays with one row for each sample. The samples come in batches, so a row
            may depend on its own sample alone.

        Examples
        --------
        The probability to the right of x = 0 in each valley, as it is and not as a mean.

        >>> import parqlb
        >>> class Right(parqlb.Observable):
        ...     name = "right"
        ...     def density(self, state):
        ...         return state.probability * (state.x >= 0)
        ...     def series(self, integral, norm, sheet):
        ...         return {"right_K": integral[:, 0], "right_Kp": integral[:, 1]}
        >>> sheet = parqlb.Sheet(parqlb.Lattice(16, 16, 4))
        >>> start = parqlb.Spinor(psi1=2, psi2=1)
        >>> series = parqlb.Simulation(sheet, start, observables=[Right()]).series()
        >>> series["right_K"].round(9), series["right_Kp"].round(9)
        (array([0.4]), array([0.1]))
        """
        return {self.name: (integral.sum(axis=1).T / norm).T}


class Sublattice(Observable):
    """The norm and the autocorrelation of each of ψ1 to ψ4."""

    name = "sublattice"

    def density(self, state: LocalState) -> ArrayLike:
        return [state.psi.conj() * state.psi, state.initial_psi.conj() * state.psi]

    def series(self, integral: np.ndarray, norm: np.ndarray, sheet: Sheet) -> dict[str, np.ndarray]:
        parts = np.empty((2, len(integral), 4), complex)
        for slot, valley in enumerate((+1, -1)):
            parts[:, :, COMPONENTS[valley]] = integral[:, slot].swapaxes(0, 1)
        return {"component_norm": parts[0].real, "component_autocorrelation": parts[1]}


class Position(Observable):
    name = "position"

    def density(self, state: LocalState) -> ArrayLike:
        return [state.probability * state.x, state.probability * state.y]


class Spread(Observable):
    """The spread √(⟨|r − ⟨r⟩|²⟩ / 2) is the standard deviation along an axis; x if ny = 1."""

    name = "spread"

    def density(self, state: LocalState) -> ArrayLike:
        x, y = state.x, state.y
        return [state.probability * moment for moment in (x, y, x * x + y * y)]

    def series(self, integral: np.ndarray, norm: np.ndarray, sheet: Sheet) -> dict[str, np.ndarray]:
        x, y, square = integral.sum(axis=1).T / norm
        variance = np.maximum(square - x * x - y * y, 0)
        return {self.name: np.sqrt(variance / min(sheet.lattice.ny, 2))}


class Energy(Observable):
    name, needs_neighbours = "energy", True

    def density(self, state: LocalState) -> ArrayLike:
        return state.densities.energy


class Momentum(Observable):
    name, needs_neighbours = "momentum", True

    def density(self, state: LocalState) -> ArrayLike:
        return state.densities.momentum


class Current(Observable):
    """The whole current of probability over the norm, which is the mean velocity."""

    name = "current"

    def density(self, state: LocalState) -> ArrayLike:
        velocity = state.sheet.velocity(state.x, state.y)
        return current_density(Sector(state.sheet, state.valley), state.psi, velocity)


# Checkpoints list them in this order, so a new one goes last.
_BUILT_IN: dict[str, Callable[[], Observable]] = {
    kind.name: kind for kind in Observable.__subclasses__()
}
NAMES = tuple(_BUILT_IN)
#: The real numbers that each adds to a sample, by which `--check` foresees the size of a series.
NUMBERS_IN_A_SAMPLE = {
    "sublattice": 12,
    "position": 2,
    "spread": 1,
    "energy": 1,
    "momentum": 2,
    "current": 2,
}


def is_built_in(observable: Observable) -> bool:
    """Tell whether an observable is one that a deck can name, and not a user's variant of it."""
    return type(observable) is _BUILT_IN.get(observable.name) and not vars(observable)


def as_observables(given: Iterable[Observable | str] | Observable | str | None) -> list[Observable]:
    """Return the observables in a list of them and of names, or in one text as a deck has it."""
    if isinstance(given, str):
        given = given.replace(",", " ").split()
    found: dict[str, Observable] = {}
    for item in () if given is None else given if np.iterable(given) else (given,):
        if isinstance(item, str) and item in _BUILT_IN:
            item = _BUILT_IN[item]()
        if not isinstance(item, Observable):
            advice = "; give an instance, and not its class" if isinstance(item, type) else ""
            choices = f"{', '.join(NAMES)}, or a parqlb.Observable"
            raise InputError(f"{item!r} is not one of {choices}{advice}", KEY)
        name = getattr(item, "name", None)
        if not (isinstance(name, str) and name):
            raise InputError(f"{type(item).__name__} needs a name, for the series", KEY)
        first = found.setdefault(name, item)
        if first is not item and not type(first) is type(item) is _BUILT_IN.get(name):
            raise InputError(f"two observables have the name {name!r}; rename one", KEY)
    return list(found.values())


def _frozen(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view

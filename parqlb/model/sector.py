"""A sector is a part of the Hilbert space that the Hamiltonian never mixes with another.

It is one valley at one Bloch momentum, which the sheet carries. Its wave function has a component
for each sublattice of each of its Dirac cones. There is one cone, unless a term acts on a further
freedom such as the spin.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal

import numpy as np

from parqlb.errors import InputError
from parqlb.model.fields import Tensor
from parqlb.model.on_site import (
    SIGMA_Z,
    SUBLATTICE,
    Combination,
    Freedom,
    LocalTerm,
    Term,
)
from parqlb.model.sheet import Sheet
from parqlb.model.terms import ENERGY, MASS

Valley = Literal["K", "Kp", "both"]

VALLEYS = {"K": (1,), "Kp": (-1,), "both": (1, -1)}
VALLEY_NAMES = {+1: "K", -1: "Kp"}
COMPONENTS = {1: [0, 3], -1: [1, 2]}  # where a valley's sublattices stand in the paper's Ψ
VALLEY_COMPONENTS = {VALLEY_NAMES[valley]: tuple(pair) for valley, pair in COMPONENTS.items()}
SUBLATTICE_COMPONENTS = dict(zip("AB", zip(*COMPONENTS.values(), strict=True), strict=True))


@dataclass(frozen=True)
class Sector:
    """The valley τ = ±1 of a sheet."""

    sheet: Sheet
    valley: int

    @property
    def components(self) -> tuple[str, ...]:
        """The label of each component, such as "A" or "B down". The sublattice changes fastest."""
        labels = itertools.product(*(freedom.labels for freedom in self._freedoms))
        return tuple(" ".join((each[-1], *each[:-1])) for each in labels)

    @property
    def cones(self) -> int:
        """The number of Dirac cones."""
        return len(self.components) // len(SUBLATTICE.labels)

    @property
    def sublattice_signs(self) -> np.ndarray:
        """σz of each component: +1 on sublattice A, and −1 on B."""
        return np.tile(SIGMA_Z.diagonal().real, self.cones)

    @cached_property
    def terms(self) -> list[tuple[Combination, np.ndarray]]:
        """U, M and each further term of the sheet, with its matrix on the components."""
        plain = [(ENERGY, np.eye(len(self.components))), (MASS, np.diag(self.sublattice_signs))]
        return plain + [(((1.0, term),), self._matrix(term)) for term in self.sheet.further_terms]

    def local(self, x: np.ndarray, y: np.ndarray, *, checked: bool = True) -> LocalTerm:
        """Return the on-site part of a sector of one cone at some points."""
        sheet = self.sheet
        return LocalTerm.of((sheet.on_site(f, x, y, checked=checked), m) for f, m in self.terms)

    def complex_velocities(self, velocity: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Return w_x and w_y, with which a cone has w·(p − 𝒜) below its diagonal."""
        vxx, vxy, vyy = velocity
        return vxx + 1j * self.valley * vxy, vxy + 1j * self.valley * vyy

    @cached_property
    def time_reverse(self) -> "Sector | None":
        """The other valley, if time reversal takes this one to it, and otherwise None.

        Strain keeps that symmetry, and a vector potential breaks it. Whether an on-site term keeps
        it is worked out from the term's matrices, so that no term can claim it wrongly. The other
        valley has the opposite Bloch momentum.
        """
        sheet, unitary = self.sheet, self._reversal
        other = Sector(sheet.at_momentum(*np.negative(sheet.bloch_momentum)), -self.valley)
        if sheet.b or sheet.given("ax", "ay") or sum(sheet.column_momenta):
            return None
        images = (unitary @ matrix.conj() @ unitary.conj().T for _, matrix in self.terms)
        pairs = zip(images, other.terms, strict=True)
        return other if all(np.array_equal(image, own) for image, (_, own) in pairs) else None

    @property
    def reversed_components(self) -> list[int]:
        """The component to which time reversal takes each one. It turns a spin over."""
        return np.abs(self._reversal).argmax(axis=0).tolist()

    def reversed_state(self, state: np.ndarray) -> np.ndarray:
        """Return the time reverse of a state, whose first axis holds the components."""
        return np.tensordot(self._reversal, state.conj(), 1)

    def require_one_cone(self, user: str) -> None:
        """Refuse a term that joins several cones, for a `user` such as "a transmission"."""
        for term in self.sheet.further_terms:
            if term.freedoms != (SUBLATTICE,):
                raise InputError(
                    f"gives a valley {self.cones} Dirac cones, but {user} takes one. Use run.kind "
                    "= spectrum, eigenstates or conductivity",
                    term.key,
                )

    @cached_property
    def _freedoms(self) -> list[Freedom]:
        used = (freedom for term in self.sheet.further_terms for freedom in term.freedoms)
        return [*(each for each in dict.fromkeys(used) if each is not SUBLATTICE), SUBLATTICE]

    @property
    def _reversal(self) -> np.ndarray:
        return reduce(np.kron, (freedom.reversal for freedom in self._freedoms))

    def _matrix(self, term: Term) -> np.ndarray:
        """Return the term's matrix, times 1 for each freedom on which it does not act."""
        order = [*term.freedoms, *(each for each in self._freedoms if each not in term.freedoms)]
        matrix, size = term.matrix(self.valley), len(self.components)
        whole = np.kron(matrix, np.eye(size // len(matrix)))
        indices = np.arange(size).reshape([len(freedom.labels) for freedom in order])
        places = indices.transpose([order.index(freedom) for freedom in self._freedoms]).ravel()
        return whole[np.ix_(places, places)]


def select_components(
    valley: str | None = None, sublattice: str | None = None, component: int | None = None
) -> list[int]:
    """Return the indices of the components that belong to all of the given choices."""
    choices: list[tuple[str, object, dict]] = [
        ("valley", valley, VALLEY_COMPONENTS),
        ("sublattice", sublattice, SUBLATTICE_COMPONENTS),
        ("component", component, {k + 1: (k,) for k in range(4)}),
    ]
    selected = set(range(4))
    for name, choice, table in choices:
        if choice is None:
            continue
        if not isinstance(choice, str | int | np.integer) or choice not in table:
            raise InputError(f"must be one of {', '.join(map(str, table))}, not {choice!r}", name)
        selected &= set(table[choice])
    if not selected:
        raise InputError(f"psi{component} is not in that valley and sublattice", "component")
    return sorted(selected)


def describe_selection(
    valley: str | None = None, sublattice: str | None = None, component: int | None = None
) -> list[str]:
    """Return a phrase, such as "valley K", for each choice that was made."""
    choices = (("valley ", valley), ("sublattice ", sublattice), ("psi", component))
    return [f"{name}{choice}" for name, choice in choices if choice is not None]

"""All states of a Hamiltonian between two energies, by a Chebyshev filter on a random subspace.

The filter p(H) is at most 1 further than a `reach` from the middle of the range, and far larger
within the range: see Zhou and Saad, SIAM J. Matrix Anal. Appl. 29, 954 (2007), and Pieper
et al., J. Comput. Phys. 325, 226 (2016). A subspace that ends up holding a state which p hardly
lifts had room for all those that it lifts more. So none is missed, however degenerate.
"""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from parqlb.errors import RunError
from parqlb.methods.expansion import expand
from parqlb.methods.moments import REACH, TAIL, quadrature, window
from parqlb.operators.hamiltonian import SITE_PRODUCTS, STEP, Recurrence
from parqlb.operators.kernels.hamiltonian import Hamiltonian
from parqlb.operators.vectors import fill, noise
from parqlb.parallel.deadline import give_way, interruptibly

T = TypeVar("T")

_GAIN = 1e7  # of the range's ends, in one pass
_HUMP = 3e3  # the gain of its middle over that of its ends, by which their round-off grows
_RESIDUAL = 1e-11  # of the spectrum's radius
_STALLED = 1e-7  # likewise, if round-off allows no less
_ROOM = 0.5  # the gain of the range over the subspace's weakest, as a power of the range's own
_SURE = 1e7  # that gain over all passes, over √sites, at which a state cannot have stayed hidden
_LEAST_REACH = 1.1  # over half of the range
_COUNTING_VECTORS, _FIRST_COUNT = 4, 48  # and products
_SHARPNESS = 6  # the reach over the broadening of the count
_ALGEBRA, _OVERHEAD = 0.3, 20  # in products: for each pair of vectors, and for each vector
_SPARE, _GROWTH, _MOST_PASSES = 6, 1.5, 60
_SLICE = 2**20  # numbers in a temporary


@dataclass
class Stage:
    """How far a search has come. With `size` 0 it is still counting the states."""

    counted: int = 0  # the products of the last count
    reach: float = 0.0  # over the radius
    size: int = 0
    filtered: int = 0  # vectors, in this pass
    passes: int = 0
    residual: float = 1.0  # the largest in the range, after the last pass
    surety: float = 0.0  # the logarithm of the range's gain over the weakest, since the last growth

    def array(self) -> np.ndarray:
        return np.array(astuple(self), float)

    @classmethod
    def of(cls, array: list[float]) -> "Stage":
        return cls(*(type(zero)(value) for zero, value in zip(astuple(cls()), array, strict=True)))


class SubspaceSearch:
    """A step is a count of the states, one vector's filter, or the end of a pass. Collective.

    When `stage.size` has grown, `allocate` must come before the next step. A step that gives
    way to a stop leaves the same subspace, and can be taken again.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, recurrence: Recurrence, ends: tuple[float, float]
    ) -> None:
        self.hamiltonian, self._recurrence = hamiltonian, recurrence
        self._block = recurrence.even.block
        self._world, self._dimension = self._block.world, 2 * math.prod(self._block.shape)
        self._ends, self.stage = ends, Stage()
        self.vectors = np.zeros((0, 2, len(self._block.rows), len(self._block.columns)), complex)
        #: The energies and the states, once they have converged. Some lie beyond the range.
        self.found: tuple[np.ndarray, np.ndarray] | None = None

    def allocate(self) -> None:
        """Add random vectors."""
        old = self.vectors
        with self._world.together():
            self.vectors = np.empty((self.stage.size, *old.shape[1:]), complex)
        self.vectors[: len(old)] = old
        for k in range(len(old), self.stage.size):
            self.vectors[k] = noise(self._block, (2, k))

    def steps_left(self, expected: float) -> int:
        """At least; for so many states if they have not been counted."""
        stage = self.stage
        size = stage.size or round(1.5 * expected) + _SPARE
        passes = self._passes(stage.reach) if 0 < stage.size < self._dimension else 2
        return max(1, passes - stage.passes) * (size + 1) - stage.filtered + (not stage.size)

    def advance(self) -> None:
        stage, hamiltonian = self.stage, self.hamiltonian
        low, high = (end - hamiltonian.centre for end in self._ends)
        if low > hamiltonian.radius or high < -hamiltonian.radius:
            self.found = np.zeros(0), self.vectors[:0]
        elif not stage.size:
            self._count()
        elif stage.filtered < stage.size:
            self._filter(self.vectors[stage.filtered])
            stage.filtered += 1
        else:
            self._end_pass()

    def apply(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """H times a vector, and its ⟨W⟩."""
        recurrence, hamiltonian = self._recurrence, self.hamiltonian
        recurrence.even.write(slice(None), vector)
        recurrence.begin(hamiltonian, 1)
        recurrence.take()
        scaled = recurrence.odd.read(slice(None))
        return hamiltonian.radius * scaled + hamiltonian.centre * vector, recurrence.short_waves()

    @property
    def _window(self) -> tuple[float, float]:
        """The middle and the half-width of the range, on the scale of H̃."""
        hamiltonian = self.hamiltonian
        low, high = np.clip((np.array(self._ends) - hamiltonian.centre) / hamiltonian.radius, -1, 1)
        return (low + high) / 2, max((high - low) / 2, 1e-12)

    def _count(self) -> None:
        """Choose the reach at which the search is cheapest, or else count again more sharply."""
        stage, recurrence, moments = self.stage, self._recurrence, 0.0
        products = 2 * stage.counted or _FIRST_COUNT
        for k in range(_COUNTING_VECTORS):
            fill(recurrence.even, partial(noise, self._block, (1, k)))
            self._recur(products)
            moments = moments + recurrence.moments() / _COUNTING_VECTORS
        stage.counted, broadening = products, REACH / (2 * products)
        reach, size = self._world.on_root(lambda: self._cheapest(np.asarray(moments), broadening))
        if reach >= _SHARPNESS * broadening or size == self._dimension:
            stage.reach, stage.size = reach, size

    def _cheapest(self, moments: np.ndarray, broadening: float) -> tuple[float, int]:
        (middle, half), (nodes, weights) = self._window, quadrature(moments, 0.0, 1.0)
        reach = max(_LEAST_REACH * half, broadening)
        choices = [(math.inf, math.inf, self._dimension)]  # the cost, the reach and the size
        while reach < 0.9 * (1 + abs(middle)):
            near = slice(
                *nodes.searchsorted(middle + (reach + TAIL * broadening) * np.array([-1, 1]))
            )
            inside = window(nodes[near], middle - reach, middle + reach, broadening)
            count = max(0.0, weights[near] @ inside)
            size = min(math.ceil(1.03 * count + 2 * math.sqrt(count)) + _SPARE, self._dimension)
            of_vector = 2 * self._degree(reach) + _ALGEBRA * size + _OVERHEAD
            cost = self._passes(reach) * size * of_vector
            choices.append((cost, reach, size))
            if cost > 4 * min(choices)[0]:
                break
            reach *= 1.06
        return min(choices)[1:]

    def _argument(self, offset: np.ndarray | float, reach: float) -> np.ndarray:
        """Half of what the argument of p's Chebyshev polynomial exceeds 1 by."""
        return np.asarray((reach**2 - offset**2) / ((1 + abs(self._window[0])) ** 2 - reach**2))

    def _rate(self, offset: float, reach: float) -> float:
        return 2 * math.asinh(math.sqrt(max(0.0, self._argument(offset, reach).item())))

    def _degree(self, reach: float) -> int:
        """In (H̃ − middle)²."""
        of_ends, of_middle = self._rate(self._window[1], reach), self._rate(0.0, reach)
        for_gain = math.acosh(_GAIN) / of_ends
        return math.ceil(min(for_gain, math.log(_HUMP) / max(of_middle - of_ends, 1e-300)))

    def _passes(self, reach: float) -> int:
        """That should do."""
        gain = self._degree(reach) * self._rate(self._window[1], reach) - math.log(2)
        return math.ceil(math.log(30 / _RESIDUAL) / gain)

    def _filter(self, vector: np.ndarray) -> None:
        if self.stage.size == self._dimension:
            return
        recurrence = self._recurrence
        recurrence.even.write(slice(None), vector)
        self._recur(len(self._weights), self._weights)
        vector[...] = recurrence.filtered[0].read(slice(None))

    def _recur(self, products: int, *weights: np.ndarray) -> None:
        """Take a whole recurrence, in pieces between which it can give way to a stop."""
        recurrence, sites = self._recurrence, self._block.largest(0) * self._block.largest(1)
        recurrence.begin(self.hamiltonian, products, *weights)
        piece = STEP * max(1, SITE_PRODUCTS // (STEP * sites))
        while recurrence.done < products:
            if recurrence.done:
                give_way(self._world)
            recurrence.take(min(piece, products - recurrence.done))

    @cached_property
    def _weights(self) -> np.ndarray:
        """Of the filter's series."""
        reach, degree = self.stage.reach, self._degree(self.stage.reach)

        def polynomial(x: np.ndarray) -> np.ndarray:
            angle = 2 * np.arcsinh(np.sqrt(self._argument(x - self._window[0], reach) + 0j))
            return np.cosh(degree * angle).real / _GAIN

        return self._world.on_root(lambda: expand(polynomial, 2 * degree + 2)[:, None])

    def _end_pass(self) -> None:
        """Rayleigh and Ritz's step, first for (H − middle)², which has no spurious values."""
        stage, world, hamiltonian = self.stage, self._world, self.hamiltonian
        (middle, half), radius = self._window, hamiltonian.radius
        shift, basis = hamiltonian.centre + radius * middle, self.vectors.reshape(stage.size, -1)
        self._orthonormalise(basis)
        with world.together():
            images = np.empty_like(basis)
        for image, vector in zip(images, self.vectors, strict=True):
            image[:] = (self.apply(vector)[0] - shift * vector).ravel() / radius
        squares = self._rotate(self._gram(images, images), basis, images)
        offsets = np.sqrt(np.maximum(squares, 0))
        kept = self._cut(offsets)
        values = self._rotate(self._gram(basis[:kept], images[:kept]), basis[:kept], images[:kept])
        for value, image, vector in zip(values, images, basis, strict=False):
            image -= value * vector
        residuals = np.sqrt(world.sum(np.array([np.vdot(row, row).real for row in images[:kept]])))
        residual = float(residuals[np.abs(values) <= 1.001 * half].max(initial=0.0))
        is_converged = residual < _RESIDUAL or stage.residual / 2 < residual < _STALLED

        stage.passes, stage.filtered, stage.residual = stage.passes + 1, 0, residual
        room = full = math.inf
        if stage.size < self._dimension:
            of_range, of_weakest = (self._rate(each, stage.reach) for each in (half, offsets[-2]))
            room, full = self._degree(stage.reach) * np.array([of_range - of_weakest, of_range])
        stage.surety += room
        is_sure = stage.surety > math.log(_SURE * math.sqrt(self._dimension))
        if world.broadcast(is_converged and is_sure):
            self.found = shift + radius * values, self.vectors[:kept]
        elif stage.passes >= _MOST_PASSES:
            raise RunError("the eigenstates do not converge. Please report this, with the deck")
        elif world.broadcast(room < _ROOM * full):
            stage.size, stage.surety = min(math.ceil(_GROWTH * stage.size), self._dimension), 0.0

    def _cut(self, offsets: np.ndarray) -> int:
        """How many to keep: up to a gap beyond the range, so as to part no pair at ±offset."""
        if len(offsets) == self._dimension:
            return len(offsets)
        near, far = 1.001 * self._window[1], (self._window[1] + self.stage.reach) / 2
        return int(np.diff(np.clip(offsets, near, far), prepend=near, append=far).argmax())

    def _orthonormalise(self, basis: np.ndarray) -> None:
        """Stathopoulos and Wu, SIAM J. Sci. Comput. 23, 2165 (2002). It needs no more than sums."""

        def whitening(gram: np.ndarray) -> tuple[np.ndarray, bool]:
            scale = gram.diagonal().real ** -0.5
            values, vectors = np.linalg.eigh(scale[:, None] * gram * scale)
            values = np.maximum(values, 1e-15 * values[-1])
            return scale[:, None] * vectors / np.sqrt(values), values[0] > 0.01 * values[-1]

        is_done = False
        while not is_done:
            rotation, is_done = self._on_root(partial(whitening, self._gram(basis, basis)))
            combine(rotation, basis)

    def _gram(self, bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
        return self._world.sum(interruptibly(self._world, partial(overlaps, bras, kets)))

    def _on_root(self, algebra: Callable[[], T]) -> T:
        """Rank 0 does this dense algebra for all, and gives way to a stop."""
        world = self._world
        result: Any = interruptibly(world, lambda: algebra() if world.is_root else None)
        return world.broadcast(result)

    def _rotate(self, matrix: np.ndarray, *families: np.ndarray) -> np.ndarray:
        """To the eigenvectors of a Hermitian matrix, whose rising eigenvalues are returned."""
        values, rotation = self._on_root(partial(np.linalg.eigh, matrix))
        for family in families:
            combine(rotation, family)
        return values


def _slices(vectors: np.ndarray) -> list[slice]:
    width = max(256, _SLICE // max(1, len(vectors)))
    return [slice(start, start + width) for start in range(0, vectors.shape[1], width)]


def overlaps(bras: np.ndarray, kets: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """⟨bra|weights|ket⟩ on this block, for vectors that are rows."""
    total = np.zeros((len(bras), len(kets)), complex)
    for part in _slices(bras):
        weighted = bras[:, part].conj() * (1 if weights is None else weights[part])
        total += weighted @ kets[:, part].T
    return total


def combine(rotation: np.ndarray, vectors: np.ndarray) -> None:
    """In place: row j becomes Σ_i rotation[i, j] × row i."""
    for part in _slices(vectors):
        vectors[:, part] = rotation.T @ vectors[:, part]

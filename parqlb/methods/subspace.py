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
from parqlb.operators.backend import SITE_PRODUCTS, STEP, Backend, Operator
from parqlb.operators.vectors import ALL_ROWS, fill, noise
from parqlb.parallel.stopping import give_way, interruptibly

T = TypeVar("T")

# One pass of the filter lifts the ends of the range by `_GAIN`, and its middle by no more than
# `_HUMP` times that. Round-off at the ends grows by that factor, and must stay below the residual.
_GAIN, _HUMP = 1e7, 3e3
# The residual that is aimed at, over the spectrum's radius; and the one that is accepted once
# round-off keeps it from falling.
_RESIDUAL, _STALLED = 1e-11, 1e-7
# The subspace grows by `_GROWTH` if the range gains less over its weakest state than this power of
# the range's own gain.
_ROOM, _GROWTH = 0.5, 1.5
# A state stays hidden only if the random vectors hold less of it than one over this gain, in units
# of their typical 1/√rows.
_CONFIDENT = 1e7
_LEAST_REACH = 1.1  # over half of the range; at 1 the filter would need an infinite degree
# The states are first counted with these vectors and products. The products double until the reach
# is `_SHARPNESS` broadenings of the count.
_COUNTING_VECTORS, _FIRST_COUNT, _SHARPNESS = 4, 48, 6
# The rough cost of the dense algebra in products, for each pair of vectors and for each vector.
# These only weigh a wide filter against a narrow one, and change no result.
_ALGEBRA, _OVERHEAD = 0.3, 20
_SPARE = 6  # vectors beyond the count, for its noise where the states are few
_MOST_PASSES = 60  # a sound search needs two to five
_SLICE = 2**20  # numbers in a temporary, which is then 16 MB


@dataclass
class Stage:
    """The progress of a search. With `size` 0 it is still counting the states."""

    counted: int = 0  # the products of the last count
    reach: float = 0.0  # over the radius
    size: int = 0
    filtered: int = 0  # vectors, in this pass
    passes: int = 0
    residual: float = 1.0  # the largest in the range, after the last pass
    confidence: float = 0.0  # the log of the range's gain over the weakest, since the last growth

    def array(self) -> np.ndarray:
        return np.array(astuple(self), float)

    @classmethod
    def of(cls, array: list[float]) -> "Stage":
        return cls(*(type(zero)(value) for zero, value in zip(astuple(cls()), array, strict=True)))


class SubspaceSearch:
    """The search for all states between two energies. Every method is collective.

    A step is a count of the states, one vector's filter, or the end of a pass. When `stage.size`
    has grown, `allocate` must come before the next step. A step that gives way to a stop leaves the
    same subspace, and can be taken again.
    """

    def __init__(self, operator: Operator, backend: Backend, ends: tuple[float, float]) -> None:
        self.operator, self._backend, self._block = operator, backend, backend.block
        self._world, self._dimension = self._block.world, operator.hamiltonian.size
        self._ends, self.stage = ends, Stage()
        self._noise = partial(noise, self._block, operator.hamiltonian.components)
        shape = operator.hamiltonian.components, len(self._block.rows), len(self._block.columns)
        self.vectors = np.zeros((0, *shape), complex)
        #: The energies and the states, once they have converged. Some lie beyond the range.
        self.found: tuple[np.ndarray, np.ndarray] | None = None

    def allocate(self) -> None:
        """Add random vectors until the subspace has the size of its stage."""
        old = self.vectors
        with self._world.together():
            self.vectors = np.empty((self.stage.size, *old.shape[1:]), complex)
        self.vectors[: len(old)] = old
        for k in range(len(old), self.stage.size):
            self.vectors[k] = self._noise((2, k))

    def steps_left(self, expected: float) -> int:
        """Return the fewest steps that are left, for `expected` states until they are counted."""
        stage = self.stage
        size = stage.size or round(1.5 * expected) + _SPARE
        passes = self._passes(stage.reach) if 0 < stage.size < self._dimension else 2
        return max(1, passes - stage.passes) * (size + 1) - stage.filtered + (not stage.size)

    def advance(self) -> None:
        """Take one step."""
        stage, operator = self.stage, self.operator
        low, high = (end - operator.centre for end in self._ends)
        if low > operator.radius or high < -operator.radius:
            self.found = np.zeros(0), self.vectors[:0]
        elif not stage.size:
            self._count()
        elif stage.filtered < stage.size:
            self._filter(self.vectors[stage.filtered])
            stage.filtered += 1
        else:
            self._end_pass()

    def apply(self, vector: np.ndarray) -> tuple[np.ndarray, float]:
        """Return H times a vector, and the vector's ⟨W⟩."""
        backend, operator = self._backend, self.operator
        backend.even.write(ALL_ROWS, vector)
        backend.begin(operator, 1)
        backend.take()
        scaled = backend.odd.read(ALL_ROWS)
        return operator.radius * scaled + operator.centre * vector, backend.short_waves()

    @property
    def _window(self) -> tuple[float, float]:
        """The middle and the half-width of the range, on the scale of H̃."""
        operator = self.operator
        low, high = np.clip((np.array(self._ends) - operator.centre) / operator.radius, -1, 1)
        return (low + high) / 2, max((high - low) / 2, 1e-12)

    def _count(self) -> None:
        """Choose the reach at which the search is cheapest, or else count again more sharply."""
        stage, backend, moments = self.stage, self._backend, 0.0
        products = 2 * stage.counted or _FIRST_COUNT
        for k in range(_COUNTING_VECTORS):
            fill(backend.even, partial(self._noise, (1, k)))
            self._recur(products)
            moments = moments + backend.moments() / _COUNTING_VECTORS
        stage.counted, broadening = products, REACH / (2 * products)
        reach, size = self._world.on_root(lambda: self._cheapest(np.asarray(moments), broadening))
        if reach >= _SHARPNESS * broadening or size == self._dimension:
            stage.reach, stage.size = reach, size

    def _cheapest(self, moments: np.ndarray, broadening: float) -> tuple[float, int]:
        """Return the best reach and size: a wide filter is of low degree, but holds more."""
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
        """Return (z − 1)/2 at an offset from the middle, where the filter is T_degree(z)."""
        return np.asarray((reach**2 - offset**2) / ((1 + abs(self._window[0])) ** 2 - reach**2))

    def _rate(self, offset: float, reach: float) -> float:
        """Return arcosh z, by which each degree raises the log of the filter's gain."""
        return 2 * math.asinh(math.sqrt(max(0.0, self._argument(offset, reach).item())))

    def _degree(self, reach: float) -> int:
        """Return the degree of the filter, as a polynomial in (H̃ − middle)²."""
        of_ends, of_middle = self._rate(self._window[1], reach), self._rate(0.0, reach)
        for_gain = math.acosh(_GAIN) / of_ends
        return math.ceil(min(for_gain, math.log(_HUMP) / max(of_middle - of_ends, 1e-300)))

    def _passes(self, reach: float) -> int:
        """Return the number of passes after which the residual should be small enough."""
        gain = self._degree(reach) * self._rate(self._window[1], reach) - math.log(2)
        return math.ceil(math.log(30 / _RESIDUAL) / gain)

    def _filter(self, vector: np.ndarray) -> None:
        if self.stage.size == self._dimension:
            return
        backend = self._backend
        backend.even.write(ALL_ROWS, vector)
        self._recur(len(self._weights), self._weights)
        vector[...] = backend.filtered[0].read(ALL_ROWS)

    def _recur(self, products: int, *weights: np.ndarray) -> None:
        """Take a whole recurrence, in pieces between which it can give way to a stop."""
        backend, sites = self._backend, self._block.largest(0) * self._block.largest(1)
        backend.begin(self.operator, products, *weights)
        piece = STEP * max(1, SITE_PRODUCTS // (STEP * sites))
        while backend.done < products:
            if backend.done:
                give_way(self._world)
            backend.take(min(piece, products - backend.done))

    @cached_property
    def _weights(self) -> np.ndarray:
        """The coefficients of the filter as a Chebyshev series in H̃."""
        reach, degree = self.stage.reach, self._degree(self.stage.reach)

        def polynomial(x: np.ndarray) -> np.ndarray:
            angle = 2 * np.arcsinh(np.sqrt(self._argument(x - self._window[0], reach) + 0j))
            return np.cosh(degree * angle).real / _GAIN

        return self._world.on_root(lambda: expand(polynomial, 2 * degree + 2)[:, None])

    def _end_pass(self) -> None:
        """Diagonalise H in the subspace, and then finish, go on, or enlarge the subspace.

        In the middle of a spectrum, a mixture of states from above and below can pass for one in
        the range. So Rayleigh and Ritz's step is first taken for (H − middle)², which has no such
        spurious values.
        """
        stage, world, operator = self.stage, self._world, self.operator
        (middle, half), radius = self._window, operator.radius
        shift, basis = operator.centre + radius * middle, self.vectors.reshape(stage.size, -1)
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
        stage.confidence += room
        is_complete = stage.confidence > math.log(_CONFIDENT * math.sqrt(self._dimension))
        if world.broadcast(is_converged and is_complete):
            self.found = shift + radius * values, self.vectors[:kept]
        elif stage.passes >= _MOST_PASSES:
            raise RunError("the eigenstates do not converge. Please report this, with the deck")
        elif world.broadcast(room < _ROOM * full):
            stage.size, stage.confidence = (
                min(math.ceil(_GROWTH * stage.size), self._dimension),
                0.0,
            )

    def _cut(self, offsets: np.ndarray) -> int:
        """Return how many states to keep: up to a gap, so as to part no pair at ±offset."""
        if len(offsets) == self._dimension:
            return len(offsets)
        near, far = 1.001 * self._window[1], (self._window[1] + self.stage.reach) / 2
        return int(np.diff(np.clip(offsets, near, far), prepend=near, append=far).argmax())

    def _orthonormalise(self, basis: np.ndarray) -> None:
        """Make the rows orthonormal: Stathopoulos and Wu, SIAM J. Sci. Comput. 23, 2165 (2002)."""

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
        """Do some dense algebra on rank 0 for all ranks, giving way to a stop."""
        world = self._world
        result: Any = interruptibly(world, lambda: algebra() if world.is_root else None)
        return world.broadcast(result)

    def _rotate(self, matrix: np.ndarray, *families: np.ndarray) -> np.ndarray:
        """Rotate vectors into a Hermitian matrix's eigenbasis, and return its rising values."""
        values, rotation = self._on_root(partial(np.linalg.eigh, matrix))
        for family in families:
            combine(rotation, family)
        return values


def _slices(vectors: np.ndarray) -> list[slice]:
    width = max(256, _SLICE // max(1, len(vectors)))
    return [slice(start, start + width) for start in range(0, vectors.shape[1], width)]


def overlaps(bras: np.ndarray, kets: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return ⟨bra|weights|ket⟩ on this block, for vectors that are rows."""
    total = np.zeros((len(bras), len(kets)), complex)
    for part in _slices(bras):
        weighted = bras[:, part].conj() * (1 if weights is None else weights[part])
        total += weighted @ kets[:, part].T
    return total


def combine(rotation: np.ndarray, vectors: np.ndarray) -> None:
    """Replace each row j of the vectors by Σ_i rotation[i, j] × row i, in place."""
    for part in _slices(vectors):
        vectors[:, part] = rotation.T @ vectors[:, part]

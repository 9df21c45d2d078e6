"""All states of a Hamiltonian between two energies, by a Chebyshev filter on a random subspace.

The filter p(H) is at most 1 further than a `reach` from the middle of the range, and far larger
within the range: see Zhou and Saad, SIAM J. Matrix Anal. Appl. 29, 954 (2007), and Pieper
et al., J. Comput. Phys. 325, 226 (2016). A subspace that ends up holding a state which p hardly
lifts had room for all those that it lifts more. So none is missed, however degenerate.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple, dataclass
from functools import cached_property, partial
from itertools import chain, islice, zip_longest

import numpy as np

from parqlb.errors import RunError
from parqlb.methods.expansion import expand
from parqlb.methods.moments import REACH, TAIL, quadrature, window
from parqlb.methods.ritz import ELSEWHERE, combined, on_root_alone, overlaps, whitening
from parqlb.operators.backend import SITE_PRODUCTS, STEP, Backend, Operator
from parqlb.operators.vectors import ALL_ROWS, fill, noise
from parqlb.parallel.crew import Crew
from parqlb.parallel.stopping import give_way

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
COUNTING_VECTORS, _FIRST_COUNT, _SHARPNESS = 4, 48, 6
# The rough cost of the dense algebra in products, for each pair of vectors and for each vector.
# These only weigh a wide filter against a narrow one, and change no result.
_ALGEBRA, _OVERHEAD = 0.3, 20
_SPARE = 6  # vectors beyond the count, for its noise where the states are few
_FEWEST_PASSES, _MOST_PASSES = 2, 60  # a sound search needs two to five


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

    @property
    def is_filtered(self) -> bool:
        """Whether the next step is the end of a pass."""
        return 0 < self.size == self.filtered

    def filter_steps(self, groups: int) -> int:
        """Return the steps in which so many groups filter the rest of this pass."""
        return math.ceil((self.size - self.filtered) / groups)

    def steps_left(self, expected: float, groups: int) -> int:
        """Return the fewest steps that are left, for `expected` states until they are counted."""
        size = self.size or round(1.5 * expected) + _SPARE
        further = max(0, _FEWEST_PASSES - 1 - self.passes) * (math.ceil(size / groups) + 1)
        return (not self.size) + math.ceil((size - self.filtered) / groups) + 1 + further

    def array(self) -> np.ndarray:
        return np.array(astuple(self), float)

    @classmethod
    def of(cls, array: list[float]) -> "Stage":
        return cls(*(type(zero)(value) for zero, value in zip(astuple(cls()), array, strict=True)))


class SubspaceSearch:
    """The search for all states between two energies. Every method is collective.

    A step is a count of the states, the filter of one vector on each group of the crew, or the end
    of a pass. When `stage.size` has grown, `allocate` must come before the next step. A step that
    gives way to a stop leaves the same subspace, and can be taken again.

    The operator and the backend are those of a group. The vectors lie on the crew's blocks.
    """

    def __init__(
        self, operator: Operator, backend: Backend, crew: Crew, ends: tuple[float, float]
    ) -> None:
        self.operator, self._backend, self._crew, self._block = operator, backend, crew, crew.block
        self._groups = crew.groups.division.groups
        self._world, self._dimension = crew.world, operator.hamiltonian.size
        operator.radius = self._world.broadcast(operator.radius)
        self._ends, self.stage, self._components = ends, Stage(), operator.hamiltonian.components
        shape = self._components, len(self._block.rows), len(self._block.columns)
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
            self.vectors[k] = noise(self._block, self._components, (2, k))

    def advance(self, pause: Callable[[], None] | None = None, filter_steps: int = 1) -> None:
        """Take one step, or up to so many that filter.

        A long recurrence calls `pause`, which by default gives way to a stop.
        """
        stage, operator, pause = self.stage, self.operator, pause or partial(give_way, self._world)
        low, high = (end - operator.centre for end in self._ends)
        if low > operator.radius or high < -operator.radius:
            self.found = np.zeros(0), self.vectors[:0]
        elif not stage.size:
            self._count(pause)
        elif stage.filtered < stage.size:
            end = min(stage.filtered + filter_steps * self._groups, stage.size)
            while stage.filtered < end:
                vectors = self.vectors[stage.filtered : end][: self._crew.at_once(self._components)]
                self._filter(vectors, pause)
                stage.filtered += len(vectors)
        else:
            self._end_pass()

    def apply(self, vectors: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, float]]:
        """Yield H times each vector, and the vector's ⟨W⟩."""
        backend, operator, crew, left = self._backend, self.operator, self._crew, iter(vectors)
        while some := list(islice(left, crew.at_once(self._components))):
            products, wilson = np.array(some), []
            own = crew.hand_out(products)
            for vector in own:
                backend.even.write(ALL_ROWS, vector)
                backend.begin(operator, 1)
                backend.take()
                vector *= operator.centre
                vector += operator.radius * backend.odd.read(ALL_ROWS)
                wilson.append(backend.short_waves())
            crew.take_back(own, products)
            in_turn = chain.from_iterable(zip_longest(*crew.groups.peers.gather(wilson)))
            yield from zip(products, in_turn, strict=False)

    @property
    def _window(self) -> tuple[float, float]:
        """The middle and the half-width of the range, on the scale of H̃."""
        operator = self.operator
        low, high = np.clip((np.array(self._ends) - operator.centre) / operator.radius, -1, 1)
        return (low + high) / 2, max((high - low) / 2, 1e-12)

    def _count(self, pause: Callable[[], None]) -> None:
        """Choose the reach at which the search is cheapest, or else count again more sharply."""
        stage, backend, groups = self.stage, self._backend, self._crew.groups
        products = 2 * stage.counted or _FIRST_COUNT
        moments, own = np.zeros(2 * products), groups.own(range(COUNTING_VECTORS))
        for k in own:
            fill(backend.even, partial(noise, backend.block, self._components, (1, k)))
            self._recur(pause, products)
            moments += backend.moments() / COUNTING_VECTORS
        for _ in range(len(own), math.ceil(COUNTING_VECTORS / self._groups)):
            self._wait(pause, products)
        moments = groups.peers.sum(moments)
        stage.counted, broadening = products, REACH / (2 * products)
        reach, size = self._world.on_root(lambda: self._cheapest(moments, broadening))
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

    def _filter(self, vectors: np.ndarray, pause: Callable[[], None]) -> None:
        """Share out some vectors among the groups, and replace them by their filtered ones."""
        if self.stage.size == self._dimension:
            return
        backend, weights, own = self._backend, self._weights, self._crew.hand_out(vectors)
        for vector in own:
            backend.even.write(ALL_ROWS, vector)
            self._recur(pause, len(weights), weights)
            backend.filtered[0].read_into(vector)
        for _ in range(len(own), math.ceil(len(vectors) / self._groups)):
            self._wait(pause, len(weights))
        self._crew.take_back(own, vectors)

    def _recur(self, pause: Callable[[], None], products: int, *weights: np.ndarray) -> None:
        """Take a whole recurrence, in pieces between which it can give way to a stop."""
        backend = self._backend
        backend.begin(self.operator, products, *weights)
        while backend.done < products:
            if backend.done:
                pause()
            backend.take(min(self._piece, products - backend.done))

    def _wait(self, pause: Callable[[], None], products: int) -> None:
        """Pause as often as the groups do that have a recurrence to take."""
        for _ in range(self._piece, products, self._piece):
            pause()

    @property
    def _piece(self) -> int:
        block = self._backend.block
        return STEP * max(1, SITE_PRODUCTS // (STEP * block.largest(0) * block.largest(1)))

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
        shift = operator.centre + radius * middle
        offsets, values = self._diagonalise(shift)
        kept, near = len(values), slice(*values.searchsorted([-1.001 * half, 1.001 * half]))
        residuals = self._residuals(self.vectors[near], shift + radius * values[near])
        residual = float(residuals.max(initial=0.0)) / radius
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

    @property
    def _rows(self) -> np.ndarray:
        """The vectors as the rows of a matrix."""
        return self.vectors.reshape(len(self.vectors), -1)

    @_rows.setter
    def _rows(self, rows: np.ndarray) -> None:
        self.vectors = rows.reshape(self.vectors.shape)

    def _diagonalise(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Rotate the vectors. Return their rising |H̃ − middle|, and H̃ − middle of those kept."""
        world = self._world
        basis, suffices = whitening(world, self._rows)
        while not suffices:
            self._rows = combined(world, basis, self._rows)
            basis, suffices = whitening(world, self._rows)
        square, plain = self._matrices(shift)  # the last whitening is done on these, which is cheap

        def algebra() -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
            squares, rotation = np.linalg.eigh(basis.conj().T @ square @ basis)
            offsets, rotation = np.sqrt(np.maximum(squares, 0)), basis @ rotation
            kept = rotation[:, : self._cut(offsets)]
            values, mixtures = np.linalg.eigh(kept.conj().T @ (plain @ kept))
            kept[...] = kept @ mixtures
            return rotation, (offsets, values)

        rotation, found = on_root_alone(world, algebra, (ELSEWHERE, None))
        self._rows = combined(world, rotation, self._rows)
        return world.broadcast(found)

    def _matrices(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Return (H̃ − middle)² and H̃ − middle between the vectors, on rank 0."""
        world, vectors = self._world, self.vectors
        with world.together():
            images = np.empty_like(self._rows)
        for image, vector, (product, _) in zip(images, vectors, self.apply(vectors), strict=True):
            image[:] = (product - shift * vector).ravel() / self.operator.radius
        return overlaps(world, images, images), overlaps(world, self._rows, images)

    def _residuals(self, vectors: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """Return |(H − E) ψ| of each vector."""
        found = zip(self.apply(vectors), energies, vectors, strict=True)
        misses = (product - energy * vector for (product, _), energy, vector in found)
        return np.sqrt(self._world.sum(np.array([np.vdot(each, each).real for each in misses])))

    def _cut(self, offsets: np.ndarray) -> int:
        """Return how many states to keep: up to a gap, so as to part no pair at ±offset."""
        if len(offsets) == self._dimension:
            return len(offsets)
        near, far = 1.001 * self._window[1], (self._window[1] + self.stage.reach) / 2
        return int(np.diff(np.clip(offsets, near, far), prepend=near, append=far).argmax())

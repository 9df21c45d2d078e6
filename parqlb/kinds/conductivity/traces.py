"""Kubo's traces, summed over random vectors by the strategy that suits the size of the sheet.

A vector has a part at each Bloch momentum. The parts of a small sheet are shared out, a whole one
to each rank. All ranks together take each part of a large one, each on its block. For a whole basis
of a small one, its eigenstates serve.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from parqlb.kinds.conductivity.plan import ConductivityPlan, Strategy
from parqlb.kinds.conductivity.sampling import Sampling, at_momentum
from parqlb.kinds.static_setup import GROUPS, StaticSetup
from parqlb.methods.correlations import Correlations, Operators
from parqlb.methods.kubo import (
    DOS,
    HALL,
    PARTS,
    KuboFormula,
    cartesian,
    curve_energies,
    exact_moments,
)
from parqlb.operators.backend import require_bounded
from parqlb.operators.vectors import whole_block
from parqlb.parallel.queue import share_out
from parqlb.runner.calculation import Arrays
from parqlb.storage.checkpoint import StateArray

# The radius is tried at one momentum. Another only moves the highest levels among themselves.
_ROOM_FOR_MOMENTA = 1.03


class KuboTraces:
    """The sums of a conductivity. The constructor makes the operators, and `begin` the sums.

    About so many `products` with H will be taken. Every method is collective.
    """

    def __init__(
        self, setup: StaticSetup, strategy: Strategy, sampling: Sampling, products: float
    ) -> None:
        self._setup, self._world, self.strategy = setup, setup.world, strategy
        self._sampling, self._momentum = sampling, sampling.momentum(0, sampling.parts - 1)
        block = setup.block if strategy is Strategy.BLOCKS else whole_block(setup.block.shape)
        setup.share(block)
        self._operators: list[Operators] = []  # of each valley, at `_momentum`
        with self._alone():
            self._hamiltonians = setup.hamiltonians_on(block)
            if strategy is Strategy.EIGENSTATES:
                return
            self._backend = setup.backend(block, 0, products)
        if strategy is Strategy.SHARED_OUT:  # rank 0 compiles any kernel into the cache, for all
            self._world.on_root(self._make_operators)
        with self._alone():
            if not self._operators:
                self._make_operators()

    def spectrum(self) -> tuple[float, float]:
        """Return a centre and a radius that hold H in every valley, and the neutral H about 0."""
        if self.strategy is Strategy.EIGENSTATES:
            bounds = [each.bounds() for each in self._hamiltonians]
            centre = bounds[0].centre
            radius = max(each.about(centre).radius for each in bounds)
        else:
            centre = self._operators[0].whole.centre
            radius = max(each.radius for of in self._operators for each in (of.whole, of.neutral))
            radius *= 1 if self._sampling.is_at_rest else _ROOM_FOR_MOMENTA
        return self._world.broadcast((centre, radius))

    def begin(self, plan: ConductivityPlan, held: int) -> None:
        """Begin with no moments, and with room for the vectors of so many nodes."""
        self._nodes = nodes = plan.nodes
        self._set_radius()
        #: The energies of the curves, in internal units.
        self.energies = curve_energies(plan.window, plan.broadening)
        self._formula = KuboFormula(nodes, self.energies, plan.broadening, plan.area)
        with self._alone():
            if self._operators:
                self._correlations = Correlations(self._backend, nodes.series, held)
        valleys = len(self._setup.valleys)
        self.curves = np.zeros((GROUPS, valleys, len(PARTS), len(self.energies)))
        self.in_group = np.zeros(GROUPS, int)
        self._moments = np.zeros((valleys, 3, nodes.count, nodes.count))  # this rank's part
        # These are the latest part's share of its vector, and the sums of the unfinished vector.
        self._last_moments, self._last_curves = 0 * self._moments, 0 * self.curves[0]
        self._open_moments, self._open_curves = 0 * self._moments, 0 * self.curves[0]
        self._exact_parts = 0  # the momenta whose exact traces are in the latter

    def take(self, steps: range) -> None:
        """Take some steps, each of which is a vector's part, or on blocks one of `Correlations`."""
        if self.strategy is Strategy.EIGENSTATES:
            self._diagonalise(steps.stop // self._setup.size)
        elif self.strategy is Strategy.SHARED_OUT:
            self._share_out(steps)
        else:
            for step in steps:
                self._step_on_blocks(step)

    def moments(self) -> np.ndarray:
        """Return the moments, summed over the whole vectors and averaged over the momenta."""
        return self._world.sum(self._moments)

    def fields(self) -> Mapping[str, StateArray]:
        return self._correlations.fields() if self.strategy is Strategy.BLOCKS else {}

    def history(self, step: int) -> Arrays:
        curves = self.curves[: max(1, np.count_nonzero(self.in_group))]
        sums = {"moments": self.moments(), "curves": curves, "vectors_in_group": self.in_group}
        if self._sampling.parts > 1:
            sums["open_moments"] = self._world.sum(self._open_moments)
            sums |= {"open_curves": self._open_curves, "exact_parts": np.array([self._exact_parts])}
        if self.strategy is not Strategy.BLOCKS:
            return sums
        last = {"last_moments": self._last_moments, "last_curves": self._last_curves}
        return sums | last | self._correlations.history(self._place(step)[3])

    def restore_sums(self, stored: Mapping[str, np.ndarray]) -> None:
        """Take over the sums of whole vectors, which a checkpoint and the results both hold."""
        groups = len(stored["curves"])
        self._moments[...] = stored["moments"] * self._world.is_root
        self.curves[:groups] = stored["curves"]
        self.in_group[:groups] = stored["vectors_in_group"][:groups]
        self._forget_open()
        if self.strategy is Strategy.BLOCKS:
            self._correlations.clear()

    def restore(self, step: int, history: Arrays) -> None:
        self.restore_sums(history)
        if self._sampling.parts > 1:
            self._exact_parts = int(history["exact_parts"][0])
            self._open_moments[...] = history["open_moments"] * self._world.is_root
            self._open_curves[...] = history["open_curves"]
        if self.strategy is Strategy.BLOCKS:
            self._last_moments[...] = history["last_moments"]
            self._last_curves[...] = history["last_curves"]
            vector, part, valley, done = self._place(step)
            self._move_to(vector, part)
            self._correlations.restore(done, self._operators[valley], history)

    def _alone(self) -> AbstractContextManager[None]:
        """Guard code that is collective only on the ranks that share a vector."""
        return nullcontext() if self.strategy is Strategy.BLOCKS else self._world.together()

    def _make_operators(self) -> None:
        centre = None  # the valleys share their nodes, and so the first one's centre
        for each in self._hamiltonians:
            whole = self._setup.operator(self._backend, at_momentum(each, self._momentum), centre)
            self._operators.append(Operators.of(whole))
            self._backend.tighten(self._operators[-1].neutral)
            centre = whole.centre

    def _move_to(self, vector: int, part: int) -> None:
        """Make the operators those of a part's momentum. Any recurrence is left as it is."""
        if (k := self._sampling.momentum(vector, part)) != self._momentum:
            centre, self._momentum, self._operators = self._operators[0].whole.centre, k, []
            for each in self._hamiltonians:
                whole = self._backend.operator(at_momentum(each, k), centre)
                self._operators.append(Operators.of(whole))
            self._set_radius()

    def _set_radius(self) -> None:
        for operators in self._operators:
            operators.whole.radius = operators.neutral.radius = self._nodes.radius

    def _place(self, step: int) -> tuple[int, int, int, int]:
        """Return the vector, its part, the valley's index and the step within them, on blocks."""
        number, done = divmod(step, self._correlations.steps)
        number, valley = divmod(number, len(self._hamiltonians))
        return *divmod(number, self._sampling.parts), valley, done

    def _work_on(self, vector: int, part: int, valley: int, steps: range) -> None:
        self._move_to(vector, part)
        operators, seed = self._operators[valley], self._sampling.seed_of(part)
        basis = self._setup.random_vectors(operators.whole.hamiltonian, self._backend.block, seed)
        for step in steps:
            self._correlations.advance(step, operators, partial(basis.vector, vector))
        if steps.stop == self._correlations.steps:
            moments, *densities = self._correlations.finish()
            require_bounded(np.array(densities))
            kept = self._share_of_a_part(valley, moments, *densities)
            self._last_moments[valley], self._last_curves[valley] = kept

    def _share_of_a_part(
        self, valley: int, moments: np.ndarray, *densities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what a valley's moments at one momentum add to the mean moments and curves."""
        moments = cartesian(moments, self._setup.sheet.lattice.directions)
        curves = self._formula.curves(moments, *densities)
        curves[DOS] /= self._setup.energy_scale
        curves[HALL] -= self._hamiltonians[valley].wilson_hall_conductivity
        return moments / self._sampling.parts, curves / self._sampling.parts

    def _close(self, vector: int) -> None:
        """Add the sums of the unfinished vector to those of the whole ones."""
        self._moments += self._open_moments
        self.curves[vector % GROUPS] += self._open_curves
        self.in_group[vector % GROUPS] += 1
        self._forget_open()

    def _forget_open(self) -> None:
        self._open_moments[...] = self._open_curves[...] = self._exact_parts = 0

    def _step_on_blocks(self, step: int) -> None:
        (vector, part, valley, done), following = self._place(step), self._place(step + 1)
        self._work_on(vector, part, valley, range(done, done + 1))
        if following[:2] != (vector, part):
            self._open_moments += self._last_moments * self._world.is_root
            self._open_curves += self._last_curves
        if following[0] > vector:
            self._close(vector)

    def _share_out(self, steps: range) -> None:
        parts = self._sampling.parts
        whole = steps.stop // parts  # the vectors that these steps finish
        # The moments of whole vectors and of the next are large, and stay on their rank.
        gained, begun = np.zeros((2, *self._moments.shape))

        def take(step: int) -> np.ndarray:
            for valley in range(len(self._hamiltonians)):
                self._work_on(*divmod(step, parts), valley, range(self._correlations.steps))
            (gained if step // parts < whole else begun)[...] += self._last_moments
            return self._last_curves.copy()

        of_next = 0 * self._open_curves
        for step, curves in share_out(self._world, steps, take):
            (self.curves[step // parts % GROUPS] if step // parts < whole else of_next)[:] += curves
        for vector in range(steps.start // parts, whole):
            self._close(vector)
        self._moments += gained
        self._open_moments += begun
        self._open_curves += of_next

    def _diagonalise(self, parts: int) -> None:
        """Take exact traces up to so many momenta. All of them replace any random vectors."""
        if not self._exact_parts:
            self._forget_open()
        valleys, gained = len(self._hamiltonians), 0 * self._moments

        def solve(job: int) -> np.ndarray:
            part, valley = divmod(job, valleys)
            hamiltonian = at_momentum(self._hamiltonians[valley], self._sampling.momentum(0, part))
            found = exact_moments(hamiltonian, self._nodes)
            moments, curves = self._share_of_a_part(valley, *found)
            gained[valley] += moments
            return curves

        jobs = range(valleys * self._exact_parts, valleys * parts)
        for job, curves in share_out(self._world, jobs, solve):
            self._open_curves[job % valleys] += curves
        self._open_moments += gained
        self._exact_parts = parts
        if parts == self._sampling.parts:
            vectors = self._setup.size
            self._moments = vectors * self._open_moments
            self.in_group = np.bincount(np.arange(vectors) % GROUPS, minlength=GROUPS)
            self.curves = np.multiply.outer(self.in_group, self._open_curves)

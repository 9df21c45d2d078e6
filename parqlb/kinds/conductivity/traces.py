"""Kubo's traces, summed over random vectors by the strategy that suits the size of the sheet.

The vectors of a small sheet are shared out, a whole one to each rank. All ranks together take each
vector of a large one, each on its block. For a whole basis of a small one, its eigenstates serve.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from parqlb.kinds.conductivity.plan import ConductivityPlan, Strategy
from parqlb.kinds.static import GROUPS, StaticSetup
from parqlb.methods.correlations import Correlations, Operators
from parqlb.methods.kubo import DOS, HALL, PARTS, KuboFormula, curve_energies, exact_moments
from parqlb.operators.backend import require_bounded
from parqlb.operators.vectors import RandomBasis, whole_block
from parqlb.parallel.queue import share_out
from parqlb.runner.calculation import Arrays
from parqlb.storage.checkpoint import StateArray


class KuboTraces:
    """The sums of a conductivity. The constructor makes the operators, and `begin` the sums.

    About so many `products` with H will be taken. Every method is collective.
    """

    def __init__(self, setup: StaticSetup, strategy: Strategy, seed: int, products: float) -> None:
        self._setup, self._world, self.strategy = setup, setup.world, strategy
        block = setup.block if strategy is Strategy.BLOCKS else whole_block(setup.block.shape)
        setup.share(block)
        self._operators: list[Operators] = []
        with self._alone():
            self._hamiltonians = setup.hamiltonians_on(block)
            self._bases = [RandomBasis(each, block, seed) for each in self._hamiltonians]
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
        return self._world.broadcast((centre, radius))

    def begin(self, plan: ConductivityPlan, held: int) -> None:
        """Begin with no moments, and with room for the vectors of so many nodes."""
        self._nodes = nodes = plan.nodes
        for operators in self._operators:
            operators.whole.radius = operators.neutral.radius = plan.radius
        #: The energies of the curves, in internal units.
        self.energies = curve_energies(plan.window, plan.broadening)
        self._formula = KuboFormula(nodes, self.energies, plan.broadening, plan.area)
        with self._alone():
            if self._operators:
                self._correlations = Correlations(self._backend, nodes.series(), held)
        valleys = len(self._setup.valleys)
        self.curves = np.zeros((GROUPS, valleys, len(PARTS), len(self.energies)))
        self.in_group = np.zeros(GROUPS, int)
        self._moments = np.zeros((valleys, 3, nodes.count, nodes.count))  # this rank's part
        self._last_moments, self._last_curves = 0 * self._moments, 0 * self.curves[0]

    def take(self, steps: range) -> None:
        """Take some steps, each of which is a vector, or on blocks a step of `Correlations`."""
        if self.strategy is Strategy.EIGENSTATES:
            self._diagonalise(steps.stop)
        elif self.strategy is Strategy.SHARED_OUT:
            self._share_out(steps)
        else:
            for step in steps:
                vector, valley, done = self._place(step)
                self._work_on(vector, valley, range(done, done + 1))
                if self._place(step + 1)[0] > vector:
                    self._moments += self._last_moments * self._world.is_root
                    self._add(vector, self._last_curves)

    def moments(self) -> np.ndarray:
        """Return the moments, summed over the vectors."""
        return self._world.sum(self._moments)

    def fields(self) -> Mapping[str, StateArray]:
        return self._correlations.fields() if self.strategy is Strategy.BLOCKS else {}

    def history(self, step: int) -> Arrays:
        curves = self.curves[: max(1, np.count_nonzero(self.in_group))]
        sums = {"moments": self.moments(), "curves": curves, "vectors_in_group": self.in_group}
        if self.strategy is not Strategy.BLOCKS:
            return sums
        last = {"last_moments": self._last_moments, "last_curves": self._last_curves}
        return sums | last | self._correlations.history(self._place(step)[2])

    def restore_sums(self, stored: Mapping[str, np.ndarray]) -> None:
        """Take over the sums of whole vectors, which a checkpoint and the results both hold."""
        groups = len(stored["curves"])
        self._moments[...] = stored["moments"] * self._world.is_root
        self.curves[:groups] = stored["curves"]
        self.in_group[:groups] = stored["vectors_in_group"][:groups]
        if self.strategy is Strategy.BLOCKS:
            self._correlations.clear()

    def restore(self, step: int, history: Arrays) -> None:
        self.restore_sums(history)
        if self.strategy is Strategy.BLOCKS:
            self._last_moments[...] = history["last_moments"]
            self._last_curves[...] = history["last_curves"]
            _, valley, done = self._place(step)
            self._correlations.restore(done, self._operators[valley], history)

    def _alone(self) -> AbstractContextManager[None]:
        """Guard code that is collective only on the ranks that share a vector."""
        return nullcontext() if self.strategy is Strategy.BLOCKS else self._world.together()

    def _make_operators(self) -> None:
        centre = None  # the valleys share their nodes, and so the first one's centre
        for hamiltonian in self._hamiltonians:
            whole = self._setup.operator(self._backend, hamiltonian, centre)
            self._operators.append(Operators.of(whole))
            self._backend.tighten(self._operators[-1].neutral)
            centre = whole.centre

    def _place(self, step: int) -> tuple[int, int, int]:
        """Return the vector, the valley's index and the step within them, on blocks."""
        number, done = divmod(step, self._correlations.steps)
        return *divmod(number, len(self._operators)), done

    def _work_on(self, vector: int, valley: int, steps: range) -> None:
        operators, start = self._operators[valley], partial(self._bases[valley].vector, vector)
        for step in steps:
            self._correlations.advance(step, operators, start)
        if steps.stop == self._correlations.steps:
            moments, *densities = self._correlations.finish()
            require_bounded(np.array(densities))
            self._keep(valley, moments, *densities)

    def _keep(self, valley: int, moments: np.ndarray, *densities: np.ndarray) -> None:
        """Turn a valley's moments into curves, and keep both as the latest."""
        curves = self._formula.curves(moments, *densities)
        curves[DOS] /= self._setup.energy_scale
        curves[HALL] -= self._hamiltonians[valley].wilson_hall_conductivity
        self._last_moments[valley], self._last_curves[valley] = moments, curves

    def _add(self, vector: int, curves: np.ndarray) -> None:
        self.curves[vector % GROUPS] += curves
        self.in_group[vector % GROUPS] += 1

    def _share_out(self, vectors: range) -> None:
        gained = 0 * self._moments  # they are large, and stay on the rank that made them

        def take(vector: int) -> np.ndarray:
            for valley in range(len(self._operators)):
                self._work_on(vector, valley, range(self._correlations.steps))
            gained[...] += self._last_moments
            return self._last_curves.copy()

        for vector, curves in share_out(self._world, vectors, take):
            self._add(vector, curves)
        self._moments += gained

    def _diagonalise(self, vectors: int) -> None:
        """Put exact traces in the place of so many vectors, also of those that are done."""
        solve = partial(exact_moments, nodes=self._nodes)
        valleys = range(len(self._hamiltonians))
        for k, found in share_out(self._world, valleys, lambda k: solve(self._hamiltonians[k])):
            self._keep(k, *found)
        self._moments = vectors * self._last_moments * self._world.is_root
        self.in_group = np.bincount(np.arange(vectors) % GROUPS, minlength=GROUPS)
        self.curves = np.multiply.outer(self.in_group, self._last_curves)

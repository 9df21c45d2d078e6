"""Kubo's traces, summed over random vectors, in the way that suits the size of the sheet.

The vectors of a small sheet are shared out, a whole one to each rank. All ranks together take each
vector of a large one, each on its block. A whole basis of a small one gives way to its eigenstates.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np

from parqlb.errors import RunError
from parqlb.kinds.conductivity.plan import GROUPS, ConductivityPlan, Way
from parqlb.kinds.static import StaticSetup, tighten
from parqlb.methods.correlations import Correlations, Operators
from parqlb.methods.kubo import DOS, HALL, PARTS, KuboFormula, curve_energies, exact_moments
from parqlb.operators.hamiltonian import Recurrence
from parqlb.operators.kernels.hamiltonian import stencil_layout
from parqlb.operators.stencil import Coefficients, extremes
from parqlb.operators.vectors import RandomBasis
from parqlb.parallel.deadline import interruptibly
from parqlb.parallel.decomposition import decompose
from parqlb.parallel.world import World
from parqlb.runner.calculation import Arrays
from parqlb.storage.checkpoint import StateArray


class KuboTraces:
    """The constructor makes the operators, and `begin` the sums. Every method is collective."""

    def __init__(self, setup: StaticSetup, way: Way, seed: int) -> None:
        self._setup, self._world, self.way = setup, setup.world, way
        block = setup.block if way is Way.BLOCKS else decompose(setup.block.shape, World())
        setup.share(block)
        self._layout = stencil_layout(block, setup.order)
        self._bases = [RandomBasis(block, seed, valley) for valley in setup.valleys]
        self._operators: list[Operators] = []
        with self._alone():
            self._cells, _ = setup.cell_fields(block)
        if way is Way.SHARED_OUT:  # rank 0 compiles the kernel into the cache, for all
            self._world.on_root(self._make_operators)
        with self._alone():
            if way is not Way.EIGENSTATES and not self._operators:
                self._make_operators()

    def spectrum(self) -> tuple[float, float]:
        """The centre of H, and a radius that also holds H without U and M about 0."""
        if self.way is Way.EIGENSTATES:
            of_k, sites = Coefficients(self._cells, +1), [*map(np.arange, self._setup.block.shape)]
            bounds = extremes(of_k.roots(*sites), of_k.local(*sites))
            return self._world.broadcast(bounds.spectrum(self._setup.sheet, self._setup.order))
        radii = (each.radius for of in self._operators for each in (of.whole, of.kinetic))
        return self._world.broadcast((self._operators[0].whole.centre, max(radii)))

    def begin(self, plan: ConductivityPlan, held: int) -> None:
        """With no moments. So many nodes are `held` at a time."""
        self._nodes = nodes = plan.nodes
        for operators in self._operators:
            operators.whole.radius = operators.kinetic.radius = plan.radius
        #: Those of the curves, in internal units.
        self.energies = curve_energies(plan.window, plan.broadening)
        self._formula = KuboFormula(nodes, self.energies, plan.broadening, plan.area)
        with self._alone():
            if self._operators:
                series = nodes.series()
                self._correlations = Correlations(self._recurrence, self._layout, series, held)
        valleys = len(self._setup.valleys)
        self.curves = np.zeros((GROUPS, valleys, len(PARTS), len(self.energies)))
        self.in_group = np.zeros(GROUPS, int)
        self._moments = np.zeros((valleys, 3, nodes.count, nodes.count))  # this rank's part
        self._last_moments, self._last_curves = 0 * self._moments, 0 * self.curves[0]

    def take(self, steps: range) -> None:
        """A step is a vector, or on blocks a step of `Correlations`."""
        if self.way is Way.EIGENSTATES:
            self._diagonalise(steps.stop)
        elif self.way is Way.SHARED_OUT:
            self._share_out(steps)
        else:
            for step in steps:
                vector, valley, done = self._place(step)
                self._work_on(vector, valley, range(done, done + 1))
                if self._place(step + 1)[0] > vector:
                    self._moments += self._last_moments * self._world.is_root
                    self._add(vector, self._last_curves)

    def moments(self) -> np.ndarray:
        """Summed over the vectors."""
        return self._world.sum(self._moments)

    def fields(self) -> dict[str, StateArray]:
        return self._correlations.fields() if self.way is Way.BLOCKS else {}

    def history(self, step: int) -> Arrays:
        curves = self.curves[: max(1, np.count_nonzero(self.in_group))]
        sums = {"moments": self.moments(), "curves": curves, "vectors_in_group": self.in_group}
        if self.way is not Way.BLOCKS:
            return sums
        last = {"last_moments": self._last_moments, "last_curves": self._last_curves}
        return sums | last | self._correlations.history(self._place(step)[2])

    def restore_sums(self, stored: Mapping[str, np.ndarray]) -> None:
        """Take over the sums of whole vectors, which a checkpoint and the results both hold."""
        groups = len(stored["curves"])
        self._moments[...] = stored["moments"] * self._world.is_root
        self.curves[:groups], self.in_group[:groups] = (
            stored["curves"],
            stored["vectors_in_group"][:groups],
        )
        if self.way is Way.BLOCKS:
            self._correlations.clear()

    def restore(self, step: int, history: Arrays) -> None:
        self.restore_sums(history)
        if self.way is Way.BLOCKS:
            self._last_moments[...] = history["last_moments"]
            self._last_curves[...] = history["last_curves"]
            _, valley, done = self._place(step)
            self._correlations.restore(done, self._operators[valley], history)

    def _alone(self) -> AbstractContextManager[None]:
        """Around code that is collective only on the ranks that share a vector."""
        return nullcontext() if self.way is Way.BLOCKS else self._world.together()

    def _make_operators(self) -> None:
        self._recurrence = Recurrence(self._layout, 0)
        for valley in self._setup.valleys:
            whole = self._setup.hamiltonian(Coefficients(self._cells, valley), self._recurrence)
            self._operators.append(Operators.of(whole))
            tighten(self._operators[-1].kinetic, self._recurrence)

    def _place(self, step: int) -> tuple[int, int, int]:
        """The vector, the valley's index and the step within them, on blocks."""
        number, done = divmod(step, self._correlations.steps)
        return *divmod(number, len(self._operators)), done

    def _work_on(self, vector: int, valley: int, steps: range) -> None:
        operators, start = self._operators[valley], partial(self._bases[valley].vector, vector)
        for step in steps:
            self._correlations.advance(step, operators, start)
        if steps.stop == self._correlations.steps:
            moments, density, neutral = self._correlations.finish()
            if not np.abs([density, neutral]).max() <= 1.001 * density[0]:
                raise RunError("the series has diverged. Please report this, with the deck")
            self._keep(valley, moments, density, neutral)

    def _keep(self, valley: int, moments: np.ndarray, *densities: np.ndarray) -> None:
        curves = self._formula.curves(moments, *densities)
        curves[DOS] /= self._setup.energy_scale
        curves[HALL] -= self._setup.valleys[valley] / 2  # what Wilson's term adds to a valley
        self._last_moments[valley], self._last_curves[valley] = moments, curves

    def _add(self, vector: int, curves: np.ndarray) -> None:
        self.curves[vector % GROUPS] += curves
        self.in_group[vector % GROUPS] += 1

    def _share_out(self, vectors: range) -> None:
        world = self._world

        def take_own() -> tuple[np.ndarray, dict[int, np.ndarray]]:
            moments, curves = self._moments.copy(), {}
            for vector in vectors[world.rank :: world.size]:
                for valley in range(len(self._operators)):
                    self._work_on(vector, valley, range(self._correlations.steps))
                moments += self._last_moments
                curves[vector] = self._last_curves.copy()
            return moments, curves

        self._moments, found = interruptibly(world, take_own)
        for part in world.gather(found):
            found = found | part
        for vector in vectors:
            self._add(vector, found[vector])

    def _diagonalise(self, vectors: int) -> None:
        """In place of so many, also of those that are done."""
        world, valleys = self._world, self._setup.valleys

        def take_own() -> None:
            for index in range(world.rank, len(valleys), world.size):
                coefficients = Coefficients(self._cells, valleys[index])
                self._keep(index, *exact_moments(coefficients, self._setup.order, self._nodes))

        interruptibly(world, take_own)
        self._moments = vectors * self._last_moments
        self.in_group = np.bincount(np.arange(vectors) % GROUPS, minlength=GROUPS)
        self.curves = np.multiply.outer(self.in_group, world.sum(self._last_curves))

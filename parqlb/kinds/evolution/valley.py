"""One valley on one block: its state, its initial state, and the propagator that joins them."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from parqlb.errors import InputError
from parqlb.kinds.evolution.setup import Setup
from parqlb.methods.propagator import ContinuousPropagator, Propagator, Samples
from parqlb.model.sector import COMPONENTS, VALLEY_NAMES
from parqlb.operators.field import SpinorField, normalise


class Valley:
    """Both fields are in the propagator's working basis. The constructor is collective."""

    def __init__(self, propagator: Propagator) -> None:
        self.propagator = propagator
        self.sign = propagator.task.valley
        self.name, self.components = VALLEY_NAMES[self.sign], COMPONENTS[self.sign]
        with propagator.task.block.world.together():
            self.state = SpinorField(propagator.layout)
            self.initial = SpinorField(propagator.layout)
        self._present = self.state
        if isinstance(propagator, ContinuousPropagator):
            propagator.attach(self.state, self.initial)

    def advance(self, step: int, steps: int, sample_every: int) -> Samples:
        self._present = self.state
        return self.propagator.advance(self.state, self.initial, step, steps, sample_every)

    def look_at(self, position: float) -> None:
        """Make `spinor` that of a position which need not be an anchor. Collective."""
        if isinstance(self.propagator, ContinuousPropagator):
            self._present = self.propagator.present(position)

    def spinor(self, rows: slice) -> np.ndarray:
        """Ψ on some local rows, of shape (2, rows, columns)."""
        return self.propagator.to_spinor(rows, self._present.read(rows))

    def at_probes(self) -> np.ndarray:
        """Return Ψ at the probes, of shape (probes, 2), and zero at those of other blocks."""
        task = self.propagator.task
        probes = np.zeros((len(task.probes), 2), complex)
        numbers, rows, columns = task.own_probes().T
        for i in np.unique(rows):
            here = rows == i
            probes[numbers[here]] = self.spinor(slice(i, i + 1))[:, 0, columns[here]].T
        return probes

    def overlap(self) -> complex:
        """Return this block's share of the autocorrelation."""
        return self.initial.overlap(self._present) * self.propagator.task.sheet.lattice.cell_area

    def initial_spinor(self, rows: slice) -> np.ndarray:
        return self.propagator.to_spinor(rows, self.initial.read(rows))


def load_initial_state(setup: Setup, valleys: Sequence[Valley]) -> list[float]:
    """Evaluate the state once and normalise it, to the same bits on any rank count. Collective.

    Returns the probability that each valley has on this block.
    """
    sheet, block, lattice = setup.sheet, setup.block, setup.sheet.lattice
    slabs = list(setup.slabs())

    def weight(rows: slice) -> np.ndarray:
        return sheet.amplitude_weight(lattice.x(block.rows[rows]), lattice.y(block.columns))

    # Until it is normalised, Ψ itself stands in the place of the working state.
    with block.world.together():
        for valley, (rows, x, y) in product(valleys, slabs):
            spinor = np.empty((2, x.size, y.size), complex)
            spinor[0], spinor[1] = setup.initial.spinor(sheet, valley.sign, x, y)
            if not np.isfinite(spinor).all():
                raise InputError("the initial state is not finite on the lattice", "initial")
            valley.state.write(rows, spinor)
    probabilities = normalise([valley.state for valley in valleys], weight, lattice.cell_area)
    for valley in valleys:
        for rows, _, _ in slabs:
            valley.state.write(rows, valley.propagator.to_working(rows, valley.state.read(rows)))
        valley.initial.assign(valley.state)
    return probabilities

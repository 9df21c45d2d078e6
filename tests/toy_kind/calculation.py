import numpy as np

from parqlb.kinds.in_memory import calculate
from parqlb.kinds.static import StaticCalculation


def mean_powers(sheet, *, count, centre=0.0, valley="both", comm=None):
    return calculate("powers", **locals())


class Powers(StaticCalculation):
    """Each step takes one more power."""

    kind, memory = "powers", 0.0

    def __init__(self, setup, *, count, centre=0.0):
        super().__init__(setup)
        self._count, self._centre, self._means = count, centre, []

    @property
    def target(self):
        return self._count

    def require_memory(self, is_gathered):
        pass

    def _foreseen_warnings(self):
        return []

    def work(self):
        return f"{self._count} powers"

    def start(self):
        sites = self.setup.coordinates()
        self._values = self.setup.sheet.potential(sites["x"][:, None], sites["y"]) - self._centre

    def advance(self, steps):
        self._step += 1
        self._means.append(np.mean(self._values**self._step))

    def history(self):
        return {"mean": np.array(self._means)}

    def restore(self, step, history, attributes):
        self._step, self._means = step, history["mean"].tolist()

    def results(self):
        return self.history() | self.setup.coordinates() | {"valley": np.array(self.setup.valleys)}

    def attributes(self):
        return super().attributes() | {"energy_range": [self._values.min(), self._values.max()]}

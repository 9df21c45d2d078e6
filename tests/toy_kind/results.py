from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from parqlb.results.base import Results
from parqlb.results.choice import Output


@dataclass(eq=False, repr=False)
class PowerResults(Results):
    CSV: ClassVar = {"means": Output(lambda results, choice: [{"mean": results.mean}], ())}

    mean: np.ndarray

    def lines(self, choice, rows):
        return [f"power {n}: {mean:.3f}" for n, mean in enumerate(self.mean, start=1)]

    def main_values(self, choice):
        return {"last_mean": self.mean[-1]}

    def _summary(self, choice):
        return {"means": self.mean.tolist()}

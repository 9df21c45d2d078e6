"""Measures a state's weight at short waves, under a ladder of filters in energy."""

import math
from collections.abc import Sequence

from parqlb.diagnostics.level_errors import ShortWaves
from parqlb.kinds.evolution.survey import Survey
from parqlb.methods.propagator import ContinuousPropagator
from parqlb.model.sector import VALLEY_NAMES

# A filter serves levels at about 3.5 times its width, which these are times a cell.
_WIDTHS = [0.4 * 2 ** (-k / 2) for k in range(7)]
MOST_CELLS = 400  # all those filters cost as much as a run in which a wave crosses so many
_OPEN = 1e9  # a width that filters nothing
# Times the run's length. A narrower filter would cost over half as much as the run, and serve
# levels whose lines are so broad that they have the larger error.
_NARROWEST = 50
_FEWEST = 3  # for a start that holds all waves, whose bound says nothing without a filter
_ROUND_OFF = 1e-15  # of ⟨W⟩ times a cell


def measure_short_waves(
    propagators: Sequence[ContinuousPropagator],
    position: float,
    time: float,
    survey: Survey,
    has_all_waves: bool,
) -> ShortWaves:
    """For the mean in time, the larger of the initial and the present state's. Collective."""
    task = propagators[0].task
    lattice, units = task.sheet.lattice, task.sheet.units
    cell, unit = min(lattice.dx, lattice.dy), units.energy_scale
    narrowest = _NARROWEST * units.time_scale / time if time else math.inf
    count = max(_FEWEST * has_all_waves, sum(width / cell >= narrowest for width in _WIDTHS))
    widths = [width / cell for width in (_OPEN, *_WIDTHS[:count])]
    means = {}
    for propagator in propagators:
        shares = propagator.filtered_short_waves(position, survey.potential / unit, widths)
        found = abs(task.block.world.sum(shares)).max(axis=0) + _ROUND_OFF / cell
        means[VALLEY_NAMES[propagator.task.valley]] = [
            float(f"{unit * mean:.3g}") for mean in found
        ]
    return ShortWaves(survey.potential, [unit * width for width in widths], means)

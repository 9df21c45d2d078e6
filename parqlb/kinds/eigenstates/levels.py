"""The readings of eigenstates are their levels, which are paired with those of another grid."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parqlb.accuracy.first_grid import Waves
from parqlb.accuracy.grid_ladder import RATIO, coarse_grid_finding
from parqlb.accuracy.readings import Arrays, Readings
from parqlb.accuracy.request import Demand, Request
from parqlb.accuracy.survey import provisional
from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.findings import Finding
from parqlb.kinds.static_setup import StaticSetup
from parqlb.model.sheet import Sheet

#: The names of the differences: of every state, which no accuracy limits; of those that the range
#: has on either grid; and of those beyond it that a finer grid could still bring into it.
OF_EACH, IN_RANGE, APPROACHING = "each", "in_range", "approaching"
# A level that converges as the cell does has five times its last step, of a sixth, still to go.
# Taps are fitted only to smooth sheets, whose levels converge at second order or better.
_STEPS_TO_GO, _IF_FITTED = 8.0, 2.3
# A state whose bound on the error is this over a cell belongs to a spurious cone, which has 3.
_SPURIOUS = 1.0
_BY_CHANCE = 0.4  # of the largest error; a choice, below which a level's own is not trusted
# Wilson's term moves a level by up to about its mean ⟨W⟩. That can stall between two grids while a
# side band of the fields passes a zero of the taps, or is not yet resolved. The factor is a choice,
# which leaves as much again for the error of the momentum.
_OVER_WILSON = 2.0
_UNFELT = 0.1  # of the accuracy: an amplitude at which a neighbour's tail can be left out


class SectorLevels(NamedTuple):
    """All the levels of one valley at one momentum that lie between the `searched` energies."""

    energy: np.ndarray
    residual: np.ndarray
    #: Whether each state is the sheet's, and not that of a seam or an absorber.
    is_sound: np.ndarray
    searched: tuple[float, float]

    @classmethod
    def of(
        cls, rows: np.ndarray, is_sound: np.ndarray, searched: tuple[float, float]
    ) -> "SectorLevels":
        """Return those of a table's rows. A search that had to look further shows in its levels."""
        energy = rows["energy"]
        reached = energy.min(initial=searched[0]), energy.max(initial=searched[1])
        return cls(energy, rows["residual"], is_sound, reached)

    def depth(self, energy: np.ndarray) -> np.ndarray:
        """Return how far some energies lie inside those that were searched."""
        return np.maximum(np.minimum(energy - self.searched[0], self.searched[1] - energy), 0)


@dataclass(frozen=True)
class Levels(Readings):
    """The levels of each sector, in and around the range between `ends`, in internal units."""

    sectors: list[SectorLevels]
    ends: tuple[float, float]
    accuracy: float
    is_fitted: bool = False
    #: The `wilson_error` of the levels.
    of_wilson: float = 0.0

    def differences(self, other: "Levels") -> Arrays:
        """Return how far each level has moved, and the most for those that matter in a sector."""
        each, in_range, approaching = [], [], []
        tolerance = self.accuracy * self.scale(IN_RANGE)
        steps = _IF_FITTED if self.is_fitted else _STEPS_TO_GO
        for pair in zip(self.sectors, other.sectors, strict=True):
            moves, own = _moves(*pair, tolerance), pair[0]
            # No error must carry a state of the box or of the grid into the range.
            each.append(
                moves[0] * (own.is_sound | (distance_beyond(self.ends, own.energy) < tolerance))
            )
            energy, residual, is_sound = (np.append(pair[0][n], pair[1][n]) for n in range(3))
            moved = np.maximum(np.append(*moves) - 2 * residual, 0) * is_sound
            beyond = distance_beyond(self.ends, energy)
            in_range.append(moved[beyond <= 0].max(initial=0))
            approaching.append(moved[beyond < steps * moved].max(initial=0))
        found = {IN_RANGE: in_range, APPROACHING: approaching, OF_EACH: np.concatenate(each)}
        return {name: np.asarray(values, float) for name, values in found.items()}

    def own_error(self) -> float:
        return self.of_wilson / self.scale(IN_RANGE)

    def scale(self, name: str) -> float:
        return math.inf if name == OF_EACH else max(map(abs, self.ends))

    def subject(self, name: str) -> str:
        return "the energies at the ends of the range" if name == APPROACHING else "the energies"


def wilson_error(rows: np.ndarray, ends: tuple[float, float], request: Request) -> float:
    """Estimate a chosen grid's largest error in a range from its states' own ⟨W⟩.

    At a singular spot that far overrates the error, and several grids are compared instead.
    """
    if not request.chooses_grid or request.filters_fields or request.filters_kinetics:
        return 0.0
    is_inside = distance_beyond(ends, rows["energy"]) <= 0
    return _OVER_WILSON * float(np.abs(rows["wilson"][is_inside]).max(initial=0))


def stated_errors(rows: np.ndarray, measured: Arrays, of_wilson: float) -> np.ndarray:
    """Return the residual and the grid's error of each state in a table.

    Terms of opposite sign can hold one level still between two grids. So its error is taken to be
    far below those of the others, or below `of_wilson`, only as far as its bound confirms that.
    """
    least = np.minimum(rows["error"], max(_BY_CHANCE * measured[IN_RANGE].max(), of_wilson))
    return rows["residual"] + np.maximum(measured[OF_EACH], least)


def distance_beyond(ends: tuple[float, float], energy: np.ndarray) -> np.ndarray:
    """Return how far each energy lies outside a range. It is negative inside."""
    return np.maximum(ends[0] - energy, energy - ends[1])


def is_spurious(rows: np.ndarray, sheet: Sheet) -> np.ndarray:
    """Mark the states that belong to a spurious cone, and so move with the grid."""
    lattice = sheet.lattice
    cell = lattice.dx if lattice.ny == 1 else max(lattice.dx, lattice.dy)
    return rows["error"] * cell > _SPURIOUS


def paired(one: SectorLevels, other: SectorLevels, tolerance: float) -> tuple[np.ndarray, ...]:
    """Return the indices of the levels that are each other's partners in two similar spectra.

    The pairs are those with the least sum of squared distances, which keeps the levels in order. A
    level without a partner must have left the other search, and so has moved at least that far.
    """
    from scipy.optimize import linear_sum_assignment

    moves = [other.depth(one.energy), one.depth(other.energy)]
    distances = np.abs(one.energy[:, None] - other.energy)
    # A state of the box may come and go, and is a partner for one of the sheet only if it must be.
    alone = [
        np.where(levels.is_sound, move, np.minimum(move, tolerance)) ** 2
        for levels, move in zip((one, other), moves, strict=True)
    ]
    are_unlike = one.is_sound[:, None] != other.is_sound
    gains = np.maximum(np.add.outer(*alone) - distances**2 - are_unlike * tolerance**2, 0)
    rows, columns = linear_sum_assignment(gains, maximize=True)
    is_pair = gains[rows, columns] > 0
    return rows[is_pair], columns[is_pair]


def _moves(one: SectorLevels, other: SectorLevels, tolerance: float) -> list[np.ndarray]:
    """Return how far the levels of each of two grids lie from their partners."""
    moves = [other.depth(one.energy), one.depth(other.energy)]
    distances = np.abs(one.energy[:, None] - other.energy)
    for move, levels, nearest in zip(moves, (one, other), (distances, distances.T), strict=True):
        closest = np.minimum(move, nearest.min(axis=1, initial=math.inf))
        move[~levels.is_sound] = closest[~levels.is_sound]
    rows, columns = paired(one, other, tolerance)
    moves[0][rows] = moves[1][columns] = distances[rows, columns]
    return moves


def spurious_findings(
    table: np.ndarray, setup: StaticSetup, demand: Demand, accuracy: float
) -> list[Finding]:
    """Return a finding if some of these states are the grid's own. It is for rank 0."""
    if not (count := int(is_spurious(table, setup.sheet).sum())):
        return []
    waves = Waves(provisional(setup.sheet), setup.valleys, demand, setup.order)
    wilson = setup.stencil.wilson
    nx, ny = (
        math.ceil(RATIO * max(own, needed)) if own > 1 else 1
        for own, needed in zip(setup.block.shape, waves.sites(accuracy, wilson), strict=True)
    )
    text = (
        f"the grid is too coarse: {count} of the {len(table)} states belong to one of its spurious "
        "cones, and not to the sheet. Their large errors tell them from the others. "
    )
    return [coarse_grid_finding(text, (nx, ny), is_measured=False)]


def may_feel_images(window: EnergyWindow, ends: tuple[float, float], accuracy: float) -> bool:
    """Tell whether the range has only bound states, whose tails may reach into the next box.

    A tail falls as exp(−∫κ dx), with κ² = M² − (E − U)² on the line where that is least.
    """
    patch = window.patch
    squares = np.minimum(*(patch.mass**2 - (end - patch.energy) ** 2 for end in ends))
    decay = np.broadcast_to(np.sqrt(np.maximum(squares, 0)), patch.shape)
    for axis, spacing in enumerate(patch.spacing):
        line = decay.min(axis=1 - axis)
        is_bound = line.size > 1 and line[0] > 0 and line[-1] > 0
        if is_bound and math.exp(-line.sum() * spacing) > _UNFELT * accuracy:
            return True
    return False

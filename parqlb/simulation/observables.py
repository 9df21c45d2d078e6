"""Position, spread, energy and momentum: sums over a block, and the means that they give.

Means are over the probability that is left. The spread is √(⟨|r − ⟨r⟩|²⟩ / 2), the standard
deviation along one axis, and with ny = 1 that along x. physics/densities.py defines the rest.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from parqlb.parallel.decomposition import SLAB_SITES, Block
from parqlb.parallel.halos import Halos
from parqlb.physics.densities import REACH, densities_of_patch
from parqlb.physics.sheet import Sheet

NAMES = ("position", "spread", "energy", "momentum")

_SLAB_SITES = SLAB_SITES // 4  # the differences need many temporaries

SpinorOfRows = Callable[[slice], np.ndarray]


def local_sums(
    names: Sequence[str], sheet: Sheet, block: Block, valley: int, spinor: SpinorOfRows
) -> dict[str, np.ndarray]:
    """One valley's integrals over a block, which add up over ranks and valleys.

    `spinor(rows)` is Ψ on local rows. Collective, with messages to the neighbours only.
    """
    lattice, y = sheet.lattice, sheet.lattice.y(block.columns)
    differences = "energy" in names or "momentum" in names
    sums = {"sum_r": np.zeros(2), "sum_r2": np.zeros(())}
    if differences:
        sums |= {"sum_energy": np.zeros(()), "sum_momentum": np.zeros(2)}
    for slab, values in _padded_slabs(block, spinor) if differences else _slabs(block, spinor):
        rows = block.rows[slab]
        x = lattice.x(rows)
        area = sheet.amplitude_weight(x, y) ** 2 * lattice.cell_area
        if differences:
            found = densities_of_patch(sheet, valley, values, rows, block.columns)
            sums["sum_energy"] += np.sum(area * found.energy)
            sums["sum_momentum"] += np.sum(area * found.momentum, axis=(1, 2))
            probability = area * found.probability
        else:
            probability = area * (values.real**2 + values.imag**2).sum(axis=0)
        for axis, coordinate in enumerate((x.ravel(), y.ravel())):
            moments = probability.sum(axis=1 - axis) * coordinate
            sums["sum_r"][axis] += moments.sum()
            sums["sum_r2"] += moments @ coordinate
    return sums


def finish(
    names: Sequence[str], sums: dict[str, np.ndarray], sheet: Sheet
) -> dict[str, np.ndarray]:
    """The series of `names`, from the totals of `local_sums` and "norm" at each sample."""
    norm = np.where(sums["norm"] > 0, sums["norm"], np.nan)  # all absorbed: there is no mean
    position = sums["sum_r"] / norm[:, None]
    variance = np.maximum(sums["sum_r2"] / norm - (position**2).sum(axis=1), 0)
    means = {"position": position, "spread": np.sqrt(variance / min(sheet.lattice.ny, 2))}
    if "sum_energy" in sums:
        means["energy"] = sums["sum_energy"] / norm
        means["momentum"] = sums["sum_momentum"] / norm[:, None]
    return {name: means[name] for name in names}


def _slabs(block: Block, spinor: SpinorOfRows) -> Iterator[tuple[slice, np.ndarray]]:
    return ((slab, spinor(slab)) for slab in block.slabs() if slab.stop > slab.start)


def _padded_slabs(block: Block, spinor: SpinorOfRows) -> Iterator[tuple[slice, np.ndarray]]:
    """Each slab with `REACH` sites around it, but for the corners, which no difference reads."""
    halos, count = Halos(block, REACH), len(block.rows)

    def with_ghosts(values: np.ndarray, axis: int) -> np.ndarray:
        margins = [(0, 0), (0, 0), (0, 0)]
        margins[1 + axis] = REACH, REACH
        padded = np.pad(values, margins)
        halos.exchange(padded.swapaxes(0, 1), axis)
        return padded

    # The neighbours need only our outer rows, so a block of those alone is exchanged.
    outer = slice(0, min(REACH, count)), slice(min(max(REACH, count - REACH), count), count)
    rim = with_ghosts(np.concatenate([spinor(s) for s in outer if s.stop > s.start], axis=1), 0)
    for slab in block.slabs(_SLAB_SITES):
        if slab.stop == slab.start:
            continue  # as do the neighbours along y, which have the same rows
        low, high = slab.start - REACH, slab.stop + REACH
        parts = [
            rim[:, REACH + min(low, 0) : REACH],
            spinor(slice(max(low, 0), min(high, count))),
            rim[:, -REACH:][:, : max(high - count, 0)],
        ]
        yield slab, with_ghosts(np.concatenate(parts, axis=1), 1)

"""The integrals of observables over one block, which add up over the ranks."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from parqlb.errors import InputError
from parqlb.parallel.decomposition import SLAB_SITES
from parqlb.parallel.halos import Halos
from parqlb.physics.densities import densities_of_patch, reach_for
from parqlb.simulation.observables import KEY, LocalState, Observable
from parqlb.simulation.valley import Valley

_SLAB_SITES = SLAB_SITES // 4  # densities need many temporaries


def local_integrals(
    observables: Sequence[Observable], valley: Valley, time: float
) -> Iterator[list[np.ndarray]]:
    """Of each observable, for one slab after the other. Collective, among neighbours only."""
    sheet, block, start = valley.propagator.sheet, valley.state.block, valley.propagator.task.sheet
    lattice, reach = sheet.lattice, reach_for(valley.propagator.order)
    own = slice(reach, -reach)
    is_padded = any(observable.needs_neighbours for observable in observables)
    for slab, values in _padded_slabs(valley, reach) if is_padded else _slabs(valley):
        rows = block.rows[slab]
        sites = lattice.x(rows), lattice.y(block.columns)
        densities = partial(
            densities_of_patch, sheet, valley.sign, values, rows, block.columns, start
        )
        psi = values[:, own, own] if is_padded else values
        extras = partial(valley.initial_spinor, slab), densities if is_padded else None
        state = LocalState(sheet, valley.sign, time, sites, psi, *extras)
        area = sheet.amplitude_weight(*sites) ** 2 * lattice.cell_area
        yield [_integral(observable, state, area) for observable in observables]


def _integral(observable: Observable, state: LocalState, area: np.ndarray) -> np.ndarray:
    density, shape = observable.density(state), state.psi.shape[1:]
    try:
        values = np.asarray(density)
    except ValueError:  # rows of unequal shapes
        values = np.asarray(None)
    if values.dtype.kind not in "biufc" or values.shape[-2:] != shape:
        found = f"one of shape {values.shape}" if values.ndim else f"{density!r:.40}"
        raise InputError(
            f"the density of {observable.name!r} must be an array of numbers whose last two axes "
            f"are the sites, here {shape}; not {found}",
            KEY,
        )
    if area.size == 1:
        return np.asarray(
            values.sum(axis=(-2, -1), dtype=np.result_type(values, float)) * area[0, 0]
        )
    return np.asarray((values * area).sum(axis=(-2, -1)))


def _slabs(valley: Valley) -> Iterator[tuple[slice, np.ndarray]]:
    slabs = valley.state.block.slabs(_SLAB_SITES)
    return ((slab, valley.spinor(slab)) for slab in slabs if slab.stop > slab.start)


def _padded_slabs(valley: Valley, reach: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Each slab with `reach` sites around it, but for the corners, which no difference reads."""
    block, spinor = valley.state.block, valley.spinor
    halos, count = Halos(block, reach), len(block.rows)

    def with_ghosts(values: np.ndarray, axis: int) -> np.ndarray:
        margins = [(0, 0), (0, 0), (0, 0)]
        margins[1 + axis] = reach, reach
        padded = np.pad(values, margins)
        halos.exchange(padded.swapaxes(0, 1), axis)
        return padded

    # The neighbours need only our outer rows, so a block of those alone is exchanged.
    outer = slice(0, min(reach, count)), slice(min(max(reach, count - reach), count), count)
    rim = with_ghosts(np.concatenate([spinor(s) for s in outer if s.stop > s.start], axis=1), 0)
    for slab in block.slabs(_SLAB_SITES):
        if slab.stop == slab.start:
            continue  # as do the neighbours along y, which have the same rows
        low, high = slab.start - reach, slab.stop + reach
        parts = [
            rim[:, reach + min(low, 0) : reach],
            spinor(slice(max(low, 0), min(high, count))),
            rim[:, -reach:][:, : max(high - count, 0)],
        ]
        yield slab, with_ghosts(np.concatenate(parts, axis=1), 1)

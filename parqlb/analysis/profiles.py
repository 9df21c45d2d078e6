"""A snapshot's densities on every so-many-th site, without holding the snapshot in memory."""

import numpy as np

from parqlb.analysis.run import Snapshot
from parqlb.model.sector import COMPONENTS
from parqlb.model.sheet import Sheet
from parqlb.states.densities import Densities, densities_of_patch, reach_for
from parqlb.storage.hdf5 import open_file

SITES_PER_SLAB = 2**16


def strided_densities(
    sheet: Sheet,
    snapshot: Snapshot,
    stride: tuple[int, int],
    window: tuple[slice, slice] = np.s_[:, :],
) -> Densities:
    """Derivatives need each site's true neighbours, so whole rows are read, a few at a time.

    The sites lie between the starts and the stops of the `window`.
    """
    sheet = sheet.at(snapshot.time)
    (nx, ny), reach = sheet.lattice.shape, reach_for(_order_of(snapshot))
    along_x, along_y = stride
    first, stop, _ = window[0].indices(nx)
    columns = slice(window[1].start, window[1].stop, along_y)
    kept_per_slab = 1 if along_x > 2 * reach else max(SITES_PER_SLAB // (ny * along_x), 1)
    slabs = []
    for start in range(first, stop, kept_per_slab * along_x):
        rows = range(start, min(start + (kept_per_slab - 1) * along_x + 1, stop))
        psi = snapshot.rows(range(rows.start - reach, rows.stop + reach))
        padded = np.pad(psi, [(0, 0), (0, 0), (reach, reach)], mode="wrap")
        valleys = [
            densities_of_patch(sheet, valley, padded[list(components)], rows, range(ny))
            for valley, components in COMPONENTS.items()
            if valley == 1 or padded[list(components)].any()
        ]
        slabs.append(
            [
                np.sum(parts, axis=0)[..., ::along_x, columns].copy()
                for parts in zip(*valleys, strict=True)
            ]
        )
    return Densities(*(np.concatenate(parts, axis=-2) for parts in zip(*slabs, strict=True)))


def _order_of(snapshot: Snapshot) -> int:
    with open_file(snapshot.path) as file:
        return int(file.attrs.get("order", 2))

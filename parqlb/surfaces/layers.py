"""One sheet out of a frame of atoms. A layer is a set of atoms joined by bonds."""

import numpy as np

from parqlb.surfaces.atoms import Frame
from parqlb.surfaces.gridding import with_images
from parqlb.surfaces.lengths import scale
from parqlb.surfaces.options import SurfaceFile
from parqlb.surfaces.samples import Points, Samples, digest_of

_BOND_RANGE = 1.5  # times the distance to the nearest neighbour; graphite's layers are at 2.4
_SMALLEST_LAYER = 0.05  # of the largest; less is an adatom or a molecule
_FEWEST_ATOMS = 8
_PLAUSIBLE_BOND = (0.08, 0.5)  # nm


def layer_of(frame: Frame, source: SurfaceFile) -> Samples:
    if len(frame.positions) < _FEWEST_ATOMS:
        raise source.error(f"{len(frame.positions)} atoms are too few for a surface")
    if not (np.isfinite(frame.positions).all() and np.isfinite(frame.cell).all()):
        raise source.error(f"{frame.description} holds numbers that are not finite")
    factor = scale(source, "file_xy_unit", frame.unit)
    z_factor = factor if source.file_z_unit is None else scale(source, "file_z_unit", None)
    bond = float(np.median(_neighbours(frame.positions, frame.positions, 1)[0]))
    if bond == 0:
        raise source.error("its atoms lie on top of each other")
    is_plausible = _PLAUSIBLE_BOND[0] < bond * factor < _PLAUSIBLE_BOND[1]
    if source.physical and source.file_xy_unit is None and not is_plausible:
        raise source.error(
            f"its atoms are {bond:.3g} apart, which cannot be {frame.unit}; set file_xy_unit",
            "file_xy_unit",
        )
    positions, periods = _joined_up(frame, bond, source)
    positions, which = _choose(positions, _layers(positions, periods, bond), z_factor, source)
    _refuse_overhangs(positions, bond, source)

    bounds = np.column_stack([positions[:, :2].min(axis=0), positions[:, :2].max(axis=0)])
    widths = np.abs(periods).max(axis=0, initial=0)
    if len(periods) == 2:  # the rectangle with the cell's area, on its longest side in x
        widths[1] = abs(periods[0, 0] * periods[1, 1] - periods[0, 1] * periods[1, 0]) / widths[0]
    for axis in np.flatnonzero(widths):
        bounds[axis] = frame.origin[axis], frame.origin[axis] + widths[axis]
    if np.diff(bounds).min() < bond:
        raise source.error("its atoms do not spread over the x-y plane")
    points = Points(positions * [factor, factor, z_factor], bounds * factor, periods * factor)
    description = f"{len(positions)} atoms{which} in {frame.description}"
    digest = digest_of(frame.positions, frame.cell, frame.periodic, factor)
    return Samples(points, description, digest, is_atoms=True)


def _neighbours(atoms: np.ndarray, among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices of each atom's nearest others, of shape (n, count)."""
    from scipy.spatial import KDTree

    return KDTree(among).query(atoms, k=list(range(2, count + 2)))


def _joined_up(frame: Frame, bond: float, source: SurfaceFile) -> tuple[np.ndarray, np.ndarray]:
    """The positions in one piece, and the in-plane vectors along which they repeat.

    Along a periodic axis with a vacuum, as z usually is, the cell is cut in the vacuum.
    """
    if not frame.periodic.any():
        return frame.positions, np.zeros((0, 2))
    positions, periods = frame.positions, []
    dual = np.linalg.pinv(frame.cell)
    for axis in np.flatnonzero(frame.periodic & frame.cell.any(axis=1)):
        vector = frame.cell[axis]
        fractions = np.einsum("nk,k->n", positions - frame.origin, dual[:, axis])
        ordered = np.sort(fractions % 1)
        gaps = np.diff(ordered, append=ordered[0] + 1)
        widest = gaps.argmax()
        is_upright = abs(vector[2]) > np.hypot(*vector[:2])
        if gaps[widest] < _BOND_RANGE * bond * np.linalg.norm(dual[:, axis]):
            if abs(vector[2]) > 1e-6 * np.linalg.norm(vector):
                raise source.error("its atoms fill the cell along z; the sheet must lie in x-y")
            periods.append(vector[:2])
        elif is_upright and gaps[-1] > gaps[widest] / 2:
            positions = positions - np.floor(fractions)[:, None] * vector  # keep the layers' order
        else:
            cut = ordered[widest] + gaps[widest] / 2
            shifts = np.floor(fractions - cut)
            positions = positions - (shifts - np.sort(shifts)[shifts.size // 2])[:, None] * vector
    if len(periods) == 1 and np.abs(periods[0]).min() > 1e-9 * np.abs(periods[0]).max():
        raise source.error("it is a ribbon that runs along neither x nor y")
    return positions, np.array(periods).reshape(-1, 2)


def _layers(positions: np.ndarray, periods: np.ndarray, bond: float) -> list[np.ndarray]:
    """The atoms of each layer, from the bottom up. Unlike a cut in z, this follows ripples."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = len(positions)
    images = with_images(np.column_stack([positions, np.arange(count)]), periods, 4 * bond)
    distances, neighbours = _neighbours(images[:count, :3], images[:, :3], 6)
    neighbours = images[neighbours, 3].astype(np.int64)
    nearest = distances[:, 0]
    bonded = distances < _BOND_RANGE * np.minimum(nearest[:, None], nearest[neighbours])
    bonds = (np.nonzero(bonded)[0], neighbours[bonded])
    graph = coo_array((np.ones(bonded.sum()), bonds), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    sizes = np.bincount(labels)
    large = np.flatnonzero(sizes >= max(_FEWEST_ATOMS, _SMALLEST_LAYER * sizes.max()))
    layers = [np.flatnonzero(labels == label) for label in large]
    return sorted(layers, key=lambda layer: positions[layer, 2].mean())


def _choose(
    positions: np.ndarray, layers: list[np.ndarray], factor: float, source: SurfaceFile
) -> tuple[np.ndarray, str]:
    if not layers:
        raise source.error("its atoms form no bonded sheet")
    if source.layer is None and len(layers) == 1:
        return positions[layers[0]], ""
    if source.layer is None or not 1 <= source.layer <= len(layers):
        listing = "; ".join(
            f"{n} for the {len(layer)} atoms around z = {positions[layer, 2].mean() * factor:.4g}"
            for n, layer in enumerate(layers, 1)
        )
        holds = f"{len(layers)} layers" if len(layers) > 1 else "one layer"
        raise source.error(f"it holds {holds}; set layer to {listing}", "layer")
    return positions[layers[source.layer - 1]], f" of layer {source.layer} (of {len(layers)})"


def _refuse_overhangs(positions: np.ndarray, bond: float, source: SurfaceFile) -> None:
    distances, neighbours = _neighbours(positions[:, :2], positions[:, :2], 1)
    rise = np.abs(positions[:, 2] - positions[neighbours[:, 0], 2])
    if (steep := np.flatnonzero(rise > np.maximum(2 * distances[:, 0], bond / 2))).size:
        x, y, _ = positions[steep[0]]
        raise source.error(
            f"the layer has atoms above one another near x = {x:.4g}, y = {y:.4g} (in the file's "
            "units), so it has no single height; remove substrate and adatoms from the file"
        )

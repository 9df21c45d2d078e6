"""Along which of its cell's vectors a frame of atoms repeats, and which boxes that fits."""

import itertools
from dataclasses import dataclass

import numpy as np

from parqlb.physics.lattice import Lattice
from parqlb.surfaces.atoms import Frame
from parqlb.surfaces.options import SurfaceFile

BOND_RANGE = 1.5  # times the distance to the nearest neighbour; graphite's layers are at 2.4
_SMALL_CELL = 16  # atoms: up to here, most of an atom's neighbours may lie in the next cells
_MOST_CELLS = 32  # along a vector, in a periodic rectangle

# In bonds:
_LONGEST_BOND = 1.35
_ROUNDING = 7e-4  # of a cell's numbers, at most: 0.001 Å
_NEGLIGIBLE = 0.03  # a step at a seam


@dataclass(frozen=True)
class Joined:
    """Positions in one piece, and the in-plane vectors along which they repeat."""

    positions: np.ndarray
    periods: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def neighbours_of(
    atoms: np.ndarray, among: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices of each atom's nearest others, of shape (n, count)."""
    from scipy.spatial import KDTree

    return KDTree(among).query(atoms, k=list(range(2, count + 2)))


def nearest_distances(frame: Frame) -> np.ndarray:
    if len(frame.positions) <= _SMALL_CELL:
        return _nearest_with_copies(frame, slice(None))
    return neighbours_of(frame.positions, frame.positions, 1)[0][:, 0]


def has_bonds(frame: Frame) -> np.ndarray:
    """Whether each atom has a neighbour about as near as the nearest in the frame are."""
    nearest = nearest_distances(frame)
    reach = BOND_RANGE * np.quantile(nearest, 0.02, method="lower")
    if (lonely := nearest > reach).any():
        nearest[lonely] = _nearest_with_copies(frame, lonely)
    return nearest <= reach


def _nearest_with_copies(frame: Frame, which: slice | np.ndarray) -> np.ndarray:
    atoms = among = frame.positions
    if vectors := [v for v in frame.cell[frame.periodic] if v.any() and not _is_upright(v)]:
        atoms = atoms - np.floor(atoms @ np.linalg.pinv(vectors)) @ vectors
        shifts = np.array(list(itertools.product((-1, 0, 1), repeat=len(vectors)))) @ vectors
        among = (atoms + shifts[:, None]).reshape(-1, 3)
    return neighbours_of(atoms[which], among, 1)[0][:, 0]


def joined_up(frame: Frame, nearest: np.ndarray, source: SurfaceFile) -> Joined:
    """Along a periodic axis with a vacuum, as z usually is, the cell is cut in the vacuum."""
    bond = float(np.median(nearest))
    positions, periods, notes, warnings = frame.positions, [], [], []
    dual = np.linalg.pinv(frame.cell)
    for axis in np.flatnonzero(frame.periodic & frame.cell.any(axis=1)):
        vector = frame.cell[axis]
        fractions = np.einsum("nk,k->n", positions - frame.origin, dual[:, axis])
        ordered = np.sort(fractions % 1)
        gaps = np.diff(ordered, append=ordered[0] + 1)
        widest = gaps.argmax()
        if gaps[widest] < BOND_RANGE * bond * np.linalg.norm(dual[:, axis]):
            fault = _fault_at_seam(positions, vector, np.delete(frame.cell, axis, 0), nearest)
            along = f"along {'xyz'[np.abs(vector).argmax()]}"
            if fault and not frame.states_periodic:
                if not _is_upright(vector):
                    notes.append(f"not repeated {along}, where its atoms {fault} the next cell's")
                continue
            if fault == "overlap":
                warnings.append(
                    f"{source.path.name} is periodic {along}, but its atoms overlap the next "
                    "cell's; correct the cell, or mark that axis as not periodic"
                )
            periods.append(_in_plane(vector, bond, source))
        elif _is_upright(vector) and gaps[-1] > gaps[widest] / 2:
            positions = positions - np.floor(fractions)[:, None] * vector  # keep the layers' order
        else:
            cut = ordered[widest] + gaps[widest] / 2
            shifts = np.floor(fractions - cut)
            positions = positions - (shifts - np.sort(shifts)[shifts.size // 2])[:, None] * vector
    if len(periods) == 1 and (across := np.abs(periods[0]).min()) > 0:
        if across > _NEGLIGIBLE * bond:
            raise source.error("it is a ribbon that runs along neither x nor y")
        periods[0] = np.where(np.abs(periods[0]) > across, periods[0], 0)
    if len(periods) == 2 and abs(np.linalg.det(periods)) < bond**2:
        raise source.error("two vectors of its cell are parallel")
    return Joined(positions, np.array(periods).reshape(-1, 2), tuple(notes), tuple(warnings))


def _is_upright(vector: np.ndarray) -> bool:
    return bool(abs(vector[2]) > np.hypot(*vector[:2]))


def _in_plane(vector: np.ndarray, bond: float, source: SurfaceFile) -> np.ndarray:
    if _is_upright(vector):
        raise source.error(
            "its atoms fill the cell along z; the sheet must lie in x-y, with a gap above it"
        )
    if abs(vector[2]) > max(_NEGLIGIBLE * bond, 1e-6 * float(np.linalg.norm(vector))):
        raise source.error(
            "it repeats along ({:g}, {:g}, {:g}); turn it so that the sheet lies in x-y".format(
                *vector
            )
        )
    return vector[:2]


def _fault_at_seam(
    positions: np.ndarray, vector: np.ndarray, others: np.ndarray, nearest: np.ndarray
) -> str | None:
    """What shows that a cell is only drawn around its atoms, as many builders draw it."""
    from scipy.spatial import KDTree

    bond = np.median(nearest)
    if np.linalg.norm(vector) < BOND_RANGE * bond:
        return "overlap"
    if len(positions) <= _SMALL_CELL and not _is_upright(vector):
        return None
    # The atoms of an oblique cell may be laid out as a rectangle.
    tilts = [other * np.rint(vector @ other / (other @ other)) for other in others if other.any()]
    shifts = [vector, *(vector - tilt for tilt in tilts if tilt.any())]
    copies = np.vstack([positions + shift for shift in shifts])
    distances, _ = KDTree(positions).query(copies, distance_upper_bound=_LONGEST_BOND * bond)
    if not (touching := np.isfinite(distances).sum()):
        return "do not reach"
    too_close = (distances < 0.9 * np.quantile(nearest, 0.02)).sum()
    return "overlap" if too_close > 0.1 * touching else None


def periodic_sides(periods: np.ndarray, bond: float, rounding: float) -> list[float | None]:
    """The shortest periods along x and along y, within the rounding of the cell's numbers."""
    errors = np.repeat(rounding * np.linalg.norm(periods, axis=1)[:, None], 2, axis=1)
    for decimals in range(1, 6):
        is_rounded = (periods != 0) & (np.abs(periods - periods.round(decimals)) < 1e-10)
        errors = np.maximum(errors, is_rounded * min(10.0**-decimals, _ROUNDING * bond))
    counts = np.array(
        list(itertools.product(range(-_MOST_CELLS, _MOST_CELLS + 1), repeat=len(periods))), float
    )
    vectors = np.abs(np.einsum("nk,km->nm", counts, periods))
    is_zero = vectors <= np.einsum("nk,km->nm", np.abs(counts), errors)
    sides = [vectors[is_zero[:, 1 - k] & (vectors[:, k] > bond), k] for k in range(2)]
    return [float(lengths.min()) if lengths.size else None for lengths in sides]


def notes_on_tiling(
    periods: np.ndarray, sides: list[float | None], bond: float, lattice: Lattice, taper: float
) -> list[str]:
    """Whether the cell tiles the box, which matters unless a taper fades the sheet."""
    if len(periods) == 2 and None in sides:
        note = f"that is its cell's area, and no rectangle of up to {_MOST_CELLS} cells a side"
        along_x = f" (along x it repeats after {sides[0]:.8g})" if sides[0] else ""
        cure = "" if taper else ", so use taper or absorbing boundaries"
        if not (lattice.ny == 1 and sides[0]):
            return [f"{note} is periodic{along_x}{cure}"]
    box = {"lx": lattice.lx} | ({"ly": lattice.ly} if lattice.ny > 1 else {})
    fitting = {
        key: max(1, round(length / side)) * side
        for (key, length), side in zip(box.items(), sides, strict=False)
        if side
    }
    if taper or all(abs(fitting[key] - box[key]) <= _NEGLIGIBLE * bond for key in fitting):
        return []
    nearest = " and ".join(f"{key} = {length:.8g}" for key, length in fitting.items())
    return [f"its cell does not tile the box, as it would with {nearest}"]

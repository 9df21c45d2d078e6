"""Along which of its cell's vectors a frame of atoms repeats, and which boxes that fits."""

import itertools
from dataclasses import dataclass

import numpy as np

from parqlb.model.lattice import Lattice
from parqlb.surfaces.atoms import Frame
from parqlb.surfaces.bonding import BOND_RANGE, Network, is_sliver
from parqlb.surfaces.options import SurfaceFile

_MOST_CELLS = 32  # along a vector, in a periodic rectangle

# In bonds:
_ROUNDING = 7e-4  # of a cell's numbers, at most: 0.001 Å
_NEGLIGIBLE = 0.03  # a step at a seam


@dataclass(frozen=True)
class Periods:
    """The in-plane `vectors` (k, 2) along which a sheet repeats; `along` marks them in the cell."""

    vectors: np.ndarray
    along: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def periods_of(
    frame: Frame, network: Network, layers: list[np.ndarray], bond: float, source: SurfaceFile
) -> Periods:
    """Find where the layers repeat. They do not along a vector with a vacuum, as z usually has."""
    periods, along, notes, warnings = [], np.zeros(3, bool), [], []
    closes = network.closes[[network.groups[layer[0]] for layer in layers]].max(axis=0)
    in_layers = frame.positions[np.concatenate(layers)]
    for axis in np.flatnonzero(frame.periodic & frame.cell.any(axis=1)).tolist():
        vector = frame.cell[axis]
        name = f"along {'xyz'[np.abs(vector).argmax()]}"
        if is_upright(vector):
            if closes[axis]:
                raise source.error(
                    "its atoms fill the cell along z; a sheet needs a gap above it, and its normal "
                    "along x, y or z"
                )
            continue
        if has_gap(in_layers, frame.cell, axis, bond):
            continue
        if not closes[axis] and not frame.states_periodic:
            fault = "overlap" if network.overlaps[axis] else "do not reach"
            notes.append(f"not repeated {name}, where its atoms {fault} the next cell's")
            continue
        if is_sliver(frame.cell, axis, bond):
            raise source.error(f"its cell is far thinner than a bond {name}; correct the cell")
        if network.overlaps[axis]:
            warnings.append(
                f"{source.path.name} is periodic {name}, but its atoms overlap the next "
                "cell's; correct the cell, or mark that axis as not periodic"
            )
        periods.append(_in_plane(vector, bond, source))
        along[axis] = True
    if len(periods) == 1 and (across := np.abs(periods[0]).min()) > 0:
        if across > _NEGLIGIBLE * bond:
            raise source.error("it is a ribbon that runs along neither x nor y")
        periods[0] = np.where(np.abs(periods[0]) > across, periods[0], 0)
    if len(periods) > 2 or (len(periods) == 2 and abs(np.linalg.det(periods)) < bond**2):
        raise source.error("two vectors of its cell are parallel, or all three lie in a plane")
    return Periods(np.array(periods).reshape(-1, 2), along, tuple(notes), tuple(warnings))


def has_gap(positions: np.ndarray, cell: np.ndarray, axis: int, bond: float) -> bool:
    """Say whether the atoms leave a slab of the cell empty that no bond could cross."""
    dual = np.linalg.pinv(cell)[:, axis]
    ordered = np.sort(np.einsum("nk,k->n", positions, dual) % 1)
    widest = np.diff(ordered, append=ordered[0] + 1).max()
    return bool(widest >= BOND_RANGE * bond * np.linalg.norm(dual))


def is_upright(vector: np.ndarray) -> bool:
    return bool(abs(vector[2]) > np.hypot(*vector[:2]))


def _in_plane(vector: np.ndarray, bond: float, source: SurfaceFile) -> np.ndarray:
    if abs(vector[2]) > max(_NEGLIGIBLE * bond, 1e-6 * float(np.linalg.norm(vector))):
        raise source.error(
            "it repeats along ({:g}, {:g}, {:g}); turn it so that the sheet lies in x-y".format(
                *vector
            )
        )
    return vector[:2]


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

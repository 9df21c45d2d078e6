"""Seeded frames of graphene of known shape among other atoms, in every format. Lengths are in Å.

`python tests/seeded_frames.py 200` reads so many, and prints the largest errors.
"""

import re
import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import atom_writers as write
import numpy as np
from scipy.spatial import KDTree

from parqlb import Lattice, load_height
from parqlb.surfaces.formats import read_samples
from parqlb.surfaces.options import SurfaceFile

BOND = 1.42
SIDE = 3**0.5 * BOND


class Scene(NamedTuple):
    """`carbon` is the sheet in one piece, from the cell's corner; `atoms` are as a file has them.

    `height` is the true surface, and `curvature` a bound on its second derivatives.
    """

    carbon: np.ndarray
    cell: np.ndarray
    repeats: int
    height: object
    curvature: float
    atoms: np.ndarray
    names: list
    origin: np.ndarray
    axes: np.ndarray
    traits: list


def scene(seed):
    rng = np.random.default_rng(seed)
    shape = str(rng.choice(["sheet", "sheet", "ribbon", "flake"]))
    is_oblique = shape != "ribbon" and rng.random() < 0.5
    columns, rows = rng.integers(8, 12), 2 * rng.integers(5, 7)
    cell = np.diag([columns * SIDE, 1.5 * rows * BOND, rng.uniform(22, 34)])
    cell[1, 0] = is_oblique * rng.choice([-1, 1]) * SIDE * (rows // 2 - 1)
    inverse = np.linalg.inv(cell[:2, :2])

    waves = 2 * np.pi * np.array([(1, 0), (0, 1), (1, 1)]) @ inverse.T
    sizes, phases = rng.uniform(0.1, 0.4, 3), rng.uniform(0, 2 * np.pi, 3)
    level = rng.choice([0, rng.uniform(0, cell[2, 2])])  # half of the sheets lie in a face

    def height(xy):
        return level + np.cos(xy @ waves.T + phases) @ sizes

    def draped(xy, above=0.0):
        return np.column_stack([xy, height(xy) + above])

    sites = np.array([(i + j % 2 / 2, 1.5 * j) for i in range(columns) for j in range(rows)])
    sites = sites * [SIDE, BOND] + rng.uniform(0, 3, 2)
    honeycomb = np.vstack([sites, sites + np.array([0, BOND])])
    centre = rng.random(2) @ cell[:2, :2]
    offsets = (((honeycomb - centre) @ inverse + 0.5) % 1 - 0.5) @ cell[:2, :2]
    kept = {"flake": np.hypot(*offsets.T) < 6.3, "ribbon": np.abs(offsets[:, 1]) < 6}
    flat = (centre + offsets)[kept.get(shape, slice(None))]

    substrate = str(rng.choice(["none", "hBN", "copper", "carbide"]))
    others = {
        "none": [],
        "hBN": [("B", draped(sites, -3.3)), ("N", draped(sites + np.array([0, BOND]), -3.3))],
        "copper": [("Cu", draped(sites + n * np.array([0, BOND]), -3.2 - 2 * n)) for n in range(3)],
        "carbide": [
            (name, draped(sites + n % 2 * np.array([0, BOND]), -2.6 - 1.25 * n))
            for n, name in enumerate(["Si", "C", "Si", "C"])
        ],
    }[substrate]
    others += _adatoms(flat, shape, centre, draped, rng)
    if has_gas := rng.random() < 0.3:  # it leaves no empty slab in the cell
        levels = np.arange(4, cell[2, 2] - 10, 0.9)
        others.append(("Ar", draped(rng.random((levels.size, 2)) @ cell[:2, :2], levels)))
    carbon = draped(flat)
    atoms = np.vstack([carbon, *(at for _, at in others)])
    names = np.array(["C"] * len(flat) + [name for name, at in others for _ in at])

    wrapping = str(rng.choice(["wrapped", "unwrapped", "scattered"]))
    if wrapping != "unwrapped":
        atoms -= np.floor(atoms @ np.linalg.inv(cell)) @ cell
    if wrapping == "scattered":
        atoms += rng.integers(-2, 3, atoms.shape) @ cell
    order = rng.permutation(len(atoms))
    turn = 0 if is_oblique else rng.integers(3)
    traits = [shape, substrate, wrapping, *["upright"] * bool(turn), *["gas"] * has_gas]
    return Scene(
        *(carbon, cell, {"sheet": 2, "ribbon": 1, "flake": 0}[shape], height),
        sizes @ np.square(waves).sum(axis=1),
        *(atoms[order], names[order].tolist(), rng.uniform(-40, 40, 3)),
        *(np.roll(np.arange(3), turn), traits + ["oblique"] * is_oblique),
    )


def _adatoms(flat, shape, centre, draped, rng):
    """Atoms on top of a site, a bridge and a hollow, and hydrogen or hydroxyl at the edges."""
    tree = KDTree(flat)
    top, bridge, hollow = flat[rng.choice(len(flat), 3, replace=False)]
    second, third = (flat[tree.query(at, 2)[1][1]] for at in (bridge, hollow))
    found = [
        (str(rng.choice(["H", "Cl"])), draped(top[None], 1.4)),
        ("O", draped((bridge + second)[None] / 2, 1.25)),
        ("Ca", draped((2 * hollow - third)[None], 1.5)),
    ]
    for at, near in zip(flat, tree.query_ball_point(flat, 1.1 * BOND), strict=True):
        is_edge = shape == "flake" or (shape == "ribbon" and abs(at[1] - centre[1]) > 4.5)
        outward = (len(near) * at - flat[near].sum(axis=0)) / BOND
        if is_edge and len(near) == 3 and rng.random() < 0.3:
            found.append(("O", draped((at + 1.3 * outward)[None], 0.4)))
            found.append(("H", draped((at + 1.6 * outward)[None], 1.3)))
        elif is_edge and len(near) == 3:
            found.append(("H", draped((at + 1.09 * outward)[None])))
    return found


def _with_comments(text):
    """Masses of 1, as some builders write them, leave the elements to the comments."""
    for name, mass in write.MASSES.items():
        text = text.replace(f" {mass}\n", f" 1.0 # {name}\n", 1)
    return text


def _with_labels(text):
    labels = _with_comments(text).replace("Masses", "Atom Type Labels")
    return labels.replace(" 1.0 # ", " ")


def _in_brackets(atoms, cell, names, origin):
    comment = f"Lattice={cell.tolist()} pbc=[T, T, T] Origin={origin.tolist()}"
    return re.sub("Lattice.*", comment, write.xyz(atoms, cell, names))


# Each format's writer, whether it holds an origin, and half of its last digit.
FORMATS = {
    "dump": (write.dump, True, 0),
    "scaled dump with masses": (partial(write.dump, columns="mass xs ys zs"), True, 0),
    "data with masses": (write.data, True, 0),
    "data with comments": (lambda *a, **k: _with_comments(write.data(*a, **k)), True, 0),
    "data with labels": (lambda *a, **k: _with_labels(write.data(*a, **k)), True, 0),
    "extxyz": (write.xyz, True, 0),
    "extxyz in brackets": (_in_brackets, True, 0),
    "poscar": (write.poscar, False, 0),
    "cif": (write.cif, False, 0),
    "gro": (write.gro, False, 0.005),
    "pdb": (write.pdb, False, 0.002),  # 0.005° of its cell's angle is as much
}


def errors(seed, folder):
    """Yield each format with its largest errors of the atoms and the heights, and their bounds."""
    s = scene(seed)
    low, high = s.carbon[:, :2].min(axis=0), s.carbon[:, :2].max(axis=0)
    middle = np.where(np.arange(2) < s.repeats, np.diag(s.cell)[:2] / 2, (low + high) / 2)
    box = Lattice(12, 12, *np.where(np.arange(2) < s.repeats, np.diag(s.cell)[:2], 6) / 10)
    x, y = box.x(range(12)), box.y(range(12))
    true_heights = s.height(middle + 10 * np.stack(np.broadcast_arrays(x, y), axis=-1))
    for name, (writer, has_origin, rounding) in FORMATS.items():
        origin = s.origin * has_origin
        place = {"origin": origin[s.axes]} if has_origin else {}
        path = Path(folder, "frame")
        cell = s.cell[s.axes][:, s.axes]
        path.write_text(writer((s.atoms + origin)[:, s.axes], cell, s.names, **place))

        samples = read_samples(SurfaceFile(path, True), box)
        assert not samples.warnings, (seed, name)
        assert len(samples.data.periods) == s.repeats, (seed, name)
        assert len(samples.data.positions) == len(s.carbon), (seed, name)
        found = (10 * samples.data.positions - origin)[:, None] - s.carbon
        cells = np.rint(found @ np.linalg.inv(s.cell))
        misses = np.abs(found - cells @ s.cell).max(axis=2)
        assert len(set(misses.argmin(axis=1))) == len(s.carbon), (seed, name)
        # Where it does not repeat, the sheet is in one piece, though it may be in any cell.
        cells = cells[np.arange(len(cells)), misses.argmin(axis=1)]
        assert not np.ptp(cells[:, s.repeats :], axis=0).any(), (seed, name)

        heights = 10 * load_height(path, box, "physical")(x, y) - origin[2]
        heights -= cells[0, 2] * s.cell[2, 2]
        # An atom may be three cells away, each of which adds its own rounding. Even planes between
        # the atoms would be within half the curvature times the square of a hexagon's radius.
        atom_bound = 1e-9 + 4 * rounding
        bounds = atom_bound, s.curvature * BOND**2 / 2 + atom_bound
        yield (
            name,
            heights,
            (misses.min(axis=1).max(), np.abs(heights - true_heights).max()),
            bounds,
        )


if __name__ == "__main__":
    worst, traits, count, apart = {}, Counter(), int(sys.argv[1]), 0
    with tempfile.TemporaryDirectory() as scratch:
        for number in range(count):
            traits.update(scene(number).traits)
            results = list(errors(number, scratch))
            apart = max(apart, np.ptp([heights for _, heights, *_ in results], axis=0).max())
            for label, _, misfits, limits in results:
                figures = [*misfits, np.divide(misfits, limits).max()]
                worst[label] = np.maximum(worst.get(label, 0), figures)
    print(f"{count} frames: {dict(traits)}\nformats differ by at most {apart:.2g} Å")
    for label, (atom, surface, share) in worst.items():
        print(f"{label:24} atoms {atom:.1e} Å, heights {surface:.1e} Å, {share:.2f} of the bound")
    sys.exit(int(max(share for *_, share in worst.values()) > 1))

"""Small surface files of known shape, written as other programs write them."""

import numpy as np

from parqlb.model.lattice import Lattice
from parqlb.model.units import physical
from parqlb.surfaces import load_height

BOND = 1.42  # Å
CELL = np.array([12 * 3**0.5 * BOND, 8 * 3 * BOND])
ATOM_BOX = Lattice(30, 34, *CELL / 10)


def sites(lattice, offset=0.0):
    return lattice.x(range(lattice.nx), offset), lattice.y(range(lattice.ny), offset)


def load(tmp_path, content, lattice, units=None, name="surface.txt", **options):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_height(path, lattice, units or physical(), **options)


def as_text(rows, delimiter=" ", spec=".17g"):
    return "".join(delimiter.join(format(value, spec) for value in row) + "\n" for row in rows)


def wave(x, y):
    """In Å: periodic in CELL, and higher than the 3.35 Å between two layers."""
    return 2.5 * np.sin(2 * np.pi * x / CELL[0]) + np.cos(2 * np.pi * y / CELL[1] + 1)


def honeycomb(z=10.0, shape=wave):
    """A sheet of 384 atoms that fills CELL."""
    basis = np.array([[0, 0], [0, 1], [3**0.5 / 2, 1.5], [3**0.5 / 2, 2.5]]) * BOND
    cells = np.array([(i, j) for i in range(12) for j in range(8)]) * CELL / (12, 8)
    xy = (cells[:, None] + basis).reshape(-1, 2)
    return np.column_stack([xy, z + shape(*xy.T)])


def lammps_frame(positions, columns="x y z", flags="pp pp pp", bounds=None):
    bounds = bounds or [(0, CELL[0]), (0, CELL[1]), (0, 40)]
    atoms = as_text([(n, 1, *position) for n, position in enumerate(positions, 1)])
    return (
        f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(positions)}\n"
        f"ITEM: BOX BOUNDS {flags}\n{as_text(bounds)}ITEM: ATOMS id type {columns}\n{atoms}"
    )


def xyz_frame(positions, periodic=True):
    lattice = f'Lattice="{CELL[0]} 0 0 0 {CELL[1]} 0 0 0 40" Properties=species:S:1:pos:R:3'
    atoms = "".join(f"C {line}\n" for line in as_text(positions).splitlines())
    return f"{len(positions)}\n{lattice if periodic else 'a flake'}\n{atoms}"

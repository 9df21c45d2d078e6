"""Atoms as LAMMPS, VASP, GROMACS and others write them. Lengths are in Å, and cells have rows."""

import numpy as np
from surface_files import as_text

from parqlb.model.lattice import Lattice
from parqlb.surfaces.formats import read_samples
from parqlb.surfaces.options import SurfaceFile

PRIMITIVE = np.array([[2.46, 0, 0], [-1.23, 1.23 * 3**0.5, 0], [0, 0, 30]])
HEXAGON = PRIMITIVE * [[6], [6], [1]]
MASSES = {"C": 12.011, "H": 1.008, "O": 15.999, "B": 10.81, "N": 14.007, "Cu": 63.546, "Si": 28.09}
MASSES |= {"Ar": 39.948, "Ca": 40.078, "Cl": 35.45}


def sheet(z=10.0, cells=6, ripple=0.4):
    """A honeycomb in that many primitive cells a side, with one wave along each."""
    corners = np.array([(i, j) for i in range(cells) for j in range(cells)])
    fractions = (corners[:, None] + [(1 / 6, 1 / 3), (5 / 6, 2 / 3)]).reshape(-1, 2)
    heights = z + ripple * np.sin(2 * np.pi * fractions / cells).sum(axis=1)
    return np.column_stack([fractions @ PRIMITIVE[:2, :2], heights])


def read(tmp_path, content, lattice=None, **options):
    """The samples of a file whose name says nothing, in nm."""
    path = tmp_path / "file"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_samples(SurfaceFile(path, True, **options), lattice or Lattice(8, 8, 1.476, 2.5565))


def data(atoms, cell=HEXAGON, names=None, columns="{type}", comment="", after="", origin=(0, 0, 0)):
    """`columns` stand between an atom's number and its position, and `after` behind it."""
    kinds = sorted(set(names or "C"))
    box = "".join(
        f"{origin[k]} {origin[k] + cell[k][k]} {a}lo {a}hi\n" for k, a in enumerate("xyz")
    )
    masses = "".join(f"{n} {MASSES[kind]}\n" for n, kind in enumerate(kinds, 1))
    rows = "".join(
        f"{n + 1} {columns.format(type=kinds.index(names[n]) + 1 if names else 1)} {x} {y} {z} "
        f"{after.format(n % 3 - 1, n % 5, n % 2)}\n"
        for n, (x, y, z) in enumerate(atoms)
    )
    return (
        f"A sheet\n\n{len(atoms)} atoms\n{len(kinds)} atom types\n\n{box}"
        f"{cell[1][0]} {cell[2][0]} {cell[2][1]} xy xz yz\n\n"
        + (f"Masses\n\n{masses}\n" if names else "")
        + f"Atoms{comment}\n\n{rows}"
    )


def dump(atoms, cell=HEXAGON, names=None, origin=(0, 0, 0), columns="element x y z"):
    """The first column may also be `mass` or `type`, and the others `xs ys zs`."""
    xy = cell[1][0]
    box = [(min(xy, 0), cell[0][0] + max(xy, 0), xy), (0, cell[1][1], 0), (0, cell[2][2], 0)]
    box = box + np.outer(origin, (1, 1, 0))
    if columns.startswith("mass"):
        names = [MASSES[name] for name in names]
    if "xs" in columns:
        atoms = (atoms - origin) @ np.linalg.inv(cell)
    return (
        f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n"
        f"ITEM: BOX BOUNDS xy xz yz pp pp pp\n{as_text(box)}ITEM: ATOMS {columns}\n"
        + _named(atoms, names)
    )


def xyz(atoms, cell=HEXAGON, names=None, origin=None):
    comment = f'Lattice="{as_text([np.ravel(cell)]).strip()}"'
    if origin is not None:
        comment += f' Origin="{as_text([origin]).strip()}"'
    return f"{len(atoms)}\n{comment}\n{_named(atoms, names)}"


def _named(atoms, names):
    rows = as_text(atoms).splitlines(keepends=True)
    return "".join(
        f"{name} {row}" for name, row in zip(names or "C" * len(rows), rows, strict=True)
    )


def direct(atoms, cell=HEXAGON):
    return as_text(atoms @ np.linalg.inv(cell))


def poscar(atoms, cell=HEXAGON, names=None):
    names = names or ["C"] * len(atoms)
    starts = [n for n, name in enumerate(names) if n == 0 or name != names[n - 1]]
    species = " ".join(names[n] for n in starts)
    counts = as_text([np.diff([*starts, len(names)])])
    return f"A sheet\n1.0\n{as_text(cell)}{species}\n{counts}Direct\n{direct(atoms, cell)}"


def gro(atoms, cell=HEXAGON, names=None, spec="8.3f", after=""):
    rows = as_text(atoms / 10, "", spec).splitlines()
    box = np.ravel(cell)[[0, 4, 8, 1, 2, 3, 5, 6, 7]] / 10
    return (
        f"A sheet, t= 0.0\n{len(atoms):5d}\n"
        + "".join(
            f"{1:5d}{'GRA':5}{names[n] if names else f'C{n}':>5}{(n + 99_990) % 100_000:5d}"
            f"{row}{after}\n"
            for n, row in enumerate(rows)
        )
        + as_text([box], "", "10.5f")
    )


def _lengths_and_angle(cell):
    a, b, c = np.linalg.norm(cell, axis=1)
    return a, b, c, np.degrees(np.arccos(cell[1][0] / b))


def cryst1(cell=HEXAGON):
    return "CRYST1{:9.3f}{:9.3f}{:9.3f}  90.00  90.00{:7.2f} P 1\n".format(
        *_lengths_and_angle(cell)
    )


def pdb_atoms(atoms, names=None, start="ATOM  {:5d}", residue="   1"):
    return "".join(
        f"{start.format(n + 1)} {names[n] if names else 'CA':4} GRA A{residue}    {row}"
        "  1.00  0.00\n"
        for n, row in enumerate(as_text(atoms, "", "8.3f").splitlines())
    )


def pdb(atoms, cell=HEXAGON, names=None):
    return f"{cryst1(cell)}MODEL        1\n{pdb_atoms(atoms, names)}ENDMDL\nEND\n"


def cif(atoms, cell=HEXAGON, names=None, group="P 1"):
    return (
        "data_sheet\n_cell_length_a {}\n_cell_length_b {}\n_cell_length_c {}\n"
        "_cell_angle_alpha 90\n_cell_angle_beta 90\n_cell_angle_gamma {}\n".format(
            *_lengths_and_angle(cell)
        )
        + f"_symmetry_space_group_name_H-M '{group}'\nloop_\n_atom_site_label\n"
        + "".join(f"_atom_site_fract_{axis}\n" for axis in "xyz")
        + _named(atoms @ np.linalg.inv(cell), names)
    )


WRITERS = [data, dump, xyz, poscar, gro, pdb, cif]

"""Graphene atom by atom: nearest-neighbour tight binding on scipy's sparse matrices.

It shares no code with parqlb. Lengths are in nm, energies in meV, fields in T and angles in
degrees. The hopping is that of Pereira, Castro Neto and Peres, PRB 80, 045401 (2009).
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import constants, sparse
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree

BOND, HOPPING, BETA = 0.142, 2800.0, 3.37
FERMI_VELOCITY = 1.5 * BOND * 1e-9 * HOPPING * 1e-3 * constants.e / constants.hbar  # m/s
PHASE_PER_FLUX = constants.e / constants.hbar * 1e-18  # per T nm²
DIRAC_POINT = 4 * np.pi / (3 * np.sqrt(3) * BOND)


class Atoms(NamedTuple):
    """`positions` (n, 3) repeat along each row of `periods`. `sublattices` are 0 for A, 1 for B."""

    positions: np.ndarray
    sublattices: np.ndarray
    periods: np.ndarray

    def moved(self, ux=None, uy=None, height=None):
        """Each atom goes from (x, y, 0) to (x + ux, y + uy, height), all functions of (x, y)."""

        def move(positions):
            x, y, _ = positions.T
            steps = [f(x, y) + 0 * x if f else 0 * x for f in (ux, uy, height)]
            return positions + np.column_stack(steps)

        periods = move(self.periods / 2) - move(-self.periods / 2)
        return Atoms(move(self.positions), self.sublattices, periods)

    def kept(self, mask):
        return Atoms(self.positions[mask], self.sublattices[mask], self.periods)


def rotation(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


def rectangle(zigzag_cells, armchair_cells, zigzag_angle=0):
    """A torus of cells of four atoms about the origin. Unturned, an A atom has a bond along +y."""
    cell = np.array([np.sqrt(3), 3, 0]) * BOND
    basis = np.array([[0, 0, 0], [0, 1 / 3, 0], [1 / 2, 1 / 2, 0], [1 / 2, 5 / 6, 0]])
    counts = np.array([zigzag_cells, armchair_cells, 1])
    corners = np.indices(counts).reshape(3, -1).T - counts / 2
    positions = ((corners[:, None] + basis + [1 / 4, 1 / 12, 0]) * cell).reshape(-1, 3)
    turn = rotation(zigzag_angle).T
    return Atoms(positions @ turn, np.arange(len(positions)) % 2, np.diag(counts * cell)[:2] @ turn)


def flake(is_inside, radius, zigzag_angle=0):
    """The atoms for which `is_inside(x, y)`, all of which are within `radius` of the origin."""
    cells = np.ceil(2 * radius / (np.array([np.sqrt(3), 3]) * BOND)).astype(int) + 1
    atoms = rectangle(*cells, zigzag_angle)
    return atoms.kept(is_inside(*atoms.positions.T[:2]))._replace(periods=np.zeros((0, 3)))


def turned_torus(steps, copies):
    """A rectangle along x and y, whose x runs along m a₁ + n a₂ for `steps` (m, n), and its angle.

    It is `copies[0]` of that vector wide, and `copies[1]` of √3 times its length high.
    """
    m, n = steps
    angle = np.degrees(np.arctan2(np.sqrt(3) * n, 2 * m + n))
    sides = np.sqrt(3 * (m * m + m * n + n * n)) * BOND * np.array([1, np.sqrt(3)]) * copies

    def is_inside(x, y):
        return (np.abs(x - 1e-4) < sides[0] / 2) & (np.abs(y - 1e-4) < sides[1] / 2)

    return flake(is_inside, np.hypot(*sides) / 2, angle)._replace(
        periods=np.eye(2, 3) * sides[:, None]
    ), angle


def ribbon(width, zigzag_angle):
    """Open along x, and one cell long along y. The angle is 0 or 90."""
    across, count = (
        (0, width / (np.sqrt(3) * BOND)) if zigzag_angle == 0 else (1, width / (3 * BOND))
    )
    atoms = rectangle(*np.roll([round(count), 1], across), zigzag_angle)
    return atoms._replace(periods=np.abs(atoms.periods[[1 - across]]).round(15))


def hamiltonian(atoms, b=0.0, k=(0.0, 0.0), beta=BETA):
    """For electrons in A = (0, b x), with Bloch's wave number k along the periods.

    A torus must hold a whole number of flux quanta.
    """
    positions, count = atoms.positions, len(atoms.positions)
    tree, matrix = KDTree(positions), sparse.csr_array((count, count), dtype=complex)
    for cells in itertools.product((-1, 0, 1), repeat=len(atoms.periods)):
        shift = np.array(cells) @ atoms.periods
        images = positions + shift
        pairs = tree.sparse_distance_matrix(KDTree(images), 1.45 * BOND, output_type="ndarray")
        pairs = pairs[atoms.sublattices[pairs["i"]] != atoms.sublattices[pairs["j"]]]
        here, there = positions[pairs["i"]], images[pairs["j"]]
        flux = b * (here[:, 0] + there[:, 0]) / 2 * (there[:, 1] - here[:, 1])
        flux -= b * shift[0] * there[:, 1]  # the magnetic translation across the seam in x
        phases = PHASE_PER_FLUX * flux + (there - here)[:, :2] @ k
        hoppings = -HOPPING * np.exp(-beta * (pairs["v"] / BOND - 1) + 1j * phases)
        matrix = matrix + sparse.csr_array((hoppings, (pairs["i"], pairs["j"])), matrix.shape)
    return matrix


def states_near(matrix, energy, count):
    start = np.random.default_rng(0).normal(size=matrix.shape[0])
    energies, states = eigsh(matrix.tocsc(), count, sigma=energy, v0=start)
    order = energies.argsort()
    return energies[order], states[:, order]


def ribbon_levels(width, zigzag_angle, b, valley, count, **displacements):
    """The lowest positive levels of the states about x = 0, with k_y = 0 from the Dirac point.

    With zigzag along x, both valleys fold onto k_y = 0, and each level comes twice.
    """
    atoms = ribbon(width, zigzag_angle).moved(**displacements)
    ky = valley * DIRAC_POINT * np.sin(np.radians(zigzag_angle))
    copies = 1 if zigzag_angle else 2
    matrix = hamiltonian(atoms, b, (0.0, ky))
    energies, states = states_near(matrix, 1.0, copies * (2 * count + 4))
    is_inner = np.abs(atoms.positions[:, 0]) < 0.4 * width
    is_level = (energies > 5) & ((np.abs(states[is_inner]) ** 2).sum(axis=0) > 0.99)
    return energies[is_level][::copies][:count]

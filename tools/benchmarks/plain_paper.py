"""The paper's scheme in plain numpy, on the whole sheet at once.

The compiled kernel is tested and timed against it.
"""

import numpy as np

from parqlb.model.sheet import Sheet

SIGN = np.diag([1.0, -1.0])
FLIP = np.array([[0.0, 1.0], [1.0, 0.0]])


class PlainPaper:
    """Evolves one valley's Ψ, of shape (2, nx, ny), with the step `dt` in internal units."""

    def __init__(self, sheet: Sheet, valley: int, dt: float) -> None:
        lattice = sheet.lattice
        self.sheet, self.dt = sheet, dt
        self.rows, self.columns = np.arange(lattice.nx), np.arange(lattice.ny)
        x, y = lattice.x(self.rows), lattice.y(self.columns)
        vxx, vxy, vyy = sheet.velocity(x, y)
        ax, ay = sheet.vector_potential(x, y, valley)
        mass, energy = sheet.mass_term(x, y), sheet.energy_term(x, y)
        self.seam = np.exp(1j * sheet.seam_phase(y))
        self.keep = np.exp(-2 * dt * (sheet.absorption(0, x) + sheet.absorption(1, y)))
        # The columns are the eigenvectors of σx and of τ σy. In both bases σz is FLIP.
        self.rotations = [np.array([[1, 1], [z, -z]]) / np.sqrt(2) for z in (1, 1j * valley)]
        self.fractions, self.collisions = [], []
        for a, (vx, vy) in enumerate([(vxx, vxy), (vxy, vyy)]):
            self.fractions.append((vx * dt / lattice.dx, vy * dt / lattice.dy))
            connection = self._connection(a) - 1j * (vx * ax + vy * ay)
            rate = -0.5j * mass[..., None, None] * FLIP - connection[..., None, None] * SIGN
            cayley = np.linalg.solve(np.eye(2) - dt / 2 * rate, np.eye(2) + dt / 2 * rate)
            collision = np.exp(-0.5j * dt * energy)[..., None, None] * cayley
            self.collisions.append(np.moveaxis(collision, (-2, -1), (0, 1)).copy())

    def advance(self, psi: np.ndarray, steps: int) -> np.ndarray:
        """Ψ after an even number of steps."""
        for _ in range(steps // 2):
            for axis in (0, 1, 0, 1):
                psi = self._half_step(psi, axis)
            if np.any(self.keep != 1):
                psi = psi * self.keep
        return psi

    def _half_step(self, psi: np.ndarray, axis: int) -> np.ndarray:
        rotation, fractions = self.rotations[axis], self.fractions[axis]
        movers = _apply(self.collisions[axis], _apply(rotation.conj().T, psi))
        cross = fractions[1 - axis]
        for mover, sign in zip(movers, (+1, -1), strict=True):
            if cross.any():
                before, after = (self._moved(mover, 1 - axis, way) for way in (+1, -1))
                upwind = np.where(sign * cross > 0, before, after)
                mover += abs(cross) * (upwind - mover)
            mover += fractions[axis] * (self._moved(mover, axis, sign) - mover)
        return _apply(rotation, movers)

    def _moved(self, values: np.ndarray, axis: int, way: int) -> np.ndarray:
        moved = np.roll(values, way, axis)
        if axis == 0:
            moved[0 if way > 0 else -1] *= self.seam[0] ** way
        return moved

    def _connection(self, a: int) -> np.ndarray:
        """Γ_a = ∂_i(√g v_a^i) / 2√g, by differences between the midpoints of the links."""
        sheet, lattice, i, j = self.sheet, self.sheet.lattice, self.rows, self.columns

        def flux(axis: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return sheet.amplitude_weight(x, y) ** 2 * sheet.velocity(x, y)[a + axis]

        x, y = lattice.x(i), lattice.y(j)
        along_x = flux(0, lattice.x(i, 0.5), y) - flux(0, lattice.x(i - 1, 0.5), y)
        along_y = flux(1, x, lattice.y(j, 0.5)) - flux(1, x, lattice.y(j - 1, 0.5))
        divergence = along_x / lattice.dx + along_y / lattice.dy
        return divergence / (2 * sheet.amplitude_weight(x, y) ** 2)


def _apply(matrix: np.ndarray, spinor: np.ndarray) -> np.ndarray:
    return np.stack([row[0] * spinor[0] + row[1] * spinor[1] for row in matrix])

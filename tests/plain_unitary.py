"""The unitary scheme in plain numpy, one half-stream after another, as docs/method.md states it."""

import numpy as np

from parqlb.model.fields import gradient


def evolve(sheet, valley, dt, psi, steps):
    """Ψ of shape (2, nx, ny) after an even number of steps of `dt`, in internal units."""
    lattice = sheet.lattice
    rows, columns = np.arange(lattice.nx), np.arange(lattice.ny)
    cell = lattice.dx, lattice.dy

    def points(grid):
        return lattice.x(rows, grid[0] / 2), lattice.y(columns, grid[1] / 2)

    def alpha(axis, sign, grid):
        vxx, vxy, vyy = sheet.velocity(*points(grid))
        w = (vxx + 1j * valley * vxy, vxy + 1j * valley * vyy)[axis] * dt / cell[axis]
        length = np.where(abs(w) > 1 - 1e-15, 1, abs(w))
        if dt / cell[axis] > 1 - 1e-15:  # |w| = 1 where the surface is level
            sign = np.where(gradient(sheet.height, *points(grid), 1e-3, "")[axis] < 0, -sign, sign)
        return np.angle(w) + sign * np.arccos(length)

    def link(axis, grid):
        """exp(i∫𝒜·dl) over the half cell ahead of each point of a grid."""
        x, y = points(grid)
        phase = sheet.link_phase(axis, x, y, cell[axis] / 2, valley) + np.zeros(lattice.shape)
        if axis == 0 and grid[0]:
            phase[-1:] += sheet.seam_phase(y)
        return np.exp(1j * phase)

    def half_stream(phi, grid, axis, sign):
        arrival = list(grid)
        arrival[axis] ^= 1
        turn = np.exp(0.5j * alpha(axis, sign, grid))
        a, b = phi[0] * turn, phi[1] / turn
        f, r = (a + b) / np.sqrt(2), (a - b) / np.sqrt(2)
        f = np.roll(f * link(axis, grid), grid[axis], axis)
        r = np.roll(r, grid[axis] - 1, axis) / link(axis, arrival)
        turn = np.exp(0.5j * alpha(axis, sign, arrival))
        return np.array([(f + r) / turn, (f - r) * turn]) / np.sqrt(2), arrival

    def collide(phi, grid):
        mass, energy = sheet.mass_term(*points(grid)), sheet.energy_term(*points(grid))
        return [
            phi[0] * np.exp(-0.5j * dt * (energy + mass)),
            phi[1] * np.exp(-0.5j * dt * (energy - mass)),
        ]

    x, y = points((0, 0))
    weight = sheet.amplitude_weight(x, y)
    damping = np.exp(-2 * dt * (sheet.absorption(0, x) + sheet.absorption(1, y)))
    phi, grid = psi * weight, (0, 0)
    for _ in range(steps // 2):
        for move in ["x+", "L", "y-", "y+", "L", "x-", "x-", "L", "y+", "y-", "L", "x+"]:
            if move == "L":
                phi = collide(phi, grid)
            else:
                phi, grid = half_stream(phi, grid, "xy".index(move[0]), int(f"{move[1]}1"))
        phi = phi * damping
    return phi / weight

"""The datasets of a spectrum and of eigenstates, from dense diagonalisation and plain numpy."""

import math

import h5py
import numpy as np

import parqlb
from parqlb.methods.moments import REACH, Moments, gaussian
from parqlb.storage.hdf5 import stamped

SIGNS = {"K": 1, "Kp": -1}


def described(sheet, calculation, energy_range, **more):
    lattice = sheet.lattice
    x, y = lattice.x(range(lattice.nx))[:, 0], lattice.y(range(lattice.ny))[0]
    attributes = {
        "calculation": calculation,
        "finished": True,
        "warnings": "[]",
        "energy_range": np.array(energy_range, float),
        "dx": lattice.dx,
        "dy": lattice.dy,
        "kind": sheet.kind,
        "units": sheet.units.name,
        "energy_scale": sheet.units.energy_scale,
        "interior": np.array([x[0], x[-1], y[0], y[-1]]),
    }
    return {"x": x, "y": y}, attributes | more


def diagonalised(sheet, valleys=("K", "Kp")):
    return {name: np.linalg.eigh(parqlb.hamiltonian(sheet, name).toarray()) for name in valleys}


def moments_of(levels, weights, broadening):
    """The stored moments for `weights` of shape (valley, vector, level), each vector a group."""
    radius = 1.01 * np.abs(levels).max()
    order = np.arange(math.ceil(REACH * radius / broadening))
    polynomials = np.cos(np.arccos(np.asarray(levels) / radius)[..., None] * order)
    valleys, vectors = weights.shape[:2]
    return polynomials, {
        "moments": weights @ polynomials,
        "vectors_in_group": np.ones((valleys, vectors), int),
        "ldos_moments": np.zeros((0, valleys, 2, len(order))),
        "centre": np.zeros(valleys),
        "radius": np.full(valleys, radius),
        "basis": np.array(10**9),
    }


def spectrum_data(sheet, solved, energy_range, broadening, vectors, sites=(), maps=(), **more):
    """With random phases. The points are the `sites` (i, j), and the maps are exact to 5%."""
    datasets, attributes = described(sheet, "spectrum", energy_range, broadening=broadening)
    lattice, random = sheet.lattice, np.random.default_rng(1)
    levels, states = (np.array(part) for part in zip(*solved.values(), strict=True))
    phases = np.exp(2j * np.pi * random.random((len(solved), vectors, levels.shape[1])))
    polynomials, stored = moments_of(levels, np.abs(phases @ states) ** 2, broadening)
    cell = lattice.dx * (lattice.dy if lattice.ny > 1 else 1)
    local = np.abs(states.reshape(len(solved), 2, *lattice.shape, -1)) ** 2 / cell
    if sites:
        stored["ldos_moments"] = np.array([local[:, :, i, j] @ polynomials for i, j in sites])
    lines = gaussian(levels - np.array(maps)[:, None, None], broadening)
    exact = np.einsum("vsxyk,mvk->mvsxy", local, lines)
    datasets |= stored | Moments(**stored).curves(energy_range, broadening)
    datasets |= {
        "valley": np.array([SIGNS[name] for name in solved]),
        "points": np.array([(datasets["x"][i], datasets["y"][j]) for i, j in sites]).reshape(-1, 2),
        "map_energies": np.array(maps, float),
        "ldos_map": exact * (1 + 0.05 * random.normal(size=exact.shape)),
        "ldos_map_error": 0.05 * exact,
    }
    return datasets, attributes | {"vectors": vectors, "line_points": 0} | more


def eigenstates_data(sheet, solved, energy_range, ky=0.0, **more):
    datasets, attributes = described(sheet, "eigenstates", energy_range, ky_count=1)
    attributes["valley"] = "both" if len(solved) == 2 else next(iter(solved))
    x, y, lattice = datasets["x"], datasets["y"], sheet.lattice
    levels, states = (np.concatenate(part, -1) for part in zip(*solved.values(), strict=True))
    valley = np.repeat([SIGNS[name] for name in solved], len(states))
    kept = (levels >= energy_range[0]) & (levels <= energy_range[1])
    states = states.T[kept].reshape(-1, 2, *lattice.shape)
    weights = np.abs(states) ** 2
    cell = lattice.dx * (lattice.dy if lattice.ny > 1 else lattice.dx)
    datasets |= {
        "energy": levels[kept],
        "error": np.full(kept.sum(), 1e-4 * np.ptp(energy_range)),
        "valley": valley[kept],
        "ky": np.full(kept.sum(), ky),
        "position": np.column_stack([weights.sum((1, 3)) @ x, weights.sum((1, 2)) @ y]),
        "sublattice_a": weights[:, 0].sum((1, 2)),
        "psi": states / math.sqrt(cell) / sheet.amplitude_weight(x[:, None], y[None, :]),
    }
    return datasets, attributes | more


def written(directory, datasets, attributes):
    directory.mkdir(exist_ok=True)
    with h5py.File(directory / "results.h5", "w") as file:
        file.attrs.update(stamped(attributes))
        file.update(datasets)
    return directory

"""A quantum lattice Boltzmann solver for the 2D Dirac equation on curved graphene.

The names here are the public API. Put a `Sheet` on a `Lattice`, evolve a state such as `Gaussian`
in a `Simulation`, and take its `landau_levels`; or ask for the sheet's `spectrum`, `eigenstates`,
`conductivity` or `transmission`. `read_deck` and `open_run` do the same for the decks and the runs
of the `parqlb` command. Each name has its own help, with an example.
"""

import importlib
from typing import TYPE_CHECKING, Any

from parqlb.errors import InputError, ResolutionWarning, RunError
from parqlb.version import __version__

if TYPE_CHECKING:
    from parqlb.analysis.dos import density_of_states
    from parqlb.analysis.levels import landau_levels
    from parqlb.analysis.run import open_run
    from parqlb.analysis.sweep import plot_sweep
    from parqlb.calculations import conductivity, eigenstates, spectrum, transmission
    from parqlb.deck import read_deck
    from parqlb.physics.densities import densities
    from parqlb.physics.geometry import effective_metric, induced_metric, spin_connection, tetrad
    from parqlb.physics.initial import Spinor
    from parqlb.physics.lattice import Lattice
    from parqlb.physics.matrix import hamiltonian
    from parqlb.physics.packets import Gaussian, Oscillator
    from parqlb.physics.plane_wave import PlaneWave
    from parqlb.physics.sheet import Sheet
    from parqlb.physics.spectroscopy import PointState, RandomState
    from parqlb.physics.units import physical
    from parqlb.simulation.core import Simulation
    from parqlb.simulation.observables import Observable
    from parqlb.surfaces.load import load_height

# Imported on first use: analysis must not load MPI or numba, and the command must start at once.
_HOMES = {
    "analysis.dos": ["density_of_states"],
    "analysis.levels": ["landau_levels"],
    "analysis.run": ["open_run"],
    "analysis.sweep": ["plot_sweep"],
    "calculations": ["conductivity", "eigenstates", "spectrum", "transmission"],
    "deck": ["read_deck"],
    "physics.densities": ["densities"],
    "physics.geometry": ["effective_metric", "induced_metric", "spin_connection", "tetrad"],
    "physics.initial": ["Spinor"],
    "physics.lattice": ["Lattice"],
    "physics.matrix": ["hamiltonian"],
    "physics.packets": ["Gaussian", "Oscillator"],
    "physics.plane_wave": ["PlaneWave"],
    "physics.sheet": ["Sheet"],
    "physics.spectroscopy": ["PointState", "RandomState"],
    "physics.units": ["physical"],
    "simulation.core": ["Simulation"],
    "simulation.observables": ["Observable"],
    "surfaces.load": ["load_height"],
}

__all__ = [
    "Gaussian", "InputError", "Lattice", "Observable", "Oscillator", "PlaneWave", "PointState",
    "RandomState", "ResolutionWarning", "RunError", "Sheet", "Simulation", "Spinor", "__version__",
    "conductivity", "densities", "density_of_states", "effective_metric", "eigenstates",
    "hamiltonian", "induced_metric", "landau_levels", "load_height", "open_run", "physical",
    "plot_sweep", "read_deck", "spectrum", "spin_connection", "tetrad", "transmission",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"parqlb.{module}"), name)
    raise AttributeError(f"module 'parqlb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

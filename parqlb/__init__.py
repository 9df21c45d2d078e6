"""A quantum lattice Boltzmann solver for the 2D Dirac equation on curved graphene.

The names here are the public API. Put a `Sheet` on a `Lattice`, evolve a state such as `Gaussian`
in a `Simulation`, and take its `landau_levels`; or ask for the sheet's `spectrum`, `eigenstates`,
`conductivity` or `transmission`. `read_deck` and `open_run` do the same for the decks and the runs
of the `parqlb` command. Each name has its own help, with an example.
"""

import importlib
from typing import TYPE_CHECKING, Any

from parqlb.errors import InputError, ResolutionWarning, RunError
from parqlb.kinds import KINDS
from parqlb.version import __version__

if TYPE_CHECKING:
    from parqlb.analysis.dos import density_of_states
    from parqlb.analysis.levels import landau_levels
    from parqlb.analysis.opening import open_result
    from parqlb.analysis.plots.sweeps import plot_sweep
    from parqlb.analysis.run import open_run
    from parqlb.deck import read_deck
    from parqlb.kinds.conductivity.calculation import conductivity
    from parqlb.kinds.eigenstates.calculation import eigenstates
    from parqlb.kinds.evolution.observables import Observable
    from parqlb.kinds.evolution.simulation import Simulation
    from parqlb.kinds.spectrum.calculation import spectrum
    from parqlb.kinds.transmission.calculation import transmission
    from parqlb.model.geometry import effective_metric, induced_metric, spin_connection, tetrad
    from parqlb.model.lattice import Lattice
    from parqlb.model.sheet import Sheet
    from parqlb.model.units import physical
    from parqlb.operators.sparse import hamiltonian
    from parqlb.states.densities import densities
    from parqlb.states.initial import Spinor
    from parqlb.states.packets import Gaussian, Oscillator
    from parqlb.states.plane_wave import PlaneWave
    from parqlb.states.spectroscopy import PointState, RandomState
    from parqlb.surfaces.load import load_height

# Imported on first use: analysis must not load MPI or numba, and the command must start at once.
_HOMES = {
    "analysis.dos": ["density_of_states"],
    "analysis.levels": ["landau_levels"],
    "analysis.opening": ["open_result"],
    "analysis.run": ["open_run"],
    "analysis.plots.sweeps": ["plot_sweep"],
    "deck": ["read_deck"],
    "kinds.evolution.observables": ["Observable"],
    "kinds.evolution.simulation": ["Simulation"],
    "model.geometry": ["effective_metric", "induced_metric", "spin_connection", "tetrad"],
    "model.lattice": ["Lattice"],
    "model.sheet": ["Sheet"],
    "model.units": ["physical"],
    "operators.sparse": ["hamiltonian"],
    "states.densities": ["densities"],
    "states.initial": ["Spinor"],
    "states.packets": ["Gaussian", "Oscillator"],
    "states.plane_wave": ["PlaneWave"],
    "states.spectroscopy": ["PointState", "RandomState"],
    "surfaces.load": ["load_height"],
    **{f"kinds.{name}.calculation": [kind.function] for name, kind in KINDS.items()},
}

__all__ = [
    "Gaussian", "InputError", "Lattice", "Observable", "Oscillator", "PlaneWave", "PointState",
    "RandomState", "ResolutionWarning", "RunError", "Sheet", "Simulation", "Spinor", "__version__",
    "conductivity", "densities", "density_of_states", "effective_metric", "eigenstates",
    "hamiltonian", "induced_metric", "landau_levels", "load_height", "open_result", "open_run",
    "physical", "plot_sweep", "read_deck", "spectrum", "spin_connection", "tetrad", "transmission",
]  # fmt: skip
# Type checkers read the list above. A kind that it lacks is public all the same.
__all__ += [kind.function for kind in KINDS.values() if kind.function not in __all__]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"parqlb.{module}"), name)
    from parqlb.words import missing_function

    raise AttributeError(missing_function(name, __all__))


def __dir__() -> list[str]:
    return __all__

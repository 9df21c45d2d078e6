"""The choice among eigenstates, probing and random vectors for a spectrum's maps."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from parqlb.diagnostics.energy_window import EnergyWindow
from parqlb.errors import InputError
from parqlb.kinds.spectrum import MAP_METHODS
from parqlb.kinds.spectrum.pilots import Asked
from parqlb.kinds.spectrum.plan import METHOD_KEY
from parqlb.kinds.spectrum.probes import echo_length, even_probes
from parqlb.kinds.spectrum.schedule import MapMethod
from parqlb.kinds.static_setup import StaticSetup
from parqlb.methods.diagonal import Colouring

# Maps without speckle may keep one core busy for so many seconds more than random vectors would.
# The eigenstates of one sector are not saved on the way, and may take so many bytes on all ranks.
_PATIENCE, _MOST_BYTES = 300.0, 2**30
_SPANNED = 4.5  # broadenings, within which a state counts; a Gaussian has fallen to 4e-5 there
_SPARE_VECTORS = 4  # which show that no state is left


def chosen_method(
    setup: StaticSetup, asked: Asked, name: str | None, seconds: Callable[[MapMethod], float]
) -> MapMethod:
    """Return the method of that name, or for "auto" the quickest without speckle. Collective.

    A run whose grid is given keeps its random vectors by default, and with them its numbers.
    """
    if name is not None and (not isinstance(name, str) or name not in MAP_METHODS):
        raise InputError(f"must be one of {', '.join(MAP_METHODS)}, not {name!r:.60}", METHOD_KEY)
    name = name or ("auto" if setup.request.chooses_grid else "random")
    if name == "random" or not len(asked.map_energies):
        return MapMethod()
    if name != "auto":
        return (probing if name == "probing" else eigenstates)(setup, asked)
    methods = [probing(setup, asked), eigenstates(setup, asked)]
    fitting = (each for each in methods if 16 * setup.size * each.held <= _MOST_BYTES)
    best = min(fitting, key=seconds)
    return best if seconds(best) <= seconds(MapMethod()) + _PATIENCE else MapMethod()


def stored_method(
    setup: StaticSetup, asked: Asked, attributes: Mapping[str, Any], planned: MapMethod
) -> MapMethod:
    """Return the method of an earlier run, for which other vectors might now choose another."""
    name = attributes.get("map_method", "random")
    if name == "probing":
        return probing(setup, asked, tuple(attributes["tiles"].tolist()))
    return planned if name == planned.name else chosen_method(setup, asked, name, lambda _: 0.0)


def probing(setup: StaticSetup, asked: Asked, tiles: tuple[int, int] | None = None) -> MapMethod:
    """Return the method of probing, by default with tiles as long as an echo."""
    lattice, scale = setup.sheet.lattice, setup.energy_scale
    if tiles is None:
        echo = echo_length(setup, asked.map_energies / scale, asked.broadening / scale)
        heights = lattice.area / lattice.ly, lattice.area / lattice.lx  # between opposite sides
        along_x, along_y = np.clip(np.floor_divide(heights, echo), 1, lattice.shape).tolist()
        tiles = int(along_x), int(along_y)
    colouring = Colouring(lattice.shape, tiles, setup.components)
    probes = even_probes(setup).tolist() if tiles != (1, 1) else []  # or else nothing is random
    return MapMethod("probing", colouring.size, colouring=colouring, probes=probes)


def eigenstates(setup: StaticSetup, asked: Asked) -> MapMethod:
    """Return the method of eigenstates, with the vectors that it will roughly take."""
    scale = setup.energy_scale
    energies, reach = asked.map_energies / scale, _SPANNED * asked.broadening / scale

    def states() -> list[float]:
        ends = energies.min() - reach, energies.max() + reach
        window = EnergyWindow(setup.sheet, setup.valleys, ends)
        return [window.states(energy - reach, energy + reach) for energy in energies]

    counts = np.minimum(np.ceil(setup.world.on_root(states)) + _SPARE_VECTORS, setup.size)
    return MapMethod("eigenstates", int(counts.max()), held=int(counts.sum()))

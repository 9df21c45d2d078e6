"""What is settled of an evolution before anything is allocated. `--check` ends here."""

from collections.abc import Iterator, Sequence

import numpy as np

from parqlb.errors import InputError
from parqlb.parallel.decomposition import decompose
from parqlb.parallel.memory import fullest_node
from parqlb.parallel.world import World
from parqlb.physics.boundaries import layer_widths
from parqlb.physics.initial import InitialState
from parqlb.physics.motion import DEFAULT_TOLERANCE
from parqlb.physics.patch import Patch
from parqlb.physics.sheet import Sheet
from parqlb.physics.stencil import require_order
from parqlb.physics.warnings import foreseen_warnings
from parqlb.schemes import propagator_class
from parqlb.schemes.propagator import ContinuousPropagator
from parqlb.simulation.limits import check_accuracy, check_largest_step
from parqlb.simulation.plan import MOST_THINNING, TimeSteps
from parqlb.simulation.sites import recycle_temporaries, require_finite_fields, slabs
from parqlb.simulation.surface_parts import share_surface


class Setup:
    """The constructor is quick, and gives `sheet`, `block` and `memory`. `examine` does the rest.

    `memory` is the bytes of the largest block's arrays, beside the interpreter's own. Both calls
    are collective. `probes` and `halo_steps` tell which parts of a surface file a rank will need.
    """

    courant: float
    tolerance: float
    dt: float  # in internal units
    time_steps: TimeSteps
    valleys: tuple[int, ...]

    def __init__(
        self,
        sheet: Sheet,
        initial: InitialState,
        scheme: str,
        order: int,
        maps: int,
        world: World,
        probes: Sequence[tuple[int, int]] = (),
        halo_steps: int | None = None,
    ) -> None:
        self.scheme, self.propagator_class = scheme, propagator_class(scheme, sheet.moving_keys)
        self.is_continuous = issubclass(self.propagator_class, ContinuousPropagator)
        if maps and sheet.kind == "curved" and sheet.surface_moves:
            message = "has no meaning in a curved space that moves, where Ψ has no fixed weight"
            raise InputError(f"{message}. Leave it out", "output.map_energies")
        require_order(order)
        self.order, self._has_maps = int(order), maps > 0
        #: The order again, if the scheme is the stencil's, which has limits and errors of its own.
        self.stencil = self.order if self.is_continuous else None
        self.block = block = decompose(sheet.lattice.shape, world)
        share_surface(sheet, initial, block, probes, halo_steps)
        self.sheet = initial.adapt(sheet)
        self.initial = initial.unfiltered() if self.stencil else initial
        per_valley = self.propagator_class.memory(self.sheet, block, self.order)
        of_maps = len(initial.valleys) * 32 * maps * block.largest(0) * block.largest(1)
        of_probes = self.propagator_class.bytes_per_probe * len(probes)
        self._of_outputs = {"output.map_energies": of_maps, "output.probes": of_probes}
        self.memory = len(initial.valleys) * per_valley + of_maps + of_probes

    def examine(self, courant: float, tolerance: float = DEFAULT_TOLERANCE) -> None:
        """Look at every site: refuse what cannot run, and find the step and valleys. Collective."""
        self._require_memory()
        recycle_temporaries()
        require_finite_fields(self.sheet, self.block)
        check_accuracy(courant, tolerance)
        self.courant, self.tolerance = courant, float(tolerance)
        kind, valleys = self.propagator_class, self.initial.valleys or (+1,)
        # This refuses a surface that is too steep.
        dt = kind.time_step(self.sheet, self.block, valleys, self.order, courant)
        self.dt = self.block.world.broadcast(dt)  # ranks on other processors may round otherwise
        check_largest_step(self.sheet, self.block, self.dt / courant)
        in_deck_units = self.dt * self.sheet.units.time_scale
        self.time_steps = TimeSteps(in_deck_units, kind.step_multiple, self.is_continuous)
        self.valleys = self._occupied_valleys()

    def stops_at_samples(self, has_observables: bool) -> bool:
        """Whether each sample needs the whole state."""
        is_damped = self.is_continuous and bool(layer_widths(self.sheet.lattice))
        return has_observables or self._has_maps or is_damped or bool(self.sheet.moving_keys)

    def sample_group(self, sample_every: int | None, has_observables: bool) -> int:
        """A number of steps that is sure to be a multiple of those between two samples."""
        return sample_every or (MOST_THINNING if self.stops_at_samples(has_observables) else 1)

    def patch(self) -> Patch:
        """The sheet around the start. For one rank."""
        return Patch(self.sheet, self.initial, self.valleys)

    def foreseen_warnings(self, patch: Patch) -> list[str]:
        return foreseen_warnings(patch, self.initial, self.dt, self.scheme, self.stencil)

    def slabs(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """The local rows, x and y of each slab that is not empty."""
        return slabs(self.sheet.lattice, self.block)

    def _require_memory(self) -> None:
        """Refuse a lattice that some node cannot hold, before the system kills a rank."""
        node = fullest_node(self.block.world)
        if self.memory > node.room >= self.memory - sum(self._of_outputs.values()):
            message = f"with so many, the run {node.lack(self.memory)}. Use fewer, or more memory"
            raise InputError(message, max(self._of_outputs, key=self._of_outputs.__getitem__))
        if self.memory > node.room:
            nx, ny = self.block.shape
            raise InputError(
                f"a {nx} x {ny} lattice {node.lack(self.memory)}. Use a smaller lattice, "
                "more memory, or ranks on more nodes",
                "lattice.nx",
            )

    def _occupied_valleys(self) -> tuple[int, ...]:
        """Those in which the state is not zero everywhere."""

        def is_occupied(valley: int) -> bool:
            spinors = (self.initial.spinor(self.sheet, valley, x, y) for _, x, y in self.slabs())
            return any(np.any(component) for spinor in spinors for component in spinor)

        with self.block.world.together():
            here = {valley for valley in self.initial.valleys if is_occupied(valley)}
        valleys = set().union(*self.block.world.gather(here))
        if not valleys:
            raise InputError(
                "the initial state is zero on every site. Give a formula for one of psi1 to psi4 "
                "or a kind, and keep a packet inside the box and wider than a cell",
                "initial",
            )
        return tuple(sorted(valleys, reverse=True))

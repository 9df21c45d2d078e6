"""All that is checked and settled of an evolution before it allocates. `--check` ends here."""

import math
import pkgutil
from collections.abc import Sequence
from typing import Any

import numpy as np

from parqlb.arguments import is_real, require_count
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.resolution import energy_text, largest_speeds
from parqlb.diagnostics.stencil_error import StencilError
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds import sites
from parqlb.kinds.evolution.foreseen import foreseen_warnings
from parqlb.kinds.evolution.observables import Observable
from parqlb.kinds.evolution.plan import MOST_STEPS, TimeSteps
from parqlb.kinds.evolution.recording import Recording
from parqlb.methods.propagator import ContinuousPropagator, Propagator
from parqlb.model.drives.motion import DEFAULT_TOLERANCE, LEAST_TOLERANCE, refuse_motion
from parqlb.model.gridded import Region
from parqlb.model.lattice import Lattice, layer_widths, refuse_oblique
from parqlb.model.sheet import Sheet
from parqlb.operators.stencil import Stencil
from parqlb.parallel.decomposition import Block, decompose
from parqlb.parallel.memory import fullest_node
from parqlb.parallel.world import World
from parqlb.qlb.unitary import passes
from parqlb.states.densities import reach_for
from parqlb.states.initial import InitialState
from parqlb.states.plane_wave import PlaneWave

# These limits are chosen far beyond any useful value, so that they catch a slip of the pen.
MOST_HALO_STEPS, MOST_MAPS, LEAST_COURANT = 64, 10_000, 1e-6
# Of the largest step, over the time in which light crosses a cell. A free electron's rest mass
# gives 1e-4 on cells of 10 nm.
_SHORTEST_STEP = 1e-6
_SPARE_CELLS = 2  # of a surface file, beyond those around a block that the observables reach

# The classes are given by name, so that a run imports only its own.
SCHEMES = {
    "unitary": "parqlb.qlb.unitary.propagator:UnitaryPropagator",
    "paper": "parqlb.qlb.paper.propagator:PaperPropagator",
    "chebyshev": "parqlb.methods.chebyshev.propagator:ChebyshevPropagator",
}
_DRIVEN = "parqlb.methods.chebyshev.driven:DrivenPropagator"


class Setup:
    """The sheet, the scheme, the block, the time step and what is asked of an evolution.

    The constructor is quick, and `examine` does the rest. Both are collective. `probes` are the
    sites nearest to those given. `memory` is the bytes of the largest block's arrays, beside the
    interpreter's own.
    """

    courant: float
    tolerance: float
    dt: float  # in internal units
    time_steps: TimeSteps
    valleys: tuple[int, ...]
    #: Whether the stencil filters the on-site fields, as on a chosen grid if one is singular.
    filters_fields = False
    #: How Wilson's term bounds the stencil's error, once the sheet has been examined.
    stencil_error = StencilError()

    def __init__(
        self,
        sheet: Sheet,
        initial: InitialState,
        scheme: str,
        stencil: Stencil,
        maps: int,
        world: World,
        probes: Sequence[tuple[float, float]] = (),
        observables: Sequence[Observable] = (),
        halo_steps: int | None = None,
        sample_every: int | None = None,
    ) -> None:
        lattice = sheet.lattice
        refuse_oblique(lattice, "an evolution")
        points = sites.points_inside(lattice, probes, "output.probes").tolist()
        self.probes = [lattice.nearest_site(x, y) for x, y in points]
        _check_counts(maps, halo_steps, sample_every)
        self.observables, self.halo_steps, self.sample_every = observables, halo_steps, sample_every
        self.scheme, self.propagator_class = scheme, _propagator_class(scheme, sheet.moving_keys)
        self.propagator_class.check_terms(sheet)
        self.is_continuous = issubclass(self.propagator_class, ContinuousPropagator)
        if maps and sheet.kind == "curved" and sheet.surface_moves:
            message = "has no meaning in a curved space that moves, where Ψ has no fixed weight"
            raise InputError(f"{message}. Leave it out", "output.map_energies")
        self.stencil, self.order, self._has_maps = stencil, stencil.order, maps > 0
        self.block = block = decompose(lattice.shape, world)
        halo = max(halo_steps or 0, passes.MOST_STEPS, passes.choose_strip_depth(block))
        sites.share_surface(sheet, block, halo, _places_of_all_ranks(lattice, initial, self.probes))
        self.sheet = initial.adapt(sheet)
        self.absorbs = "absorbing" in (lattice.boundary_x, lattice.boundary_y)
        self.initial = initial.unfiltered() if self.is_continuous else initial
        per_valley = self.propagator_class.memory(self.sheet, block, self.stencil)
        of_maps = len(initial.valleys) * 32 * maps * block.largest(0) * block.largest(1)
        of_probes = self.propagator_class.bytes_per_probe * len(self.probes)
        self._of_outputs = {"output.map_energies": of_maps, "output.probes": of_probes}
        asked = stencil if self.is_continuous else None, len(initial.valleys), observables, maps
        self.recording = Recording(self.sheet, block, *asked)
        self.memory = len(initial.valleys) * per_valley + of_maps + of_probes
        self.memory += self.recording.memory

    def examine(self, courant: float, tolerance: float = DEFAULT_TOLERANCE) -> None:
        """Look at every site: refuse what cannot run, and find the step and valleys. Collective."""
        self._require_memory()
        sites.recycle_temporaries()
        sites.require_finite_fields(self.sheet, self.block)
        if not (is_real(courant) and LEAST_COURANT <= courant <= 1):
            message = f"must be at least {LEAST_COURANT:g} and at most 1, not {courant!r}"
            raise InputError(message, "run.courant")
        if not (is_real(tolerance) and LEAST_TOLERANCE <= tolerance < 1):
            message = f"must be from {LEAST_TOLERANCE:g} to below 1, not {tolerance!r}"
            raise InputError(message, "run.tolerance")
        self.courant, self.tolerance = courant, float(tolerance)
        kind, valleys = self.propagator_class, self.initial.valleys or (+1,)
        # This refuses a surface that is too steep.
        dt = kind.time_step(self.sheet, self.block, valleys, self.stencil, courant)
        self.dt = self.block.world.broadcast(dt)  # ranks on other processors may round otherwise
        _check_largest_step(self.sheet, self.block, self.dt / courant)
        in_deck_units = self.dt * self.sheet.units.time_scale
        self.time_steps = TimeSteps(in_deck_units, kind.step_multiple, self.is_continuous)
        self.valleys = self._occupied_valleys()
        if self.stencil != Stencil(self.order):
            self.stencil_error = self.block.world.on_root(self._bound_on_error)

    @property
    def stops_at_samples(self) -> bool:
        """Whether a sample may cut a step short, as on a sheet that moves."""
        return self.samples_need_state or bool(self.sheet.moving_keys)

    @property
    def samples_need_state(self) -> bool:
        """Whether each sample needs the whole state."""
        return bool(self.observables) or self.samples_need_more_than_integrals

    @property
    def samples_need_more_than_integrals(self) -> bool:
        """Whether they need it for anything but the compiled observables."""
        is_damped = self.is_continuous and layer_widths(self.sheet.lattice)
        return bool(self.recording.plain or self._has_maps or is_damped)

    def patch(self) -> Patch:
        """Return the fields around the initial state. It is for one rank."""
        return Patch(self.sheet, self.initial, self.valleys)

    def foreseen_warnings(self, patch: Patch) -> list[Finding]:
        stencil = self.stencil if self.is_continuous else None
        return foreseen_warnings(patch, self.initial, self.dt, self.scheme, stencil)

    def attributes(self, propagator: Propagator) -> dict[str, Any]:
        """Return the attributes that say what is simulated, and in which units. Collective."""
        sheet, lattice = self.sheet, self.sheet.lattice
        positions = [(lattice.x(i).item(), lattice.y(j).item()) for i, j in self.probes]
        motion = {"time_dependent": ", ".join(sheet.moving_keys), "tolerance": self.tolerance}
        return {
            **sites.sheet_attributes(sheet, self.block),
            **(motion if sheet.moving_keys else {}),
            **(self.stencil.attributes() if self.is_continuous else {}),
            "scheme": self.scheme,
            "courant": self.courant,
            **{name: getattr(propagator, name) for name in ("order", "step_multiple", "has_steps")},
            "is_unitary": propagator.is_unitary and not self.absorbs,
            "probe_positions": np.array(positions, float).reshape(-1, 2),
            **self.initial.attributes(sheet),
        }

    def forget_distant_surface(self, order: int) -> None:
        """Keep of a tabulated surface only what lies on this block and its nearest ghosts."""
        sheet, block, cells = self.sheet, self.block, _SPARE_CELLS + reach_for(order)
        if not (sheet.moving_keys and block.world.is_root):  # which looks at the whole sheet again
            for field in sheet.gridded_fields:
                field.restrict(*sites.around(sheet.lattice, block.rows, block.columns, cells))

    def _bound_on_error(self) -> StencilError:
        radius = math.pi * self.courant / self.dt  # or less, since the step is rounded down
        return StencilError.of(self.stencil, self.sheet.lattice, largest_speeds(self.sheet), radius)

    def _require_memory(self) -> None:
        """Refuse a grid that some node cannot hold, before the system kills a rank."""
        node, needed = fullest_node(self.block.world), self.memory - self.recording.memory
        self.recording.fit(node.room - needed)
        self.memory = needed + self.recording.memory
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
        """Return the valleys in which the state is not zero everywhere."""

        def is_occupied(valley: int) -> bool:
            slabs = [(x, y) for _, x, y in sites.slabs(self.sheet.lattice, self.block)]
            places = [(x[:2], y) for x, y in slabs[:1]] + slabs  # two rows mostly tell
            spinors = (self.initial.spinor(self.sheet, valley, x, y) for x, y in places)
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


def _check_counts(maps: int, halo_steps: int | None, sample_every: int | None) -> None:
    if halo_steps is not None:
        require_count(halo_steps, "run.halo_steps", most=MOST_HALO_STEPS)
    if sample_every is not None:
        require_count(sample_every, "output.sample_every", most=MOST_STEPS)
    if maps > MOST_MAPS:
        message = f"has {maps:,} energies, and the limit is {MOST_MAPS:,}"
        raise InputError(message, "output.map_energies")


def _places_of_all_ranks(
    lattice: Lattice, initial: InitialState, probes: Sequence[tuple[int, int]]
) -> list[Region]:
    """Return the few parts of the sheet at which every rank looks, beside its own block."""
    i, j = lattice.nearest_site(getattr(initial, "x0", 0.0), getattr(initial, "y0", 0.0))
    regions = [sites.around(lattice, [i], [j])]
    for centre in getattr(initial, "centres", ()):
        row, column = lattice.nearest_site(*centre)
        regions.append(sites.around(lattice, [row], [column]))
    regions += [sites.around(lattice, [row], [column], cells=1) for row, column in probes]
    if isinstance(initial, PlaneWave):  # its phase is an integral along x
        regions.append(sites.around(lattice, range(lattice.nx), [j]))
    return regions


def _check_largest_step(sheet: Sheet, block: Block, dt: float) -> None:
    """Refuse the term of H that makes the largest step `dt` absurdly short. Collective."""
    cell = min(sheet.lattice.dx, sheet.lattice.dy)
    if dt >= _SHORTEST_STEP * cell:
        return
    with block.world.together():
        each = [sites.energy_ranges(sheet, x, y) for _, x, y in sites.slabs(sheet.lattice, block)]
    key, size = sites.strongest_term([terms for own in block.world.gather(each) for terms in own])
    raise InputError(
        f"gives energies of about {energy_text(sheet, size)}, which shorten the time "
        f"step to {dt / cell:.1g} of the time in which a wave crosses a cell. The limit is "
        f"{_SHORTEST_STEP:g} of it. Check its units",
        key,
    )


def _propagator_class(scheme: str, moving_keys: Sequence[str]) -> type[Propagator]:
    """Import and return a scheme's class, or refuse a scheme that cannot follow a drive."""
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(f"must be one of {', '.join(SCHEMES)}, not {scheme!r}", "model.scheme")
    if scheme != "chebyshev":
        refuse_motion(moving_keys, f"the scheme {scheme}")
    return pkgutil.resolve_name(_DRIVEN if moving_keys else SCHEMES[scheme])

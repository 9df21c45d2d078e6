"""The limits of an evolution's numbers, which a run and `--check` both apply."""

import numpy as np

from parqlb.arguments import is_real, require_count
from parqlb.errors import InputError
from parqlb.parallel.decomposition import Block
from parqlb.physics.fields import evaluate
from parqlb.physics.motion import LEAST_TOLERANCE
from parqlb.physics.sheet import Sheet
from parqlb.physics.sheet_checks import METRIC
from parqlb.physics.stencil_limits import energy_text
from parqlb.simulation.plan import MOST_STEPS
from parqlb.simulation.sites import slabs

MOST_HALO_STEPS = 64
MOST_MAPS = 10_000
LEAST_COURANT = 1e-6
# Of the largest step, over the time in which light crosses a cell. A free electron's rest mass
# gives 1e-4 on cells of 10 nm.
_SHORTEST_STEP = 1e-6

Ranges = dict[str, tuple[float, float]]


def check_counts(maps: int, halo_steps: int | None, sample_every: int | None) -> None:
    if halo_steps is not None:
        require_count(halo_steps, "run.halo_steps", most=MOST_HALO_STEPS)
    if sample_every is not None:
        require_count(sample_every, "output.sample_every", most=MOST_STEPS)
    if maps > MOST_MAPS:
        message = f"has {maps:,} energies, and the limit is {MOST_MAPS:,}"
        raise InputError(message, "output.map_energies")


def check_accuracy(courant: float, tolerance: float) -> None:
    if not (is_real(courant) and LEAST_COURANT <= courant <= 1):
        message = f"must be at least {LEAST_COURANT:g} and at most 1, not {courant!r}"
        raise InputError(message, "run.courant")
    if not (is_real(tolerance) and LEAST_TOLERANCE <= tolerance < 1):
        message = f"must be from {LEAST_TOLERANCE:g} to below 1, not {tolerance!r}"
        raise InputError(message, "run.tolerance")


def check_largest_step(sheet: Sheet, block: Block, dt: float) -> None:
    """Refuse the term of H that makes the largest step `dt` absurdly short. Collective."""
    cell = min(sheet.lattice.dx, sheet.lattice.dy)
    if dt >= _SHORTEST_STEP * cell:
        return
    with block.world.together():
        each = [energy_ranges(sheet, x, y) for _, x, y in slabs(sheet.lattice, block)]
    key, size = strongest_term([terms for own in block.world.gather(each) for terms in own])
    raise InputError(
        f"gives energies of about {energy_text(sheet, size)}, which shorten the time "
        f"step to {dt / cell:.1g} of the time in which a wave crosses a cell. The limit is "
        f"{_SHORTEST_STEP:g} of it. Check its units",
        key,
    )


def strongest_term(parts: list[Ranges]) -> tuple[str, float]:
    """Return the key that widens the spectrum most, and by how much, from parts of the sheet."""
    sizes = {key: max(np.abs(terms[key]).max() for terms in parts) for key in parts[0]}
    sizes["fields.potential"] = np.ptp([terms["fields.potential"] for terms in parts]) / 2
    return max(sizes.items(), key=lambda item: item[1])


def energy_ranges(sheet: Sheet, x: np.ndarray, y: np.ndarray) -> Ranges:
    """Return the least and the greatest energy that each key gives on these sites."""
    lattice, units = sheet.lattice, sheet.units
    mass, coupling = sheet.mass / units.energy_scale, sheet.charge / units.field_scale
    terms = {
        "model.mass": mass,
        "fields.scalar_potential": sheet.mass_term(x, y) - mass,
        "fields.potential": sheet.energy_term(x, y),
    }
    if surface := sheet.given("ux", "uy", *METRIC, "height"):
        speed = max(np.abs(part).max() for part in sheet.velocity(x, y))
        shift = max(np.abs(part).max() for part in sheet.pseudo_potential(x, y))
        terms[f"surface.{surface[0]}"] = speed / min(lattice.dx, lattice.dy) + shift
    if lattice.ny == 1:  # where 𝒜_y is no phase on a link, but an energy
        applied = coupling * evaluate(sheet.ay, x, y, "fields.ay")
        terms["fields.b"], terms["fields.ay"] = coupling * sheet.b * x, applied
        # The state's canonical momentum holds the 𝒜_y at its centre, which is not its own fault.
        terms["initial.ky"] = 0.999 * np.array(sheet.column_momenta)
    return {key: (float(np.min(values)), float(np.max(values))) for key, values in terms.items()}

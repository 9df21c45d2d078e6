"""The number of states in a range of energy, and the findings that can be foreseen of them."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from parqlb.diagnostics.level_errors import DIFFERENCE_OVER_WILSON
from parqlb.diagnostics.model_limits import model_warnings
from parqlb.diagnostics.patch import Patch
from parqlb.diagnostics.resolution import column_warnings, length_text
from parqlb.diagnostics.seams import GAUGE, NO_GRID_HELPS, Seam, jumping_fields, jumping_seams
from parqlb.diagnostics.start import StartSummary
from parqlb.diagnostics.stencil_error import StencilError
from parqlb.findings import SEAM, Finding
from parqlb.model.geometry import determinant
from parqlb.model.lattice import layer_widths
from parqlb.model.sheet import Sheet
from parqlb.operators.hamiltonian import cells_of
from parqlb.operators.stencil import Stencil, Taps

_WAVES = np.linspace(0, 0.9, 136)[1:]  # radians per cell over r, where the spurious cones are
_DENSITY_ERROR = 0.01  # the relative error at which all warnings begin
_SHIFT = 0.1  # of the broadening: the chosen limit on a level's error, hardly seen in its peak
_TAIL = 3.0  # broadenings, within which a state counts; a Gaussian has fallen to 1% there
_USUAL_REACH = 30.0  # broadenings; a choice, with room for some ten peaks on each side
_ECHO = 3.0  # a path's length times the broadening, at which its echo is 1% of the start


class _Dispersion:
    """The errors of a flat sheet's energies on the taps of one axis, for a cell of 1."""

    def __init__(self, taps: Taps, wilson: float) -> None:
        self._waves = waves = _WAVES * min(wilson, math.pi)
        energies = np.hypot(*taps.symbols(waves))
        self._shifts = np.maximum.accumulate(np.abs(energies / waves - 1))
        of_density = np.maximum.accumulate(np.abs(np.gradient(energies, waves) - 1))
        #: The most radians per cell at which the density of states is within 1%.
        self.resolved = float(waves[of_density <= _DENSITY_ERROR].max(initial=waves[0]))

    def largest_cell(self, momentum: float, broadening: float) -> float:
        """Return the largest cell that resolves a momentum, and the tails of a broadening."""
        reached = max(momentum + broadening, math.hypot(momentum, _TAIL * broadening))
        in_place = float(np.interp(_SHIFT * broadening / reached, self._shifts, self._waves))
        return min(self.resolved, in_place) / reached


def resolved_range(sheet: Sheet, stencil: Stencil, broadening: float) -> tuple[float, float]:
    """Return the energies that the grid resolves where U is typical, in internal units."""
    patch = EnergyWindow(sheet, (+1,), (0.0, 0.0)).patch
    axes = [
        (
            _Dispersion(stencil.taps(axis, cell), stencil.wilson),
            cell / patch.velocity[2 * axis].min(),
        )
        for axis, cell in enumerate(cells_of(sheet.lattice))
    ]
    momentum = 0.8 * min(each.resolved / cell for each, cell in axes)
    while momentum > broadening and any(
        each.largest_cell(momentum, broadening) < 1.1 * cell for each, cell in axes
    ):
        momentum *= 0.95
    half, middle = math.hypot(momentum, np.abs(patch.mass).min()), float(np.median(patch.energy))
    return middle - half, middle + half


def usual_range(sheet: Sheet, broadening: float) -> tuple[float, float]:
    """Return the energies about the typical U that a curve shows if no grid limits them."""
    patch = EnergyWindow(sheet, (+1,), (0.0, 0.0)).patch
    half = math.hypot(_USUAL_REACH * broadening, np.abs(patch.mass).min())
    return float(np.median(patch.energy)) - half, float(np.median(patch.energy)) + half


class EnergyWindow:
    """The states of a sheet between two energies, in internal units. It is for one rank.

    With `any_ky`, a sheet that is uniform along y may have other k_y than its own.
    """

    def __init__(
        self,
        sheet: Sheet,
        valleys: tuple[int, ...],
        ends: tuple[float, float],
        any_ky: bool = False,
    ) -> None:
        self.sheet, self._valleys, self._ends = sheet, valleys, ends
        middle, half = (ends[0] + ends[1]) / 2, (ends[1] - ends[0]) / 2
        start = StartSummary((0, 0), (math.inf, math.inf), (half, 0), middle, middle, True)
        self.patch = patch = Patch(sheet, start, valleys)
        if any_ky and any(patch.slope(ay, 0).any() for _, ay in patch.gauge.values()):
            patch.is_column = False  # each k_y has its orbits in another place
        # From here on it stands for the fastest wave in the range, where U is typical.
        potential = float(np.median(patch.energy))
        kinetic = max(abs(end - potential) for end in ends)
        momentum = math.sqrt(max(kinetic**2 - patch.mass_at_start**2, 0))
        patch.start = start._replace(momenta=(momentum, 0), potential=potential)

    def states(self, low: float, high: float) -> float:
        """Estimate one valley's states between two energies, by Weyl's law or Landau's levels."""
        patch, lattice = self.patch, self.sheet.lattice
        field = abs(self.sheet.charge * self.sheet.b) / self.sheet.units.field_scale
        sites = lattice.nx * lattice.ny

        def up_to(energy: float) -> np.ndarray:
            kinetic = energy - patch.energy
            square = np.maximum(kinetic**2 - patch.gap(self._valleys[0]) ** 2, 0)
            if lattice.ny == 1:
                densities = [np.sqrt(square) / patch.velocity[0] * lattice.lx / math.pi]
            else:
                square = square / determinant(patch.velocity)
                laws = [square]
                if field:
                    laws.append(field * (2 * np.floor(square / (2 * field)) + (square > 0)))
                densities = [each * lattice.area / (4 * math.pi) for each in laws]
            counts = [np.mean(np.sign(kinetic) * each) for each in densities]
            return np.clip(counts, -sites, sites)  # each band has one state for each site

        return float(np.max(up_to(high) - up_to(low)))

    def level_error(self, stencil: Stencil) -> float:
        """Estimate the most by which the stencil misplaces a state at an end of the range.

        A state has the waves of its kinetic energy. A field B adds those of its orbit: in the zero
        level, the mean of k^order is below (order B / 4)^(order / 2). A slope of M binds alike.
        A step of height h in U or M adds up to h ρ′ Δx² / 12, as in `SamplingTerms`, where the
        density's slope ρ′ is at most the square of the state's wave number.
        """
        patch, lattice, valleys = self.patch, self.sheet.lattice, self._valleys
        squares = (
            (end - patch.energy) ** 2 - patch.gap(v) ** 2 for end in self._ends for v in valleys
        )
        kinetic = max(0.0, *map(np.max, squares))
        slopes = [*map(patch.field, valleys), *(patch.slope(patch.mass, axis) for axis in (0, 1))]
        orbit, error = stencil.order / 4 * max(np.abs(each).max() for each in slopes), 0.0
        mean_wilson = 0.0
        for axis, cell in enumerate(cells_of(lattice)):
            steps = (np.diff(each, axis=axis) for each in (patch.energy, patch.mass))
            step = max(np.abs(each).max(initial=0) for each in steps)
            error += step * (step**2 + kinetic) * cell**2 / 12
            waves = cell * math.sqrt(kinetic / patch.velocity[2 * axis].min() ** 2 + orbit)
            _, wilson = stencil.taps(axis, cell).symbols(np.array(min(waves, math.pi)))
            mean_wilson += abs(float(wilson)) / cell
        gain, offset = StencilError.of(stencil, lattice, (1, 1), 0.0)
        return float(error) + DIFFERENCE_OVER_WILSON * (gain * mean_wilson + offset)

    def warnings(self) -> list[Finding]:
        """Check that the model holds at these energies, and that a column stands for the sheet."""
        return [*column_warnings(self.sheet), *model_warnings(self.patch)]

    def edge_warnings(self, broadening: float, points: np.ndarray, is_whole: bool) -> list[Finding]:
        """Check the box's edges for densities at `points` and, if it `is_whole`, everywhere."""
        lattice, layers = self.sheet.lattice, layer_widths(self.sheet.lattice)
        found: list[Finding] = []
        open_edges = (Seam(a, jumping_fields(self.sheet, self._valleys, a)) for a in layers)
        for seam in [*self.seams, *open_edges]:
            half = (lattice.lx, lattice.ly)[seam.axis] / 2
            distances = list(half - np.abs(lattice.box_coordinates(*points.T)[seam.axis]))
            if is_whole:
                distances.append(layers.get(seam.axis, 0))
            if self._is_reached(seam):
                describe = self._open_box if seam.axis in layers else self._closed_box
                found += describe(seam, broadening, min(distances))
        return found

    @cached_property
    def seams(self) -> list[Seam]:
        """The seams of a closed box at which the fields jump."""
        return jumping_seams(self.sheet, self._valleys)

    def lost_orbits(self, momenta: list[float]) -> Iterator[Finding]:
        """Check for k_y whose orbits in a uniform field lie beyond an open end of the box."""
        sheet, patch = self.sheet, self.patch
        field = sheet.charge * sheet.b / sheet.units.field_scale
        most = abs(field) * sheet.lattice.lx / 2
        kinetic = max(abs(end - patch.energy[0, 0]) for end in self._ends)
        lost = [ky for ky in momenta if abs(ky) > most]
        if field and lost and abs(patch.mass[0, 0]) < kinetic:
            length = 2.5 * max(map(abs, lost)) / abs(field)
            text = (
                f"{len(lost)} of the {len(momenta)} ky have their orbits outside the box, where "
                f"|ky| > {most:.4g}, so their Landau levels are missing. Use lx ≥ {length:.3g}"
            )
            yield Finding("lost_orbits", text, {"lattice.lx": length})

    def _is_reached(self, seam: Seam) -> bool:
        patch = self.patch
        if patch.is_column and GAUGE in seam.fields:  # where 𝒜_y changes sign, it binds a state
            level = patch.energy[0, 0] + np.array([-1, 1]) * patch.mass[0, 0]
            if np.any((self._ends[0] <= level) & (level <= self._ends[1])):
                return True
        return any(patch.touches({seam.axis: 0.0}, k, v) for v, k in patch.typical_momenta(0))

    def _felt_within(self, broadening: float) -> float:
        """Return how far from a jump the density changes, by its echo or by orbits near it."""
        field = min(abs(field) for _, field in self.patch.orbits.values())
        momentum = self.patch.start.momenta[0]
        orbit = 2 * momentum / field + 2 / math.sqrt(field) if field else math.inf
        return min(_ECHO / (2 * broadening), orbit)

    def _closed_box(self, seam: Seam, broadening: float, distance: float) -> Iterator[Finding]:
        name, reach = "xy"[seam.axis], self._felt_within(broadening)
        if distance < reach:
            text = (
                f"there is a jump in {' and '.join(seam.fields)} at the seam "
                f"{seam.place(self.sheet)}, where the periodic box closes on itself. The states at "
                "the jump count in the DOS, and change the LDOS within "
                f"{length_text(self.sheet, reach)} of it. {NO_GRID_HELPS}. "
            )
            cure = f"Use periodic fields, or boundary_{name} = absorbing for an open sheet"
            text += seam.best_cure(self.sheet, cure)
            yield Finding(SEAM, text, seam.cures(self.sheet), name)

    def _open_box(self, seam: Seam, broadening: float, distance: float) -> Iterator[Finding]:
        """Check for a wave that comes back from a jump at the edge."""
        sheet, name, reach = self.sheet, "xy"[seam.axis], self._felt_within(broadening)
        if seam.fields and distance < reach:
            width = 1.05 * reach
            text = (
                f"the edge of the open sheet {seam.place(sheet)} changes the densities within "
                f"{length_text(sheet, reach)} of it, at these energies and this broadening. Keep "
                f"any points further in, and set absorber_width = {width:.3g}, with a larger box "
                "if needed. A wider broadening also helps"
            )
            yield Finding("open_edge", text, {"lattice.absorber_width": width}, name)

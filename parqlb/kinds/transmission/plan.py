"""The plan of a transmission: its leads, width and modes, its memory, and its jobs."""

import math
from dataclasses import replace

import numpy as np

from parqlb.diagnostics.memory import Remedy, fewer, largest_that_fits, require_memory
from parqlb.diagnostics.resolution import energy_text
from parqlb.errors import InputError
from parqlb.findings import Finding
from parqlb.kinds.static_setup import StaticSetup
from parqlb.kinds.transmission.grid import coarser, is_relaxed
from parqlb.kinds.transmission.lead_checks import check_leads
from parqlb.kinds.transmission.record import SCALARS
from parqlb.kinds.transmission.sharing import Jobs
from parqlb.methods.slicing.landauer import Conductor
from parqlb.methods.slicing.leads import Lead
from parqlb.methods.slicing.slices import SlicingSurvey, survey_for_slicing
from parqlb.methods.slicing.widths import Aim
from parqlb.model.sector import Sector
from parqlb.model.sheet import Sheet
from parqlb.parallel.groups import divide
from parqlb.parallel.memory import fullest_node
from parqlb.results.choice import spread

ENERGIES_KEY = "transmission.energies"
# A width that is not given holds so many modes, and is so many lengths at least, so that the sum
# over k_y is close to its integral.
_MODES, _LEAST_ASPECT = 400, 10
# Without ny, it takes up to so many waves, or so many times the open ones. The first is a choice,
# at which one energy takes some minutes.
_AMPLE_WAVES, _TIMES_THE_OPEN = 384, 3
_FORESEEN_ENERGIES = 8  # from which the time of all is foreseen
_SPARE_WAVES = 4  # beyond the open ones, without which no error could be measured
# The copies of a rank's results: the modes, the angles, and either on its way to a file. A script
# gets as many copies of all results.
_COPIES = 3
# An energy is shared in parts if it takes so many seconds, and a rank would have fewer whole jobs
# than this. With more, the ranks that wait for the last job lose under 6%.
_WORTH_SPLITTING, _AMPLE_JOBS = 0.05, 8


class TransmissionPlan:
    """The plan for some `energies`, in internal units.

    Its constructor is collective, and refuses a run that does not fit in memory. If the results are
    `is_gathered`, each rank gets all of them.
    """

    def __init__(
        self,
        setup: StaticSetup,
        sheet: Sheet,
        energies: list[float],
        tolerance: float,
        accuracy: float,
        is_gathered: bool,
    ) -> None:
        self._setup, self._sheet, self._energies = setup, sheet, energies
        lattice, request = sheet.lattice, setup.request
        #: The lowest and the highest energy, and a few of all from which the work is foreseen.
        self.ends = min(energies), max(energies)
        self.typical = spread(sorted(energies), _FORESEEN_ENERGIES)
        self.is_integral = request.chooses_momenta

        surveys, leads, self.lead_warnings = setup.world.on_root(self._survey)
        self.is_uniform = all(each.is_uniform for each in surveys)
        self.left_leads = [leads[valley][0] for valley in setup.valleys]
        #: The largest wave number in the left lead.
        self.reach = max(map(self.left_leads[0].reach, self.ends))
        self.is_width_chosen = lattice.ny == 1 and math.isclose(lattice.ly, lattice.dx)
        self.width = float(lattice.ly)
        if self.is_width_chosen:
            for_modes = math.pi * _MODES / (self.reach or math.inf)
            self.width = float(f"{max(_LEAST_ASPECT * lattice.lx, for_modes):.3g}")

        #: One for each valley that is solved.
        self.conductors = [Conductor(sheet, s, leads[s.valley], self.width) for s in surveys]
        #: The sheet on a coarser grid, if the error of its relaxed strain is measured.
        self.twin = coarser(sheet) if request.chooses_grid and is_relaxed(sheet) else None
        if self.twin is not None:
            for each in self.conductors:
                each.twin = Conductor(self.twin, each.survey, each.leads, self.width)
        #: The waves along y that it would take at most if memory allowed, and the m of all
        #: k_y = 2πm / width in the results.
        self.allowed_waves, self.numbers = self._waves_and_modes()
        self._modes = self.numbers.stop - self.numbers.start  # which may be too many for len()
        self.checkpoint_bytes = (
            8 * len(setup.valleys) * len(energies) * (self._modes + len(SCALARS))
        )

        most_waves, self.memory = self._fit_in_memory(tolerance, is_gathered)
        self.aim = Aim(tolerance, accuracy, most_waves)
        # A run that chooses nothing is held to its tolerance alone.
        aim = self.aim if request.chosen else replace(self.aim, accuracy=math.inf)
        shifts = None if self.is_integral else setup.momenta.fractions(1)
        self.jobs, ranks = Jobs(self.conductors, energies, aim, shifts), setup.world.size
        are_few = ranks > 1 and len(self.jobs) < _AMPLE_JOBS * ranks
        parts = setup.world.on_root(self._parts_of_a_job) if are_few else 1
        #: Whether the ranks share the parts of each job, instead of whole jobs.
        self.is_split = parts > 1
        self.division = divide(ranks, len(self.jobs) * parts)

    @property
    def ky(self) -> np.ndarray:
        return 2 * math.pi / self.width * np.array(self.numbers)

    def seconds(self) -> float:
        """Foresee the work of all ranks together, in seconds of one core."""
        each = np.mean([self.seconds_of(energy, self.is_integral) for energy in self.typical])
        of_sampling = sum(conductor.seconds_of_sampling() for conductor in self.conductors)
        return len(self._energies) * float(each) + of_sampling

    def seconds_of(self, energy: float, is_integral: bool) -> float:
        """Foresee the time of one energy, in all valleys that are solved."""
        shifts = None if is_integral else self._setup.momenta.size
        return sum(self.aim.seconds(each, energy, shifts) for each in self.conductors)

    def flat_conductance(self, lead: Lead, energy: float) -> float:
        """Return the conductance of a lead alone, averaged over k_y as that of the sheet is."""
        if self.is_integral:
            return lead.reach(energy) * self.width / math.pi
        shifts = self._setup.momenta.fractions(1)
        return float(np.mean([lead.count_open(energy, self.width, each) for each in shifts]))

    def _survey(self) -> tuple[list[SlicingSurvey], dict[int, tuple[Lead, Lead]], list[Finding]]:
        """Survey the sheet and its leads on rank 0, which holds the whole surface."""
        sheet, valleys = self._sheet, self._setup.valleys
        solved = valleys if Sector(sheet, valleys[0]).time_reverse is None else valleys[:1]
        surveys = [survey_for_slicing(sheet, valley) for valley in solved]
        is_uniform = all(each.is_uniform for each in surveys)
        leads = {
            valley: (Lead.of(sheet, valley, -1, is_uniform), Lead.of(sheet, valley, 1, is_uniform))
            for valley in valleys
        }
        momentum = max(map(surveys[0].momentum, self.ends))
        return surveys, leads, check_leads(sheet, surveys[0], momentum)

    def _waves_and_modes(self) -> tuple[int, range]:
        """Return the most waves that the keys allow, and the numbers of the modes that are kept."""
        waves = self._sheet.lattice.ny
        half = waves // 2
        if "ny" in self._setup.request.chosen:
            counts = (len(each.open_numbers(end)) for each in self.conductors for end in self.ends)
            waves, half = max(waves, _AMPLE_WAVES, _TIMES_THE_OPEN * max(counts)), 0
        held = [lead.open_numbers(end, self.width) for lead in self.left_leads for end in self.ends]
        held = [each for each in held if each] + [range(-half, half + 1)]
        return waves, range(min(each.start for each in held), max(each.stop for each in held))

    def _fit_in_memory(self, tolerance: float, is_gathered: bool) -> tuple[int, float]:
        """Return the most waves that fit in memory and a rank's likely bytes, or else refuse."""
        setup, count, most = self._setup, len(self._energies), self.allowed_waves
        node = fullest_node(setup.world)
        own = self._modes * math.ceil(count / setup.world.size) + len(SCALARS) * count
        held_bytes = 8 * len(setup.valleys) * own + is_gathered * self.checkpoint_bytes

        def bytes_for(waves: float, of_results: float = 1.0) -> float:
            """Return the memory for so many waves, and for a share of the results."""
            of_each = (each.bytes_for(math.ceil(waves)) for each in self.conductors)
            return _COPIES * of_results * held_bytes + sum(of_each)

        fewest = likely = self._modes
        if not self.is_uniform:
            fewest, likely = setup.world.on_root(lambda: self._require_waves(tolerance))
        unit = f" {self._sheet.units.length}".rstrip()
        narrower = Remedy(
            "lattice.ly",
            fewest / _MODES,
            lambda share: bytes_for(share * fewest, share),
            lambda share: (
                f"There are {fewest:,} modes. With energies nearer to the leads' Dirac "
                f"point, or with ly = {share * self.width:.3g}{unit}, they"
            ),
        )
        shorter = fewer(ENERGIES_KEY, count, "energies", lambda n: bytes_for(fewest, n / count))
        weaker = setup.weaker_field(lambda share: share * bytes_for(fewest))
        require_memory(node, bytes_for(fewest), [narrower, shorter, weaker])
        if not self.is_uniform and bytes_for(most) > node.room:
            share = largest_that_fits(lambda share: bytes_for(share * most) <= node.room)
            most = max(fewest, int(share * most))
        return most, min(bytes_for(likely), node.room)

    def _require_waves(self, tolerance: float) -> tuple[int, int]:
        """Refuse more open modes than ny. Return the fewest waves, and their likely number."""
        sheet, ny = self._sheet, self.allowed_waves
        cases = ((each, energy) for each in self.conductors for energy in self._energies)
        sized = ((each.open_numbers(energy), each, energy) for each, energy in cases)
        numbers, conductor, energy = max(sized, key=lambda case: case[0].stop - case[0].start)
        if (count := numbers.stop - numbers.start) + _SPARE_WAVES > ny:
            raise InputError(
                f"at {energy_text(sheet, energy)} the leads' open modes and a few closed ones take "
                f"{count + _SPARE_WAVES:,} waves along y, and ny = {ny} is the most that are used. "
                f"Raise it to {2 * count + 32}, or use a smaller ly or energies nearer to the "
                "leads' Dirac point",
                "lattice.ny",
            )
        margins = conductor.margins(energy, tolerance, ny)
        return count + _SPARE_WAVES, count + 2 * margins[:3][-1]

    def _parts_of_a_job(self) -> int:
        """Return the parts in which the ranks can share the longest job, if that is worth it."""
        aim, first = self.jobs.aim, self.conductors[0]
        shifts = None if self.is_integral else self._setup.momenta.size
        seconds, energy = max((aim.seconds(first, each, shifts), each) for each in self.typical)
        return aim.parts(first, energy, shifts) if seconds > _WORTH_SPLITTING else 1

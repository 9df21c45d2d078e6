"""The ranks share the work of a transmission: its slices, its energies, and the parts of those."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from parqlb.methods.slicing.landauer import Conductor, Solution
from parqlb.methods.slicing.widths import Aim, Part, Solve, Total, in_turn
from parqlb.parallel.queue import share_out, share_to_root
from parqlb.parallel.world import World


@dataclass(frozen=True)
class Jobs:
    """Each job is one conductor at one energy. They are numbered by energy, and then by valley.

    The conductance is the mean over the `shifts` of k_y, or the integral if those are None.
    """

    conductors: list[Conductor]
    energies: list[float]
    aim: Aim
    shifts: np.ndarray | None

    def __len__(self) -> int:
        return len(self.conductors) * len(self.energies)

    def solve(self, job: int) -> tuple[Solution, Total]:
        """Return the modes and the total of a job, on this rank alone."""
        solve = partial(in_turn, self._conductor(job))
        return self._joined(self._modes(job, solve), self._further(job, solve))

    def solve_in_parts(self, world: World, jobs: range) -> dict[int, tuple[Solution, Total]]:
        """Share the independent parts of some jobs. Only rank 0 gets the results. Collective."""
        tasks = [(job, each) for job in jobs for each in (self._modes, self._further)]
        replays = [_Replay(partial(task, job)) for job, task in tasks]

        def wanted() -> list[tuple[int, Part]]:
            pairs = zip(tasks, replays, strict=True)
            return [(job, part) for (job, _), replay in pairs for part in replay.wanted()]

        while parts := world.on_root(wanted):
            answers = iter(share_to_root(world, parts, lambda p: p[1](self._conductor(p[0]))))
            for replay in replays:
                replay.answer(answers)
        found = zip(jobs, replays[::2], replays[1::2], strict=True) if world.is_root else ()
        return {job: self._joined(modes.result, further.result) for job, modes, further in found}

    def share_slices(self, world: World, energies: Sequence[float]) -> None:
        """Sample the slices that these energies are likely to take, once for all ranks."""

        def foresee() -> list[tuple[int, tuple[int, int]]]:
            asked = energies, self.aim.tolerance, self.aim.most_waves
            numbered = enumerate(self.conductors)
            return [(n, key) for n, each in numbered for key in each.likely_slices(*asked)]

        def sample(job: tuple[int, tuple[int, int]]) -> np.ndarray:
            return self.conductors[job[0]].moments(*job[1])

        for (number, key), moments in share_out(world, world.on_root(foresee), sample):
            self.conductors[number].keep(key, moments)

    def _conductor(self, job: int) -> Conductor:
        return self.conductors[job % len(self.conductors)]

    def _energy(self, job: int) -> float:
        return self.energies[job // len(self.conductors)]

    def _modes(self, job: int, solve: Solve) -> Solution:
        aim, energy = self.aim, self._energy(job)
        if self.shifts is not None:
            return solve([partial(aim.solve, energy=energy)])[0]
        return solve([partial(_to_tolerance, aim, energy)])[0]

    def _further(self, job: int, solve: Solve) -> Any:
        """Return the integral over k_y, or the totals at all shifts but the first."""
        if self.shifts is None:
            return self.aim.integral(self._conductor(job), self._energy(job), solve)
        return self.aim.totals(self._energy(job), self.shifts[1:], solve)

    def _joined(self, modes: Solution, further: Any) -> tuple[Solution, Total]:
        if self.shifts is None:
            return modes, further
        return modes, Total(*np.column_stack([Total.of(modes), further]).mean(axis=1))


def _to_tolerance(aim: Aim, energy: float, conductor: Conductor) -> Solution:
    return conductor.solve(energy, aim.tolerance, aim.most_waves)


class _Unanswered(Exception):
    """A task has asked for parts that are not solved yet."""


class _Replay:
    """A task whose next parts depend on the answers to its last, as an adaptive integral's do.

    It is run again from its start with the answers so far, which is quick, until it asks for more.
    """

    def __init__(self, task: Callable[[Solve], Any]) -> None:
        self._task, self._answers, self._asked = task, list[list[Any]](), list[Part]()
        self.result: Any = None

    def wanted(self) -> list[Part]:
        """Return the parts that it needs next, or none once it has its `result`."""
        known = iter(self._answers)

        def solve(parts: list[Part]) -> list[Any]:
            if (answers := next(known, None) if parts else []) is None:
                self._asked = parts
                raise _Unanswered
            return answers

        with suppress(_Unanswered):
            if self.result is None:
                self.result = self._task(solve)
        return self._asked

    def answer(self, answers: Iterator[Any]) -> None:
        """Take the answers to the parts that it has wanted."""
        if self._asked:
            self._answers.append(list(islice(answers, len(self._asked))))
            self._asked = []

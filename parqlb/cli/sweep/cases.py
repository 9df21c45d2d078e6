"""The cases of a sweep, fixed when it starts, and how far each has come in its directory."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from parqlb.cli.sweep.values import combinations
from parqlb.deck import parse_deck
from parqlb.deck.writing import default_physics
from parqlb.errors import InputError
from parqlb.runner.checks import check_same_physics, past_the_end
from parqlb.simulation.plan import EvolutionPlan, TimeSteps
from parqlb.storage import atomic
from parqlb.storage.hdf5 import open_file, read_attributes
from parqlb.textfile import read_text

FINISHED = "finished"
UNFINISHED = "unfinished"
NOT_STARTED = "not started"
FAILED = "failed"
STALE = "stale"  # the directory holds a run with other settings

FAILURE_FILE = "failure.txt"


@dataclass(frozen=True)
class Case:
    """`plan` holds the settings of its EvolutionPlan, or is empty if the deck has an `error`."""

    name: str
    values: dict[str, str]
    plan: dict[str, Any] = field(default_factory=dict)
    error: str = ""


@dataclass(frozen=True)
class Sweep:
    """All that a queued job needs, so that a later edit of the deck cannot reach it."""

    directory: Path
    cases: list[Case]
    launch: list[str]  # what precedes `python -m parqlb`
    overwrite: bool
    level_options: dict[str, Any]

    def state(self, case: Case) -> tuple[str, str]:
        """The case's status, and the reason if it is FAILED or STALE."""
        if case.error:
            return FAILED, case.error
        defaults = default_physics(case.plan["physics"])  # as of this release, if it was queued
        plan = EvolutionPlan(self.directory / case.name, **case.plan, defaults=defaults)
        directory, status = plan.paths, NOT_STARTED
        try:
            with open_file(directory.series) as file:
                earlier = read_attributes(file)
        except InputError:
            pass  # if it is damaged, the run mends it from a checkpoint or says why it cannot
        else:
            plan = _as_begun(plan, earlier)
            if difference := _difference(plan, earlier):
                return STALE, difference
            if earlier["finished"] and not plan.remaining(earlier) and directory.final.exists():
                return FINISHED, ""
            status = UNFINISHED
        failure = plan.directory / FAILURE_FILE
        return (FAILED, read_text(failure).strip()) if failure.exists() else (status, "")

    def save(self, queued: Sequence[Case]) -> Path:
        """Under a name of its own, since an earlier sweep here may still be in the queue."""
        fields = {**asdict(self), "directory": str(self.directory.absolute())}
        fields["queued"] = [case.name for case in queued]
        content = json.dumps(fields, indent=1).encode()
        path = self.directory / "slurm" / f"sweep-{hashlib.sha256(content).hexdigest()[:12]}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        atomic.write_bytes(path, content)
        return path.absolute()

    @classmethod
    def load(cls, path: Path) -> tuple["Sweep", list[Case]]:
        """The sweep, and its cases that were queued."""
        fields = json.loads(read_text(path))
        fields["directory"] = Path(fields["directory"])
        fields["cases"] = [Case(**case) for case in fields["cases"]]
        queued = set(fields.pop("queued"))
        return cls(**fields), [case for case in fields["cases"] if case.name in queued]


def plan_cases(path: Path, arguments: Sequence[str]) -> tuple[list[Case], Path]:
    """The cases and their default directory. A mistake that spoils every case is raised."""
    text, cases, errors, directory = read_text(path), [], [], None
    for name, values, overrides in combinations(arguments):
        try:
            deck = parse_deck(text, path.parent, overrides, str(path))
            plan = asdict(deck.run_plan())
        except InputError as error:
            errors.append(error)
            cases.append(Case(name, values, error=str(error)))
        else:
            directory = plan.pop("directory")
            del plan["defaults"]
            cases.append(Case(name, values, plan))
    if directory is None:
        raise errors[0]
    return cases, Path(f"{directory}-sweep")


def _as_begun(plan: EvolutionPlan, earlier: Mapping[str, Any]) -> EvolutionPlan:
    """With the numbers of the run, which may have been made on another type of CPU."""
    is_same = plan.physics == json.loads(earlier.get("physics", "{}"))
    if is_same and not 0 < abs(plan.remaining(earlier)) < 1:
        return plan
    try:
        return parse_deck(plan.deck_text).continuing(earlier).run_plan(plan.directory)
    except InputError:
        return plan


def _difference(plan: EvolutionPlan, earlier: Mapping[str, Any]) -> str | None:
    """Why the run that left these attributes cannot become the one that is planned."""
    try:
        check_same_physics(plan, earlier)
    except InputError as error:
        return f"it was run with another {error.key}"
    steps = TimeSteps.of_run(earlier)
    if plan.remaining(earlier) < 0:
        return f"it is {past_the_end(earlier['step'], plan.target(steps))}"
    every, present = plan.snapshot_interval(steps), plan.paths.snapshots()
    if every and any(step not in present for step in range(0, earlier["step"], every)):
        return "it lacks snapshots that output.snapshot_every asks for"
    return None

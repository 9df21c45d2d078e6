"""The cases of a sweep, fixed when it starts, and how far each has come in its directory."""

import contextlib
import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from parqlb.cli.sweep.values import combinations
from parqlb.deck import parse_deck
from parqlb.deck.entries import read_overrides
from parqlb.deck.rules import KINDS_WITH
from parqlb.deck.schema import KIND_SECTIONS
from parqlb.deck.writing import default_physics
from parqlb.errors import InputError
from parqlb.kinds.evolution.plan import EvolutionPlan, TimeSteps
from parqlb.kinds.section import Rerun, Standing
from parqlb.runner.calculation import RunPlan
from parqlb.runner.checks import check_same_physics, past_the_end
from parqlb.storage import atomic
from parqlb.storage.checksums import verified_attributes
from parqlb.storage.hdf5 import open_file
from parqlb.storage.results import verify_datasets
from parqlb.textfile import read_text

FINISHED = "finished"
UNFINISHED = "unfinished"
NOT_STARTED = "not started"
FAILED = "failed"
STALE = "stale"  # the directory holds a run with other settings

FAILURE_FILE = "failure.txt"


@dataclass(frozen=True)
class Case:
    """One run of a sweep. `plan` holds the fields of its RunPlan, unless it has an `error`."""

    name: str
    values: dict[str, str]
    plan: dict[str, Any] = field(default_factory=dict)
    error: str = ""


@dataclass(frozen=True)
class Sweep:
    """A sweep with all that a queued job needs, so that no later edit of the deck reaches it."""

    directory: Path
    cases: list[Case]
    launch: list[str]  # what precedes `python -m parqlb`
    overwrite: bool
    level_options: dict[str, Any]

    def state(self, case: Case) -> tuple[str, str]:
        """Return the case's status, and the reason if it is FAILED or STALE."""
        if case.error:
            return FAILED, case.error
        defaults = default_physics(case.plan["physics"])  # as of this release, if it was queued
        plan_class = EvolutionPlan if _kind_of(case.plan["physics"]) == "evolution" else RunPlan
        plan = plan_class(self.directory / case.name, **case.plan, defaults=defaults)
        directory, status = plan.paths, NOT_STARTED
        for path in directory.any_results():
            try:
                with open_file(path) as file:
                    earlier = verified_attributes(file)
                    if "calculation" in earlier:
                        verify_datasets(path, file)
                is_finished, difference = _standing(plan, earlier)
            except InputError:
                continue  # if it is damaged, the run mends it from a checkpoint or says why not
            if difference:
                return STALE, difference
            if is_finished:
                return FINISHED, ""
            status = UNFINISHED
            break
        failure = plan.directory / FAILURE_FILE
        return (FAILED, read_text(failure).strip()) if failure.exists() else (status, "")

    def save(self, queued: Sequence[Case]) -> Path:
        """Write the sweep under a name of its own, since an earlier one may still be queued."""
        fields = {**asdict(self), "directory": str(self.directory.absolute())}
        fields["queued"] = [case.name for case in queued]
        content = json.dumps(fields, indent=1).encode()
        path = self.directory / "slurm" / f"sweep-{hashlib.sha256(content).hexdigest()[:12]}.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        atomic.write_bytes(path, content)
        return path.absolute()

    @classmethod
    def load(cls, path: Path) -> tuple["Sweep", list[Case]]:
        """Return a saved sweep, and those of its cases that were queued."""
        fields = json.loads(read_text(path))
        fields["directory"] = Path(fields["directory"])
        fields["cases"] = [Case(**case) for case in fields["cases"]]
        queued = set(fields.pop("queued"))
        return cls(**fields), [case for case in fields["cases"] if case.name in queued]


def plan_cases(path: Path, arguments: Sequence[str]) -> tuple[list[Case], Path]:
    """Return the cases and their default directory. A mistake that spoils every case is raised."""
    text, cases, errors, directory = read_text(path), [], [], None
    found = combinations(arguments)
    kinds = {each.values["run.kind"] for each in found if "run.kind" in each.values}
    for name, values, overrides in found:
        try:
            deck = parse_deck(text, path.parent, _for_own_kind(overrides, kinds), str(path))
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


def _for_own_kind(overrides: list[str], kinds: Collection[str]) -> list[str]:
    """Return the overrides without those that only another of the swept kinds has."""
    if not kinds:
        return overrides
    given = read_overrides(overrides)
    return [
        override
        for key, override in zip(given, overrides, strict=True)
        if _has(given["run.kind"].value, key) or not any(_has(kind, key) for kind in kinds)
    ]


def _has(kind: str, key: str) -> bool:
    """Tell whether a run of that kind, as it was typed, has the key."""
    return key not in KINDS_WITH or (kind.lower() or "evolution") in KINDS_WITH[key]


def _kind_of(physics: Mapping[str, str]) -> str:
    return physics.get("run.kind", "evolution")


def _standing(plan: RunPlan, earlier: Mapping[str, Any]) -> Standing:
    """Compare a plan with the run whose results have these attributes."""
    stored, kind = json.loads(earlier.get("physics", "{}")), _kind_of(plan.physics)
    if _kind_of(stored) != kind:
        return Standing(False, "it was run with another run.kind")
    is_off_end = isinstance(plan, EvolutionPlan) and 0 < abs(plan.remaining(earlier)) < 1
    if plan.physics != stored or is_off_end:
        # Take the run's own numbers, which another type of CPU may have rounded otherwise.
        with contextlib.suppress(InputError):
            plan = parse_deck(plan.deck_text).continuing(earlier).run_plan(plan.directory)
    try:
        check_same_physics(plan, earlier)
    except InputError as error:
        return Standing(False, f"it was run with another {error.key}")
    if isinstance(plan, EvolutionPlan):
        return _standing_of_evolution(plan, earlier)
    return KIND_SECTIONS[kind].standing(Rerun(kind, plan, earlier, parse_deck))


def _standing_of_evolution(plan: EvolutionPlan, earlier: Mapping[str, Any]) -> Standing:
    steps, remaining = TimeSteps.of_run(earlier), plan.remaining(earlier)
    if remaining < 0:
        return Standing(False, f"it is {past_the_end(earlier['step'], plan.target(steps))}")
    every, present = plan.snapshot_interval(steps), plan.paths.snapshots()
    if every and any(step not in present for step in range(0, earlier["step"], every)):
        return Standing(False, "it lacks snapshots that output.snapshot_every asks for")
    return Standing(earlier["finished"] and not remaining and plan.paths.final.exists())

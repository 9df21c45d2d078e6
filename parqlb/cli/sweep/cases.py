"""The cases of a sweep, fixed when it starts, and how far each has come in its directory."""

import hashlib
import json
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from parqlb.cli.sweep.standing import kind_of, standing
from parqlb.cli.sweep.values import combinations
from parqlb.deck import parse_deck
from parqlb.deck.entries import read_overrides
from parqlb.deck.rules import RULES
from parqlb.deck.writing import default_physics
from parqlb.errors import InputError
from parqlb.kinds.evolution.plan import EvolutionPlan
from parqlb.runner.calculation import RunPlan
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
    """`plan` holds the settings of its RunPlan, or is empty if the deck has an `error`."""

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
        plan_class = EvolutionPlan if kind_of(case.plan["physics"]) == "evolution" else RunPlan
        plan = plan_class(self.directory / case.name, **case.plan, defaults=defaults)
        directory, status = plan.paths, NOT_STARTED
        for path in directory.any_results():
            try:
                with open_file(path) as file:
                    earlier = verified_attributes(file)
                    if "calculation" in earlier:
                        verify_datasets(path, file)
                is_finished, difference = standing(plan, earlier)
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
    """Without those that only another of the swept kinds has."""
    if not kinds:
        return overrides
    given = read_overrides(overrides)
    return [
        override
        for key, override in zip(given, overrides, strict=True)
        if _has(given["run.kind"].value, key) or not any(_has(kind, key) for kind in kinds)
    ]


def _has(kind: str, key: str) -> bool:
    """Whether a run of that kind, as it was typed, has the key."""
    settings: Any = SimpleNamespace(run=SimpleNamespace(kind=kind.lower() or "evolution"))
    of_kinds = (rule for rule in RULES if key in rule.keys and rule.switches == ("run.kind",))
    return all(rule.holds(settings) for rule in of_kinds)

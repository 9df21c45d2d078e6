"""The cases of a sweep are all combinations of its values, each with a directory of its own."""

import contextlib
import hashlib
import itertools
import json
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

from parqlb.deck import parse_deck
from parqlb.deck.entries import COMMAND_LINE, read_overrides
from parqlb.deck.rules import KINDS_WITH
from parqlb.deck.schema import KIND_SECTIONS, LIST_KEYS, PATH_KEYS
from parqlb.deck.writing import default_physics
from parqlb.errors import InputError
from parqlb.keys.parser import plain
from parqlb.kinds import KINDS
from parqlb.kinds.evolution.plan import EvolutionPlan, TimeSteps
from parqlb.kinds.section import Rerun, Standing
from parqlb.runner.calculation import RunPlan
from parqlb.runner.checks import check_same_physics, past_the_end
from parqlb.storage import atomic
from parqlb.storage.hdf5 import open_file, verified_attributes
from parqlb.storage.results import verify_datasets
from parqlb.textfile import read_text

MAX_CASES = 10_000  # a choice, which stops a mistyped step before it fills a disk with folders

_NUMBER = re.compile(r"[-+]?(\d{1,30}\.?\d{0,30}|\.\d{1,30})([ed][-+]?\d{1,3})?", re.IGNORECASE)
_QUOTED_ITEM = re.compile(r"""\s*("(?:[^"]|"")*"|'[^']*')\s*(?:,|$)""")
_SAFE_NAME = re.compile(r"[a-z0-9_.,=+-]{1,100}")
# A colon is part of the value of these keys. In the lists of an evolution, a range makes cases.
_WITH_COLONS = PATH_KEYS | {key for key in LIST_KEYS if key.partition(".")[0] in KINDS}
FINISHED = "finished"
UNFINISHED = "unfinished"
NOT_STARTED = "not started"
FAILED = "failed"
STALE = "stale"  # the directory holds a run with other settings

FAILURE_FILE = "failure.txt"


class Combination(NamedTuple):
    """The values of one case. `values` holds those that vary, and they give its folder's `name`."""

    name: str
    values: dict[str, str]
    overrides: list[str]


def combinations(arguments: Iterable[str]) -> list[Combination]:
    """Return the cases in the order of nested loops, with the last argument innermost.

    A value is a range START:STOP:STEP, which includes STOP, or a list of values and ranges with
    commas between them. Commas in brackets or quotes belong to the value.
    """
    axes: dict[str, dict[str, str]] = {}  # for each key: the value as shown, and as typed
    varied = []
    for argument in arguments:
        [key] = read_overrides([argument])
        if key in axes:
            raise InputError("is given twice; list its values with commas", key, COMMAND_LINE)
        text = argument.partition("=")[2].strip()
        try:
            items = [value for item in _split(text, key) for value in _expand(item, key)]
        except InputError as error:
            raise InputError(error.message, key, COMMAND_LINE) from None
        axes[key] = {_shown(key, item): item for item in items}
        if items != [text]:
            varied.append(key)
    if "output.directory" in axes:
        raise InputError("cannot be set in a sweep; use -o", "output.directory", COMMAND_LINE)
    if not axes:
        raise InputError("give the values to sweep, such as parameters.a0=0:10:1")
    if (count := math.prod(map(len, axes.values()))) > MAX_CASES:
        raise InputError(f"these values make {count} cases, and a sweep ends at {MAX_CASES}")

    found = []
    for chosen in itertools.product(*axes.values()):
        shown = dict(zip(axes, chosen, strict=True))
        values = {key: shown[key] for key in varied or axes}
        overrides = [f"{key}={axes[key][value]}" for key, value in shown.items()]
        found.append(Combination(_folder_name(values), values, overrides))
    return found


def _split(text: str, key: str) -> Iterator[str]:
    if not text or (key in LIST_KEYS and not _QUOTED_ITEM.match(text)):
        yield text  # the commas are those of the key's own list
        return
    while text:
        if match := _QUOTED_ITEM.match(text):
            item, text = match[1], text[match.end() :]
        else:
            depths = itertools.accumulate((c in "([") - (c in ")]") for c in text)
            commas = (i for i, depth in enumerate(depths) if text[i] == "," and depth == 0)
            end = next(commas, len(text))
            item, text = text[:end].strip(), text[end + 1 :]
            if key not in PATH_KEYS and re.match(r"0\d", item):
                raise InputError(
                    f"{item} looks like a decimal comma's digits; write 0.01, not 0,01"
                )
        if not item:
            raise InputError('has an empty value between commas; write "" to remove the key')
        yield item


def _expand(item: str, key: str) -> list[str]:
    if ":" not in item or key in _WITH_COLONS:
        return [item]
    numbers = [_decimal(part) for part in item.split(":")]
    if len(numbers) not in (2, 3) or None in numbers:
        raise InputError(f"a range is START:STOP:STEP in plain numbers, not {item}")
    start, stop, step = [number for number in (*numbers, Decimal(1)) if number is not None][:3]
    if step == 0 or (stop != start and (stop - start) / step < 1):
        raise InputError(
            f"steps of {step} do not lead from {start} to {stop}; a range is START:STOP:STEP"
        )
    # In decimals 0:0.3:0.1 ends at exactly 0.3.
    count = int((stop - start) / step) + 1
    if count > MAX_CASES:
        raise InputError(f"{item} has more than the {MAX_CASES} values at which a sweep ends")
    return [_decimal_text(start + index * step) for index in range(count)]


def _decimal(text: str) -> Decimal | None:
    text = plain(text).strip().lower()
    return Decimal(text.replace("d", "e")) if _NUMBER.fullmatch(text) else None


def _decimal_text(number: Decimal) -> str:
    number = (number + 0).normalize()  # the sum has no negative zero
    return format(number, "f" if -7 < number.adjusted() < 16 else "e")


def _shown(key: str, item: str) -> str:
    """Return one spelling for each number, so that 0.50 finds the finished case of 0.5."""
    value = read_overrides([f"{key}={item}"])[key].value
    number = None if key in PATH_KEYS else _decimal(value)
    return value if number is None else _decimal_text(number)


def _folder_name(values: dict[str, str]) -> str:
    """Return a name such as a0=3,k0=5. A digest keeps apart those that had to be simplified."""
    name = ",".join(f"{key.partition('.')[2]}={value}" for key, value in sorted(values.items()))
    if _SAFE_NAME.fullmatch(name) and name.count("=") == len(values):
        return name
    digest = hashlib.sha256(ascii(sorted(values.items())).encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_.,=+-]+', '_', name)[:80]}-{digest}"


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

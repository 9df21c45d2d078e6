"""Judge the grids that parqlb chooses, on seeded problems against independent solvers.

    PYTHONPATH=tests python -m accuracy.survey 1000 1039 --cost --warnings --output survey.jsonl

A survey with an output file goes on where it stopped. References are kept in the temporary
directory under a hash of their problem, so delete them after mending a solver.
"""

import argparse
import hashlib
import json
import math
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from accuracy import problems

import parqlb

REFERENCES = Path(tempfile.gettempdir()) / "parqlb-references"
GRID_KEYS = {"lattice.nx", "lattice.ny"}
ABOUT_BOX = "short_box", "images"  # the codes of findings that do not concern the grid
SIZES = sorted({round(4 * 1.1**k) for k in range(64)})  # the nx that are tried, up to 1,621
AROUND_COARSEST = 0.6, 0.8, 1.0, 1.3, 1.8  # the nx whose warnings are judged, as multiples
PATIENCE = 300.0  # s of CPU time for one run


def kept_reference(problem):
    path = REFERENCES / f"{hashlib.sha256(repr(problem).encode()).hexdigest()[:20]}.npz"
    if not path.exists():
        REFERENCES.mkdir(exist_ok=True)
        np.savez(partial := path.with_suffix(".partial.npz"), **problem.reference()._asdict())
        partial.replace(path)
    with np.load(path) as kept:
        return problems.Reference(kept["values"], float(kept["error"]))


class OutOfPatience(BaseException):
    """It is no Exception, so that parqlb does not take it for a fault of a field."""


@contextmanager
def at_most(seconds):
    def give_up(*_):
        raise OutOfPatience(f"a run took over {seconds:g} s")

    before = signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


class Run(NamedTuple):
    found: Any
    errors: problems.Comparison
    seconds: float


class Judge:
    """Runs one problem in the ways that a user might. Errors are shares of the accuracy."""

    def __init__(self, problem, reference, patience=PATIENCE):
        self.problem, self.reference, self.patience = problem, reference, patience

    def run(self, *grid, **options):
        start = time.process_time()
        with warnings.catch_warnings(), at_most(self.patience):
            warnings.simplefilter("ignore", parqlb.ResolutionWarning)
            sheet = self.problem.sheet(*grid)
            found = self.problem.solve(sheet, accuracy=self.problem.accuracy, **options)
        seconds = time.process_time() - start
        return Run(found, self.problem.compare(found, self.reference.values), seconds)

    def try_grid(self, *grid, **options):
        """Return None for a grid that parqlb refuses."""
        try:
            return self.run(*grid, **options)
        except parqlb.InputError:
            return None

    def error(self, run):
        """The largest true error, less what the noise and the reference may have added."""
        beyond = run.errors.true - run.errors.noise - self.reference.error
        return float(beyond.max(initial=0)) / self.problem.accuracy

    def serves(self, run):
        return run is not None and self.error(run) <= 1

    def square_cells(self, nx):
        box = self.problem.sample.box
        return nx, max(2, round(nx * box.ly / box.lx))

    def chosen(self):
        """What a run without a grid achieves, and what it says of that."""
        try:
            run = self.run()
        except parqlb.InputError as error:
            if error.key != "run.accuracy":
                raise
            return {"met": False, "said": [str(error)]}
        (true, stated, noise), findings = run.errors, self.problem.findings_of(run.found)
        others = [each.text for each in findings if each.code not in ABOUT_BOX]
        doubt = self.reference.error + noise + 1e-12
        is_measured = true.max(initial=0) > np.max(doubt)  # or else the ratio says nothing
        return {
            "grid": self.problem.grid_of(run.found),
            "error": self.error(run),
            "stated": float(stated.max(initial=0)) / self.problem.accuracy,
            "met": self.serves(run),
            "said": [text for text in others if "run.accuracy" in text],
            "warnings": [each.text for each in findings],
            "values": true.size,
            "uncovered": int(np.sum(~(true <= stated + doubt))),
            "ratio": float(stated.max() / true.max()) if is_measured else None,
        }

    def coarsest(self):
        """The first grid of square cells that serves, be it by luck."""
        grids = map(self.square_cells, SIZES)
        return next(
            (grid for grid in grids if self.serves(self.try_grid(*grid, verify=False))), None
        )

    def cost(self, coarsest):
        """The CPU times without a grid and with the cheapest, once all kernels are compiled.

        A grid that is a little finer than the coarsest may be quicker, by another method.
        """
        options, seconds = self._fewest_momenta(coarsest), {}
        for grid in (self.square_cells(round(coarsest[0] * factor)) for factor in (1, 1.1, 1.25)):
            if self.serves(self.try_grid(*grid, verify=False, **options)):
                seconds[grid] = self.run(*grid, verify=False, **options).seconds
        grid = min(seconds, key=seconds.get)
        return {"seconds": self.run().seconds, "cheapest": grid, "cheapest_seconds": seconds[grid]}

    def _fewest_momenta(self, grid):
        for n in range(1, 17) if self.problem.is_endless else ():
            if self.serves(self.try_grid(*grid, verify=False, k_grid=(n, n))):
                return {"k_grid": (n, n)}
        return {}

    def given(self, nx):
        """Whether a given grid serves and is warned of, and whether the advice is good."""
        grid = self.square_cells(nx)
        if not (run := self.try_grid(*grid)):
            return None
        findings = self.problem.findings_of(run.found)
        about_grid = [each for each in findings if GRID_KEYS & set(each.cures)]
        verdict = {"nx": nx, "error": self.error(run), "warned": bool(about_grid)}
        cures = {key: value for each in about_grid for key, value in each.cures.items() if value}
        if GRID_KEYS & set(cures):
            advice = int(cures.get("lattice.nx", grid[0])), int(cures.get("lattice.ny", grid[1]))
            verdict["advice"] = advice
            with suppress(OutOfPatience):  # the advice then stays untested
                verdict["advice_serves"] = self.serves(self.try_grid(*advice, verify=False))
        return verdict


def examine(seed, with_cost=False, with_warnings=False, patience=PATIENCE):
    """Return all that is found of one seed. A run that breaks or never ends has missed."""
    problem = problems.problem(seed)
    judge = Judge(problem, kept_reference(problem), patience)
    row = {"seed": seed, "title": problems.title(seed), "accuracy": problem.accuracy}
    row["reference_error"] = judge.reference.error / problem.accuracy
    try:
        row |= judge.chosen()
        if (with_cost or with_warnings) and "grid" in row:
            grid = judge.coarsest()
            if grid and with_cost:
                row |= judge.cost(grid)
            if grid and with_warnings:
                verdicts = (judge.given(round(grid[0] * factor)) for factor in AROUND_COARSEST)
                row["given"] = [verdict for verdict in verdicts if verdict]
    except (Exception, OutOfPatience) as error:
        row = {"met": False, "said": []} | row | {"broke": repr(error)}
    return row


def describe(row):
    parts = [f"{row['seed']:5} {row['title']:31} {row['accuracy']:<7.2g}"]
    if "grid" in row:
        parts.append("{:4} × {:<4}".format(*row["grid"]))
        parts.append(f"true {row['error']:<8.2g} stated {row['stated']:<8.2g}")
    if "seconds" in row:
        parts.append(f"{row['seconds']:.2f} s, or {row['cheapest_seconds']:.2f} s")
        parts.append("on {} × {}".format(*row["cheapest"]))
    if not row["met"]:
        parts.append("said that it missed" if row["said"] else "MISSED")
    if row.get("uncovered"):
        parts.append(f"UNCOVERED {row['uncovered']} of {row['values']}")
    if "broke" in row:
        parts.append(f"BROKE {row['broke']}")
    for each in row.get("given", ()):
        if each["warned"] != (each["error"] > 1):
            fault = "FALSE WARNING" if each["warned"] else "NO WARNING"
            parts.append(f"{fault} at {each['nx']} ({each['error']:.2g})")
        if each.get("advice_serves") is False:
            parts.append(f"BAD ADVICE at {each['nx']}")
    return "  ".join(parts)


class Share(NamedTuple):
    count: int
    total: int

    @classmethod
    def of(cls, flags):
        flags = list(flags)
        return cls(sum(map(bool, flags)), len(flags))

    def __float__(self):
        return self.count / self.total if self.total else math.nan

    def __str__(self):
        return f"{self.count} of {self.total} ({float(self):.1%})"


def summary(rows, start_up=0.0):
    """Return the figures of a survey by their names, without those that it has not measured."""
    ran = [row for row in rows if "grid" in row]
    values, uncovered = (sum(row[key] for row in ran) for key in ("values", "uncovered"))
    figures = {
        "met the accuracy, or said that not": Share.of(row["met"] or row["said"] for row in rows),
        "only said so": Share.of(not row["met"] and row["said"] for row in rows),
        "problems whose errors are all covered": Share.of(not row["uncovered"] for row in ran),
        "values whose errors are covered": Share(values - uncovered, values),
        "stated over true, where that is known": Share.of(row["ratio"] is not None for row in ran),
        "median of stated over true": _median(row["ratio"] for row in ran),
        "worst reference, over the accuracy": max(row.get("reference_error", 0) for row in rows),
    }
    if timed := [(row["seconds"], row["cheapest_seconds"]) for row in ran if "seconds" in row]:
        figures |= {
            "problems that were timed": Share(len(timed), len(rows)),
            "median cost over the cheapest": _median(a / b for a, b in timed),
            "start-up in seconds": start_up,
            "the same with start-up": _median((a + start_up) / (b + start_up) for a, b in timed),
        }
    if given := [each for row in ran for each in row.get("given", ())]:
        advised = [each for each in given if "advice_serves" in each]
        figures |= {
            "warnings that are false": Share.of(g["error"] <= 1 for g in given if g["warned"]),
            "coarse grids with no warning": Share.of(
                not g["warned"] for g in given if g["error"] > 1
            ),
            "advice that serves": Share.of(each["advice_serves"] for each in advised),
        }
    return figures


def _median(values):
    return float(np.median([value for value in values if value is not None] or math.nan))


def start_up_seconds():
    """The CPU time of a process that does next to nothing with parqlb."""
    script = (
        "import parqlb, time\n"
        "sheet = parqlb.Sheet(parqlb.Lattice(nx=8, ny=8, lx=8))\n"
        "parqlb.eigenstates(sheet, energy_range=(-0.1, 0.1), verify=False)\n"
        "print(time.process_time())"
    )
    return min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(2))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("last", type=int, help="the last seed")
    parser.add_argument("--cost", action="store_true", help="compare with the cheapest grid")
    parser.add_argument("--warnings", action="store_true", help="judge those of given grids")
    parser.add_argument("--patience", type=float, default=PATIENCE, help="CPU seconds for a run")
    parser.add_argument("--output", type=Path, help="a file of JSON lines, one for each seed")
    parser.add_argument("--references", action="store_true", help="compute these, and run nothing")
    options = parser.parse_args()
    seeds = range(options.first, options.last + 1)

    if options.references:
        for seed in seeds:
            problem = problems.problem(seed)
            share = kept_reference(problem).error / problem.accuracy
            print(f"{seed:5} {problems.title(seed):31} {share:.1e} of the accuracy", flush=True)
        return

    lines = []
    if options.output and options.output.exists():
        lines = options.output.read_text(encoding="utf-8").splitlines()
    rows = {row["seed"]: row for row in map(json.loads, lines)}
    print("The largest true and stated errors are shares of the accuracy.")
    for seed in seeds:
        if seed not in rows:
            rows[seed] = examine(seed, options.cost, options.warnings, options.patience)
            if options.output:
                with options.output.open("a", encoding="utf-8") as file:
                    print(json.dumps(rows[seed]), file=file)
        print(describe(rows[seed]), flush=True)

    print()
    start_up = start_up_seconds() if options.cost else 0.0
    for name, figure in summary([rows[seed] for seed in seeds], start_up).items():
        print(f"{name:40}", figure if isinstance(figure, Share) else f"{figure:.3g}")


if __name__ == "__main__":
    main()

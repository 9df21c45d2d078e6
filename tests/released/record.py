"""Print, as JSON, all that outside scripts can rely on in a checkout of parqlb.

    python tests/released/record.py CHECKOUT > tests/released/VERSION.json

Do that once for each release, after adding its new members and outputs here or in later_kinds.py.
It uses the checkout only as a user can. test_released.py compares.
"""

import argparse
import contextlib
import csv
import importlib
import inspect
import io
import json
import os
import re
import runpy
import sys
import tempfile
import typing
import warnings
from numbers import Real
from pathlib import Path
from unittest import mock

import h5py
import later_kinds
import numpy as np

# The members that the manual describes. Those that a checkout lacks are left out of its record.
MEMBERS = {
    "Lattice": "nx ny lx ly boundary_x boundary_y absorber_width absorber_strength shape dx dy "
    "cell_area x y nearest_site",
    "Sheet": "lattice kind units mass charge b metric velocity",
    "Units": "name length time energy field time_scale energy_scale field_scale hbar",
    "Simulation": "advance step time dt sheet series psi warnings maps",
    "Deck": "sheet initial_state simulation parameters text",
    "Run": "series attributes finished snapshots final maps warnings plot",
    "Snapshot": "time step x y psi density plot",
    "EnergyMap": "energy x y psi plot",
    "Levels": "levels n energies errors xi xi_error notes zero_level offset gap slope "
    "effective_field extrapolated as_dict peaks valleys warnings offset_error gap_error "
    "slope_error effective_field_error plot plot_ladder",
    "Level": "n energy error weight resolved",
    "DensityOfStates": "energy density error broadening states_between warnings plot",
    "Densities": "probability current energy momentum",
    "InputError": "key message location",
}
# What each flag makes of these tells its type and its spellings.
WORDS = ("3", "-2", "0.5", "word", "a b", "k", "k'", "kp", "b", "90s", "10m", "2h", "1-02:03:04")

COLUMN = "[lattice]\nnx = 128\nny = 1\nlx = 100\n[fields]\nb = 0.02\n[run]\ntime = 400\n"
STARTS = {
    "formula": "psi1 = exp(-x**2 / 8)\npsi4 = 1j * exp(-x**2 / 8)",
    "gaussian": "width = 2",
    "plane_wave": "",
    "oscillator": "omega = 0.1",
    "random": "",
    "point": "",
}
EVERY_OUTPUT = """\
[parameters]
width = 1
[lattice]
nx = 12
ny = 10
lx = 12
boundary = absorbing
[initial]
kind = gaussian
width = width
valley = both
[run]
steps = 40
[output]
sample_every = 2
snapshot_every = 20
probes = (0, 0), (1, 1), (2, 0)
observables = sublattice, position, spread, energy, momentum
map_energies = 0, 0.1, 0.2
"""


def kind_of(value):
    if isinstance(value, np.ndarray | h5py.Dataset):
        return f"array of {value.dtype.kind} with {value.ndim} axes"
    kinds = {
        "null": type(None),
        "truth": bool | np.bool_,
        "number": Real,
        "text": str,
        "sequence": list | tuple,
        "mapping": typing.Mapping,
    }
    return next((name for name, kind in kinds.items() if isinstance(value, kind)), "object")


def signature_of(function):
    """Each parameter as [name, kind, default]."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return f"{value.name} units" if hasattr(value, "energy_scale") else repr(value)

    parameters = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.description, default(each.default)] for each in parameters]


def exported_names(parqlb):
    for name in parqlb.__all__:
        value = getattr(parqlb, name)
        yield f"name {name}", "class" if inspect.isclass(value) else kind_of(value)
        if inspect.isclass(value) and issubclass(value, Exception):
            bases = [base.__name__ for base in value.__mro__ if base.__module__ == "builtins"]
            yield f"bases {name}", {"includes": bases}
            if not inspect.isfunction(value.__init__):
                continue
        if callable(value):
            yield f"signature {name}", signature_of(value)


def members(parqlb):
    """Of objects that are got as a user gets them, whatever their classes are called."""
    deck, run = parqlb.read_deck("every.ini"), parqlb.open_run("every")
    simulation, levels = deck.simulation(), parqlb.landau_levels("levels")
    objects = {
        "Lattice": deck.sheet().lattice,
        "Sheet": deck.sheet(),
        "Units": parqlb.physical(),
        "Simulation": simulation,
        "Deck": deck,
        "Run": run,
        "Snapshot": run.final,
        "EnergyMap": run.maps[0],
        "Levels": levels,
        "Level": levels.levels[0],
        "DensityOfStates": parqlb.density_of_states(["random1", "random2"]),
        "Densities": parqlb.densities(deck.sheet(), simulation.psi()),
        "InputError": parqlb.InputError("message", "key", "location"),
        **later_kinds.objects(parqlb),
    }
    for owner, names in (MEMBERS | later_kinds.MEMBERS).items():
        for name in names.split():
            if inspect.ismethod(value := getattr(objects[owner], name, ...)):
                yield f"signature {owner}.{name}", signature_of(value)
            elif value is not ...:
                yield f"attribute {owner}.{name}", kind_of(value)
    yield "order Densities", list(objects["Densities"]._fields)
    for name, values in simulation.series().items():
        yield f"series {name}", kind_of(values)


def deck_keys(parqlb):
    def choices(annotations):
        """The words in backticks in the label of the key's reader, as docs/deck.md shows them."""
        for each in annotations:
            yield from re.findall(r"`(\w+)`", getattr(each, "label", ""))
            yield from choices(typing.get_args(each))

    for key, info in importlib.import_module("parqlb.deck.schema").KEYS.items():
        yield f"key {key}", "required" if info.is_required() else repr(info.default)
        if words := sorted(set(choices([*getattr(info, "metadata", ()), info.annotation]))):
            yield f"key {key} choices", {"includes": words}
    # Some defaults depend on the kind of start, and show only in the resolved deck.
    for kind in (*STARTS, *later_kinds.DECKS):
        text = parqlb.read_deck(f"{kind}.ini").text()
        for section, lines in re.findall(r"^\[(\w+)\]\n([^[]*)", text, re.MULTILINE):
            for name, value in re.findall(r"^(\w+) *= *(.*)$", lines, re.MULTILINE):
                yield f"resolved {kind}.ini {section}.{name}", value


class Parsing(BaseException):
    """Carries a parser out of its command, past the command's own handlers."""


def on_parsing(action):
    names = ("parse_args", "parse_known_args", "parse_intermixed_args")
    return mock.patch.multiple(argparse.ArgumentParser, **dict.fromkeys(names, action))


def parser_of(start):
    def capture(parser, *_, **__):
        raise Parsing(parser)

    try:
        with on_parsing(capture), mock.patch("os.cpu_count", return_value=64):
            start()
    except Parsing as parsing:
        return parsing.args[0]
    raise AssertionError(f"{start} parses no arguments")


def flags(command, parser):
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        names = action.option_strings or [f"positional {positionals.index(action) + 1}"]
        facts = {
            "action": type(action).__name__.strip("_"),
            "nargs": action.nargs,
            "default": str(action.default),
            "const": action.const,
            "choices": action.choices and {"includes": list(action.choices)},
            "spellings": {"includes": action.option_strings},
            "reads": {},
        }
        if action.option_strings:  # for a positional, Python's versions differ, and nargs tells
            facts["required"] = action.required
        if {"-h", "--help"} & set(names):
            facts = {"spellings": facts["spellings"]}
        elif action.nargs != 0:
            for word in WORDS:
                with contextlib.suppress(ValueError, argparse.ArgumentTypeError):
                    value = (action.type or str)(word)
                    if not action.choices or value in action.choices:
                        facts["reads"][word] = str(value)
        yield f"flag {command} {names[-1]}", facts


def command_lines(checkout, mains):
    for name, main in mains.items():
        yield f"command {name}", "installed"
        yield from flags(name, parser_of(lambda main=main: main([])))
    plot = parser_of(lambda: mains["parqlb-plot"]([]))
    if plot.epilog:  # older releases list one picture on each line
        pictures = re.findall(r"^  ([\w-]+) ", plot.epilog, re.MULTILINE)
    else:
        pictures = re.findall(
            r"(?:  |, )([\w-]+)(?=[, \n]|$)", plot.description.split("pictures:")[1]
        )
    yield "pictures parqlb-plot", {"includes": pictures}

    sys.path.append(str(checkout / "tools"))
    for path in sorted((checkout / "tools").glob("[!_]*.py")):
        parser = parser_of(lambda path=path: runpy.run_path(str(path), run_name="__main__"))
        yield f"tool {path.name}", parser.prog if parser.prog in mains else "its own"
        if parser.prog not in mains:
            yield from flags(path.name, parser)
    yield "tool -m parqlb", parser_of(lambda: runpy.run_module("parqlb", run_name="__main__")).prog


def call(mains, line):
    """The exit status of a command line, and what it printed on stdout and on stderr."""
    command, *arguments = line.split()
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = mains[command](arguments)
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


def output_of(mains, line):
    status, text, errors = call(mains, line)
    assert status == 0, f"{line} exits {status}: {errors}"
    return text


def make_runs(mains):
    Path("every.ini").write_text(EVERY_OUTPUT)
    for kind, keys in STARTS.items():
        mass = "[model]\nmass = 1\n" * (kind == "oscillator")
        Path(f"{kind}.ini").write_text(f"{COLUMN}{mass}[initial]\nkind = {kind}\n{keys}\n")
    for name, text in later_kinds.DECKS.items():
        Path(f"{name}.ini").write_text(text)
    for line in (
        "every.ini -o every",
        "formula.ini initial.psi2=exp(-x**2/8) -o levels",
        "formula.ini initial.psi2=exp(-x**2/8) lattice.nx=256 -o finer",
        "formula.ini fields.b=0 -o no-ladder",
        "random.ini initial.valley=both initial.seed=1 -o random1",
        "random.ini initial.valley=both initial.seed=2 -o random2",
        "point.ini model.units=physical fields.b=13 -o point",
        *(f"{name}.ini -o {name}" for name in later_kinds.DECKS),
    ):
        output_of(mains, f"parqlb {line}")


def exit_statuses(mains):
    for line in (
        "parqlb --version",
        "parqlb --example",
        "parqlb every.ini -o checked --check",
        "parqlb every.ini -o every",
        "parqlb every.ini -o every --resume",
        "parqlb every.ini lattice.nx=0",
        "parqlb formula.ini run.time=1e5 -o stopped --wall-time 0.001s",
        "parqlb-levels no-ladder",
        "parqlb-levels missing",
        "parqlb-spectroscopy levels",
        "parqlb-spectroscopy point --csv every.ini/below-a-file.csv",
        "parqlb-plot every no-such-picture",
        "parqlb-gather missing",
        "parqlb-sweep every.ini lattice.nx=12,16 --check",
        "parqlb-sweep every.ini lattice.nx=0,16 --check",
        *(f"{name} --no-such-flag" for name in mains),
        *later_kinds.STATUS_LINES,
    ):
        yield f"status {line}", call(mains, line)[0]
    with on_parsing(mock.Mock(side_effect=KeyboardInterrupt)):
        yield "status parqlb-levels, interrupted", call(mains, "parqlb-levels levels")[0]


def json_keys(mains):
    def walk(path, value):
        yield path, kind_of(value)
        if isinstance(value, dict):
            for key, inner in value.items():
                yield from walk(f"{path}.{key}", inner)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield from walk(f"{path}[0]", value[0])

    for line in (
        "parqlb-levels levels",
        "parqlb-levels levels finer --valley K",
        "parqlb-levels no-ladder",
        "parqlb-spectroscopy random1 random2",
        "parqlb-spectroscopy point",
        *later_kinds.JSON_LINES,
    ):
        yield from walk(f"json {line} $", json.loads(output_of(mains, f"{line} --json")))


def hdf5_entries(name):
    with h5py.File(name) as file:
        paths = ["."]
        file.visit(paths.append)
        for path in paths:
            if path.startswith(("series/", "runs/1")):  # a checkpoint's own sums; more of the same
                continue
            entry = file[path]
            kind = "group" if isinstance(entry, h5py.Group) else kind_of(entry)
            if name.startswith("every/") and isinstance(entry, h5py.Dataset):
                kind = f"{entry.dtype} {entry.shape}"
            yield f"hdf5 {name} {path}", kind
            for key in entry.attrs:
                if not key.isupper():  # those are HDF5's own, for dimension scales
                    yield f"hdf5 {name} {path} @{key}", kind_of(entry.attrs[key])


def files(mains):
    for line in (
        "parqlb-spectroscopy random1 random2 --csv dos.csv",
        "parqlb-spectroscopy point --csv ldos.csv",
        "parqlb-gather levels finer --max-n 3 -o gathered.h5 --table table.csv",
        "parqlb-gather levels every --max-n 3 -o gathered.csv",
        "parqlb-sweep formula.ini fields.b=0.02,0.03 --max-n 3 -j 1 -o sweep",
        *later_kinds.CSV_LINES.values(),
    ):
        output_of(mains, line)
    yield "files of a run", {"includes": sorted(map(str, Path("every").rglob("[!.]*")))}
    yield "files of a sweep", {"includes": sorted(map(str, Path("sweep").glob("[!.]*")))}
    tables = "dos.csv", "ldos.csv", "table.csv", "gathered.csv", "sweep/results.csv"
    for name in (*tables, *later_kinds.CSV_LINES):
        with open(name, encoding="utf-8") as file:
            yield f"csv {name}", {"includes": next(csv.reader(file))}
    for name in (
        "every/series.h5",
        "every/final.h5",
        "every/maps.h5",
        "every/snapshots/step_000000020.h5",
        "every/checkpoints/step_000000040.h5",
        "point/series.h5",
        "gathered.h5",
        *later_kinds.HDF5_FILES,
    ):
        yield from hdf5_entries(name)


def record(checkout):
    sys.path.insert(0, str(checkout))
    os.environ["PYTHONPATH"] = str(checkout)  # for the runs that a sweep starts
    parqlb = importlib.import_module("parqlb")
    assert Path(parqlb.__file__).parent == checkout / "parqlb", f"{checkout} is no checkout"
    scripts = (checkout / "pyproject.toml").read_text().partition("[project.scripts]")[2]
    entries = re.findall(r'^([\w-]+) = "([\w.]+):(\w+)"$', scripts.partition("\n[")[0], re.M)
    mains = {name: getattr(importlib.import_module(home), main) for name, home, main in entries}
    make_runs(mains)
    return {
        **dict(exported_names(parqlb)),
        **dict(members(parqlb)),
        **dict(deck_keys(parqlb)),
        **dict(command_lines(checkout, mains)),
        **dict(exit_statuses(mains)),
        **dict(json_keys(mains)),
        **dict(files(mains)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    checkout = parser.parse_args().checkout.resolve()
    warnings.simplefilter("ignore")  # the runs are coarse on purpose
    with tempfile.TemporaryDirectory() as directory:
        os.chdir(directory)
        facts = record(checkout)
        os.chdir(checkout)
    lines = (f"{json.dumps(name)}: {json.dumps(fact)}" for name, fact in facts.items())
    # A tool's default may be a path within the checkout.
    print("{", ",\n".join(lines).replace(str(checkout), "CHECKOUT"), "}", sep="\n")


if __name__ == "__main__":
    main()

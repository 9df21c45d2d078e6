"""A new kind takes one folder and one line. A copy of the package gets that of toy_kind/."""

import csv
import json
import shutil
from types import SimpleNamespace

import pytest
from launch import ROOT, python

pytestmark = pytest.mark.once

# The means of U = a cos(2πx/lx) are 0, a²/2, 0 and 3a⁴/8, which 8 sites give exactly.
DECK = """\
[parameters]
a = 2
[lattice]
nx = 8
ny = 1
lx = 8
[fields]
potential = a * cos(2*pi*x/lx)
[run]
kind = powers
[powers]
count = 2
"""
SWEEP = "sweep toy.ini parameters.a=1,2 -o swept"
COMMANDS = {
    "check": "run toy.ini --check",
    "run": "run toy.ini -o run",
    "changed": "run toy.ini -o run --resume powers.centre=1",
    "resumed": "run toy.ini -o run --resume powers.count=4",
    "missing": "run toy.ini powers.count=",
    "misspelt": "run toy.ini powers.center=1",
    "idle": "run toy.ini fields.potential= powers.centre=1",
    "stencil": "run toy.ini model.order=4",
    "other kind": "run toy.ini run.kind=spectrum spectrum.broadening=1 powers.count=3",
    "report": "levels run --json",
    "plot": "plot run means",
    "not a run": "plot toy.ini means",
    "sweep": SWEEP,
    "longer": f"{SWEEP} powers.count=4 --check",
    "plot of sweep": "plot swept",
}
# One process does all, since it is the imports that take the time.
SESSION = """
import contextlib, importlib, io, json, sys
import parqlb

def call(name, *arguments):
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        status = importlib.import_module(f"parqlb.cli.{name}").main(arguments)
    return status, text.getvalue()

sheet = parqlb.read_deck("toy.ini").sheet()
parsing = [name for name in sys.modules if name == "numba" or name.endswith(".calculation")]
found = {name: call(*words.split()) for name, words in json.loads(sys.argv[1]).items()}
means = parqlb.open_run("run").results.mean, parqlb.mean_powers(sheet, count=4).mean
print(json.dumps([found, [each.tolist() for each in means], parsing, dir(parqlb)]))
"""


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    root = tmp_path_factory.mktemp("new_kind")
    shutil.copytree(ROOT / "parqlb", root / "parqlb", ignore=shutil.ignore_patterns("*.nb?"))
    shutil.copytree(ROOT / "tests" / "toy_kind", root / "parqlb" / "kinds" / "powers")
    registry = root / "parqlb" / "kinds" / "__init__.py"
    text = registry.read_text(encoding="utf-8")
    registry.write_text(text.replace("_FOLDERS = (", '_FOLDERS = ("powers", '), encoding="utf-8")

    (root / "toy.ini").write_text(DECK)
    output = python("-c", SESSION, json.dumps(COMMANDS), cwd=root).stdout
    said, means, parsing, names = json.loads(output)
    return SimpleNamespace(root=root, said=said, means=means, parsing=parsing, names=names)


@pytest.mark.parametrize(
    ("name", "status", "text"),
    [
        ("check", 0, "[powers]\ncount = 2\ncentre = 0\n"),
        ("run", 0, "power 2: 2.000\nfinished"),
        ("changed", 2, "powers.centre: cannot resume with changed physics"),
        ("resumed", 0, "resuming from step 2"),
        ("missing", 2, "powers.count: is missing; run.kind = powers needs it"),
        ("misspelt", 2, "did you mean centre?"),
        ("idle", 2, "powers.centre: cannot be used here; it has an effect only with potential"),
        ("stencil", 2, "model.order: cannot be used here"),
        ("other kind", 2, "it has an effect only with run.kind = powers"),
        ("report", 0, '"calculation": "powers"'),
        ("plot", 0, "means.png"),
        ("not a run", 2, "it needs a run of kind powers"),
        ("sweep", 0, "last_mean"),
        ("longer", 0, "unfinished"),
        ("plot of sweep", 0, "last_mean.png"),
    ],
)
def test_the_commands_know_it(session, name, status, text):
    assert session.said[name][0] == status, session.said[name][1]
    assert text in session.said[name][1]


def test_a_resumed_run_a_script_and_a_sweep_have_its_numbers(session):
    assert session.means == [pytest.approx([0, 2, 0, 6], abs=1e-12)] * 2
    assert "mean_powers" in session.names
    with open(session.root / "swept" / "results.csv", newline="", encoding="utf-8") as file:
        assert [float(row["last_mean"]) for row in csv.DictReader(file)] == pytest.approx([0.5, 2])


def test_parsing_a_deck_imports_no_kind_s_calculation_and_no_kernels(session):
    assert session.parsing == ["parqlb.runner.calculation"]

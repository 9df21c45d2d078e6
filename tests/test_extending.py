"""A new key and a new observable, added to a copy of the package as docs/architecture.md says."""

import json
import shutil

import numpy as np
import pytest
from launch import INPUTS, ROOT, python
from small_run import command

from parqlb import open_run

OLD_RUN = ROOT / "tests" / "storage" / "format_1" / "unitary"
COLUMN = [INPUTS / "ripple.ini", "lattice.ny=1"]

GATE = """
from parqlb.model.on_site import SIGMA_0, Term

TERM = Term("fields.gate", lambda valley: SIGMA_0, is_field=False)
"""
# (file, the text to find, what goes before it)
EDITS = [
    (
        "deck/schema.py",
        "    ax: RealField",
        '    gate: Real = key("A uniform energy, added to U", 0.0)\n',
    ),
    ("deck/schema.py", "    ay: RealField", '    haldane: RealField | None = key("A new term")\n'),
    ("model/sheet.py", "    column_momenta: tuple", "    gate: float = 0.0\n"),
    ("deck/schema.py", "    snapshot_every: Index", '    copies: Count = key("Of final.h5", 1)\n'),
    (
        "kinds/evolution/observables.py",
        "# Checkpoints list them in this order",
        "class Height(Observable):\n"
        "    name = 'height'\n"
        "    def density(self, state):\n"
        "        return state.probability * state.sheet.height(state.x, state.y)\n",
    ),
]


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """Runs a command of the copy."""
    root = tmp_path_factory.mktemp("extended")
    shutil.copytree(ROOT / "parqlb", root / "parqlb", ignore=shutil.ignore_patterns("__pycache__"))
    terms = root / "parqlb" / "model" / "terms"
    shutil.copy(ROOT / "tests" / "new_terms" / "haldane.py", terms)
    (terms / "gate.py").write_text(GATE)
    for name, line, addition in EDITS:
        path = root / "parqlb" / name
        text = path.read_text(encoding="utf-8")
        assert text.count(line) == 1, name
        path.write_text(text.replace(line, addition + line), encoding="utf-8")

    def run(name, *arguments, status=0):
        code = f"import sys; from parqlb.cli.{name} import main; sys.exit(main())"
        return python("-c", code, *arguments, cwd=root, status=status)

    return run


def test_a_released_run_resumes_under_new_keys_unless_one_changes_its_physics(extended, tmp_path):
    old = shutil.copytree(OLD_RUN, tmp_path / "old")
    resume = "run", old / "deck.ini", "--resume", "-o", old
    refusal = extended(*resume, "run.steps=8", "fields.gate=0.1", status=2).stderr
    assert "fields.gate: cannot resume with changed physics: this is 0.1, but was 0" in refusal
    assert "resuming from step 4" in extended(*resume, "run.steps=8").stdout
    assert "gate = 0\n" in (old / "deck.ini").read_text()
    assert "resuming from step 8" in extended(*resume, "run.steps=12", "output.copies=2").stdout


def test_a_new_key_and_observable_work_and_an_older_run_still_combines(extended, tmp_path):
    older, newer, gated = (tmp_path / name for name in ("older", "newer", "gated"))
    command(*COLUMN, "lattice.nx=256", "-o", older)
    extended("run", *COLUMN, "-o", newer)
    assert json.loads(extended("levels", older, newer, "--json").stdout)["extrapolated"]

    extended("run", *COLUMN, "fields.gate=0.01", "output.observables=height", "-o", gated)
    assert "fields.gate: is 0 in" in extended("levels", older, gated, status=2).stderr
    plain, shifted = open_run(newer).series, open_run(gated).series
    expected = plain["autocorrelation"] * np.exp(-0.01j * plain["time"])
    np.testing.assert_allclose(shifted["autocorrelation"], expected, rtol=0, atol=1e-10)
    final, sheet = open_run(gated).final, open_run(older).deck().sheet()
    height = np.average(sheet.height(final.x[:, None], np.zeros((1, 1))), weights=final.density())
    assert shifted["height"][-1] == pytest.approx(height, abs=1e-12)

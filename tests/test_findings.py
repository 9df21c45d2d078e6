"""A finding's cure serves, and findings come back from the files of this release and older ones."""

import json

import numpy as np
import pytest

from parqlb import Gaussian, Lattice, ResolutionWarning, Sheet
from parqlb.findings import COARSE_GRID, SHORT_WAVES, Finding, Findings, stored_findings
from parqlb.kinds.evolution.setup import Setup
from parqlb.operators.stencil import Stencil
from parqlb.parallel.world import get_world


def foreseen(state, fields, nx=64, **lattice):
    setup = Setup(
        Sheet(Lattice(nx, 1, 64, **lattice), **fields), state, "paper", Stencil(4), 0, get_world()
    )
    setup.examine(1.0)
    return setup.foreseen_warnings(setup.patch())


@pytest.mark.parametrize(
    ("subject", "state", "fields"),
    [
        ("initial", Gaussian(4, kx=1), {}),
        ("large_mass", Gaussian(4), {"mass": 0.8}),
        ("potential", Gaussian(4), {"potential": lambda x, y: 0.1 * np.cos(0.75 * np.pi * x)}),
    ],
)
def test_the_grid_that_a_finding_names_cures_it(subject, state, fields):
    (finding,) = foreseen(state, fields)
    assert (finding.code, finding.subject) == (COARSE_GRID, subject)
    nx = finding.cures["lattice.nx"]
    assert finding.text.endswith(f"Use nx ≥ {nx}")
    assert not foreseen(state, fields, nx)
    # An older release stored the text alone, and spoke of the lattice.
    old = finding.text.replace("the grid is", "the lattice is")
    (read,) = stored_findings({"warnings": json.dumps([old])})
    assert read.is_about_grid and (subject == "large_mass" or read.repeats([finding]))


def test_the_absorber_that_a_finding_names_cures_it():
    state = Gaussian(4, kx=0.45)
    (finding,) = foreseen(state, {}, 128, boundary_x="absorbing", absorber_width=4)
    width = finding.cures["lattice.absorber_width"]
    assert not foreseen(state, {}, 128, boundary_x="absorbing", absorber_width=width)


def test_findings_come_back_from_the_attributes():
    findings = Findings(is_issued=False)
    findings.add([Finding("seam", "at ±lx/2", {"fields.b": 0.1, "lattice.lx": None}, "x")])
    assert stored_findings(findings.attributes()) == list(findings)
    assert json.loads(findings.attributes()["warnings"]) == ["at ±lx/2"]


def test_texts_without_codes_are_read():
    texts = ["the lattice is too coarse for the short waves that the state has", "anything else"]
    found = stored_findings({"warnings": json.dumps(texts)})
    assert [each.text for each in found] == texts
    assert [each.code for each in found] == [SHORT_WAVES, "stored_text"]
    assert stored_findings({}) == []


def test_a_finding_is_issued_once_and_replaces_those_of_its_code():
    findings = Findings(is_issued=True)
    with pytest.warns(ResolutionWarning) as issued:
        findings.add([Finding("a", "first"), Finding("b", "other"), Finding("a", "first")])
        findings.replace(Finding("a", "second"))
        findings.replace(Finding("a", "second"))
    assert [str(each.message) for each in issued] == ["first", "other", "second"]
    assert [each.text for each in findings] == ["other", "second"]

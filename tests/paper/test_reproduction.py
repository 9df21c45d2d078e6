"""tools/reproduce_paper.py: that it reports what it measures, and can fail."""

import math

import pytest
from launch import tool

from tools.reproduction import command, spectra
from tools.reproduction.claims import Claim, table


@pytest.mark.parametrize(
    ("measured", "expected", "failed"),
    [
        ((1.05, 0.85), (), []),
        ((1.15, None), (), ["unitary"]),
        ((1.0, math.nan), (), ["paper"]),
        ((1.0, 1.0), (1, 0.27), ["paper"]),
    ],
)
def test_a_claim_holds_within_each_schemes_tolerance(measured, expected, failed):
    claim = Claim("ξ", "", 1, measured, (0.1, 0.2), expected=expected)
    assert claim.failed_schemes == failed
    assert table([claim]).count("FAILS") == len(failed)


def test_a_failed_claim_is_named_and_the_status_is_1(tmp_path, monkeypatch, capsys):
    claims = [Claim(what, "", 1, (1, xi), (0.1, 0.1)) for what, xi in (("good", 1), ("bad", 2))]
    monkeypatch.setattr(spectra, "reproduce", lambda pool, directory: claims)
    assert command.main(["spectra", "-o", str(tmp_path)]) == 1
    assert "FAILS with paper: bad\n1 of 2 claims hold" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "hint"), [(["spectrum"], "spectra"), (["-j", "0"], "--jobs")]
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, capsys, arguments, hint):
    assert command.main([*arguments, "-o", str(tmp_path / "out")]) == 2
    assert hint in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_levels_of_all_17_ripples_are_reproduced(tmp_path):
    result = tool("reproduce_paper", "spectra", "shifts", cwd=tmp_path)
    assert "16 of 16 claims hold" in result.stdout
    written = {path.name for path in (tmp_path / "runs/paper").iterdir()}
    assert written == {"spectra.md", "shifts.md", "paper_spectrum.png", "paper_shifts.png"}

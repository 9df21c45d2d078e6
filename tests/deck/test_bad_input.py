"""Bad input ends the command with status 2 and one message, and nothing is written."""

import pytest
from decks import changed
from launch import parqlb
from small_run import command

CASES = {
    "misspelt key": ("height", "hieght", "12: surface.hieght", "did you mean height?"),
    "decimal comma": ("0.01", "0,01", "14: fields.b", "decimal comma"),
    "endless power": ("1000", "9**9**9**9", "5: lattice.nx", "overflows"),
    "not finite at a site": ("b = 0.01", "potential = 1/x", "14: fields.potential", "x = 0,"),
    "not finite on the last rank": ("b = 0.01", "ay = sqrt(90 - x)", "14: fields.ay", "x = 90."),
    "empty state": ("exp(-x**2 / 8)\npsi4 = 1j * exp(-x**2 / 8)", "0*x", "15: initial", "zero"),
    "too steep": ("a0 = 0.5", "a0 = 50", "12: surface.height", "too steep"),
    "memory": ("nx = 1000\nny = 8", "nx = 1e7\nny = 1e7", "5: lattice.nx", "memory"),
    "disk": ("10\n[output]", "1e12\n[output]\nsnapshot_every = 2", "21: output.snapshot", "disk"),
    "no surface file": ("height =", "height_file =", "12: surface.height_file", "No such file"),
}


def assert_refused(name, directory, launch):
    old, new, place, cause = CASES[name]
    path = directory / "my.ini"
    path.write_text(changed(old, new))
    message = launch(path, "-o", directory / "run", status=2).stderr
    assert message.count("parqlb: error:") == 1 and "Traceback" not in message
    assert f"{path}:{place}" in message and cause in message
    assert list(directory.iterdir()) == [path]


@pytest.mark.parametrize("name", CASES)
def test_on_one_rank(name, tmp_path):
    assert_refused(name, tmp_path, command)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if "last rank" in name else pytest.mark.slow) for name in CASES],
)
def test_on_two_ranks(name, tmp_path):
    assert_refused(name, tmp_path, lambda *arguments, **more: parqlb(*arguments, ranks=2, **more))

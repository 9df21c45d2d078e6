import pytest

from parqlb.cli.sweep.cases import combinations
from parqlb.errors import InputError


@pytest.mark.parametrize(
    ("argument", "expected"),
    [
        ("parameters.a0=0:3:1", ["0", "1", "2", "3"]),
        ("parameters.a0=0:0.3:0.1", ["0", "0.1", "0.2", "0.3"]),
        ("parameters.a0=0:1:0.4", ["0", "0.4", "0.8"]),
        ("parameters.a0=1:−1:-1", ["1", "0", "-1"]),
        ("parameters.a0=2:4", ["2", "3", "4"]),
        ("parameters.a0=3:3:1", ["3"]),
        ("Parameters.A0=1e2, 1:2:1,0.50,.5,1.0d-2", ["100", "1", "2", "0.5", "0.01"]),
        ("model.scheme=unitary,paper", ["unitary", "paper"]),
        ("surface.height=where(x > 0, 1, 0),-x", ["where(x > 0, 1, 0)", "-x"]),
        ('surface.height_file="a,b.txt",it\'s 1:2.txt,01', ["a,b.txt", "it's 1:2.txt", "01"]),
        ("output.observables=position,energy", ["position,energy"]),
        ('output.map_energies="1, 2","3, 4"', ["1, 2", "3, 4"]),
        ("output.map_energies=1:3", ["1", "2", "3"]),
        ("spectrum.map_energies=1:3, 7", ["1:3, 7"]),
        ("spectrum.energy_range=-1:1", ["-1:1"]),
        ('eigenstates.ky="0:1:0.5","2, 3"', ["0:1:0.5", "2, 3"]),
        ('fields.b="",0.1', ["", "0.1"]),
    ],
)
def test_ranges_and_lists(argument, expected):
    assert [
        value for case in combinations([argument]) for value in case.values.values()
    ] == expected


def test_every_combination_is_named_by_the_keys_that_vary():
    cases = combinations(["parameters.k0=1,2", "lattice.ny=1", "parameters.a0=0:1:1"])
    assert [case.name for case in cases] == ["a0=0,k0=1", "a0=1,k0=1", "a0=0,k0=2", "a0=1,k0=2"]
    assert cases[1].overrides == ["parameters.k0=1", "lattice.ny=1", "parameters.a0=1"]


def test_any_text_gives_a_plain_folder_name_of_its_own():
    values = ["../x", "x/2", "x*2", "X*2", "$(date)", "é", "x+" * 200 + "1", "x+" * 200 + "2"]
    names = [case.name for case in combinations(["surface.height=" + ",".join(values)])]
    assert len({name.lower() for name in names}) == len(values)
    for name in names:
        assert name.startswith("height=") and name.isascii() and len(name) <= 100
        assert not set(name) & set("/\\$*() ")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["parameters.a0=0:10:0"], "steps of 0"),
        (["parameters.a0=0:10:-1"], "steps of -1"),
        (["parameters.a0=0:1:10"], "START:STOP:STEP"),
        (["parameters.a0=0:pi:1"], "plain numbers"),
        (["parameters.a0=0:1e99:1"], "10000"),
        (["parameters.a0=1:200", "parameters.k0=1:200"], "40000 cases"),
        (["parameters.a0=1,,2"], "empty value"),
        (["fields.b=0,01"], "decimal comma"),
        (["lattice.nz=1,2"], "unknown key"),
        (["fields.b=1,2", "fields.B=3"], "twice"),
        (["output.directory=a,b"], "use -o"),
    ],
)
def test_bad_values_name_their_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        combinations(arguments)

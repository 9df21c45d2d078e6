"""A small deck with every field varying, and the comparison of two of its runs."""

import contextlib
import io
from types import SimpleNamespace

import h5py
import numpy as np
import pytest

from parqlb.cli.run import main
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.runner import pacing
from parqlb.storage.directory import RunDirectory
from parqlb.storage.series import read_series

# No rank count from 2 to 6 divides either side.
DECK = """\
[parameters]
a0 = 0.8

[lattice]
nx = 23
ny = 37
lx = 9
ly = 12

[model]
mass = 0.2

[surface]
height = a0 * cos(2*pi*x/lx) * sin(2*pi*y/ly)

[fields]
ax = 0.1 * sin(2*pi*y/ly)
ay = 0.2 * cos(2*pi*x/lx)
potential = 0.1 * cos(2*pi*(x/lx + y/ly))

[initial]
psi1 = exp(-(x**2 + y**2) / 2 + 0.5j * x)
psi2 = 0.5 * exp(-(x**2 + y**2) / 2 - 0.3j * y)

[run]
steps = 60

[output]
sample_every = 4
snapshot_every = 12
checkpoint_every = 10
"""


def write_deck(directory):
    path = directory / "small.ini"
    path.write_text(DECK)
    return path


def command(*arguments, status=0):
    """The `parqlb` command on one rank, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        returned = main([str(argument) for argument in arguments])
    assert returned == status, (returned, out.getvalue(), err.getvalue())
    return SimpleNamespace(stdout=out.getvalue(), stderr=err.getvalue())


class Killed(BaseException):
    pass


def run_until_killed(step, *arguments):
    def advance(simulation, *where, advance=Simulation.advance_to):
        if simulation.step >= step:
            raise Killed
        advance(simulation, *where)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Simulation, "advance_to", advance)
        patch.setattr(pacing, "RESULTS_SECONDS", 0)
        patch.setattr(pacing.Pacer, "results_took", lambda *_: None)
        command(*arguments)


def listing(directory):
    """Every file, with what shows whether it has been replaced."""
    files = (path for path in directory.rglob("*") if path.is_file())
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


def assert_same_psi(path, reference):
    with h5py.File(path) as file, h5py.File(reference) as expected:
        assert file.attrs["step"] == expected.attrs["step"]
        assert file["psi"][...].tobytes() == expected["psi"][...].tobytes(), path


def assert_series_begins_like(directory, reference):
    """Sums over ranks are taken in another order, so they agree to round-off only."""
    series, attributes = read_series(directory / "series.h5")
    expected, _ = read_series(reference / "series.h5")
    assert series.keys() == expected.keys()
    count = attributes["step"] // attributes["sample_every"] + 1
    for name, values in series.items():
        assert len(values) == count, name
        np.testing.assert_allclose(values, expected[name][:count], rtol=0, atol=1e-13, err_msg=name)
    return attributes


def assert_same_run(directory, reference):
    assert_same_psi(directory / "final.h5", reference / "final.h5")
    assert assert_series_begins_like(directory, reference)["finished"]
    snapshots, expected = (RunDirectory(path).snapshots() for path in (directory, reference))
    assert snapshots.keys() == expected.keys()
    for step, path in snapshots.items():
        assert_same_psi(path, expected[step])
    assert not list(directory.rglob(".*"))

"""Results draw themselves, as the commands draw them, and stay the values that they were."""

import dataclasses
import io
import json
import pickle
import shutil
import warnings

import h5py
import numpy as np
import pytest
from launch import INPUTS, python
from matplotlib.figure import Figure
from PIL import Image
from small_run import command
from synthetic import SCALE, ladder, run_of

from parqlb import InputError, density_of_states, landau_levels, open_run
from parqlb.analysis.run import Run
from parqlb.cli import levels as levels_command
from parqlb.errors import Notice

LADDER = ladder(np.arange(5))


def curve(figure):
    return figure.axes[0].lines[0].get_data()


def labels(figure):
    return {text.get_text() for text in figure.axes[0].texts}


def two_valleys(in_kp):
    """Valley K has the flat sheet's ladder. The probe sees only that valley."""
    parts = [run_of(energies).series for energies in (LADDER, in_kp)]
    by_valley = np.stack([part["autocorrelation"] / 2 for part in parts], axis=1)
    series = parts[0] | {
        "autocorrelation": by_valley.sum(axis=1),
        "valley_autocorrelation": by_valley,
        "valley_norm": np.full(by_valley.shape, 0.5),
    }
    return Run(series, run_of(LADDER).attributes)


def test_levels_draw_their_spectrum_and_their_ladder():
    levels = landau_levels(run_of(LADDER, units="physical"))
    spectrum, steps = levels.plot(energy_range=(0.1, 0.17)), levels.plot_ladder()
    energy, height = curve(spectrum)
    assert isinstance(spectrum, Figure) and spectrum.axes[0].get_xlim() == (0.1, 0.17)
    assert energy[height.argmax()] == pytest.approx(SCALE, abs=1e-3)
    assert labels(spectrum) == {"1"} and {"0", "1", "4"} <= labels(levels.plot())
    assert not labels(levels.plot(labels=False))
    assert steps.axes[0].lines[-1].get_ydata() == pytest.approx(SCALE * np.sqrt([1, 2, 3, 4]))
    assert spectrum.axes[0].get_xlabel().endswith("(meV)")
    assert steps.axes[0].get_ylabel().endswith("(meV)")


def test_each_valley_draws_its_own_spectrum():
    levels = landau_levels(two_valleys(ladder(np.arange(5), xi=0.8)))
    for name, first in (("K", SCALE), ("Kp", 0.8 * SCALE)):
        energy, height = curve(levels.valleys[name].plot(energy_range=(0.05, 0.15)))
        assert energy[height.argmax()] == pytest.approx(first, abs=1e-3)
    assert levels.plot().axes[0].get_title("right") == "no Landau ladder"
    with pytest.raises(InputError, match=r"no ladder to draw: .*do not share one Landau ladder"):
        levels.plot_ladder()


def test_a_valley_without_a_signal_says_so():
    levels = landau_levels(two_valleys(LADDER), probe=0)
    with pytest.raises(InputError, match=r"no spectrum to draw: .*valley Kp.* is zero"):
        levels.valleys["Kp"].plot()


@pytest.mark.slow
def test_extrapolated_levels_draw_the_finer_run_as_the_command_does(tmp_path):
    runs = [tmp_path / "256", tmp_path / "128"]
    for run in runs:
        command(INPUTS / "flat.ini", f"lattice.nx={run.name}", "-o", run)
    figure = landau_levels(*runs).plot(tmp_path / "new" / "own.png", energy_range=(0, 0.5))
    np.testing.assert_array_equal(
        curve(figure), curve(landau_levels(runs[0]).plot(energy_range=(0, 0.5)))
    )
    flags = ["--energy-range", "0", "0.5", "--plot", str(tmp_path / "command.png")]
    assert levels_command.main([*map(str, runs), *flags]) == 0
    assert (tmp_path / "new" / "own.png").read_bytes() == (tmp_path / "command.png").read_bytes()


def test_what_levels_keep_for_their_picture_is_no_part_of_their_value():
    levels = landau_levels(two_valleys(LADDER))
    bare, restored = dataclasses.replace(levels), pickle.loads(pickle.dumps(levels))
    for other in (bare, restored):
        assert (other, hash(other), repr(other)) == (levels, hash(levels), repr(levels))
    assert json.loads(json.dumps(dataclasses.asdict(levels))).keys() == levels.as_dict().keys()
    np.testing.assert_array_equal(curve(restored.plot()), curve(levels.plot()))
    with pytest.raises(InputError, match="not as landau_levels gave them"):
        bare.plot()


def test_a_density_of_states_draws_its_curve_and_levels_without_warning_again(tmp_path):
    attributes = {"initial_kind": "point", "spectral_weight": 9, "units": "physical"}
    run = run_of(LADDER, warnings='["too coarse"]', **attributes)
    dos = density_of_states(dataclasses.replace(run, directory=tmp_path))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        figure = pickle.loads(pickle.dumps(dos)).plot()
    energy, density = curve(figure)
    np.testing.assert_array_equal(density, np.interp(energy, dos.energy, dos.density))
    assert {"−1", "0", "4"} <= labels(figure)
    assert figure.axes[0].get_ylabel() == "LDOS (states / meV nm²)"
    assert not labels(dataclasses.replace(dos).plot())


def test_a_run_and_its_states_draw_themselves_in_their_units(sheet_run):
    run = open_run(sheet_run)
    assert run.plot().axes[-1].get_xlabel() == "time $t$ (fs)"
    axes, bar = run.snapshots[1].plot(valley="Kp", sublattice="B").axes
    np.testing.assert_allclose(axes.images[0].get_array().T, abs(run.snapshots[1].psi()[2]) ** 2)
    assert axes.collections and bar.get_ylabel().endswith("(1/nm²)")
    axes, _ = run.maps[1].plot(sublattice="A").axes
    density = np.sum(abs(run.maps[1].psi()[:2]) ** 2, axis=0)
    np.testing.assert_allclose(axes.images[0].get_array().T, density / density.max())
    assert (axes.get_title(), axes.get_xlabel()) == ("$E$ = 300 meV", "$x$ (nm)")


def test_a_snapshot_without_its_height_file_is_drawn_without_contours(sheet_run, tmp_path):
    run = shutil.copytree(sheet_run, tmp_path / "run")
    with h5py.File(run / "final.h5", "r+") as file:
        file.attrs["deck"] = file.attrs["deck"].replace("height =", "height_file = lost.txt ;")
    with pytest.warns(Notice, match="lost.txt"):
        assert not open_run(run).final.plot().axes[0].collections


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"path": 3}, "path: must be a file's name"),
        ({"path": "spectrum"}, "end it in .png"),
        ({"energy_range": (1, 0)}, "energy_range: must be two finite energies"),
        ({"energy_range": (0, np.inf)}, "energy_range: must be two finite energies"),
        ({"energy_range": 1}, "energy_range: must be two finite energies"),
        ({"energy_range": ()}, "energy_range: must be two finite energies"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        landau_levels(run_of(LADDER)).plot(**arguments)


def test_a_notebook_gets_a_picture():
    with Image.open(io.BytesIO(landau_levels(run_of(LADDER)).plot()._repr_png_())) as image:
        assert image.format == "PNG" and len(image.getcolors(2**24)) > 10


SCRIPT = """
import sys, parqlb, synthetic
parqlb.density_of_states, parqlb.open_run
levels = parqlb.landau_levels(synthetic.run_of(synthetic.ladder([1, 2, 3])))
assert not {"matplotlib", "mpi4py", "numba"} & set(sys.modules)
figure = levels.plot()
assert "matplotlib.pyplot" not in sys.modules
figure.show()
figure.show()
"""
# In place of a window system: it says what it is asked to show.
BACKEND = """
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg as FigureCanvas

def show(**options):
    print([pyplot.figure(number).axes[0].get_ylabel() for number in pyplot.get_fignums()])
"""


def test_a_script_loads_matplotlib_only_to_draw_and_pyplot_only_to_show(tmp_path):
    (tmp_path / "listing_backend.py").write_text(BACKEND)
    result = python("-c", SCRIPT, cwd=tmp_path, env={"MPLBACKEND": "module://listing_backend"})
    assert result.stdout.splitlines() == ["['spectral weight']"] * 2

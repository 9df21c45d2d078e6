"""A sweep over the flux through a torus, in which each case chooses its own grid."""

import numpy as np
import pytest
from small_run import command

import parqlb
from parqlb.analysis.sweep import GatheredRuns
from parqlb.cli import gather, sweep
from parqlb.cli.sweep import command as sweep_command

DECK = """\
[parameters]
periods = 1
[lattice]
lx = periods
ly = 1
[fields]
flux_quanta = 1
potential = 0.3 * (cos(2*pi*x) + cos(2*pi*y))
[run]
kind = eigenstates
valley = K
accuracy = 0.01
[eigenstates]
energy_range = -1, 1
"""


def run_sweep(folder, *values):
    """Return the names of the cases that ran. They run in this process, which is much quicker."""
    names = []

    def run_cases(planned, cases, *_):
        for case in cases:
            names.append(case.name)
            (folder / "case.ini").write_text(case.plan["deck_text"])
            command(folder / "case.ini", "--resume", "-o", planned.directory / case.name)

    (folder / "torus.ini").write_text(DECK)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep_command, "run_cases", run_cases)
        assert sweep.main([str(folder / "torus.ini"), *values, "-o", str(folder / "out")]) == 0
    return names


def test_boxes_and_chosen_grids_that_differ_make_one_butterfly(tmp_path):
    values = "parameters.periods=1,2", "fields.flux_quanta=1,3"
    assert len(run_sweep(tmp_path, *values)) == 4 and not run_sweep(tmp_path, *values)
    assert gather.main([str(tmp_path / "out"), "-o", str(tmp_path / "all.h5")]) == 0
    for source in (tmp_path / "out", tmp_path / "all.h5"):
        table = GatheredRuns(source).table
        assert {name for name in table if "." in name} == {
            "parameters.periods",
            "fields.flux_quanta",
        }
        assert len(set(table["grid"])) > 1
        (axes,) = parqlb.plot_sweep(source).axes
        quanta_per_period = axes.containers[0][0].get_xdata().astype(float) / (2 * np.pi)
        assert set(quanta_per_period.round(9)) == {0.5, 1, 1.5, 3}


@pytest.mark.slow
def test_a_butterfly_shows_the_chern_numbers_and_counts_the_flux(tmp_path):
    run_sweep(
        tmp_path, "fields.flux_quanta=1,3", "eigenstates.chern=yes", "eigenstates.berry_points=4"
    )
    axes, bar = parqlb.plot_sweep(tmp_path / "out").axes
    assert axes.collections[-1].get_array().tolist() == [1, 0, 1, 0]
    assert bar.get_ylabel() == "Chern number, valley K"
    assert "flux quanta" in axes.child_axes[0].get_xlabel()

"""same_run.py REFERENCE RUN...: fail unless the runs have the reference's bits and series."""

import sys

import numpy as np

from parqlb.analysis.run import open_run

reference, *others = map(open_run, sys.argv[1:])
for run in others:
    assert run.finished, f"{run.name} has not finished"
    assert [s.step for s in run.snapshots] == [s.step for s in reference.snapshots]
    pairs = zip([*run.snapshots, run.final], [*reference.snapshots, reference.final], strict=True)
    for state, expected in pairs:
        assert state.psi().tobytes() == expected.psi().tobytes(), f"{state.path} differs"
    assert run.series.keys() == reference.series.keys()
    for name, values in reference.series.items():
        # Sums over ranks round in another order on another rank count.
        np.testing.assert_allclose(run.series[name], values, rtol=0, atol=1e-12, err_msg=name)
    print(f"{run.name}: the same bits as {reference.name} at step {run.final.step}")

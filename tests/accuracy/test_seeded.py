"""The grids that parqlb chooses meet their accuracy and cover their errors, on seeded problems."""

import signal

import pytest
from accuracy import problems, survey

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGPROF"), reason="the survey needs a timer")

QUICK = 1006, 1011, 1016, 1020, 1035
# Every kind, from the seeds that take a few seconds with their references.
BATCH = 1000, 1002, 1005, 1008, 1009, 1010, 1012, 1013, 1014, 1017, 1019, 1022, 1026, 1027, 1037


def verdict(seed):
    problem = problems.problem(seed)
    reference = problem.reference()
    assert reference.error < problem.accuracy / 10
    return {"seed": seed} | survey.Judge(problem, reference).chosen()


@pytest.mark.parametrize("seed", QUICK, ids=problems.title)
def test_a_chosen_grid_meets_the_accuracy_and_covers_its_error(seed):
    found = verdict(seed)
    assert found["met"] and not found["said"] and not found["uncovered"]


@pytest.mark.slow
def test_stated_errors_cover_the_true_ones_without_being_idle():
    rows = [verdict(seed) for seed in BATCH]
    figures = survey.summary(rows)
    assert float(figures["met the accuracy, or said that not"]) >= 0.98, rows
    assert float(figures["problems whose errors are all covered"]) >= 0.98, rows
    assert figures["median of stated over true"] < 10

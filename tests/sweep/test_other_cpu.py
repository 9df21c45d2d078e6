from launch import INPUTS
from other_processor import other_processor
from small_run import command

from parqlb.cli.sweep.cases import FINISHED, STALE, Sweep, plan_cases


def test_a_case_that_ran_on_another_cpu_is_not_stale(tmp_path):
    deck, small = INPUTS / "ripple.ini", ["lattice.ny=1", "lattice.nx=256", "run.time=4"]

    def state(mass):
        (case,), _ = plan_cases(deck, [*small, "parameters.a0=1,", f"model.mass={mass}"])
        return Sweep(tmp_path, [case], [], False, {}).state(case)[0]

    with other_processor():
        command(deck, *small, "parameters.a0=1", "model.mass=exp(2.1)-8", "-o", tmp_path / "a0=1")
    assert state("exp(2.1)-8") == FINISHED
    assert state("(exp(2.1)-8)*(1+1e-12)") == STALE

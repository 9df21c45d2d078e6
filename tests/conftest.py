"""Settings that make the tests quicker, and change nothing that they check."""

import gc
import os
import sys

import pytest

# Without bytecode, each of the hundreds of processes that the tests start compiles the package.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as in CI: the workers fill the cores

# What a command prints should not depend on which test is the first to compile a kernel.
os.environ["PARQLB_PROGRESS"] = "0"

# numba makes millions of objects that live on, and the collector would go through them too often.
gc.set_threshold(50_000, 20, 20)


@pytest.fixture
def unchecked(monkeypatch):
    """Leave out the check of a given grid, in a test that is coarse on purpose."""
    monkeypatch.setattr("parqlb.kinds.study.Study._checks", lambda *_: ())


def pytest_collection_finish():
    gc.freeze()

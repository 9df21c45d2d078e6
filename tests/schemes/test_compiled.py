import numpy as np
import pytest

from parqlb.parallel.world import World
from parqlb.schemes import compiled
from parqlb.schemes.accumulate import accumulate


@pytest.fixture
def fresh_kernel(tmp_path, monkeypatch):
    """Compiles or loads a small kernel as a new process would, and checks its result."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def load():
        monkeypatch.setattr(compiled, "_loaded", {})
        arguments = np.ones((1, 4, 3)), np.array([2 + 1j]), np.zeros((1, 1, 4, 3))
        kernel = compiled.compile_kernel(accumulate, arguments, World())
        kernel(*arguments)
        assert arguments[2][0, 0, :, 0].tolist() == [1, 3, 1, 3]
        return kernel

    return load


def test_kernel_is_compiled_once_and_again_if_its_entry_is_damaged(fresh_kernel, tmp_path):
    assert not fresh_kernel().stats.cache_hits
    assert fresh_kernel().stats.cache_hits
    [code] = tmp_path.rglob("*.nbc")
    code.write_bytes(code.read_bytes()[:100])
    assert not fresh_kernel().stats.cache_hits
    assert fresh_kernel().stats.cache_hits
    assert len(list((tmp_path / "parqlb").iterdir())) == 1


def test_kernel_runs_where_no_cache_can_be_written(fresh_kernel, tmp_path):
    (tmp_path / "parqlb").write_text("a file, in the place of the cache")
    assert not fresh_kernel().stats.cache_hits

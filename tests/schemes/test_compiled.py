"""The cache of machine code, and plain numba in its place when it fails."""

import numpy as np
import pytest
from launch import INPUTS, parqlb, python

from parqlb.compiler import kernels, machine_code
from parqlb.parallel.world import World


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Return a function that loads a kernel as a new process would, and counts compilations."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    calls, compile_object = [], machine_code.compile_object
    monkeypatch.setattr(
        machine_code, "compile_object", lambda *given: calls.append(1) or compile_object(*given)
    )

    def load():
        monkeypatch.setattr(kernels, "_loaded", {})
        arguments = np.ones((1, 4, 6))[..., ::2], np.array([2 + 1j]), np.zeros((1, 1, 4, 3))
        kernel = kernels.compile_kernel("parqlb.operators.field:accumulate", arguments, World())
        kernel(*arguments)
        assert arguments[2][0, 0].T.tolist() == [[1, 3, 1, 3]] * 3
        with pytest.raises(TypeError):
            kernel(*arguments[:2])
        return len(calls)

    return load


def test_kernel_is_compiled_once_and_again_if_its_file_is_damaged(compilations, tmp_path):
    assert [compilations(), compilations()] == [1, 1]
    [path] = (tmp_path / "parqlb").iterdir()
    code = bytearray(path.read_bytes())
    code[len(code) // 2] ^= 1
    path.write_bytes(code)
    assert [compilations(), compilations()] == [2, 2]


def test_kernel_runs_where_no_cache_can_be_written(compilations, tmp_path):
    (tmp_path / "parqlb").write_text("a file, in the place of the cache")
    assert [compilations(), compilations()] == [1, 2]


@pytest.mark.parametrize("scheme", ["unitary", "paper"])
def test_run_on_a_warm_cache_loads_no_heavy_library(scheme, tmp_path):
    deck = [INPUTS / "ripple.ini", "lattice.ny=1", "run.steps=4", f"model.scheme={scheme}"]
    parqlb(*deck, "-o", tmp_path / "cold")
    imports = python("-X", "importtime", "-m", "parqlb", *deck, "-o", tmp_path / "warm").stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "h5py" in loaded
    assert not loaded & {"numba", "scipy", "matplotlib"}


# Ways in which a later numba or llvmlite could break the loader. Each prints its bits.
BREAKS = {
    "an option": """
import numba
njit = numba.njit
def stricter(*arguments, **options):
    if "_nrt" in options:
        raise KeyError("Unrecognized options: {'_nrt'}")
    return njit(*arguments, **options)
numba.njit = stricter
""",
    "a private name": "import numba; numba.core.dispatcher.Dispatcher.inspect_llvm = None",
    "the engine": "import parqlb.compiler.kernels as k; k.llvm = type('Later', (), {'__getattr__': "
    "lambda self, name, real=k.llvm: getattr(real, name.replace('mcjit', 'gone'))})()",
}
BITS = """
import hashlib, warnings, parqlb
from sheets import STATE, sheet
warnings.simplefilter("ignore", parqlb.ResolutionWarning)
for scheme, name in {cases}:
    maps = dict(map_energies=[0.3], map_steps=12)
    simulation = parqlb.Simulation(sheet(name), STATE, scheme=scheme, **maps)
    simulation.advance(12)
    bits = simulation.psi().tobytes() + simulation.maps().tobytes()
    bits += simulation.series()["autocorrelation"].round(12).tobytes()
    if simulation.world.is_root:
        print(hashlib.sha256(bits).hexdigest())
"""


CASES = [
    ("unitary", "absorbing"),
    ("unitary", "general"),
    ("unitary", "column"),
    ("paper", "absorbing"),
    ("chebyshev", "general"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("broken", "cases", "ranks"),
    [
        ("a private name", CASES[:1], 1),
        ("an option", CASES[1:3], 1),
        ("the engine", CASES[3:], 1),
        ("the engine", CASES[2:3], 2),
    ],
)
def test_plain_numba_stands_in_for_the_loader_with_a_warning(broken, cases, ranks, tmp_path):
    code = BITS.format(cases=cases)
    usual = python("-c", code)
    assert "njit" not in usual.stderr
    # The engine fails on cached code too. The others fail only where there is none.
    env = {} if broken == "the engine" else {"NUMBA_CACHE_DIR": str(tmp_path)}
    plain = python("-c", f"{BREAKS[broken]}\n{code}", ranks=ranks, env=env)
    assert len(usual.stdout.split()) == len(cases)
    assert plain.stdout == usual.stdout
    assert plain.stderr.count("plain numba.njit stands in") == 1

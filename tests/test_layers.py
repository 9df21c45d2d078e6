"""The layers of docs/architecture.md, and the public API of docs/api.md."""

import ast
import graphlib

import pytest
from launch import ROOT, python

import parqlb

LAYERS = [
    "model",
    "surfaces",
    "parallel",
    "compiler",
    "operators",
    "states",
    "diagnostics",
    "methods",
    "accuracy",
    "qlb",
    "storage",
    "runner",
    "keys",
    "results",
    "kinds",
    "deck",
    "analysis",
    "cli",
]
PHYSICS = {"model", "surfaces", "operators", "states", "diagnostics", "methods", "accuracy", "qlb"}
NEVER = {
    "parallel": PHYSICS,
    "compiler": PHYSICS,
    "storage": PHYSICS | {"compiler"},
    "runner": PHYSICS | {"compiler"},
    "results": {"compiler", "qlb", "runner"},
    "analysis": {"compiler", "runner"},
    "deck": {"compiler", "methods", "qlb"},
}


@pytest.fixture(scope="module")
def imports():
    """The modules that each module names in any import, also in a function or for typing alone."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "parqlb").rglob("*.py")
    }

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                yield from (name if name in paths else node.module for name in names)

    return {name: set(imported(path)) & set(paths) for name, path in paths.items()}


def layer_of(module):
    return f"{module}.".split(".")[1]


def test_no_files_import_each_other_in_a_circle(imports):
    assert "parqlb.model.sheet" in imports["parqlb.model.sector"]
    graphlib.TopologicalSorter(imports).prepare()  # its CycleError names the files


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in (ROOT / "parqlb").glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_up(imports, layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1]) - NEVER.get(layer, set())
    for module in (each for each in imports if layer_of(each) == layer):
        assert set(map(layer_of, imports[module])) & set(LAYERS) <= allowed, module


def test_reading_a_run_loads_neither_mpi_nor_numba():
    code = "import sys; from parqlb import landau_levels, open_run; print(*sys.modules)"
    assert not {"mpi4py", "numba"} & set(python("-c", code).stdout.split())


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in set(parqlb.__all__) - {"__version__"}:
        assert getattr(parqlb, name).__name__ == name
        assert f"`{name}" in manual, name

"""The layers of docs/architecture.md, and the public API of docs/api.md."""

import ast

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
PHYSICS = {"model", "surfaces", "operators", "states", "diagnostics", "methods", "qlb"}
NEVER = {
    "parallel": PHYSICS,
    "compiler": PHYSICS,
    "storage": PHYSICS | {"compiler"},
    "runner": PHYSICS | {"compiler"},
    "results": {"compiler", "qlb", "runner"},
    "analysis": {"compiler", "runner"},
    "deck": {"compiler", "methods", "qlb"},
}


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "parqlb" and parts[1] in LAYERS:
                    yield parts[1]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_up(layer):
    allowed = set(LAYERS[: LAYERS.index(layer) + 1]) - NEVER.get(layer, set())
    paths = list((ROOT / "parqlb" / layer).rglob("*.py"))
    assert paths
    for path in paths:
        assert set(imported_layers(path)) <= allowed, path


def test_reading_a_run_loads_neither_mpi_nor_numba():
    code = "import sys; from parqlb import landau_levels, open_run; print(*sys.modules)"
    assert not {"mpi4py", "numba"} & set(python("-c", code).stdout.split())


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in set(parqlb.__all__) - {"__version__"}:
        assert getattr(parqlb, name).__name__ == name
        assert f"`{name}" in manual, name

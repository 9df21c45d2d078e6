"""A kernel's key in the cache follows all that the kernel uses, and nothing else."""

import inspect
import pkgutil
import shutil
import types

import pytest
from launch import ROOT

from parqlb.compiler import sources

KERNELS = [
    "parqlb.methods.chebyshev.forcing:force",
    "parqlb.methods.chebyshev.kicks:kick",
    "parqlb.operators.field:accumulate",
    "parqlb.qlb.paper.kernel:half_step",
    "parqlb.operators.kernels.products:run_products",
    "parqlb.qlb.unitary.strip:run_passes",
    "parqlb.qlb.unitary.wavefront:run_pass",
]


def names_in(code):
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return {*code.co_names, *(name for each in inner for name in names_in(each))}


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_key_holds_every_function_and_constant_that_python_finds_in_a_kernel(kernel):
    text = "\n".join(sources._texts_used(kernel, ROOT / "parqlb"))
    waiting, seen = [pkgutil.resolve_name(kernel)], set()
    while waiting:
        function = waiting.pop()
        seen.add(function)
        assert inspect.getsource(function).strip() in text
        for name in names_in(function.__code__) & function.__globals__.keys():
            assert name in text
            value = getattr(function.__globals__[name], "py_func", None)
            if (
                value
                and value not in seen
                and value.__module__.startswith(
                    ("parqlb.methods", "parqlb.operators", "parqlb.qlb")
                )
            ):
                waiting.append(value)


def kernels_changed_by(tmp_path, file, old, new):
    copy = tmp_path / "parqlb"
    for folder in ("compiler", "model", "operators", "methods", "qlb"):
        shutil.copytree(ROOT / "parqlb" / folder, copy / folder, ignore=lambda *_: ["__pycache__"])
    text = (copy / file).read_text(encoding="utf-8")
    assert old in text
    (copy / file).write_text(text.replace(old, new, 1), encoding="utf-8")
    digest = sources.source_digest
    return {each.split(":")[1] for each in KERNELS if digest(each, copy) != digest(each)}


@pytest.mark.parametrize(
    ("file", "old", "new", "changed"),
    [
        ("model/sheet.py", "class Sheet", "class Other", ""),
        ("methods/propagator.py", "class Propagator", "class Other", ""),
        ("operators/field.py", "c, s = ", "s, c = ", "accumulate"),
        ("methods/propagator.py", "NORM, ", "SPARE, NORM, ", "half_step run_pass run_passes"),
        ("operators/kernels/job.py", "BAND = ", "BAND = 1 + ", "run_products"),
        ("operators/kernels/rows.py", "def clear_from(", "def clear_from(_, ", "kick run_products"),
        (
            "compiler/alignment.py",
            "LINE = 8",
            "LINE = 16",
            "force kick accumulate half_step run_products run_pass run_passes",
        ),
    ],
)
def test_an_edit_recompiles_only_the_kernels_that_use_it(tmp_path, file, old, new, changed):
    assert kernels_changed_by(tmp_path, file, old, new) == set(changed.split())

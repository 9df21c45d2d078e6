"""A new on-site term takes one file and its key, as docs/architecture.md says."""

import shutil

import pytest
from launch import ROOT, python

NEXT_KEY = "    disorder_rms: "


@pytest.mark.once
def test_a_copy_of_the_package_with_four_new_terms_passes_their_tests(tmp_path):
    package = shutil.copytree(ROOT / "parqlb", tmp_path / "parqlb")
    schema = package / "deck" / "schema.py"
    for term in (ROOT / "tests" / "new_terms").glob("*.py"):
        shutil.copy(term, package / "model" / "terms")
        key = f'    {term.stem}: RealField | None = key("An energy")\n'
        text = schema.read_text(encoding="utf-8")
        assert text.count(NEXT_KEY) == 1
        schema.write_text(text.replace(NEXT_KEY, key + NEXT_KEY), encoding="utf-8")
    options = "-q", "-p", "no:cacheprovider", "-o", "pythonpath=", "--basetemp", tmp_path / "work"
    tests = ROOT / "tests" / "with_new_terms.py"
    result = python("-m", "pytest", *options, tests, cwd=tmp_path, status=None)
    assert result.returncode == 0, result.stdout + result.stderr

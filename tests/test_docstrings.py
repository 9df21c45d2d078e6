"""The docstrings of the public API: their form, what help() makes of them, and their examples."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import pydoc
import re
from functools import cached_property

import pytest
from launch import ROOT, environment

import parqlb
from docs._extensions import public_api
from parqlb.deck import Deck
from parqlb.kinds.evolution.observables import LocalState

LONGEST_HELP_LINE = 200
RESULTS = list(map(pkgutil.resolve_name, public_api.RESULTS))
EXPORTED = [getattr(parqlb, name) for name in parqlb.__all__ if name != "__version__"]
_HEADING = re.compile(r"^([A-Z][\w ]+)\n-{3,}\n", re.MULTILINE)


def sections(item):
    _, *parts = _HEADING.split(inspect.cleandoc(item.__doc__ or "") + "\n")
    return dict(zip(parts[::2], parts[1::2], strict=True))


def documented(item, section):
    """The names in a section, each of which has a type and a description."""
    entries = re.findall(r"^(\S.*?) : .+\n +\S", sections(item).get(section, ""), re.MULTILINE)
    return [name for entry in entries for name in entry.split(", ")]


def parameters(item):
    if inspect.isclass(item) and not inspect.isfunction(item.__init__):
        return []
    return [name for name in inspect.signature(item).parameters if name != "self"]


NAMES = {item.__name__: item for item in [*EXPORTED, *RESULTS]}
MEMBERS = {
    f"{name}.{member_name}": member
    for name, owner in NAMES.items()
    if inspect.isclass(owner)
    for member_name, member in public_api.public_members(owner).items()
    if member_name not in documented(owner, "Attributes")
}


@pytest.mark.parametrize("name", [*NAMES, *MEMBERS])
def test_a_public_name_has_a_numpydoc_docstring(name):
    item = (NAMES | MEMBERS)[name]
    assert item is not None, "the class lists a member that it lacks"
    if isinstance(item, property | cached_property):  # the example of its class serves
        assert item.__doc__
        return
    assert ">>> " in sections(item).get("Examples", "")
    if item in (Deck, LocalState):  # a user makes neither, and they have no fields
        return
    if item in RESULTS:
        fields = getattr(item, "_fields", None) or [each.name for each in dataclasses.fields(item)]
        assert sorted(documented(item, "Attributes")) == sorted(fields)
    elif callable(item):
        assert documented(item, "Parameters") == parameters(item)
    if inspect.isfunction(item) and inspect.signature(item).return_annotation not in (None, "None"):
        assert "Returns" in sections(item)


@pytest.mark.parametrize("name", NAMES)
def test_help_is_readable(name):
    text = pydoc.render_doc(NAMES[name], renderer=pydoc.plaintext)
    longest = max(text.splitlines(), key=len)
    assert len(longest) <= LONGEST_HELP_LINE, longest[:300]


def examples():
    for path in sorted((ROOT / "parqlb").rglob("*.py")):
        if ">>> " not in path.read_text(encoding="utf-8"):
            continue
        parts = path.relative_to(ROOT).with_suffix("").parts
        module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
        # Before Python 3.12, doctest passes over a cached_property.
        cached = {
            f"{owner.__name__}.{name}": member.func
            for owner in vars(module).values()
            if inspect.isclass(owner) and owner.__module__ == module.__name__
            for name, member in vars(owner).items()
            if isinstance(member, cached_property)
        }
        finder = doctest.DocTestFinder()
        found = finder.find(module, globs={})
        for name, function in cached.items():
            found += finder.find(function, f"{module.__name__}.{name}", globs={})
        yield from {test.name: test for test in found if test.examples}.values()


EXAMPLES = list(examples())


def run_example(example, directory):
    report = []
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(directory)
        for name, value in environment().items():
            patch.setenv(name, value)
        result = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not result.failed, "".join(report)


@pytest.fixture(scope="module")
def reader_directory(tmp_path_factory):
    """An empty directory, after the example of `open_run`, whose run some others read."""
    directory = tmp_path_factory.mktemp("examples")
    run_example(next(test for test in EXAMPLES if test.name.endswith(".open_run")), directory)
    return directory


@pytest.mark.filterwarnings("error::parqlb.ResolutionWarning")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name.removeprefix("parqlb."))
def test_an_example_prints_what_it_shows(example, request, tmp_path):
    reads_a_run = "is that of ``open_run``" in " ".join(example.docstring.split())
    run_example(example, request.getfixturevalue("reader_directory") if reads_a_run else tmp_path)


def test_no_example_of_a_public_name_is_passed_over():
    run = {inspect.cleandoc(test.docstring) for test in EXAMPLES}
    texts = {name: inspect.cleandoc(item.__doc__ or "") for name, item in (NAMES | MEMBERS).items()}
    assert [name for name, text in texts.items() if ">>> " in text and text not in run] == []

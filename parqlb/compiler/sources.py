"""The source text on which a kernel's machine code depends, found without importing the kernel.

To import a kernel is to import numba, which a run on a warm cache must be spared. So the names that
a kernel uses are followed through the syntax trees of the package's files.
"""

import ast
import functools
import hashlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# Two special names stand for all the statements of a module, and for those that may have side
# effects and so count whichever of its names is used.
_WHOLE, _ALWAYS = "*", ""

Name = tuple[str, str]  # a module, and a name in it
Definition = tuple[str, ast.stmt | Name]  # its text, and the statement or what it imports


@functools.cache
def source_digest(kernel: str, package: Path = _PACKAGE) -> str:
    """Return a hash of the function "module:name", of all that it uses, and of compiler/*.py."""
    digest = hashlib.sha256()
    for path in sorted((package / "compiler").glob("*.py")):
        digest.update(path.read_bytes())
    for text in sorted(_texts_used(kernel, package)):
        digest.update(text.encode())
    return digest.hexdigest()


def _texts_used(kernel: str, package: Path) -> set[str]:
    """Return the text of every top-level statement that a kernel uses, directly or not."""
    home, _, function = kernel.partition(":")
    waiting, seen, texts = {(home, function)}, set(), set()
    while waiting:
        module, name = waiting.pop()
        seen.add((module, name))
        if not module.startswith("parqlb") or module.startswith("parqlb.compiler"):
            continue
        definitions = _definitions(module, package)
        uses = {(module, _ALWAYS)}
        if name not in definitions and (package.parent / module.replace(".", "/")).is_dir():
            uses.add((f"{module}.{name}", _WHOLE))  # as in `from package import module`
        for text, meaning in definitions.get(name, ()):
            texts.add(f"{module}: {text}")
            uses.update([meaning] if isinstance(meaning, tuple) else _used(meaning, module))
        waiting |= uses - seen
    return texts


@functools.cache
def _definitions(module: str, package: Path) -> dict[str, list[Definition]]:
    """Return the top-level statements of a module, listed by the names that they set."""
    stem = package.parent / module.replace(".", "/")
    path = stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py")
    source = path.read_text(encoding="utf-8") if path.is_file() else ""
    tree, lines = ast.parse(source), source.split("\n")
    found: dict[str, list[Definition]] = defaultdict(list)
    for statement in tree.body[ast.get_docstring(tree) is not None :]:
        if isinstance(statement, ast.Import | ast.ImportFrom):
            for name, origin in _imported(statement, module):
                found[name].append((f"{name} = {origin}", origin))
            continue
        first = min(each.lineno for each in (statement, *getattr(statement, "decorator_list", ())))
        text, names = "\n".join(lines[first - 1 : statement.end_lineno]), [*_bound(statement)]
        if not names or _registers(statement):
            names.append(_ALWAYS)
        for name in names:
            found[name].append((text, statement))
    return {**found, _WHOLE: [each for definitions in found.values() for each in definitions]}


def _bound(statement: ast.stmt) -> Iterator[str]:
    """Yield the names that a definition or an assignment sets, and none for other statements."""
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        yield statement.name
    elif isinstance(statement, ast.Assign | ast.AnnAssign):
        targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
        for target in targets:
            yield from (node.id for node in ast.walk(target) if isinstance(node, ast.Name))


def _registers(statement: ast.stmt) -> bool:
    """Tell whether a function may act on numba without being named, as by `@overload(...)`."""
    is_function = isinstance(statement, ast.FunctionDef)
    decorators = getattr(statement, "decorator_list", ())
    return is_function and any(isinstance(each, ast.Call) for each in decorators)


def _imported(statement: ast.Import | ast.ImportFrom, module: str) -> Iterator[tuple[str, Name]]:
    """Yield each name that an import binds, with the module and the name that it comes from."""
    for alias in statement.names:
        if isinstance(statement, ast.Import):
            yield alias.asname or alias.name.partition(".")[0], (alias.name, _WHOLE)
        else:
            parents = module.split(".")[: -statement.level] if statement.level else []
            source = ".".join([*parents, *filter(None, [statement.module])])
            yield alias.asname or alias.name, (source, alias.name)


def _used(statement: ast.stmt, module: str) -> Iterator[Name]:
    """Yield the names that a statement mentions or imports."""
    for node in ast.walk(statement):
        if isinstance(node, ast.Name):
            yield module, node.id
        elif isinstance(node, ast.Import | ast.ImportFrom):
            yield from (source for _, source in _imported(node, module))

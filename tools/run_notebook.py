"""Run a notebook, and write it with its outputs as one HTML page.

    python tools/run_notebook.py examples/tour.ipynb build/tour.html

It fails if a cell raises an error, gives a warning, or ends in a value that is no table or picture.
"""

import argparse
import ast
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient
from nbconvert import HTMLExporter
from traitlets.config import Config

_CELL_SECONDS = 600  # far more than any cell takes, so that only one that hangs is ended


def faults(notebook: Any) -> Iterator[str]:
    """Name each cell that has warned, or whose value is shown as plain text alone."""
    for cell in (each for each in notebook.cells if each.cell_type == "code"):
        name = f"cell {cell.execution_count}"
        for output in cell.outputs:
            if output.get("name") == "stderr":
                yield f"{name} warns: {output.text}"
        values = (each for each in cell.outputs if each.output_type == "execute_result")
        shown = {kind for value in values for kind in value.data}
        ends_in_value = isinstance(ast.parse(cell.source).body[-1], ast.Expr)
        if ends_in_value and not shown & {"text/html", "image/png"}:
            yield f"{name} shows neither a table nor a picture"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("notebook", type=Path)
    parser.add_argument("page", type=Path)
    arguments = parser.parse_args()

    notebook = nbformat.read(arguments.notebook, as_version=4)
    with tempfile.TemporaryDirectory() as directory:
        # Through files, so that the kernel listens on no port.
        config = Config(KernelManager={"transport": "ipc", "ip": f"{directory}/kernel"})
        NotebookClient(notebook, timeout=_CELL_SECONDS, config=config).execute(cwd=directory)
    page, _ = HTMLExporter().from_notebook_node(notebook)
    arguments.page.parent.mkdir(parents=True, exist_ok=True)
    arguments.page.write_text(page, encoding="utf-8")
    print(f"wrote {arguments.page}")
    sys.exit("\n".join(faults(notebook)) or None)


if __name__ == "__main__":
    main()

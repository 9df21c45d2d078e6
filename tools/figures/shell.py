"""Follows the manual as a reader does: in an empty directory, with the installed commands."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from . import ROOT
from .pages import Block

# Installing and submitting are the business of the checks in .ci/.
SET_UP = re.compile(r"(git clone|cd|make|pip|python3? -m (venv|pip)|source|\.|sbatch)(\s|$)")
_COMMAND = re.compile(r'^(parqlb[\w-]*) = "([\w.]+):main"$', re.MULTILINE)
_DECK_NAME = re.compile(r"; ([\w-]+\.ini)\n")
MODULES = dict(_COMMAND.findall((ROOT / "pyproject.toml").read_text()))


class Shell:
    """The commands that pyproject.toml installs run this clone's code, whatever is installed."""

    def __init__(self, directory: Path, variables: Mapping[str, str] = os.environ) -> None:
        self.directory = directory
        self._commands = directory / ".bin"
        self._commands.mkdir()
        search = [str(self._commands), str(Path(sys.executable).parent), variables["PATH"]]
        self._variables = {**variables, "PATH": os.pathsep.join(search), "PYTHONPATH": str(ROOT)}
        for name, module in MODULES.items():
            code = f"import sys, {module}; sys.exit({module}.main())"
            self.add_command(name, [sys.executable, "-c", code])

    def add_command(self, name: str, words: list[str]) -> None:
        (self._commands / name).write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
        (self._commands / name).chmod(0o755)

    def follow(self, block: Block) -> str:
        """Run an `sh` block and return what it prints, or save a deck that opens "; NAME.ini"."""
        if block.language == "ini" and (name := _DECK_NAME.match(block.code)):
            (self.directory / name[1]).write_text(block.code, encoding="utf-8")
        if block.language != "sh":
            return ""
        lines = block.code.replace("\\\n", " ").splitlines()
        return self.run_lines([line for line in lines if not SET_UP.match(line)])

    def run_lines(self, lines: list[str]) -> str:
        return self.run("sh", "-ec", "\n".join(lines))

    def run(self, *words: str) -> str:
        result = subprocess.run(
            words,
            capture_output=True,
            encoding="utf-8",
            stdin=subprocess.DEVNULL,
            env=self._variables,
            cwd=self.directory,
            timeout=600,
        )
        if result.returncode:
            raise RuntimeError(f"this failed:\n{words[-1]}\n{result.stdout}{result.stderr}")
        return result.stdout

"""Run the code samples of a page in order, in one directory, as a reader would.

`sh` blocks are run one by one, and the `python` blocks as one script, in the place of the last.
An `ini` block that opens with "; NAME.ini" is saved under that name. `text` blocks are output.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys

from launch import ROOT, environment, python

# Installing and submitting are the business of the checks in .ci/.
SET_UP = re.compile(r"(git clone|cd|make|pip|python3? -m (venv|pip)|source|\.|sbatch)(\s|$)")
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_COMMAND = re.compile(r'^(parqlb[\w-]*) = "([\w.]+):main"$', re.MULTILINE)


def blocks(page):
    return _BLOCK.findall((ROOT / page).read_text(encoding="utf-8"))


def run_page(page, directory):
    """Returns each block with its language and what it printed."""
    _furnish(directory)
    results, session = [], []
    for language, code in blocks(page):
        assert language in ("sh", "python", "ini", "text"), f"{page}: a block in {language!r}"
        if language == "ini" and (name := re.match(r"; ([\w-]+\.ini)\n", code)):
            (directory / name[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            session.append(code)
        results.append((language, code, _shell(code, directory) if language == "sh" else ""))
        if language == "python" and len(session) == sum(k == "python" for k, _ in blocks(page)):
            python("-c", "\n".join(session), cwd=directory, env={"MPLBACKEND": "agg"})
    return results


def _furnish(directory):
    """The checkout's folders, and the commands that pyproject.toml installs."""
    for name in ("inputs", "tools", "jobs"):
        (directory / name).symlink_to(ROOT / name)
    (directory / ".bin").mkdir()
    interpreter = shlex.quote(sys.executable)
    scripts = {
        name: f"{interpreter} -c 'import sys, {module}; sys.exit({module}.main())'"
        for name, module in _COMMAND.findall((ROOT / "pyproject.toml").read_text())
    }
    if launcher := shlex.split(os.environ.get("PARQLB_TEST_MPIRUN", "")):
        scripts["mpirun"] = shlex.join([shutil.which(launcher[0]), *launcher[1:]])
    for name, command in scripts.items():
        (directory / ".bin" / name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (directory / ".bin" / name).chmod(0o755)


def _shell(code, directory):
    lines = [line for line in code.replace("\\\n", " ").splitlines() if not SET_UP.match(line)]
    variables = environment()
    variables["PATH"] = f"{directory / '.bin'}:{variables['PATH']}"
    result = subprocess.run(
        ["sh", "-ec", "\n".join(lines)],
        capture_output=True,
        encoding="utf-8",
        stdin=subprocess.DEVNULL,
        env=variables,
        cwd=directory,
        timeout=600,
    )
    assert result.returncode == 0, (code, result.stdout, result.stderr)
    return result.stdout

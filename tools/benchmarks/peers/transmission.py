"""A bubble's conductance at 50 energies: parqlb as a whole process, against Kwant with MUMPS.

Kwant is timed on three of the energies, and without the building of its lattice. The variable
PARQLB_KWANT_PYTHON names a Python that has it, such as that of conda-forge's package.
"""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import python
from parqlb import open_run
from parqlb.kinds.transmission.results import TransmissionResults

_DECK = Path(__file__).with_name("bubble_transmission.ini")
_SCRIPT = Path(__file__).with_name("kwant_transmission.py")
_SHEET = 100, 100.11, 2, 6  # the deck's length, width, height and standard deviation
_TIMED = 58, 130, 242  # meV
_AGREEMENT = 0.02  # of G; the Dirac equation is not tight binding
_ROUNDS = 3


def compare() -> dict[str, Any]:
    if not (interpreter := os.environ.get("PARQLB_KWANT_PYTHON")):
        reason = "set PARQLB_KWANT_PYTHON to a Python that has Kwant and MUMPS"
        return {"installed": False, "reason": reason}
    ours = sorted((with_parqlb() for _ in range(_ROUNDS)), key=lambda run: run["seconds"])
    median, theirs = ours[_ROUNDS // 2], _with_kwant(interpreter)
    apart = np.abs(np.divide(median["conductance"], theirs["conductance"]) - 1).max()
    speed_up = median["energies"] * np.mean(theirs["seconds"]) / median["seconds"]
    return {
        "installed": True,
        "versions": {"kwant": theirs["version"]},
        "parqlb": median,
        "kwant": theirs,
        "difference": float(apart),
        "speed_up": float(speed_up) if apart <= _AGREEMENT else None,
    }


def rows(result: dict[str, Any]) -> list[tuple[str, str]]:
    if not result["installed"]:
        return [("Kwant", result["reason"])]
    ours, theirs = result["parqlb"], result["kwant"]
    unfair = f"none: the codes differ by more than {_AGREEMENT:.0%}"
    return [
        (
            "parqlb",
            "{seconds:.1f} s for {energies} energies; modes within {error:.0e}".format(**ours),
        ),
        (
            f"Kwant {theirs['version']}",
            f"{np.mean(theirs['seconds']):.1f} s for each energy, on {theirs['atoms']:,} atoms, "
            f"after {theirs['building']:.0f} s of building",
        ),
        ("conductances", f"within {result['difference']:.1%} of each other"),
        ("ratio", f"{result['speed_up']:.0f} times sooner" if result["speed_up"] else unfair),
    ]


def with_parqlb() -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as directory:
        started = time.perf_counter()
        python("-m", "parqlb", _DECK, "-o", directory)
        seconds, found = time.perf_counter() - started, open_run(directory).results
    assert isinstance(found, TransmissionResults)
    return {
        "seconds": seconds,
        "energies": len(found.energy),
        "error": float(found.transmission_error.max()),
        "conductance": found.conductance.sum(axis=0)[np.isin(found.energy, _TIMED)].tolist(),
    }


def _with_kwant(interpreter: str) -> dict[str, Any]:
    command = [interpreter, *map(str, (_SCRIPT, *_SHEET, *_TIMED))]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])

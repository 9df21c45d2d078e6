"""Measure parqlb's speed and memory as ratios within one run. Keep the machine idle meanwhile."""

import argparse
import json
import os
import platform
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from benchmarks.sections import SECTIONS
from parqlb.cli.exits import FINISHED, command
from parqlb.errors import InputError
from parqlb.version import __version__


@command("benchmark")
def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--size", type=int, default=4096, help="sites along each side (4096)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the section wavepacket")
    arguments = parser.parse_args(argv)
    if unknown := [name for name in arguments.sections if name not in SECTIONS]:
        raise InputError(f"no section {unknown[0]!r}; there are {', '.join(SECTIONS)}")
    if arguments.plot and "wavepacket" not in (arguments.sections or SECTIONS):
        raise InputError("--plot draws the section wavepacket, so name that too")

    machine = (
        f"{llvm.get_host_cpu_name()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    )
    print(f"parqlb {__version__} on {machine}; {arguments.size}² sites, one valley, doubles")
    figures: dict[str, Any] = {"version": __version__, "machine": machine, "size": arguments.size}
    for name in arguments.sections or SECTIONS:
        figures[name], rows = SECTIONS[name](arguments.size)
        print(f"\n{name}")
        for label, text in rows:
            first = f"  {label:<22} "
            lines = textwrap.fill(text, 100, initial_indent=first, subsequent_indent=" " * 25)
            print(lines, flush=True)
        if arguments.json:  # after each section, so that a later failure loses nothing
            arguments.json.write_text(json.dumps(figures, indent=2) + "\n")
        if arguments.plot and name == "wavepacket":
            from benchmarks.peers.wavepacket import plot

            plot(figures[name], arguments.plot)
    return FINISHED

"""Uses every command, kind and scheme once in the current directory, as one process.

python tour.py
"""

import contextlib
import gzip
import io
import signal
from pathlib import Path

import numpy as np
from small_run import command, write_deck

import parqlb
from parqlb.cli import gather, levels, plot, spectroscopy, sweep
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.storage import series

INPUTS = Path(__file__).resolve().parents[2] / "inputs"
RIPPLE = [INPUTS / "ripple.ini", "lattice.ny=1"]
STATIC = {
    "spectrum": ["spectrum.broadening=0.3", "spectrum.vectors=2", "spectrum.map_energies=0.4"],
    "eigenstates": ["eigenstates.energy_range=-0.8,0.8"],
    "conductivity": ["conductivity.broadening=0.5", "conductivity.vectors=2"],
}


def printed_by(module, *arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert module.main(list(map(str, arguments))) == 0, out.getvalue()
    return out.getvalue()


def interrupted(*arguments):
    def advance(simulation, *where):
        if simulation.step == 30:
            signal.raise_signal(signal.SIGINT)
        usual(simulation, *where)

    usual, Simulation.advance_to = Simulation.advance_to, advance
    assert "stopped by Ctrl-C" in command(*arguments, status=75).stdout
    Simulation.advance_to = usual


def evolutions(deck):
    command(deck, "--check")
    command(deck, "-o", "ψ run", "--wall-time", "0.001s", status=75)
    interrupted(deck, "-o", "ψ run", "--resume")
    command(deck, "-o", "ψ run", "--resume")
    command(deck, "-o", "ψ run", "--resume", "run.steps=70")
    for scheme in ("paper", "chebyshev"):
        command(deck, "-o", "replaced", "--overwrite", f"model.scheme={scheme}")
    command(INPUTS / "floquet.ini", "-o", "driven")
    short, series.SHORT_BYTES = series.SHORT_BYTES, 0
    interrupted(deck, "-o", "long")
    assert len(parqlb.open_run("long").series["norm"]) > 1
    command(deck, "-o", "long", "--resume")
    series.SHORT_BYTES = short


def static_kinds(deck):
    for kind, keys in STATIC.items():
        command(deck, f"run.kind={kind}", *keys, "-o", kind)
        command(deck, f"run.kind={kind}", *keys, "-o", kind, "--resume")
    command(INPUTS / "klein_angles.ini", "-o", "transmission")


def analysis():
    printed_by(sweep, *RIPPLE, "parameters.a0=0,5", "-o", "sweep")
    run = Path("sweep", "a0=5")
    Path("levels.json").write_bytes(printed_by(levels, run, "--json").encode())
    printed_by(plot, run, "spectrum", "-o", "pictures")
    printed_by(spectroscopy, "spectrum", "--csv", "dos.csv", "--map-csv", "map.csv")
    printed_by(gather, "sweep", "-o", "gathered.csv")


def script():
    Path("frame.dump").write_bytes(gzip.decompress((INPUTS / "atoms_frame.dump.gz").read_bytes()))
    command(INPUTS / "atoms.ini", "--check")
    command(INPUTS / "atoms.ini", f"surface.height_file={Path('frame.dump').absolute()}", "--check")
    sheet = parqlb.Sheet(parqlb.Lattice(64, 1, 64))
    simulation = parqlb.Simulation(sheet, parqlb.Gaussian(width=4))
    simulation.advance(time=10)
    states = parqlb.eigenstates(sheet, energy_range=(0.05, 0.5))
    np.savetxt(
        "script.csv",
        [*simulation.series()["autocorrelation"].real, *states.energy],
        encoding="ascii",
    )


if __name__ == "__main__":
    small = write_deck(Path())
    evolutions(small)
    static_kinds(small)
    analysis()
    script()

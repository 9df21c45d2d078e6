"""The installed `parqlb` command, with a fault on the last rank once step 20 is checkpointed.

python faulty_command.py FAULT DECK ...
"""

import os
import resource
import signal
import sys

import numpy as np

from parqlb.cli.run import main
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.storage.shared_file import SharedFile

FAULT = sys.argv.pop(1)


def strike(simulation):
    is_last = simulation.world.rank == simulation.world.size - 1
    if FAULT == "full-disk":  # the same failing system calls, with no file system to mount
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
    elif FAULT == "raise-on-most" and not simulation.world.is_root:
        raise OSError("a node lost its memory")
    elif not is_last:
        return
    elif FAULT == "raise":
        raise OSError("a node lost its memory")
    elif FAULT == "nan":
        array, row = next(iter(simulation.working_arrays().values())), slice(0, 1)
        array.write(row, np.full_like(array.read(row), np.nan))
    elif FAULT == "kill-in-write":
        SharedFile.finish = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    elif FAULT == "raise-in-write":
        simulation.local_psi = lambda rows: np.empty(2**60, np.uint8)
    else:
        signal.raise_signal(getattr(signal, FAULT))


def advance(simulation, *where, advance=Simulation.advance_to):
    if simulation.step == 20:
        strike(simulation)
    advance(simulation, *where)


Simulation.advance_to = advance
sys.exit(main())

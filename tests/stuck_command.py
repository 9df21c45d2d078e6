"""The `parqlb` command, which says "stuck" once it has a checkpoint, and then stays in one call.

python stuck_command.py PLACE DECK ...
"""

import ctypes
import os
import sys

from parqlb.cli.run import main
from parqlb.kinds.evolution.simulation import Simulation
from parqlb.storage.shared_file import SharedFile

PLACE = sys.argv.pop(1)


def stick(world=None):
    if world is None or world.is_root:
        print("stuck", flush=True)
    if PLACE == "mpi":
        world.comm.recv(tag=999)
    elif PLACE == "input":  # until the test lets it go on
        os.read(0, 1)
    else:  # as in compiled code, no other thread of Python runs meanwhile
        ctypes.PyDLL(None).read(os.pipe()[0], ctypes.create_string_buffer(1), 1)


def advance(simulation, *where, advance=Simulation.advance_to):
    if simulation.step == 20 and PLACE == "write":
        SharedFile.finish = lambda *_: stick()
    elif simulation.step == 20:
        stick(simulation.world)
    advance(simulation, *where)


Simulation.advance_to = advance
sys.exit(main())

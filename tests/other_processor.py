"""Stand in for another type of CPU, on any machine. As a script: `parqlb` with one on rank 1.

python other_processor.py DECK ...
"""

import sys
from contextlib import contextmanager

import numpy as np
import pytest

from parqlb.keys.formula import FUNCTIONS


@contextmanager
def other_processor(towards=np.inf):
    """The exp() of a deck is off by one in its last bit."""

    def exp(values):
        exact = np.exp(values)
        return exact if np.iscomplexobj(exact) else np.nextafter(exact, towards)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(FUNCTIONS, "exp", FUNCTIONS["exp"]._replace(function=exp))
        yield


if __name__ == "__main__":
    from mpi4py import MPI

    from parqlb.cli.run import main
    from parqlb.operators import hamiltonian

    if MPI.COMM_WORLD.rank == 0:
        sys.exit(main())
    # Far more than a last bit, so that ranks which do not agree are sure to part ways.
    flat_norm = hamiltonian.flat_norm
    hamiltonian.flat_norm = lambda *arguments: 2 * flat_norm(*arguments)
    with other_processor():
        sys.exit(main())

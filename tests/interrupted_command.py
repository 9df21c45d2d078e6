"""The `parqlb` command, which sends itself a signal once it has come to a step:

python interrupted_command.py SIGNAL STEP ARGUMENT...
"""

import signal
import sys

from parqlb.cli.run import main
from parqlb.runner.calculation import Calculation


def write_due(self, output):
    if self.step >= int(sys.argv[2]):
        signal.raise_signal(getattr(signal, sys.argv[1]))


if __name__ == "__main__":
    Calculation.intervals, Calculation.write_due = (int(sys.argv[2]),), write_due
    sys.exit(main(sys.argv[3:]))

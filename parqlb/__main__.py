"""`python -m parqlb`, the same as the `parqlb` command."""

import sys

from parqlb.cli.run import main

if __name__ == "__main__":
    sys.exit(main())

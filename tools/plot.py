#!/usr/bin/env python3
"""parqlb-plot, from a checkout."""

import _checkout  # noqa: F401

from parqlb.cli.plot import main

if __name__ == "__main__":
    raise SystemExit(main())

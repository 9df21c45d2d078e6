#!/usr/bin/env python3
"""parqlb-levels, from a checkout."""

import _checkout  # noqa: F401

from parqlb.cli.levels import main

if __name__ == "__main__":
    raise SystemExit(main())

#!/usr/bin/env python3
"""parqlb-sweep, from a checkout."""

import _checkout  # noqa: F401

from parqlb.cli.sweep import main

if __name__ == "__main__":
    raise SystemExit(main())

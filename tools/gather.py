#!/usr/bin/env python3
"""parqlb-gather, from a checkout."""

import _checkout  # noqa: F401

from parqlb.cli.gather import main

if __name__ == "__main__":
    raise SystemExit(main())

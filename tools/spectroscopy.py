#!/usr/bin/env python3
"""parqlb-spectroscopy, from a checkout."""

import _checkout  # noqa: F401

from parqlb.cli.spectroscopy import main

if __name__ == "__main__":
    raise SystemExit(main())

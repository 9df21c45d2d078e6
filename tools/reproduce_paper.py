#!/usr/bin/env python3
"""Rerun the paper's figures and its table with both schemes, and check each claim."""

import _checkout  # noqa: F401
from reproduction.command import main

if __name__ == "__main__":
    raise SystemExit(main())

#!/usr/bin/env python3
"""Measure speed and memory; docs/performance.md explains the figures."""

import _checkout  # noqa: F401
from benchmarks.command import main

if __name__ == "__main__":
    raise SystemExit(main())

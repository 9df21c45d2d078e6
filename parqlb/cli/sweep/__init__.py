"""parqlb-sweep makes cases from values, runs them as processes or jobs, and gathers them."""

from parqlb.cli.sweep.command import main

__all__ = ["main"]

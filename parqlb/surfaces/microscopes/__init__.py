"""The files that microscopes write, read through the libraries of the `microscopes` extra."""

from parqlb.surfaces.microscopes.formats import microscope_format
from parqlb.surfaces.microscopes.scan import read_scan

__all__ = ["microscope_format", "read_scan"]

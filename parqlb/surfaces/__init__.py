"""Surfaces from a user's files: microscope scans, matrices, x y z tables and frames of atoms.

`formats` recognises the format, and a reader in `scans`, `text/` or `atoms/` returns the file's
`HeightSamples`. `placing` puts them in the box, and a `HeightMap` serves them as a field.
"""

from parqlb.surfaces.load import load_height

__all__ = ["load_height"]

"""The program's version, which every output file carries."""

__version__ = "0.2.0"

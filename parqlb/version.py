"""The program's version, which every output file carries."""

__version__ = "0.3.0"

"""Surfaces, fields, initial states and units as functions of (x, y). No ranks, no files."""

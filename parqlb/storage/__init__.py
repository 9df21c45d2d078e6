"""Checkpoints, snapshots, series and surface files. No schemes."""

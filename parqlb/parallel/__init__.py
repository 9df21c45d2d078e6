"""Ranks, blocks, halos and failing together. No physics."""

"""The ranks of a run: their blocks and halos, and how they stop or fail together."""

"""From a deck's text to validated settings, and from those to a simulation."""

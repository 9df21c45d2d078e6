"""Matrices and tables of heights, and what the words around their numbers state.

`numbers` finds the blocks of numbers, and `channels` picks the height among them. `header` and
`statements` read the words around the numbers. `counts` and `scales` check those words against the
data, and `heights` then makes the samples.
"""

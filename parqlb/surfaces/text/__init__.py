"""Matrices and tables of heights, and what the words around their numbers state.

`numbers` finds the blocks of numbers, and `channels` picks the height among them.
`header` and `statements` read the words, which
`counts` and `scales` check against the numbers. `tables` then makes the samples.
"""

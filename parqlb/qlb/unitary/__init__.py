"""The scheme of second order that keeps the norm, made of rotations, phases and shifts.

rows.py has the arithmetic of a time step, and angles.py its angles. The other files are about
speed: wavefront.py and strip.py order the work for the cache, in the sizes that passes.py chooses.
"""

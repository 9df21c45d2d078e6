"""The scheme as published: rotate, collide, force, stream. First order, and not unitary."""

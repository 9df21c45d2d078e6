"""The scheme as published: rotate, collide, force, stream. It is of first order, not unitary."""

"""The scheme as published: rotate, collide, force, stream. First order, and not unitary."""

from parqlb.schemes.paper.stepper import PaperStepper

__all__ = ["PaperStepper"]

"""The parts of the Hilbert space that never mix."""

from __future__ import annotations

from typing import Literal

Valley = Literal["K", "Kp", "both"]

VALLEYS = {"K": (1,), "Kp": (-1,), "both": (1, -1)}
VALLEY_NAMES = {+1: "K", -1: "Kp"}
COMPONENTS = {1: [0, 3], -1: [1, 2]}  # where a valley's two components stand in Ψ

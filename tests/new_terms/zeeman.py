"""Zeeman's energy shifts the two spins in opposite directions."""

from parqlb.model.on_site import SIGMA_Z, SPIN, Term

TERM = Term("fields.zeeman", lambda valley: SIGMA_Z, (SPIN,))

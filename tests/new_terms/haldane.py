"""Haldane's mass has opposite signs in the two valleys, and so breaks time reversal."""

from parqlb.model.on_site import SIGMA_Z, Term

TERM = Term("fields.haldane", lambda valley: valley * SIGMA_Z)

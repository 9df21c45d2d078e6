"""The electrostatic energy U shifts both sublattices of both valleys alike."""

from parqlb.model.on_site import SIGMA_0, Term

TERM = Term("fields.potential", lambda valley: SIGMA_0, may_move=True)

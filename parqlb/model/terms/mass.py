"""A mass m opens a gap of 2m; Debus et al., arXiv:1803.01345, eq. (6)."""

from parqlb.model.on_site import SIGMA_Z, Term

TERM = Term("model.mass", lambda valley: SIGMA_Z, may_move=True)

"""The scalar potential V lowers the mass to m − V; Debus et al., arXiv:1803.01345, eq. (6)."""

from parqlb.model.on_site import SIGMA_Z, Term

TERM = Term("fields.scalar_potential", lambda valley: -SIGMA_Z, may_move=True)

"""Rashba's coupling turns the spin over, and keeps time reversal."""

from numpy import kron

from parqlb.model.on_site import SIGMA_X, SIGMA_Y, SPIN, SUBLATTICE, Term

TERM = Term(
    "fields.rashba",
    lambda valley: kron(SIGMA_X, SIGMA_Y) - valley * kron(SIGMA_Y, SIGMA_X),
    (SUBLATTICE, SPIN),
)

"""This term lies off the diagonal. For an electron it is a vector potential f along y."""

from parqlb.model.on_site import SIGMA_Y, Term

TERM = Term("fields.drift", lambda valley: valley * SIGMA_Y)

"""Landauer's conductance between two flat leads, and the transmission of each mode."""

from parqlb.kinds.kind import Kind

KIND = Kind(
    "transmission",
    calculation="Transmission",
    results="TransmissionResults",
    function="transmission",
    pictures={
        "conductance": "the conductance against the energy, beside the flat sheet's",
        "transmission": "the transmission of each mode and valley against the angle",
    },
    printed_columns=("conductance", "conductance_1", "conductance_2"),
    drawn_columns=("conductance", "conductance_1"),
    takes_k_grid=True,
)

# This default is a choice: a smaller error takes thinner slices, and so more time.
TOLERANCE = 1e-4

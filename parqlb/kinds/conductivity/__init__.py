"""The longitudinal and the Hall conductivity, by Kubo's formula."""

from parqlb.kinds.kind import Kind

KIND = Kind(
    "conductivity",
    calculation="Conductivity",
    results="ConductivityResults",
    function="conductivity",
    pictures={
        "conductivity": "the conductivities against the chemical potential",
        "filling": "the conductivities against the filling factor or the density",
        "resistivity": "the resistivities against the carrier density",
    },
    printed_columns=("rho_xx", "rho_xy"),
    drawn_columns=("rho_xx", "rho_xy"),
    takes_k_grid=True,
)

# This default is a choice. The time grows with it, and 16 vectors have a quarter of one's noise.
VECTORS = 16

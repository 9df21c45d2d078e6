"""All eigenstates in a range of energies, and the bands of a sheet that is uniform along y."""

from parqlb.accuracy.request import OF_ENERGIES
from parqlb.kinds.kind import Kind

KIND = Kind(
    "eigenstates",
    calculation="EigenstateSearch",
    results="Eigenstates",
    function="eigenstates",
    pictures={
        "bands": "eigenstates against ky, coloured by position",
        "states": "the densities of eigenstates",
    },
    counts_states=True,
    accuracy=OF_ENERGIES,
)

"""All eigenstates in a range of energies, with the bands and Chern numbers of a superlattice."""

from parqlb.accuracy import OF_ENERGIES
from parqlb.kinds.kind import Kind

KIND = Kind(
    "eigenstates",
    calculation="EigenstateSearch",
    results="Eigenstates",
    function="eigenstates",
    pictures={
        "bands": "eigenstates along the path through k, or against ky",
        "berry": "the Berry curvature of each group of bands over the zone",
        "states": "the densities of eigenstates",
    },
    counts_states=True,
    accuracy=OF_ENERGIES,
)

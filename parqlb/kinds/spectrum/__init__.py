"""The density of states and the local one, by the kernel polynomial method."""

from parqlb.kinds.kind import Kind

KIND = Kind(
    "spectrum",
    calculation="Spectrum",
    results="SpectrumResults",
    function="spectrum",
    pictures={
        "ldos": "a spectrum's LDOS at its points, with the index of each Landau level",
        "line": "a spectrum's LDOS along its line, or dI/dV with the settings of an STM",
        "stm": "LDOS maps, summed over valleys and sublattices",
        "didv": "dI/dV against the bias, at a --temperature, --lock-in or --fermi-level",
        "topography": "the image at constant current, and the dI/dV map at its --setpoint",
        "fourier": "the Fourier transform of a map (quasiparticle interference)",
    },
    curves=("didv", "dos", "ldos"),
    counts_states=True,
    takes_k_grid=True,
)

# These defaults are choices. The time grows with both, and 16 vectors have a quarter of the noise
# of one. An odd number of points puts one at the middle of the line.
VECTORS, LINE_POINTS = 16, 41
MAP_METHODS = "auto", "eigenstates", "probing", "random"
#: An integral over k_y serves the energies that lie so many broadenings within those whose states
#: it holds. It then lacks 3e-5 of a density at most.
ENOUGH_KY_WITHIN = 4.0

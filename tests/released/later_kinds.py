"""What record.py asks of the kinds that came with release 0.2: the four static ones, and drives."""

_COLUMN = "[lattice]\nnx = 64\nny = 1\nlx = 40\n[fields]\nb = 0.125\n"
DECKS = {
    "spectrum": f"{_COLUMN}[run]\nkind = spectrum\n[spectrum]\nbroadening = 0.05\n"
    "energy_range = -0.8, 0.8\nvectors = 128\npoints = (0, 0)\nline = (-1, 0), (1, 0)\n"
    "line_points = 2\nmap_energies = 0.5\n",
    "eigenstates": f"{_COLUMN}[run]\nkind = eigenstates\n[eigenstates]\nenergy_range = 0.4, 0.8\n",
    "conductivity": "[lattice]\nnx = 8\nny = 8\nlx = sqrt(4 * pi)\nboundary = magnetic\n"
    "[fields]\nb = 0.5\n[run]\nkind = conductivity\n[conductivity]\nbroadening = 0.12\n"
    "energy_range = -1.2, 1.2\ntemperature = 0, 0.01\ndensity = 0.05\nvectors = 128\n",
    "transmission": "[lattice]\nnx = 16\nny = 1\nlx = 10\nly = 12\n[fields]\n"
    "potential = 2 * exp(-x**2)\n[run]\nkind = transmission\n"
    "[transmission]\nenergies = 0.5, 1, 1.5\n",
    "driven": "[lattice]\nnx = 32\nny = 1\nlx = 32\n[model]\nscheme = chebyshev\n[fields]\n"
    "ay = 0.05 * sin(2 * pi * t / 10)\n[initial]\nkind = gaussian\nwidth = 3\n[run]\ntime = 200\n"
    "[output]\nobservables = current, energy\n",
}
STATIC = ("spectrum", "eigenstates", "conductivity", "transmission")

_OF_ALL = "attributes x y valley finished warnings table plot to_csv"
MEMBERS = {
    "SpectrumResults": f"{_OF_ALL} energy dos dos_error points ldos map_energies ldos_map "
    "ldos_map_error peaks states_between broadened",
    "Eigenstates": f"{_OF_ALL} energy error ky position sublattice_a psi peaks ldos",
    "CountedPeak": "valley energy error states states_error ky",
    "ConductivityResults": f"{_OF_ALL} temperature chemical_potential sigma_xx sigma_xy sigma_yy "
    "sigma_xx_error sigma_xy_error sigma_yy_error density rho_xx rho_xy density_error "
    "rho_xx_error rho_xy_error steps xi xi_error",
    "HallStep": "n energy error height height_error",
    "TransmissionResults": f"{_OF_ALL} energy ky transmission angle conductance conductance_error "
    "transmission_error fano unitarity waves slices",
    "static Run": "results attributes directory finished warnings plot",
    "driven Sheet": "at strain_summary",
    "driven Simulation": "series",
    "driven Levels": "drive_period drive_energy",
}

STATUS_LINES = (
    *(f"parqlb {name}.ini --check" for name in DECKS),
    *(f"parqlb {name}.ini -o {name} --resume" for name in DECKS),
    *(f"parqlb-plot {name} -o {name}.png" for name in STATIC),
    "parqlb spectrum.ini spectrum.broadening=0.001 -o spectrum --resume",
    "parqlb spectrum.ini fields.ay=sin(t) --check",
    "parqlb driven.ini model.scheme=unitary --check",
)
JSON_LINES = (*(f"parqlb-spectroscopy {name}" for name in STATIC), "parqlb-levels driven")
CSV_LINES = {
    **{f"{name}.csv": f"parqlb-spectroscopy {name} --csv {name}.csv" for name in STATIC},
    **{f"{name}-table.csv": f"parqlb-gather {name} -o {name}-table.csv" for name in STATIC},
}
HDF5_FILES = (*(f"{name}/results.h5" for name in STATIC), "driven/series.h5", "driven/final.h5")


def objects(parqlb):
    """One of each class in MEMBERS, got as a user gets it."""
    results = {name: parqlb.open_run(name).results for name in STATIC}
    driven = parqlb.read_deck("driven.ini")
    return {
        "SpectrumResults": results["spectrum"],
        "Eigenstates": results["eigenstates"],
        "CountedPeak": results["eigenstates"].peaks()[0],
        "ConductivityResults": results["conductivity"],
        "HallStep": results["conductivity"].steps[0],
        "TransmissionResults": results["transmission"],
        "static Run": parqlb.open_run("spectrum"),
        "driven Sheet": driven.sheet(),
        "driven Simulation": driven.simulation(),
        "driven Levels": parqlb.landau_levels("driven"),
    }

"""The words that people try, and the names that parqlb has for the same things.

A word for a kind of calculation is understood as it stands. Any other word is refused with the
right name, since it often differs from that name by a unit, a sign or a factor. The same table
serves the sections, keys and values of a deck, and the arguments and functions of a script.
"""

import difflib
from collections.abc import Iterable
from typing import NamedTuple

_WORDS_FOR_KIND = {
    "evolution": "time_evolution dynamics propagation wave_packet wavepacket",
    "spectrum": "dos ldos density_of_states local_density_of_states kpm stm sts didv spectra",
    "eigenstates": "bands band_structure bandstructure eigenvalues eigenvectors eigenstate",
    "conductivity": "hall quantum_hall hall_conductivity kubo resistivity",
    "transmission": "conductance landauer",
}
#: The value of `run.kind`, and so the section, for which each word stands.
KIND_OF = {word: kind for kind, words in _WORDS_FOR_KIND.items() for word in words.split()}


class Meaning(NamedTuple):
    """Someone who types one of the `words` wants one of the `names`, and should know the `note`."""

    words: str
    names: str
    note: str = ""


_LAB_UNITS = "With units = physical, all numbers are in nm, fs, meV and T"
_MEANINGS = (
    # Kinds and sections
    *(Meaning(words, kind) for kind, words in _WORDS_FOR_KIND.items()),
    Meaning(
        "landau_levels landau_level landau levels",
        "spectrum eigenstates",
        "Both find the Landau levels of a sheet in a field b",
    ),
    Meaning("transport resistance", "transmission conductivity", "Only the first has two leads"),
    Meaning("chern berry topology", "eigenstates", "It finds Chern numbers with chern = yes"),
    Meaning("grid box mesh domain cell system sample", "lattice"),
    Meaning("geometry shape strain bubble ripple ripples scan sheet", "surface"),
    Meaning("magnetic_field magnetic potential disorder gate", "fields"),
    Meaning("units material physics hamiltonian graphene", "model"),
    Meaning("constants variables params", "parameters"),
    Meaning("state packet wave_packet wavepacket psi", "initial"),
    Meaning("simulation solver calculation time", "run"),
    # The box
    Meaning("l size length width box box_size side", "lx", "The sides of the box are lx and ly"),
    Meaning("n grid sites resolution", "nx", "Leave out nx and ny to have the grid chosen"),
    Meaning("dx dy spacing", "nx", "The spacing is lx / nx. Leave out nx to have it chosen"),
    Meaning("bc pbc periodic edge edges boundaries boundary_condition", "boundary"),
    Meaning("open absorb pml", "absorbing"),
    Meaning(
        "hard hard_wall wall dirichlet closed reflecting zigzag armchair",
        "absorbing",
        "For a wall that reflects, make the mass large outside, as in 500 * (abs(x) > 40)",
    ),
    # The model and the fields
    Meaning("si lab laboratory real metric nm mev ev tesla", "physical", _LAB_UNITS),
    Meaning("dimensionless reduced", "natural"),
    Meaning("gap band_gap bandgap energy_gap", "mass", "The mass is half the gap"),
    Meaning("m delta staggered_potential sublattice_potential", "mass", "It is half the gap"),
    Meaning("vf v_f velocity", "fermi_velocity", "It is in m/s"),
    Meaning("gruneisen grueneisen", "beta"),
    Meaning("magnetic_field magnetic field b_field bfield bz b_z b0", "b"),
    Meaning("flux quanta", "flux_quanta"),
    Meaning("vector_potential", "ax ay"),
    Meaning("v u gate voltage barrier onsite electrostatic_potential", "potential"),
    Meaning("deformation_potential", "potential", "It acts alike on both sublattices"),
    Meaning("electric_field e_field", "potential", "A uniform field is a potential linear in x"),
    Meaning("disorder disorder_strength", "disorder_rms", "It goes with disorder_length"),
    Meaning("ripple ripples roughness", "ripple_rms", "It goes with ripple_length"),
    Meaning("h z shape profile topography bubble bump wrinkle", "height"),
    Meaning("file filename path scan afm", "height_file"),
    # The calculations
    Meaning("type mode task calculation", "kind"),
    Meaning(
        "eta gamma sigma smearing linewidth line_width resolution width",
        "broadening",
        "It is the standard deviation of each level's Gaussian",
    ),
    Meaning("moments num_moments", "broadening", "The number of moments follows from it"),
    Meaning("t temp kelvin", "temperature"),
    Meaning("t tmax t_max t_end duration total_time", "time"),
    Meaning("dt time_step timestep", "courant", "It is the time step over the largest possible"),
    Meaning(
        "e energy energies energy_range emin emax e_min e_max range window",
        "energy_range energies",
    ),
    Meaning("mu ef e_f fermi_energy chemical_potential", "fermi_level"),
    Meaning("lockin modulation v_mod vmod", "lock_in"),
    Meaning(
        "mu ef e_f fermi_energy fermi_level chemical_potential",
        "energy_range energies",
        "The results are given against the Fermi energy",
    ),
    Meaning("position positions point tip", "points"),
    Meaning("path k_path kpath", "k"),
    Meaning("sigma spread size", "width"),
    Meaning("x y center centre position", "x0 y0"),
    Meaning("k k0 momentum", "kx", "It is an inverse length, such as the energy over hbar_vf"),
    Meaning("random_vectors num_vectors num_random samples", "vectors"),
)
# What a script calls in place of a function of this name.
_CALLS = {
    "evolution": "parqlb.Simulation(sheet, state)",
    "dos": "parqlb.spectrum(sheet, broadening=...).dos",
    "ldos": "parqlb.spectrum(sheet, broadening=..., points=[(0, 0)], vectors=0).ldos",
    "bands": 'parqlb.eigenstates(sheet, energy_range=..., k=["Gamma", "X", "M"], k_points=60)',
    "conductance": "parqlb.transmission(sheet, energies=...).conductance",
}


def meant(word: str, known: Iterable[str]) -> tuple[list[str], str]:
    """Return those of the known names that someone who types `word` wants, and a note on them.

    A known name may have its section in front, as in "fields.b".
    """
    known = list(known)
    for meaning in _MEANINGS:
        wanted = meaning.names.split() if word.lower() in meaning.words.split() else ()
        if names := [name for name in known if name.rpartition(".")[2] in wanted]:
            return names, meaning.note
    return [], ""


def missing_function(name: str, public: Iterable[str]) -> str:
    """Return the message for a name that the package lacks, with the call that is meant."""
    word, spellings = name.lower(), {each.lower(): each for each in public}
    names = meant(word, spellings)[0] or difflib.get_close_matches(word, spellings, n=1)
    call = _CALLS.get(word) or _CALLS.get(KIND_OF.get(word, ""))
    call = call or " or ".join(f"parqlb.{spellings[each]}" for each in names)
    return f"module 'parqlb' has no attribute {name!r}" + (f"; use {call}" if call else "")


#: What to do instead of giving several values to a key that takes one, if not a sweep.
RANGE_ADVICE = {
    "conductivity.density": (
        "Every run has whole curves against the density, whose ends energy_range sets. This key "
        "only picks one density on them, in 1/nm² in physical units (10¹² cm⁻² is 0.01)"
    ),
}

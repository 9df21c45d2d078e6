"""The sections and keys of a deck, from which the tables in docs/deck.md are made.

Each static kind declares its own section, in its keys.py.

A new key's default must be what runs did before there was that key, for they resume with it.
"""

from types import SimpleNamespace
from typing import Annotated, Any, get_args

from pydantic.fields import FieldInfo

from parqlb.accuracy.request import CHOOSABLE
from parqlb.keys.section import Role, Section, key
from parqlb.keys.values import (
    ComplexField,
    Count,
    FilePath,
    Index,
    Integer,
    KGrid,
    Label,
    LengthUnit,
    NonNegative,
    NumberOrField,
    Numbers,
    Points,
    Positive,
    Reader,
    Real,
    RealField,
    Switch,
    one_of,
    reader_in,
    some_of,
)
from parqlb.kinds import KINDS
from parqlb.kinds.evolution.observables import NAMES
from parqlb.kinds.section import KindSection
from parqlb.model.drives.motion import DEFAULT_TOLERANCE
from parqlb.model.lattice import Boundary
from parqlb.model.sector import Valley
from parqlb.model.sheet_keys import POISSON_RATIO, Kind, Relaxation, StrainModel
from parqlb.operators.stencil import DEFAULT_ORDER
from parqlb.runner.calculation import RunPlan
from parqlb.states.initial import Spinor, Sublattice
from parqlb.states.packets import Band, Gaussian, Oscillator
from parqlb.states.plane_wave import PlaneWave
from parqlb.states.spectroscopy import PointState, RandomState
from parqlb.surfaces.options import FileFormat, Levelling, Orientation

#: The class of each `initial.kind`. Its fields are the keys that it takes in [initial].
STATES: dict[str, Any] = {
    "formula": Spinor,
    "gaussian": Gaussian,
    "plane_wave": PlaneWave,
    "oscillator": Oscillator,
    "random": RandomState,
    "point": PointState,
}

Edge = Annotated[Boundary, one_of(*get_args(Boundary))]
_LIST_LABELS = "numbers", "two numbers", "points", "two integers, or `auto`"


class LatticeSection(Section):
    nx: Count | None = key(
        "Sites along x, at x = −lx/2 + i lx/nx; by default chosen for `run.accuracy`",
        role=Role.RESOLUTION,
    )
    ny: Count | None = key(
        "Sites along y, likewise. With 1 the sheet is uniform along y, and y = 0",
        role=Role.RESOLUTION,
    )
    lx: Positive | None = key(
        "Length of the box along x; by default that of `height_file`, or without nx it is `ly`",
        is_attribute=True,
    )
    ly: Positive | None = key(
        "Length along y. By default the cells are square; without nx or ny it is `lx`, and without "
        "ny it is fitted to whole flux quanta"
    )
    angle: Real = key(
        "Between the sides, in degrees. `lx` lies along x, and formulas keep the Cartesian x and y",
        90.0,
    )
    boundary: Edge = key(
        "At all edges. `magnetic` needs whole flux quanta, and is the default with `flux_quanta` "
        "or with a fitted side",
        "periodic",
    )
    boundary_x: Edge | None = key("Replaces `boundary` at the two ends of x")
    boundary_y: Edge | None = key("Replaces `boundary` at the two ends of y")
    absorber_width: Positive | None = key("Width of each layer; by default a tenth of the box")
    absorber_strength: Positive | None = key(
        "Imaginary potential at the edge, an energy; by default chosen from the width"
    )
    derived: Annotated[tuple[str, ...], some_of("lx", "ly", "boundary")] = key(
        "A run's own deck lists here what it has worked out, so that an override can renew it",
        (),
        role=Role.OUTPUT,
    )

    @property
    def boundaries(self) -> tuple[Boundary, Boundary]:
        """The boundaries along x and along y."""
        return self.boundary_x or self.boundary, self.boundary_y or self.boundary


class ModelSection(Section):
    kind: Annotated[Kind, one_of(*get_args(Kind))] = key(
        "Strained graphene, or the Dirac equation in a curved space", "graphene", is_attribute=True
    )
    scheme: Annotated[str, one_of("unitary", "paper", "chebyshev")] = key(
        "Of second order; the published one, of first; or of high order, for smooth fields and "
        "for those that move",
        "unitary",
        is_attribute=True,
    )
    order: Count = key("Of the stencil: even, from 4 to 16", DEFAULT_ORDER, role=Role.RESOLUTION)
    units: Annotated[str, one_of("natural", "physical")] = key(
        "ħ = v_F = e = 1, or nm, fs, meV and T; for the deck and all output",
        "natural",
        is_attribute=True,
    )
    mass: NumberOrField = key("The mass, as an energy: half the gap", 0.0, is_attribute=True)
    charge: Real = key("In units of e; −1 is an electron", -1.0)
    beta: Real | None = key("Change of hopping with strain: 1 in natural units, 3.37 in physical")
    bond_length: Positive | None = key(
        "Sets the pseudo-field: 0.142 in physical units. In natural units there is none without it"
    )
    fermi_velocity: Positive = key("In m/s", 1e6)
    zigzag_angle: Real = key("From x to the zigzag direction, in degrees", 0.0)
    strain: Annotated[StrainModel, one_of(*get_args(StrainModel))] = key(
        "To first order, or to all orders from the lengths of the three bonds", "linear"
    )


class SurfaceSection(Section):
    height: RealField | None = key(
        "The height h(x, y), or h(x, y, t); by default the sheet is flat"
    )
    ux: RealField | None = key("In-plane displacement along x")
    uy: RealField | None = key("In-plane displacement along y")
    gxx: RealField | None = key("The metric itself; 1 if left out")
    gxy: RealField | None = key("Likewise; 0 if left out")
    gyy: RealField | None = key("Likewise; 1 if left out")
    relax: Annotated[Relaxation, one_of(*get_args(Relaxation))] = key(
        "`elastic` lets the sheet slide along its shape to its least elastic energy", "none"
    )
    poisson_ratio: Real = key("Of the relaxation, between −1 and 1", POISSON_RATIO)
    ripple_rms: NonNegative | None = key("Root mean square of random ripples added to the height")
    ripple_length: Positive | None = key("Their correlation falls like exp(−r²/length²)")
    ripple_seed: Index = key("Picks one sample of the ripples", 0, role=Role.SEED)
    height_file: FilePath | None = key("A microscope's file, a matrix, an x y z table or atoms")
    file_format: Annotated[FileFormat, one_of(*get_args(FileFormat))] = key(
        "What the file holds, where its content leaves that open", "auto"
    )
    file_xy_unit: LengthUnit | None = key(
        "Of x and y in the file: m, mm, um, nm, angstrom, pm, or a number of deck lengths"
    )
    file_z_unit: LengthUnit | None = key("Of the heights in the file, likewise")
    file_size: Numbers | None = key(
        "Width and height of a matrix or a scan; by default as the file states, or else the box"
    )
    file_orientation: Annotated[Orientation, one_of(*get_args(Orientation))] = key(
        "`image`: the first row is at the top; `xy`: rows go up in y; `ij`: rows are x", "auto"
    )
    channel: Label | None = key(
        "Channel of a file that has several, by name or from 1; by default the height"
    )
    frame: Integer = key("Frame of an atom file, from 0; negative counts from the end", -1)
    layer: Count | None = key("Layer of an atom file that has several, from 1 at the bottom")
    crop: Numbers | None = key("x_min, x_max, y_min, y_max of the part to centre on the box")
    level: Annotated[Levelling, one_of(*get_args(Levelling))] = key(
        "`plane` subtracts the best-fitting plane", "none"
    )
    smoothing: NonNegative = key("Standard deviation of a Gaussian blur", 0.0)
    taper: NonNegative = key("Width over which the heights fade to flat at the edges", 0.0)


class FieldsSection(Section):
    b: Real = key("Uniform magnetic field, in the gauge A = (0, b x)", 0.0, is_attribute=True)
    flux_quanta: Integer | None = key("In place of `b`: the flux through the box, in quanta h/e")
    ax: RealField | None = key("Added to A_x; in T nm in physical units")
    ay: RealField | None = key("Added to A_y")
    potential: RealField | None = key("Electrostatic energy U")
    scalar_potential: RealField | None = key("The paper's V; the local mass is m − V")
    disorder_rms: NonNegative | None = key("Root mean square of a random potential added to U")
    disorder_length: Positive | None = key("Its correlation falls like exp(−r²/length²)")
    disorder_seed: Index = key("Picks one sample of the disorder", 0, role=Role.SEED)


class InitialSection(Section):
    role = Role.START

    kind: Annotated[str, one_of(*STATES)] = key("The state; always normalised to 1", "formula")
    psi1: ComplexField | None = key("Valley K, sublattice A")
    psi2: ComplexField | None = key("Valley K′, sublattice A")
    psi3: ComplexField | None = key("Valley K′, sublattice B")
    psi4: ComplexField | None = key("Valley K, sublattice B")
    x0: Real | None = key("The centre")
    y0: Real | None = key("The centre")
    width: Positive | None = key("Standard deviation of the density")
    width_y: Positive | None = key("Another width along y")
    kx: Real | None = key("Kinetic momentum over ħ, an inverse length")
    ky: Real | None = key("Likewise. A plane wave takes it with ny = 1, and otherwise `n_y`")
    n_x: Integer | None = key("A plane wave's wavelengths in the box, or an oscillator's nodes")
    n_y: Integer | None = key("Likewise along y")
    omega: Positive | None = key("The oscillator's angular frequency")
    band: Annotated[Band, one_of(*get_args(Band))] | None = key("The sign of the energy")
    sublattice: Annotated[Sublattice, one_of(*get_args(Sublattice))] | None = key(
        "Puts the whole state on one sublattice"
    )
    valley: Annotated[Valley, one_of(*get_args(Valley))] | None = key("`Kp` is K′")
    seed: Index | None = key("Picks one random state")


class RunSection(Section):
    kind: Annotated[str, one_of("evolution", *KINDS)] = key(
        "An evolution in time, or the calculation that the section of that name describes",
        "evolution",
    )
    valley: Annotated[Valley, one_of(*get_args(Valley))] = key("`Kp` is K′", "both")
    accuracy: Positive | None = key(
        "The error that is aimed at. Of energies it is a share of the largest one asked for, by "
        "default 0.001. Of a curve or a map it is a share of its largest value, and of Ψ its norm, "
        "by default 0.01",
        role=Role.RESOLUTION,
    )
    k_grid: KGrid | None = key(
        "The Bloch momenta to average over along each side; by default 1, 1 if the deck gives nx, "
        "and otherwise `auto`",
        role=Role.RESOLUTION,
    )
    aim: Annotated[str, one_of("auto", "psi", "levels")] = key(
        "What `accuracy` is a share of in an evolution: the norm of Ψ at the end, or the highest "
        "strong level. `auto` takes the levels for a random or point state and for a long run "
        "without observables",
        "auto",
        role=Role.OUTPUT,
    )
    verify: Switch = key(
        "Whether the errors of a grid and of momenta that are given are measured",
        True,
        role=Role.OUTPUT,
    )
    chosen: Annotated[tuple[str, ...], some_of(*CHOOSABLE)] = key(
        "A run's own deck lists here what it has chosen, whose errors it states",
        (),
        role=Role.RESOLUTION,
    )
    time: NonNegative | None = key(
        "Length of the run. All but `chebyshev` round it up to an even number of steps",
        role=Role.LENGTH,
    )
    steps: Index | None = key("The same in steps. A deck has `time` or `steps`", role=Role.LENGTH)
    courant: Positive = key("Δt over the largest possible, so at most 1", 1.0, is_attribute=True)
    tolerance: Positive = key(
        "The error of Ψ that the time steps may add over the whole run, from 1e-10 to below 1",
        DEFAULT_TOLERANCE,
    )
    halo_steps: Count | None = key(
        "Steps between the halo exchanges of `unitary`; automatic by default. Only speed changes",
        role=Role.OUTPUT,
    )


class OutputSection(Section):
    role = Role.OUTPUT

    directory: FilePath | None = key("By default `runs/<deck name>` in the current directory")
    sample_every: Count | None = key(
        "Steps between samples of the series; automatic by default", role=Role.RECORD
    )
    snapshot_every: Index = key("Steps between snapshots; 0 is never", 0)
    checkpoint_every: Index = key("Steps between checkpoints; 0 is never", 0)
    checkpoint_seconds: NonNegative = key(
        "Wall time between checkpoints; 0 is never", RunPlan.checkpoint_seconds
    )
    probes: Points = key("Ψ is recorded at the nearest sites", ((0.0, 0.0),), role=Role.RECORD)
    observables: Annotated[tuple[str, ...], some_of(*NAMES)] = key(
        "Recorded beside the norm and the autocorrelation", (), role=Role.RECORD
    )
    map_energies: Numbers = key(
        "Energies at which the state is mapped over the whole run", (), role=Role.RECORD
    )


class Settings(SimpleNamespace):
    """The validated values of a deck, with an attribute for each of `SECTION_CLASSES`."""

    lattice: LatticeSection
    model: ModelSection
    surface: SurfaceSection
    fields: FieldsSection
    initial: InitialSection
    run: RunSection
    output: OutputSection

    def __getitem__(self, key: str) -> Any:
        section, name = key.split(".")
        return getattr(getattr(self, section), name)

    def changed(self, key: str, value: Any) -> "Settings":
        """Return a copy in which one key has another value, which is not validated."""
        section, name = key.split(".")
        changed = getattr(self, section).model_copy(update={name: value})
        return Settings(**vars(self) | {section: changed})


KIND_SECTIONS: dict[str, type[KindSection]] = {
    name: kind.section_class() for name, kind in KINDS.items()
}
#: The sections in the order in which they are checked and written.
SECTION_CLASSES: dict[str, type[Section]] = {
    "lattice": LatticeSection,
    "model": ModelSection,
    "surface": SurfaceSection,
    "fields": FieldsSection,
    "initial": InitialSection,
    "run": RunSection,
    **KIND_SECTIONS,
    "output": OutputSection,
}
SECTIONS = ("parameters", *SECTION_CLASSES)
NAMES_IN = {name: tuple(section.model_fields) for name, section in SECTION_CLASSES.items()}
#: The description and the default of every key, by "section.name".
KEYS: dict[str, FieldInfo] = {
    f"{section}.{name}": info
    for section, declared in SECTION_CLASSES.items()
    for name, info in declared.model_fields.items()
}
_EXTRAS: dict[str, Any] = {key: info.json_schema_extra for key, info in KEYS.items()}
ROLES: dict[str, Role] = {
    key: extra["role"] or SECTION_CLASSES[key.partition(".")[0]].role
    for key, extra in _EXTRAS.items()
}
ATTRIBUTE_KEYS = [key for key, extra in _EXTRAS.items() if extra["is_attribute"]]
READERS: dict[str, Reader] = {
    key: reader
    for key, info in KEYS.items()
    if (reader := reader_in([*info.metadata, info.annotation]))
}
PATH_KEYS = {key for key, reader in READERS.items() if reader.label == "path"}
LIST_KEYS = {key for key, reader in READERS.items() if reader.label in _LIST_LABELS}
LIST_KEYS |= {"lattice.derived", "output.observables", "run.chosen"}


def keys_with(*roles: Role) -> list[str]:
    """Return the keys that have one of these roles."""
    return [key for key, role in ROLES.items() if role in roles]


def has_formulas(key: str) -> bool:
    """Tell whether a key's value is parsed as formulas, and so may use parameters."""
    return key not in READERS or READERS[key].has_formulas


def keys_named(name: str) -> list[str]:
    """Return the keys of this name, in whichever sections have one."""
    return [f"{section}.{name}" for section, names in NAMES_IN.items() if name in names]

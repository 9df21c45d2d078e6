"""The sections and keys of a deck, from which the tables in docs/deck.md are made.

Each static kind declares its own section, in its keys.py.

A new key's default must be what runs did before there was that key, for they resume with it.
"""

from types import SimpleNamespace
from typing import Annotated, Any, get_args

from parqlb.accuracy.request import CHOOSABLE, OF_STENCIL, PRECISIONS
from parqlb.keys.section import Key, Role, Section, key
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
from parqlb.surfaces.options import FileFormat, Levelling, Orientation, TaperLevel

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
        "The number of grid points along x, which lie at x = −lx/2 + i lx/nx. By default it is "
        "chosen for `run.accuracy`",
        role=Role.RESOLUTION,
    )
    ny: Count | None = key(
        "The number of grid points along y. With 1, the sheet is uniform along y, and formulas "
        "see y = 0",
        role=Role.RESOLUTION,
    )
    lx: Positive | None = key(
        "The length of the box along x. By default it is that of `height_file`, or without nx it "
        "is `ly`",
        is_attribute=True,
    )
    ly: Positive | None = key(
        "The length of the box along y. By default the cells are square. Without nx or ny it is "
        "`lx`, and without ny it is fitted to whole flux quanta"
    )
    angle: Real = key(
        "The angle between the sides of the box, in degrees. The side `lx` lies along x, and "
        "formulas keep the Cartesian x and y",
        90.0,
    )
    boundary: Edge = key(
        "The boundary condition at all edges. `magnetic` is periodic in a uniform field and needs "
        "whole flux quanta; it is the default with `flux_quanta` or with a fitted side",
        "periodic",
    )
    boundary_x: Edge | None = key(
        "The boundary condition at the two ends of x, in place of `boundary`"
    )
    boundary_y: Edge | None = key(
        "The boundary condition at the two ends of y, in place of `boundary`"
    )
    absorber_width: Positive | None = key(
        "The width of each absorbing layer. By default it is a tenth of the box"
    )
    absorber_strength: Positive | None = key(
        "The imaginary potential at the edge, which is an energy. By default it is chosen from "
        "the width"
    )
    derived: Annotated[tuple[str, ...], some_of("lx", "ly", "boundary")] = key(
        "Written by a run into its own deck: the keys that it has worked out, so that an override "
        "can have them worked out again",
        (),
        role=Role.OUTPUT,
    )

    @property
    def boundaries(self) -> tuple[Boundary, Boundary]:
        """The boundaries along x and along y."""
        return self.boundary_x or self.boundary, self.boundary_y or self.boundary


class ModelSection(Section):
    kind: Annotated[Kind, one_of(*get_args(Kind))] = key(
        "Whether the sheet is strained graphene, or a curved space in which the Dirac equation "
        "holds",
        "graphene",
        is_attribute=True,
    )
    scheme: Annotated[str, one_of("unitary", "paper", "chebyshev")] = key(
        "The method that advances the state in time. `unitary` is of second order, and `paper` is "
        "the published scheme of first order. `chebyshev` is of high order, and suits smooth "
        "fields and those that depend on time",
        "unitary",
        is_attribute=True,
    )
    order: Count = key(
        "The order of the finite differences, which is even and from 4 to 16",
        DEFAULT_ORDER,
        role=Role.RESOLUTION,
    )
    k_max: Numbers | None = key(
        "The wave number up to which the finite differences are fitted, or one each for x and y. "
        "It is chosen with the grid. On a given grid it is 0, which gives Taylor's differences",
        role=Role.RESOLUTION,
    )
    wilson: Positive | None = key(
        "The strength r of Wilson's term. It is chosen with the grid, and is 1.5 on a given one",
        role=Role.RESOLUTION,
    )
    units: Annotated[str, one_of("natural", "physical")] = key(
        "The units of the deck and of all output. `natural` has ħ = v_F = e = 1, and `physical` "
        "has nm, fs, meV and T",
        "natural",
        is_attribute=True,
    )
    mass: NumberOrField = key(
        "The mass as an energy, which is half the gap. It raises sublattice A and lowers B, and "
        "may depend on x, y and t",
        0.0,
        is_attribute=True,
    )
    charge: Real = key("The charge in units of e, so that −1 is an electron", -1.0)
    beta: Real | None = key(
        "The change of the hopping with strain, −∂ ln t / ∂ ln a. By default it is 3.37 in "
        "physical units and 1 in natural ones"
    )
    bond_length: Positive | None = key(
        "The length of a bond, which sets the strength of the pseudo-field. By default it is "
        "0.142 nm in physical units. In natural units there is no pseudo-field without it"
    )
    fermi_velocity: Positive = key("The Fermi velocity of the unstrained sheet, in m/s", 1e6)
    zigzag_angle: Real = key("The angle from x to the zigzag direction, in degrees", 0.0)
    strain: Annotated[StrainModel, one_of(*get_args(StrainModel))] = key(
        "`linear` takes the strain to first order, and `bonds` to all orders, from the lengths of "
        "the three bonds",
        "linear",
    )


class SurfaceSection(Section):
    height: RealField | None = key(
        "The height h(x, y), or h(x, y, t). By default the sheet is flat"
    )
    ux: RealField | None = key("The in-plane displacement along x")
    uy: RealField | None = key("The in-plane displacement along y")
    gxx: RealField | None = key("The component xx of the metric, which is 1 by default")
    gxy: RealField | None = key("The component xy of the metric, which is 0 by default")
    gyy: RealField | None = key("The component yy of the metric, which is 1 by default")
    relax: Annotated[Relaxation, one_of(*get_args(Relaxation))] = key(
        "With `elastic`, the sheet keeps its shape but slides along it to its least elastic energy",
        "none",
    )
    poisson_ratio: Real = key("Poisson's ratio for the relaxation, between −1 and 1", POISSON_RATIO)
    ripple_rms: NonNegative | None = key(
        "The root mean square of random ripples, which are added to the height"
    )
    ripple_length: Positive | None = key("The ripples' correlation length L, as in exp(−r²/L²)")
    ripple_seed: Index = key("The number of the random sample of ripples", 0, role=Role.SEED)
    height_file: FilePath | None = key(
        "A file with the surface: a microscope's scan, a matrix, an x y z table or a frame of atoms"
    )
    file_format: Annotated[FileFormat, one_of(*get_args(FileFormat))] = key(
        "The format of the file, if its content leaves that open", "auto"
    )
    file_xy_unit: LengthUnit | None = key(
        "The unit of x and y in the file: m, mm, um, nm, angstrom, pm, or a number of the deck's "
        "length units"
    )
    file_z_unit: LengthUnit | None = key(
        "The unit of the heights in the file, given in the same way"
    )
    file_size: Numbers | None = key(
        "The width and the height of a matrix or a scan, or one number for a square. By default "
        "they are those that the file states, or else those of the box"
    )
    file_orientation: Annotated[Orientation, one_of(*get_args(Orientation))] = key(
        "With `image` the first row is at the top, with `xy` the rows go up in y, and with `ij` "
        "each row has one x",
        "auto",
    )
    channel: Label | None = key(
        "The channel to read, by its name or by its number from 1. By default it is the height"
    )
    frame: Integer = key(
        "The frame of an atom file, counted from 0. A negative number counts from the end", -1
    )
    layer: Count | None = key(
        "The layer of an atom file that has several, counted from 1 at the bottom"
    )
    crop: Numbers | None = key(
        "The part of the file to centre on the box, as x_min, x_max, y_min, y_max"
    )
    level: Annotated[Levelling, one_of(*get_args(Levelling))] = key(
        "`plane` subtracts the best-fitting plane, and `lines` levels each line of a scan on its "
        "background",
        "none",
    )
    smoothing: NonNegative = key(
        "The standard deviation of a Gaussian blur. A noisy scan gets a warning that suggests a "
        "value",
        0.0,
    )
    taper: NonNegative = key("The width over which the heights fade to flat at the edges", 0.0)
    taper_to: Annotated[TaperLevel, one_of(*get_args(TaperLevel))] = key(
        "The level to which they fade. `edges` keeps a flat background flat, also beside bubbles",
        "mean",
    )


class FieldsSection(Section):
    b: Real = key(
        "A uniform magnetic field along z, in the gauge A = (0, b x)", 0.0, is_attribute=True
    )
    flux_quanta: Integer | None = key(
        "The flux through the box in quanta h/e, which sets the field in place of `b`"
    )
    ax: RealField | None = key(
        "A vector potential that is added to A_x. It is in T nm in physical units"
    )
    ay: RealField | None = key("A vector potential that is added to A_y")
    potential: RealField | None = key(
        "The potential energy U, which is the same on both sublattices. A gate, a charge and the "
        "deformation potential of strain go here"
    )
    scalar_potential: RealField | None = key(
        "Minus a mass: the paper's V, with which the local mass is `mass` − V. It is not the "
        "deformation potential. `model.mass` does the same with the usual sign"
    )
    disorder_rms: NonNegative | None = key(
        "The root mean square of a random potential, which is added to U"
    )
    disorder_length: Positive | None = key("The disorder's correlation length L, as in exp(−r²/L²)")
    disorder_seed: Index = key("The number of the random sample of disorder", 0, role=Role.SEED)


class InitialSection(Section):
    role = Role.START

    kind: Annotated[str, one_of(*STATES)] = key(
        "The kind of initial state. Each is normalised to 1", "formula"
    )
    psi1: ComplexField | None = key("The component in valley K on sublattice A")
    psi2: ComplexField | None = key("The component in valley K′ on sublattice A")
    psi3: ComplexField | None = key("The component in valley K′ on sublattice B")
    psi4: ComplexField | None = key("The component in valley K on sublattice B")
    x0: Real | None = key("The x of the centre")
    y0: Real | None = key("The y of the centre")
    width: Positive | None = key("The standard deviation of the packet's density")
    width_y: Positive | None = key("The same along y, if it differs")
    kx: Real | None = key("The kinetic momentum along x over ħ, which is an inverse length")
    ky: Real | None = key(
        "The same along y. A plane wave takes it only with ny = 1, and otherwise takes `n_y`"
    )
    n_x: Integer | None = key(
        "The number of a plane wave's wavelengths in the box, or of an oscillator's nodes, along x"
    )
    n_y: Integer | None = key("The same along y")
    omega: Positive | None = key("The oscillator's angular frequency")
    band: Annotated[Band, one_of(*get_args(Band))] | None = key(
        "The sign of the energy, for electrons or for holes"
    )
    sublattice: Annotated[Sublattice, one_of(*get_args(Sublattice))] | None = key(
        "The sublattice that holds the whole state"
    )
    valley: Annotated[Valley, one_of(*get_args(Valley))] | None = key(
        "The valley that holds the state. `Kp` is K′"
    )
    seed: Index | None = key("The number of the random state")


class RunSection(Section):
    kind: Annotated[str, one_of("evolution", *KINDS)] = key(
        "The kind of calculation. A deck with no length in time may leave it out, and then has "
        "the kind of its section",
        "evolution",
    )
    valley: Annotated[Valley, one_of(*get_args(Valley))] = key(
        "The valleys to calculate. `Kp` is K′", "both"
    )
    accuracy: Positive | None = key(
        "The relative error that a chosen grid aims at. For energies it is a share of the largest "
        "one asked for, by default 0.001. For a curve or a map it is a share of the largest "
        "value, and for Ψ a share of its norm, by default 0.01",
        role=Role.RESOLUTION,
    )
    precision: Annotated[str, one_of(*PRECISIONS)] | None = key(
        "The precision of the products with H; sums are always in double. `auto` takes single if "
        "the accuracy allows it. The default is `double` if the deck gives nx, and else `auto`",
        role=Role.RESOLUTION,
    )
    k_grid: KGrid | None = key(
        "The numbers of Bloch momenta to average over along each side. The default is 1, 1 if the "
        "deck gives nx, and otherwise `auto`",
        role=Role.RESOLUTION,
    )
    aim: Annotated[str, one_of("auto", "psi", "levels")] = key(
        "What `accuracy` refers to in an evolution: the norm of Ψ at the end, or the highest "
        "strong level. `auto` takes the levels for a random or point state, and for a long run "
        "without observables",
        "auto",
        role=Role.OUTPUT,
    )
    verify: Switch = key(
        "Whether to measure the errors of a grid and of momenta that the deck gives",
        True,
        role=Role.OUTPUT,
    )
    chosen: Annotated[tuple[str, ...], some_of(*CHOOSABLE, *OF_STENCIL)] = key(
        "Written by a run into its own deck: the keys that it has chosen, and whose errors it "
        "states",
        (),
        role=Role.RESOLUTION,
    )
    time: NonNegative | None = key(
        "The length of the run. The schemes `unitary` and `paper` round it up to an even number "
        "of steps",
        role=Role.LENGTH,
    )
    steps: Index | None = key(
        "The length of the run in steps, in place of `time`", role=Role.LENGTH
    )
    courant: Positive = key(
        "The time step as a share of the largest possible one, so at most 1", 1.0, is_attribute=True
    )
    tolerance: Positive = key(
        "The error of Ψ that the time steps may add over the whole run, from 1e-10 to below 1",
        DEFAULT_TOLERANCE,
    )
    halo_steps: Count | None = key(
        "The steps between two exchanges among the MPI ranks in the scheme `unitary`. It changes "
        "only the speed, and is chosen by default",
        role=Role.OUTPUT,
    )


class OutputSection(Section):
    role = Role.OUTPUT

    directory: FilePath | None = key(
        "The directory for the results. By default it is `runs/<deck name>` in the current "
        "directory"
    )
    sample_every: Count | None = key(
        "The steps between two samples of the time series. By default it is chosen",
        role=Role.RECORD,
    )
    snapshot_every: Index = key("The steps between two snapshots of Ψ, or 0 for none", 0)
    checkpoint_every: Index = key("The steps between two checkpoints, or 0 for none", 0)
    checkpoint_seconds: NonNegative = key(
        "The seconds of wall time between two checkpoints, or 0 for none",
        RunPlan.checkpoint_seconds,
    )
    probes: Points = key(
        "The points at whose nearest grid points Ψ is recorded", ((0.0, 0.0),), role=Role.RECORD
    )
    observables: Annotated[tuple[str, ...], some_of(*NAMES)] = key(
        "What to record beside the norm and the autocorrelation", (), role=Role.RECORD
    )
    map_energies: Numbers = key(
        "The energies at which the state is mapped, over the whole run", (), role=Role.RECORD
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
        old = getattr(self, section)
        return Settings(**vars(self) | {section: type(old)(**vars(old) | {name: value})})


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
NAMES_IN = {name: tuple(section.declared) for name, section in SECTION_CLASSES.items()}
#: The description and the default of every key, by "section.name".
KEYS: dict[str, Key] = {
    f"{section}.{name}": info
    for section, kind in SECTION_CLASSES.items()
    for name, info in kind.declared.items()
}
ROLES = {key: info.role for key, info in KEYS.items()}
ATTRIBUTE_KEYS = [key for key, info in KEYS.items() if info.is_attribute]
READERS: dict[str, Reader] = {
    key: reader for key, info in KEYS.items() if (reader := reader_in([info.annotation]))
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

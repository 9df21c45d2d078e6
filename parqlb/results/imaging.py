"""The images of an STM, which follow from maps of the LDOS.

The tip follows a constant current I ∝ exp(−2κ(z − h)) N, where h is the height of the sheet and N
the LDOS, integrated from the Fermi level to the bias. So it stands at z = h + ln(N) / 2κ.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from parqlb.arguments import percent, wrap_signature
from parqlb.errors import warn
from parqlb.methods.moments import POINTS_PER_BROADENING, TAIL, TRUNCATION
from parqlb.methods.tunnelling import comb_weights, tunnelling_share
from parqlb.results.base import Results
from parqlb.results.choice import MAP_OPTIONS, Choice, NoDataError, Output, Sites, sites_within
from parqlb.results.text import Columns
from parqlb.results.tip import OF_CURVES, SETTINGS, Tip

Self = TypeVar("Self", bound="ImagedResults")

IMAGE_OPTIONS = "sublattice", "zoom", "broadening", *SETTINGS
FOURIER_OPTIONS = *MAP_OPTIONS, *SETTINGS
_MOST_MISSED = 0.02  # of a kernel, by a sum of maps; a complete comb misses up to half as much


class Image(NamedTuple):
    """The height of the tip at constant current, and (dI/dV) / (I/V) there, with their errors."""

    height: np.ndarray
    height_error: np.ndarray
    didv: np.ndarray
    didv_error: np.ndarray


class Transform(NamedTuple):
    """The amplitude of each wave vector in a map, and a bound on its error."""

    qx: np.ndarray
    qy: np.ndarray
    amplitude: np.ndarray
    error: float
    #: Whether the map is the same everywhere, to within its error.
    is_even: bool


class ImagedResults(Results):
    """Results that can map the LDOS, and so can tell what an STM would see."""

    @abstractmethod
    def mapped_energies(self, choice: Choice) -> list[float]:
        """Return the energies of the maps that a choice asks for."""

    @abstractmethod
    def map_at(self, energy: float, choice: Choice, sites: Sites) -> tuple[np.ndarray, Any]:
        """Return the chosen LDOS with the axes (valley, component, x, y), and any error."""

    def error_of_sum(self, errors: np.ndarray) -> np.ndarray:
        """Return the error of a map's sum over the axes (valley, component)."""
        return np.linalg.norm(errors, axis=(0, 1))

    def comb_energies(self, tip: Tip) -> np.ndarray:
        """Return the rising energies of the maps from which an image is made."""
        return tip.comb()

    @wrap_signature
    def stm(
        self: Self,
        *,
        temperature: float | None = None,
        lock_in: float | None = None,
        fermi_level: float | None = None,
        setpoint: float | None = None,
        decay: float | None = None,
    ) -> Self:
        """Return the same results as an STM with these settings sees them. Nothing is run again.

        The settings apply to its dI/dV, its images at constant current, and their tables, pictures
        and files. One that is left out keeps its value.

        Parameters
        ----------
        temperature : float, optional
            In K in physical units, and otherwise k_B T as an energy. At first it is 0.
        lock_in : float, optional
            The rms voltage of the lock-in's modulation, in mV in physical units. At first it is 0.
        fermi_level : float, optional
            The energy at zero bias, in meV in physical units. At first it is 0.
        setpoint : float, optional
            The sample's bias for an image at constant current, in mV in physical units. A positive
            one probes empty states. A spectrum needs maps from the Fermi level to that energy.
        decay : float, optional
            The κ of a current that falls as exp(−2κz). In physical units it is at first 10 /nm.

        Returns
        -------
        SpectrumResults or Eigenstates
            Of the same class, and with the same LDOS.

        Examples
        --------
        The first Landau level is at 0.5, and so appears 0.45 above this Fermi level.

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(nx=64, ny=1, lx=40), b=0.125)
        >>> found = parqlb.spectrum(sheet, energy_range=(0.4, 0.6), broadening=0.02, points=(0, 0))
        >>> bias, didv, error = found.stm(temperature=0.005, fermi_level=0.05).didv(point=0)
        >>> print(bias[didv.argmax()].round(2))
        0.45
        """
        given = zip(SETTINGS, (temperature, lock_in, fermi_level, setpoint, decay), strict=True)
        changes = {name: value for name, value in given if value is not None}
        Tip.of(
            {**self.attributes, **changes}, self.attributes.get("broadening", math.inf), self.units
        )
        return self._changed({}, **{name: float(value) for name, value in changes.items()})

    @wrap_signature
    def constant_current(
        self, *, broadening: float | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the image of an STM that keeps its current constant at the ``setpoint``.

        Parameters
        ----------
        broadening : float, optional
            Eigenstates need it, in meV in physical units. A spectrum's maps have their own.

        Returns
        -------
        height, height_error : ndarray of shape (nx, ny)
            The apparent height, in nm in physical units. It is the sheet's own height wherever the
            integrated LDOS has its mean value, and NaN where no current flows.
        didv, didv_error : ndarray of shape (nx, ny)
            The map of dI/dV at the set point, divided by I/V.

        Examples
        --------
        A flat sheet has an LDOS ∝ E, so that I ∝ V² and (dI/dV) / (I/V) is 2.

        >>> import parqlb
        >>> sheet = parqlb.Sheet(parqlb.Lattice(ny=1, lx=20))
        >>> found = parqlb.spectrum(sheet, broadening=0.1, energy_range=(0, 1), setpoint=1, decay=5)
        >>> height, height_error, didv, didv_error = found.constant_current()
        >>> print(didv.mean().round(1))
        2.0
        """
        choice = self.choose(broadening=broadening)
        return self.prepared(choice).image(choice, (slice(None), slice(None)))

    @wrap_signature
    def fourier(
        self,
        energy: float | None = None,
        *,
        valley: str | None = None,
        sublattice: str | None = None,
        zoom: tuple[float, float, float, float] | None = None,
        broadening: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return the Fourier transform of a map, which shows quasiparticle interference.

        The map's mean is removed. Along an axis that is open or cut by ``zoom``, the map is
        multiplied by a Hann window. A wave a cos(q·r) has the amplitude a/2 at q and at −q.

        Parameters
        ----------
        energy : float, optional
            That of an LDOS map, in meV in physical units. The default is the dI/dV map at constant
            current if there is a ``setpoint``, and otherwise the first LDOS map.
        valley, sublattice, zoom, broadening : optional
            These choose the map as they do for ``plot``.

        Returns
        -------
        qx, qy : ndarray
            The Cartesian wave vector of each amplitude, in 1/nm in physical units.
        amplitude : ndarray
            In the map's unit, and of the same shape.
        error : float
            The map's mean error, which bounds that of any amplitude. Around one small object in a
            large box, the true error is far smaller.

        Examples
        --------
        A potential with the period 2π modulates the LDOS at q = 1.

        >>> import numpy as np, parqlb
        >>> lattice = parqlb.Lattice(ny=1, lx=4 * np.pi)
        >>> sheet = parqlb.Sheet(lattice, potential=lambda x, y: 0.1 * np.cos(x))
        >>> found = parqlb.spectrum(sheet, broadening=0.2, energy_range=(0, 1), map_energies=0.6)
        >>> qx, qy, amplitude, error = found.fourier()
        >>> print(abs(qx.flat[amplitude.argmax()]).round(3))
        1.0
        """
        choice = self.choose(valley, sublattice, None, zoom, energy, broadening)
        results = self.prepared(choice)
        return results.transform(results.transformed_maps(choice)[0], choice)[:4]

    def default_csv(self, choice: Choice) -> str | None:
        return "topography" if {"setpoint", "decay"} & set(choice.stm) else None

    def prepared(self: Self, choice: Choice) -> Self:
        return self.stm(**choice.stm) if choice.stm else self

    @property
    def angle(self) -> float:
        """The angle between the sides of the box, in degrees."""
        return float(self.attributes.get("angle", 90))

    def tip(self, choice: Choice) -> Tip:
        """Return the settings of the STM, with the broadening of this choice."""
        broadening = choice.broadening or self.attributes.get("broadening")
        if broadening is None:
            raise NoDataError("an image of eigenstates needs a broadening and a set point")
        return Tip.of(self.attributes, float(broadening), self.units)

    def image(self, choice: Choice, sites: Sites) -> Image:
        """Return the image at constant current on some grid points."""
        if "setpoint" not in self.attributes:
            raise NoDataError(
                "an image at constant current needs a bias: give spectrum.setpoint in the deck, "
                "--setpoint to a command, or stm(setpoint=...) in Python"
            )
        tip = self.tip(choice)
        assert tip.setpoint is not None and tip.decay is not None
        centres = self.comb_energies(tip)
        fits = self._fits(tip, centres)
        sums: Any = 0.0  # the axes are (current or dI/dV, value or error, x, y)
        for index, centre in enumerate(centres.tolist()):
            ldos, error = self._summed_map(centre, choice, sites)
            weights, bounds = fits[:, 0, index, None, None], fits[:, 1, index, None, None]
            sums += np.stack([weights * ldos, np.abs(weights) * error + bounds * np.abs(ldos)], 1)
        (current, current_error), (slope, slope_error) = sums
        if not np.isfinite(current).any():
            raise NoDataError("no map has been run yet")
        if not (flows := current > current_error).all():
            warn(
                f"on {percent(1 - flows.mean())} of the sheet the current at this set point is "
                "smaller than its error, so the image is blank there. Choose a set point that "
                "reaches more states"
            )
        current = np.where(flows, current, np.nan)
        share, mean = current_error / current, current[flows].mean() if flows.any() else math.nan
        height = self.surface_height(sites) + np.log(current / mean) / (2 * tip.decay)
        didv, didv_error = (abs(tip.setpoint) * each / current for each in (slope, slope_error))
        height_error = -np.log1p(-share) / (2 * tip.decay)
        return Image(height, height_error, didv.clip(0), didv_error + share * np.abs(didv))

    def surface_height(self, sites: Sites) -> np.ndarray:
        """Return the sheet's own height at some grid points."""
        places = self.x[sites[0], None], self.y[None, sites[1]]
        return np.real(self.surface().displacement.height(*places))

    def transformed_maps(self, choice: Choice) -> list[float | None]:
        """Return the energies of the LDOS maps to transform, or None for dI/dV at the set point."""
        is_of_image = "setpoint" in self.attributes and choice.energy is None
        return [None] if is_of_image else [*self.mapped_energies(choice)]

    def transform(self, energy: float | None, choice: Choice, padding: int = 1) -> Transform:
        """Return the Fourier transform of a map. `padding` samples a windowed one more finely."""
        sites = sites_within(self.x, self.y, choice.zoom or self.interior)
        if energy is None:
            values, errors = self.image(choice, sites)[2:]
        else:
            values, errors = self._summed_map(energy, choice, sites)
        if not np.isfinite(values).all():
            raise NoDataError("a map that is unfinished or has blanks has no Fourier transform")
        windows, waves = [], []
        for places, count in zip((self.x, self.y), values.shape, strict=True):
            is_cut = count < len(places)
            windows.append(np.hanning(count + 2)[1:-1] if is_cut else np.ones(count))
            step = places[1] - places[0] if count > 1 else 1.0
            waves.append(np.fft.fftshift(np.fft.fftfreq(count * padding**is_cut, step / math.tau)))
        window = np.outer(*windows) / np.outer(*windows).sum()
        varying = window * (values - np.sum(window * values))
        amplitude = np.abs(np.fft.fftshift(np.fft.fft2(varying, [*map(len, waves)])))
        # These wave numbers are the components of q along the two sides of the box.
        first, second = np.meshgrid(*waves, indexing="ij")
        angle = math.radians(self.angle)
        qy = second if self.angle == 90 else (second - first * math.cos(angle)) / math.sin(angle)
        error = float(np.sum(window * errors)) + TRUNCATION * np.abs(values).mean()
        return Transform(first, qy, amplitude, error, bool(np.ptp(values) <= error))

    def _summed_map(self, energy: float, choice: Choice, sites: Sites) -> tuple[np.ndarray, Any]:
        values, errors = self.map_at(energy, choice, sites)
        return values.sum(axis=(0, 1)), 0.0 if errors is None else self.error_of_sum(errors)

    def _fits(self, tip: Tip, centres: np.ndarray) -> np.ndarray:
        """Return the weights of the maps, as (current or dI/dV, weight or its bound, map)."""
        assert tip.setpoint is not None
        line, needed = tip.line, tip.comb() - tip.fermi_level
        step, margin = line.broadening / POINTS_PER_BROADENING, TAIL * line.broadening
        energies = np.arange(needed[0] - margin, needed[-1] + margin, step)
        kernels = tunnelling_share(line, energies, tip.setpoint), line(energies - tip.setpoint)
        offsets = centres - tip.fermi_level
        fits = [comb_weights(offsets, step * POINTS_PER_BROADENING, energies, k) for k in kernels]
        if max(missed for *_, missed in fits) > _MOST_MISSED:
            raise self.lacking_maps(tip)
        return np.array([fit[:2] for fit in fits])

    def lacking_maps(self, tip: Tip) -> NoDataError:
        """Return the error that says how to get the maps which an image needs."""
        (low, *_, high), unit = tip.comb(), self.unit("energy")
        names = "broadening", *self.settings
        keys = (f"spectrum.{name} = {self.attributes[name]:g}" for name in names)
        return NoDataError(
            f"this image needs LDOS maps from {low:.4g} to {high:.4g}{unit}, one broadening apart, "
            f"and the run lacks some. Run it again with {', '.join(keys)}",
        )

    @property
    def settings(self) -> list[str]:
        """The names of the STM's settings that have been given."""
        return [name for name in SETTINGS if name in self.attributes]

    @property
    def has_didv(self) -> bool:
        """Whether a setting has been given that makes dI/dV differ from the LDOS."""
        return any(name in self.attributes for name in OF_CURVES)

    @property
    def bare_remarks(self) -> list[str]:
        """The line with which a picture of the LDOS says that the STM's settings do not apply."""
        return ["the bare LDOS, without the STM's settings"] if self.has_didv else []

    def settings_text(self, choice: Choice) -> str:
        """Return the temperature, the lock-in's amplitude and the Fermi level in words."""
        tip, is_physical = self.tip(choice), self.units == "physical"
        words = f"{tip.temperature:g} K" if is_physical else f"k_B T = {tip.temperature:g}"
        if tip.line.lock_in:
            words += f", lock-in {tip.line.lock_in:g}{' mV' * is_physical} rms"
        return f"{words}, Fermi level {tip.fermi_level:g}{self.unit('energy')}"

    def place_columns(self, sites: Sites) -> Columns:
        """Return the Cartesian x and y of some grid points, as columns of a CSV file."""
        first, second = np.meshgrid(self.x[sites[0]], self.y[sites[1]], indexing="ij")
        x, y = cartesian(first, second, self.angle)
        return {self.heading("x", "length"): x, self.heading("y", "length"): y}

    def _image_columns(self, choice: Choice) -> list[Columns]:
        sites = sites_within(self.x, self.y, choice.zoom or self.interior)
        names = [self.heading(name, "length") for name in Image._fields[:2]] + [*Image._fields[2:]]
        found = self.place_columns(sites) | dict(zip(names, self.image(choice, sites), strict=True))
        return [{name: values.ravel() for name, values in found.items()}]

    def _fourier_columns(self, choice: Choice) -> list[Columns]:
        slabs = []
        for energy in self.transformed_maps(choice):
            qx, qy, amplitude, error, _ = self.transform(energy, choice)
            found = {} if energy is None else {self.heading("energy"): energy + 0 * qx}
            found |= {self.heading("qx", "ky"): qx, self.heading("qy", "ky"): qy}
            found |= {"amplitude": amplitude, "amplitude_error": error + 0 * qx}
            slabs.append({name: values.ravel() for name, values in found.items()})
        return slabs

    IMAGE_CSV: ClassVar = {
        "topography": Output(_image_columns, IMAGE_OPTIONS),
        "fourier": Output(_fourier_columns, FOURIER_OPTIONS),
    }


def cartesian(first: Any, second: Any, angle: float) -> tuple[Any, Any]:
    """Return x and y from the distances along two sides that meet at an angle in degrees."""
    if angle == 90:
        return first, second
    return first + second * math.cos(math.radians(angle)), second * math.sin(math.radians(angle))

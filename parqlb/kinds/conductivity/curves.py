"""Conductivities and resistivities at any temperature, with errors, from the stored curves."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parqlb.methods.kubo import HALL, SHEAR, STATES, XX, YY
from parqlb.methods.moments import Arrays, sampling_factor, student

#: In k_B T: the Fermi function's slope has all but 1e-5 of its weight within the first, which is
#: how far it is followed, and 98% within the second.
THERMAL_TAIL, THERMAL_REACH = 12.0, 4.6
# The error that is allowed for cutting off the series, over the largest possible conductivity.
_TRUNCATION = 1e-5
#: In h/e², and about 1 / _TRUNCATION: a resistivity with a larger error is that of an insulator.
LOST_RESISTIVITY = 1e4
_ROLL_OFF = 2.5  # radians per point, at which a curve's cosine series is cut: far beyond its waves


@dataclass(frozen=True)
class GroupCurves:
    """The curves that a conductivity stores beside its moments, under their datasets' names."""

    curve_energy: np.ndarray  # an even grid
    curves: np.ndarray  # (group, valley, part, energy) at T = 0, summed over a group's vectors
    vectors_in_group: np.ndarray
    basis: np.ndarray  # one number: the vectors that make the trace exact
    area: np.ndarray  # one number
    drude: np.ndarray  # one number: the largest σ_xx that a clean sheet would have in the range

    @classmethod
    def among(cls, datasets: Mapping[str, np.ndarray]) -> "GroupCurves":
        return cls(**{name: np.asarray(datasets[name]) for name in cls.__annotations__})

    @property
    def vectors(self) -> int:
        return int(self.vectors_in_group.sum())

    @property
    def least_error(self) -> float:
        """The error of a conductivity that comes from cutting off the series."""
        return _TRUNCATION * (1 + float(self.drude))

    @cached_property
    def samples(self) -> np.ndarray:
        """The mean of all vectors, and then the means that each leave out one group."""
        counts = self.vectors_in_group[self.vectors_in_group > 0]
        sums, total = self.curves[self.vectors_in_group > 0], self.curves.sum(axis=0)
        mean = total[None] / (self.vectors or math.nan)
        if len(counts) < 2:
            return mean
        return np.concatenate([mean, (total - sums) / (self.vectors - counts)[:, None, None, None]])

    def smoothed(self, chemical_potential: np.ndarray, *thermal: float) -> Iterator[np.ndarray]:
        """Yield `samples` at those energies, convolved with −∂f/∂E for each k_B T.

        The curves are smooth, so their cosine series serves at any temperature. The convolution
        multiplies each term by x / sinh x, the Fourier transform of the Fermi function's slope.
        """
        grid = self.curve_energy
        count, spacing = len(grid), grid[1] - grid[0]
        waves = np.pi * np.arange(count) / (count - 1)
        series = 2 * np.fft.irfft(self.samples, 2 * (count - 1))[..., :count]
        series *= np.exp(-((waves / _ROLL_OFF) ** 16))
        series[..., 0] /= 2
        cosines = np.cos(np.outer(waves, (chemical_potential - grid[0]) / spacing))
        for energy in thermal:
            x = np.clip(math.pi * energy / spacing * waves, 1e-8, 700)
            yield np.tensordot(series * (x / np.sinh(x)), cosines, 1)

    def error(self, values: np.ndarray) -> np.ndarray:
        """Return the jackknife's 68% error of any function of `samples`, along the first axis."""
        counts = self.vectors_in_group[self.vectors_in_group > 0]
        if len(counts) < 2:
            return np.full(values.shape[1:], math.nan)
        weights = (self.vectors - counts) / counts / len(counts)
        variance = np.tensordot(weights, (values[1:] - values[0]) ** 2, 1)
        of_mean = sampling_factor(self.vectors, int(self.basis)) * math.sqrt(self.vectors)
        return student(1 / (len(counts) - 1)) * of_mean * np.sqrt(variance)

    def measured(self, samples: np.ndarray) -> Arrays:
        """Return each quantity and its error from samples (sample, valley, part, place)."""
        floor, found = self.least_error, {}
        raw = {
            "sigma_xx": samples[:, :, XX],
            "sigma_yy": samples[:, :, YY],
            "sigma_xy": samples[:, :, SHEAR] + samples[:, :, HALL],
        }
        for name, values in raw.items():
            found[name] = values[0] if name == "sigma_xy" else np.maximum(values[0], 0)
            found[f"{name}_error"] = np.hypot(self.error(values), floor)
        density = samples[:, :, STATES].sum(axis=1) / self.area
        found |= {"density": density[0], "density_error": self.error(density)}
        with np.errstate(all="ignore"):  # an insulator has no finite resistivity
            values, size = _resistivities(samples)
            for name, each in values.items():
                # δρ = −ρ δσ ρ carries the error of the series over to the inverse.
                of_series = 2 * floor * size[0] ** 2
                error = np.hypot(self.error(each), of_series)
                is_lost = (np.fmax(error, of_series) > LOST_RESISTIVITY) | ~(of_series < size[0])
                found[name], found[f"{name}_error"] = np.where(is_lost, np.nan, [each[0], error])
        return found

    def datasets(self, chemical_potential: np.ndarray, thermal: np.ndarray) -> Arrays:
        """Return the datasets of the results, with the temperatures along their first axis."""
        stacked: Arrays = {}
        for index, samples in enumerate(self.smoothed(chemical_potential, *thermal)):
            for name, values in self.measured(samples).items():
                if not index:
                    stacked[name] = np.empty((len(thermal), *values.shape))
                stacked[name][index] = values
        return stacked

    def at_density(self, density: float, chemical_potential: np.ndarray, thermal: float) -> Arrays:
        """Return `measured` and the chemical potential at a density, or {} if out of range."""
        (samples,) = self.smoothed(chemical_potential, thermal)
        densities = samples[:, :, STATES].sum(axis=1) / self.area
        if not densities[0, 0] <= density <= densities[0, -1]:
            return {}
        rising = np.maximum.accumulate(densities, axis=-1)
        places = np.array([np.interp(density, each, chemical_potential) for each in rising])
        there: Callable[..., np.ndarray] = np.vectorize(np.interp, signature="(),(n),(n)->()")
        values = there(places[:, None, None], chemical_potential, samples)[..., None]
        error = self.error(places[:, None])
        found = {"chemical_potential": places[:1], "chemical_potential_error": error}
        return found | self.measured(values)


def _resistivities(samples: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """Return ρ of the valleys together, by inverting the whole tensor, and the size of ρ."""
    total = samples.sum(axis=1)
    along_x, along_y = (np.maximum(samples[:, :, part], 0).sum(axis=1) for part in (XX, YY))
    most = np.sqrt(along_x * along_y)  # bounds the symmetric part, since dissipation is positive
    shear, hall = np.clip(total[:, SHEAR], -most, most), total[:, HALL]
    determinant = most**2 - shear**2 + hall**2
    found = {"rho_xx": along_y / determinant, "rho_xy": -(shear + hall) / determinant}
    return found, np.hypot(*found.values())

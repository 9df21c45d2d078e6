"""Conductivities and resistivities at any temperature, with errors, from the stored curves."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache

import numpy as np

from parqlb.methods.kubo import DOS, HALL, SHEAR, STATES, XX, YY
from parqlb.methods.moments import POINTS_PER_BROADENING, Arrays, sampling_factor, student

SIGMAS = "sigma_xx", "sigma_xy", "sigma_yy"  # each has an axis of valleys, and so has its error
#: The quantities whose errors from the grid and from the box are measured, in this order.
MEASURED = *SIGMAS, "density"
VALLEY_HALL = "sigma_valley_hall"  # σ_xy of K less that of K′
RHOS = {"rho_xx": (0, 0), "rho_xy": (0, 1), "rho_yy": (1, 1), "rho_yx": (1, 0)}
#: In k_B T: the Fermi function's slope has all but 1e-5 of its weight within the first, which is
#: how far it is followed, and 98% within the second.
THERMAL_TAIL, THERMAL_REACH = 12.0, 4.6
# The error that is allowed for cutting off the series, over the largest possible conductivity.
_TRUNCATION = 1e-5
#: In h/e², and about 1 / _TRUNCATION: a resistivity with a larger error is that of an insulator.
LOST_RESISTIVITY = 1e4
#: The cosines that smooth the curves are tabulated up to so many, which take 32 MB.
MOST_COSINES = 2**22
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
    #: The errors of a chosen grid and of chosen momenta on the chemical potentials of the results,
    #: as (temperature, valley, quantity, place); and the rising k_B T of those temperatures.
    systematic_error: np.ndarray | None = None
    systematic_thermal_energy: np.ndarray | None = None
    #: One number, in single precision: the most by which rounding has shifted a level.
    level_shift: np.ndarray | None = None

    @classmethod
    def among(cls, datasets: Mapping[str, np.ndarray]) -> "GroupCurves":
        names = (each.name for each in fields(cls) if each.name in datasets)
        return cls(**{name: np.asarray(datasets[name]) for name in names})

    def stored(self) -> Arrays:
        """Return the datasets from which `among` makes it again."""
        found = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: values for name, values in found.items() if values is not None}

    def of_valleys(self, kept: list[int]) -> "GroupCurves":
        errors = self.systematic_error
        errors = None if errors is None else errors[:, kept]
        return replace(self, curves=self.curves[:, kept], systematic_error=errors)

    def systematic(self, thermal: float, places: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Return the measured errors at some `places` among the chemical potentials `grid`.

        The shape is (valley, quantity, place). A k_B T between two others has the larger of theirs.
        """
        if self.systematic_error is None or self.systematic_thermal_energy is None:
            return np.zeros((self.curves.shape[1], len(MEASURED), len(places)))
        levels = self.systematic_thermal_energy
        first, last = levels.searchsorted(thermal, "right") - 1, levels.searchsorted(thermal)
        errors = self.systematic_error[first : last + 1].max(axis=0)
        return np.apply_along_axis(lambda each: np.interp(places, grid, each), -1, errors)

    @property
    def vectors(self) -> int:
        return int(self.vectors_in_group.sum())

    @property
    def groups(self) -> int:
        """The number of groups that hold any vectors."""
        return int(np.count_nonzero(self.vectors_in_group))

    @property
    def least_error(self) -> float:
        """The error of a conductivity that comes from cutting off the series, and from rounding.

        Within one broadening, a curve changes by no more than the largest σ, or e²/h.
        """
        of_series = _TRUNCATION * (1 + float(self.drude))
        if self.level_shift is None or not self.vectors:
            return of_series
        broadening = POINTS_PER_BROADENING * (self.curve_energy[1] - self.curve_energy[0])
        largest = max(1.0, np.abs(self.samples[0, :, :STATES]).max())
        return of_series + float(self.level_shift / broadening * largest)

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
        places, width = (chemical_potential - grid[0]) / spacing, max(MOST_COSINES // count, 1)
        cosines = lru_cache(1)(lambda start: np.cos(np.outer(waves, places[start : start + width])))
        for energy in thermal:
            x = np.clip(math.pi * energy / spacing * waves, 1e-8, 700)
            damped, starts = series * (x / np.sinh(x)), range(0, len(places), width)
            yield np.concatenate([np.tensordot(damped, cosines(n), 1) for n in starts], axis=-1)

    def error(self, values: np.ndarray) -> np.ndarray:
        """Return the jackknife's 68% error of any function of `samples`, along the first axis."""
        counts = self.vectors_in_group[self.vectors_in_group > 0]
        if len(counts) < 2:
            return np.full(values.shape[1:], math.nan)
        weights = (self.vectors - counts) / counts / len(counts)
        variance = np.tensordot(weights, (values[1:] - values[0]) ** 2, 1)
        of_mean = sampling_factor(self.vectors, int(self.basis)) * math.sqrt(self.vectors)
        return student(1 / (len(counts) - 1)) * of_mean * np.sqrt(variance)

    def measured(self, samples: np.ndarray, systematic: np.ndarray | None = None) -> Arrays:
        """Return the `totals`, but each σ for each valley, as the results' file holds them.

        If the run has `systematic` errors, those of σ are also returned alone.
        """
        found, bias = self.totals(samples, systematic), _biases(samples, systematic)
        del found["sigma_yx"], found["sigma_yx_error"]  # which have no axis of valleys
        for name, values in conductivities(samples).items():
            found[name] = _never_negative(name, values[0])
            found[f"{name}_error"] = np.hypot(self.error(values), self.least_error) + bias[name]
            if self.systematic_error is not None:
                found[f"{name}_systematic"] = bias[name]
        return found

    def totals(self, samples: np.ndarray, systematic: np.ndarray | None = None) -> Arrays:
        """Return each quantity of all valleys and its error, from (sample, valley, part, place).

        The valleys have their own vectors, but may share the offsets of their momenta. So a sum or
        a difference is taken within each sample, which accounts for that correlation. The
        `systematic` errors do not average out, and are added to the random ones.
        """
        bias = {name: each.sum(axis=0) for name, each in _biases(samples, systematic).items()}
        sigmas, floor, found = conductivities(samples), samples.shape[1] * self.least_error, {}
        for name, values in sigmas.items():
            found[name] = _never_negative(name, values[0]).sum(axis=0)
            found[f"{name}_error"] = np.hypot(self.error(values.sum(axis=1)), floor) + bias[name]
        if samples.shape[1] == 2:
            difference = sigmas["sigma_xy"][:, 0] - sigmas["sigma_xy"][:, 1]
            error = np.hypot(self.error(difference), floor) + bias["sigma_xy"]
            found |= {VALLEY_HALL: difference[0], f"{VALLEY_HALL}_error": error}
        density = samples[:, :, STATES].sum(axis=1) / self.area
        error = self.error(density) + bias["density"]
        if self.level_shift is not None:
            error += self.level_shift * self.samples[0, :, DOS].sum(axis=0).max() / self.area
        found |= {"density": density[0], "density_error": error}
        found |= self._resistivities(samples, *(bias[name] for name in SIGMAS))
        # σ_yx is twice the symmetric part less σ_xy. That part is half the difference between the
        # longitudinal σ along the two diagonals, whose errors are taken as those along the axes.
        yx = (samples[:, :, SHEAR] - samples[:, :, HALL]).sum(axis=1)
        error = np.hypot(self.error(yx), floor) + sum(bias[name] for name in SIGMAS)
        return found | {"sigma_yx": yx[0], "sigma_yx_error": error}

    def _resistivities(
        self, samples: np.ndarray, xx: np.ndarray, xy: np.ndarray, yy: np.ndarray
    ) -> Arrays:
        """Return the components of ρ with their errors, given the systematic ones of σ."""
        found = {}
        with np.errstate(all="ignore"):  # an insulator has no finite resistivity
            rho = _inverse(samples)
            # δρ = −ρ δσ ρ carries the errors of σ over to the inverse, as long as they are small.
            sizes, of_sigma = np.abs(rho[:, :, 0]), np.array([[xx, xy], [xy, yy]])
            of_bias = np.einsum("ia...,ab...,bj...->ij...", sizes, of_sigma, sizes)
            for name, (row, column) in RHOS.items():
                size, each = np.hypot(*sizes[row]), rho[row, column]
                of_series, share = 2 * self.least_error * size**2, np.hypot(*of_bias[row]) / size
                error = np.hypot(self.error(each), of_series) + of_bias[row, column] / (1 - share)
                is_lost = np.fmax(error, of_series) > LOST_RESISTIVITY
                is_lost |= ~(of_series < size) | ~(share < 1)
                found[name], found[f"{name}_error"] = np.where(is_lost, np.nan, [each[0], error])
        return found

    def datasets(self, chemical_potential: np.ndarray, thermal: np.ndarray) -> Arrays:
        """Return the datasets of the results, with the temperatures along their first axis."""
        stacked: Arrays = {}
        for index, samples in enumerate(self.smoothed(chemical_potential, *thermal)):
            systematic = self.systematic(thermal[index], chemical_potential, chemical_potential)
            for name, values in self.measured(samples, systematic).items():
                if not index:
                    stacked[name] = np.empty((len(thermal), *values.shape))
                stacked[name][index] = values
        return stacked

    def at_density(self, density: float, chemical_potential: np.ndarray, thermal: float) -> Arrays:
        """Return the `totals` and the chemical potential at a density, or {} if out of range."""
        (samples,) = self.smoothed(chemical_potential, thermal)
        densities = samples[:, :, STATES].sum(axis=1) / self.area
        if not densities[0, 0] <= density <= densities[0, -1]:
            return {}
        rising = np.maximum.accumulate(densities, axis=-1)
        places = np.array([np.interp(density, each, chemical_potential) for each in rising])
        there: Callable[..., np.ndarray] = np.vectorize(np.interp, signature="(),(n),(n)->()")
        values = there(places[:, None, None], chemical_potential, samples)[..., None]
        # An error of the density moves the chemical potential, and each σ with it.
        systematic = self.systematic(thermal, places[:1], chemical_potential)
        shifted = density + np.array([-1, 1]) * systematic[:, -1].sum()
        ends = np.interp(shifted, rising[0], chemical_potential)
        moves = there(ends[:, None, None], chemical_potential, samples[0]) - values[0, ..., 0]
        of_sigmas = moves[..., XX], moves[..., SHEAR] + moves[..., HALL], moves[..., YY]
        systematic[:, : len(SIGMAS), 0] += np.abs(of_sigmas).max(axis=1).T
        error = self.error(places[:, None]) + np.abs(ends - places[0]).max()
        found = {"chemical_potential": places[:1], "chemical_potential_error": error}
        return found | self.totals(values, systematic)


def conductivities(samples: np.ndarray) -> Arrays:
    """Return each σ as (sample, valley, place), from samples (sample, valley, part, place)."""
    xy = samples[:, :, SHEAR] + samples[:, :, HALL]
    return {"sigma_xx": samples[:, :, XX], "sigma_xy": xy, "sigma_yy": samples[:, :, YY]}


def _never_negative(name: str, values: np.ndarray) -> np.ndarray:
    """Return a σ, but 0 where noise has taken a longitudinal one below that."""
    return values if name == "sigma_xy" else np.maximum(values, 0)


def _biases(samples: np.ndarray, systematic: np.ndarray | None) -> Arrays:
    """Return the systematic errors by their names, each as (valley, place)."""
    if systematic is None:
        systematic = np.zeros((samples.shape[1], len(MEASURED), 1))
    return dict(zip(MEASURED, systematic.swapaxes(0, 1), strict=True))


def _inverse(samples: np.ndarray) -> np.ndarray:
    """Return the tensor ρ of the valleys together, as (row, column, sample, place)."""
    total = samples.sum(axis=1)
    along_x, along_y = (np.maximum(samples[:, :, part], 0).sum(axis=1) for part in (XX, YY))
    most = np.sqrt(along_x * along_y)  # bounds the symmetric part, since dissipation is positive
    shear, hall = np.clip(total[:, SHEAR], -most, most), total[:, HALL]
    determinant = most**2 - shear**2 + hall**2
    return np.array([[along_y, -(shear + hall)], [hall - shear, along_x]]) / determinant

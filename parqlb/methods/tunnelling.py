"""The weights with which the states of a sample enter the current of an STM, and its dI/dV.

The model is Tersoff and Hamann's, as the manual of ASE states it under "STM images": the current is
proportional to the LDOS, integrated from the Fermi level E_F to E_F + eV. The two kernels that
broaden dI/dV are those in the README of D. Jacob's HurwitzFanoFit. One is −f′(E), for the Fermi
function f of the tip. The other is the lock-in's semi-ellipse √(2 V_rms² − V²) / (π V_rms²).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parqlb.methods.moments import TAIL, gaussian

_THERMAL_TAIL = 25  # k_B T, beyond which −f′ holds 1e-11 of its weight
_SAMPLES = 200  # for each standard deviation, so that linear interpolation errs by 3e-6 of the peak
# Maps that lie one broadening apart give the integral of the LDOS to a few parts in 1000. They
# reach so many k_B T and broadenings beyond its ends, where 1e-3 of a state is left.
_COMB_THERMAL, _COMB_MARGIN = 7, 2
_RCOND = 1e-3  # drops the combinations of maps that would amplify their errors a thousandfold


@dataclass(frozen=True)
class LineShape:
    """The dI/dV of one level: a Gaussian, convolved with the thermal and the lock-in's kernel.

    All three are energies: the Gaussian's standard deviation, k_B T, and e times the rms voltage.
    """

    broadening: float
    thermal: float = 0.0
    lock_in: float = 0.0

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        """Return the line at these distances from the level. Its integral is 1."""
        return np.interp(offsets, *self._table, left=0, right=0)

    def below(self, offsets: np.ndarray) -> np.ndarray:
        """Return the line's integral up to these distances."""
        places, line = self._table
        return np.interp(offsets, places, (np.cumsum(line) - line / 2) / line.sum())

    @property
    def reach(self) -> float:
        """The distance from the level beyond which the line has vanished."""
        return TAIL * self.broadening + _THERMAL_TAIL * self.thermal + math.sqrt(2) * self.lock_in

    @property
    def scale(self) -> float:
        """The energy over which its steepest part changes."""
        return math.hypot(self.broadening, self.thermal)

    @property
    def full_width(self) -> float:
        """The full width at half maximum, which is the resolution in energy."""
        places, line = self._table
        middle = line.argmax()
        return -2 * float(np.interp(line[middle] / 2, line[:middle], places[:middle]))

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """The line on a fine grid, from the product of the three Fourier transforms."""
        from scipy.special import j1

        step = self.scale / _SAMPLES
        half = math.ceil(self.reach / step)
        time = 2 * np.pi * np.fft.rfftfreq(2 * half, step)
        transform = np.exp(-0.5 * (self.broadening * time) ** 2)
        if self.thermal:
            x = np.pi * self.thermal * time[1:]
            transform[1:] *= -2 * x * np.exp(-x) / np.expm1(-2 * x)  # x / sinh x, without overflow
        if self.lock_in:
            x = math.sqrt(2) * self.lock_in * time[1:]
            transform[1:] *= 2 * j1(x) / x
        line = np.fft.fftshift(np.fft.irfft(transform)).clip(0) / step
        return step * np.arange(-half, half), line


def tunnelling_share(line: LineShape, energies: np.ndarray, bias: float) -> np.ndarray:
    """Return the share of each level that carries the current. Energies are measured from E_F."""
    unmodulated = LineShape(line.broadening, line.thermal)
    return np.abs(unmodulated.below(bias - energies) - unmodulated.below(-energies))


def comb_steps(line: LineShape, bias: float) -> range:
    """Return the maps that an image needs, in broadenings from the energy of the bias."""
    margin = _COMB_MARGIN * line.broadening + _COMB_THERMAL * line.thermal
    swing = math.sqrt(2) * line.lock_in
    low, high = min(-bias, -swing) - margin, max(-bias, swing) + margin
    return range(math.floor(low / line.broadening), math.ceil(high / line.broadening) + 1)


def comb_weights(
    centres: np.ndarray, broadening: float, energies: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit a function, `wanted` at even `energies`, by a sum of Gaussians at the rising `centres`.

    The same sum of LDOS maps is then the sum of that function over all states. Return its weights,
    those of a sum that bounds its error, and the share of the function's integral that it misses.
    """
    basis = gaussian(energies[:, None] - centres, broadening)
    weights = np.linalg.lstsq(basis, wanted, rcond=_RCOND)[0]
    missed = np.abs(basis @ weights - wanted)
    # Each map answers for the energies that are nearest to it, as far as it sees them.
    nearest = ((centres[1:] + centres[:-1]) / 2).searchsorted(energies)
    is_seen = np.abs(energies - centres[nearest]) <= _COMB_MARGIN * broadening
    bounds = np.zeros(len(centres))
    np.maximum.at(bounds, nearest[is_seen], missed[is_seen] / basis[is_seen].sum(axis=1))
    return weights, bounds, float(missed.sum() / wanted.sum())

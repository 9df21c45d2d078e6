"""Judge the advice for noisy scans on seeded surfaces, whose true pseudo-field is known.

    PYTHONPATH=tests python tests/seeded_scans.py FIRST LAST

prints the figures of docs/surfaces.md for the seeds from FIRST up to LAST. The advice was developed
on the seeds below 2000. Lengths are in pixels, and an error is an rms over the true field's.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from parqlb.surfaces.levelling import levelled_lines
from parqlb.surfaces.noise import quality_of
from parqlb.surfaces.options import SurfaceFile

WIDTHS = (0, *(0.5 * 1.2 ** np.arange(16)))


def surface(seed, random, n):
    """Bubbles, random ripples or a winding wrinkle, as a function of x and y."""
    if seed % 3 == 0:
        low, high = (n / 4, n / 4, 3, 0.1), (3 * n / 4, 3 * n / 4, n / 9, 0.4)
        bubbles = random.uniform(low, high, (random.integers(1, 4), 4))
        return lambda x, y: sum(
            a * s * np.exp(-((x - u) ** 2 + (y - v) ** 2) / (2 * s * s)) for u, v, s, a in bubbles
        )
    if seed % 3 == 1:
        length, slope = random.uniform(3, n / 10), random.uniform(0.05, 0.15)
        waves = np.column_stack([random.normal(size=(30, 2)) / length, random.uniform(0, 7, 30)])
        size = slope * length / 15**0.5
        return lambda x, y: size * sum(np.cos(kx * x + ky * y + phase) for kx, ky, phase in waves)
    s, turn, a = random.uniform((3, 0.7, 0.1), (n / 12, 2.4, 0.4))

    def wrinkle(x, y):
        across = (x - n / 2) * np.sin(turn) + (y - n / 2) * np.cos(turn) + 3 * np.sin(6 * y / n)
        return a * s * np.exp(-(across**2) / (2 * s * s))

    return wrinkle


def noise(seed, random, n):
    """White noise, that of a slow feedback loop, or white noise with an offset for each line."""
    white = random.normal(size=(n, n))
    if seed // 3 % 4 == 2:
        return (slow := gaussian_filter1d(white, 1.2, axis=0)) / slow.std()
    return white + (seed // 3 % 4 == 3) * random.uniform(1, 5) * random.normal(size=(1, n))


def field(height, x, step=0.01):
    """The curl of (h_x² − h_y², −2 h_x h_y) / 2 on the grid x × x, by differences."""
    h = {
        (i, j): height(x[:, None] + i * step, x + j * step) for i in (-1, 0, 1) for j in (-1, 0, 1)
    }
    hx, hy = (h[1, 0] - h[-1, 0]) / (2 * step), (h[0, 1] - h[0, -1]) / (2 * step)
    hxy = (h[1, 1] + h[-1, -1] - h[1, -1] - h[-1, 1]) / (2 * step) ** 2
    return -2 * hx * hxy - hy * (h[1, 0] + h[-1, 0] - h[0, 1] - h[0, -1]) / step**2


def measured(heights, **keys):
    return quality_of(heights, np.ones(2), SurfaceFile(Path(), True, **keys), has_lines=True)


def judged(seed):
    random = np.random.default_rng(seed)
    n = int(random.choice([64, 96, 128, 192]))
    x, height = np.arange(float(n)), surface(seed, random, n)
    clean = height(x[:, None], x)
    raw = clean + np.ptp(clean) * 10 ** random.uniform(-3, -1.3) * noise(seed, random, n)
    cures = measured(raw).cures
    width, level = cures.get("surface.smoothing", 0), cures.get("surface.level", "none")
    levelled = levelled_lines(raw.T).T if level == "lines" else raw
    inside = x[(rim := int(2.5 * width) + 3) : -rim]
    exact = field(height, inside)

    def error(heights, width):
        spline = RectBivariateSpline(x, x, gaussian_filter(heights, width))
        return np.linalg.norm(field(spline, inside) - exact) / np.linalg.norm(exact)

    after, left = measured(levelled, smoothing=width, level=level), error(levelled, width)
    return {
        "advised": bool(cures),
        "advised without its noise": bool(measured(clean).cures),
        "advised again after following": bool(after.cures),
        "has offset lines": seed // 3 % 4 == 3,
        "told to level them": level == "lines",
        "error of the raw scan": error(raw, 0),
        "error after following": left,
        "that over the least of any width": left / min(error(levelled, w) for w in WIDTHS),
        "stated error over the true one": after.error / left,
    }


if __name__ == "__main__":
    rows = [judged(seed) for seed in range(*map(int, sys.argv[1:3]))]
    for name in rows[0]:
        values = np.array([row[name] for row in rows])
        if values.dtype == bool:
            print(f"{name}: {values.sum()} of {len(values)}")
        else:
            shares = np.quantile(values, [0, 0.05, 0.5, 0.95, 1], method="nearest")
            print(f"{name}: least, 5%, median, 95%, most:", *(f"{each:.3g}" for each in shares))

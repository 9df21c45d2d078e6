"""Scans of a Gaussian bump, whose pseudo-field is known in closed form."""

import numpy as np

COUPLING = 3.37 / (2 * 0.142) * 658.2119569  # β ħ / 2ae, in T nm


def bump(x, y, top, sigma):
    return top * np.exp(-(x * x + y * y) / (2 * sigma**2))


def field_of_bump(x, y, top, sigma, zigzag=0):
    """The curl of A = (β / 2a) (ε_xx − ε_yy, −2 ε_xy), over the electron's charge, in T."""
    lobes = np.sin(3 * (np.arctan2(y, x) - np.radians(zigzag)))
    return -COUPLING * bump(x, y, top, sigma) ** 2 * np.hypot(x, y) ** 3 / sigma**6 * lobes


def pixels(count, side=100.0):
    """The x and y of a scan's pixels, indexed [x, y] and centred as the box will be."""
    places = side * (np.arange(count) / count - 0.5)
    return np.meshgrid(places, places, indexing="ij")


def write_scan(path, heights, side=100.0):
    """Write heights that are indexed [x, y] as Gwyddion's text, whose first row is the top."""
    header = f"Width: {side} nm\nHeight: {side} nm\nValue units: nm"
    np.savetxt(path, heights.T[::-1], "%.9g", header=header)
    return path

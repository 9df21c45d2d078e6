"""series.h5: the time series, replaced as a whole so that it can be read at any moment."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parqlb.storage.atomic import write_bytes
from parqlb.storage.hdf5 import LIBRARY_VERSIONS, open_file, read_attributes, stamped


def write_series(
    path: Path, series: Mapping[str, np.ndarray], attributes: Mapping[str, Any]
) -> None:
    """On the calling rank alone."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=LIBRARY_VERSIONS) as file:
        file.attrs.update(stamped(attributes))
        for name, values in series.items():
            file[name] = values
    write_bytes(path, image.getbuffer())


def read_series(path: str | Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The series and the file's attributes."""
    with open_file(path) as file:
        return {name: file[name][...] for name in file}, read_attributes(file)

"""A result in the forms that other programs take: an xarray Dataset, HDF5 and HTML."""

import html
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from parqlb.arguments import require_type
from parqlb.errors import InputError
from parqlb.storage import atomic, hdf5

#: The attribute of a saved file that names the class of its result.
CLASS_ATTRIBUTE = "result"

Arrays = Mapping[str, tuple[tuple[str, ...], Any, str]]


def as_dataset(arrays: Arrays, metadata: Mapping[str, Any]) -> Any:
    """Return an xarray Dataset, whose attributes are of the types that netCDF can store."""
    try:
        import xarray
    except ImportError:
        raise InputError("to_xarray needs the package xarray: pip install xarray") from None

    variables = {
        name: (axes, np.asarray(values), {"units": unit} if unit else {})
        for name, (axes, values, unit) in arrays.items()
    }
    attributes = {
        name: int(value) if isinstance(value, bool | np.bool_) else value
        for name, value in metadata.items()
        if value is not None and np.ndim(value) < 2
    }
    return xarray.Dataset(variables, attrs=attributes)


def write_arrays(
    path: str | PathLike[str], name: str, arrays: Arrays, metadata: Mapping[str, Any]
) -> None:
    """Write the arrays of a result of this class, with their axes, units and checksums."""
    datasets = {key: _storable(values) for key, (_, values, _) in arrays.items()}
    attributes = {key: value for key, value in metadata.items() if value is not None}
    with atomic.replacing(prepared(path)) as temporary, hdf5.editing(temporary, "w") as file:
        file.attrs.update(hdf5.stamped(attributes | {CLASS_ATTRIBUTE: name}))
        file.update(datasets)
        for key, (axes, _, unit) in arrays.items():
            file[key].attrs.update(axes=" ".join(axes), units=unit)
        hdf5.seal(file, datasets, {})


def prepared(path: str | PathLike[str]) -> Path:
    """Return the path of a file that is to be written, once its directory exists."""
    require_type(path, str | PathLike, "a file's name", "path")
    path = Path(path)
    with atomic.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _storable(values: Any) -> np.ndarray:
    """Return an array that HDF5 takes. Its labels, such as those of the valleys, become bytes."""
    array = np.asarray(values)
    return np.char.encode(array) if array.dtype.kind == "U" else array


def as_html(headline: str, table: str, warnings: Iterable[str]) -> str:
    """Return a table's text under its headline, with any warnings below it."""
    remarks = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in warnings)
    name, rest = re.split(r"(?=\W|$)", headline, maxsplit=1)
    return (
        f"<div><p><b>{html.escape(name)}</b>{html.escape(rest)}</p>"
        f'<pre style="overflow-x: auto">{html.escape(table)}</pre>{remarks}</div>'
    )

"""A result in the forms that other programs take: an xarray Dataset, HDF5 and HTML."""

import html
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from parqlb.arguments import require_type
from parqlb.errors import InputError
from parqlb.storage import atomic, hdf5
from parqlb.storage.directory import RESULTS_NAME, RunDirectory
from parqlb.storage.results import read_datasets

#: The attribute of a saved file that names the class of its result.
CLASS_ATTRIBUTE = "result"
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
_OTHER_WRITERS = {
    **dict.fromkeys((".csv", ".txt", ".dat"), "to_csv"),
    **dict.fromkeys((".png", ".pdf", ".svg", ".jpg"), "plot"),
    **dict.fromkeys((".pkl", ".pickle"), "the module pickle"),
    **dict.fromkeys((".npy", ".npz", ".json", ".mat"), "its attributes"),
    ".nc": "to_xarray().to_netcdf",
}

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
    with atomic.replacing(destination(path)) as temporary, hdf5.editing(temporary, "w") as file:
        file.attrs.update(hdf5.stamped({**metadata, CLASS_ATTRIBUTE: name}))
        file.update(datasets)
        for key, (axes, _, unit) in arrays.items():
            file[key].attrs.update(axes=" ".join(axes), units=unit)
        hdf5.seal(file, datasets, {})


def saved_class(path: Path) -> str | None:
    """Return the name of the class whose arrays are in a file, or None for a run's file."""
    with hdf5.blaming(path), hdf5.open_file(path) as file:
        return file.attrs.get(CLASS_ATTRIBUTE)


def read_arrays(path: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the values of the arrays that `write_arrays` wrote, and the metadata."""
    with hdf5.blaming(path), hdf5.open_file(path) as file:
        metadata, arrays = hdf5.verified_attributes(file), read_datasets(path, file, ())
    labels = {name: np.char.decode(each) for name, each in arrays.items() if each.dtype.kind == "S"}
    return arrays | labels, metadata


def destination(path: str | PathLike[str]) -> Path:
    """Return the file in which a result is to be saved, once its directory exists."""
    require_type(path, str | PathLike, "the name of a file or a directory", "path")
    path = Path(path)
    if writer := _OTHER_WRITERS.get(path.suffix.lower()):
        raise InputError(f"save writes HDF5: name the file {path.stem}.h5, or use {writer}", "path")
    if path.is_dir() or path.suffix.lower() not in _HDF5_SUFFIXES:
        path /= RESULTS_NAME
    if _belongs_to_run(path):
        raise InputError(
            f"{path.parent} holds a run, which this would spoil: save elsewhere", "path"
        )
    with atomic.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _belongs_to_run(path: Path) -> bool:
    """Tell whether the command has written a file of this name, or would take it for its own."""
    run = RunDirectory(path.parent)
    is_reserved = path.name == RESULTS_NAME or path in (run.series, run.final, run.maps)
    has_begun = run.series.is_file() or run.checkpoints() or any(run.path.glob("deck*.ini"))
    return bool(is_reserved and has_begun)


def _storable(values: Any) -> np.ndarray:
    """Return an array that HDF5 takes. Its labels, such as those of the valleys, become bytes."""
    array = np.asarray(values)
    return np.char.encode(array) if array.dtype.kind == "U" else array


def as_html(table: str, warnings: Iterable[str]) -> str:
    """Return a table's text with its first line as the heading, and any warnings below it."""
    heading, _, body = table.partition("\n")
    remarks = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in warnings)
    style = "font-family: monospace; line-height: 1.3; margin: 0; overflow-x: auto"
    return (
        f"<div><p><b>{html.escape(heading)}</b></p>"
        f'<pre style="{style}">{html.escape(body)}</pre>{remarks}</div>'
    )

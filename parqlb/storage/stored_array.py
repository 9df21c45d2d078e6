"""A dataset that is too large to read before it is needed."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from parqlb.errors import InputError
from parqlb.storage.checksums import stored_checksums, verify
from parqlb.storage.hdf5 import blaming, open_file


class StoredArray(NDArrayOperatorsMixin):
    """Acts as a numpy array. Integers and slices read only their part, and all else the whole.

    An entry of the first axis is held against its checksum when it is first touched.
    """

    def __init__(self, path: Path, dataset: h5py.Dataset) -> None:
        self.shape, self.dtype, self.ndim = dataset.shape, dataset.dtype, dataset.ndim
        self.size = math.prod(self.shape)
        self._path, self._name, self._run = path.absolute(), dataset.name, _identity(dataset)
        self._verified: set[tuple[int | None, int]] = set()  # entries, with their checksums

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        if not all(map(_is_plain, parts)):
            return self[...][index]
        with blaming(self._path), open_file(self._path) as file:
            if self._name not in file or _identity(file[self._name]) != self._run:
                raise InputError(f"{self._path} has been replaced: open the run again")
            self.verify(file, parts[0] if parts else ...)
            return file[self._name][index]

    def verify(self, file: h5py.File, entries: Any = ...) -> None:
        """Raise DamagedFileError if one of these entries of the first axis has changed."""
        stored = stored_checksums(file).get(self._name[1:])
        if isinstance(stored, list):
            due = [(n, stored[n]) for n in np.ravel(np.arange(len(stored))[entries]).tolist()]
        else:
            due = [] if stored is None else [(None, stored)]
        for entry, checksum in set(due) - self._verified:
            verify(file[self._name], checksum, entry)
            self._verified.add((entry, checksum))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, StoredArray) for each in options.get("out", ())):
            raise InputError("a run's file cannot be changed: take a copy with [...] first")
        arrays = (each[...] if isinstance(each, StoredArray) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self[...], name)

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape} in {self._path}>"


def _is_plain(part: Any) -> bool:
    if isinstance(part, slice):
        return (part.step or 1) > 0
    return part is ... or (isinstance(part, int | np.integer) and not isinstance(part, bool))


def _identity(dataset: h5py.Dataset) -> tuple[Any, ...]:
    """A run that goes on keeps this, and one that takes its place does not."""
    return dataset.shape, dataset.file.attrs.get("deck"), dataset.file.attrs.get("physics")

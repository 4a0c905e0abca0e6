"""MATLAB files: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from parsid._types import Array
from parsid.data._reading._arrays import table_from_arrays
from parsid.data._reading._mat_check import check_elements
from parsid.data._reading._options import Options
from parsid.data._reading._sizes import check_bytes, check_shape
from parsid.data._reading._table import Table

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_LONGEST_TEXT = 100  # in a cell array of dates or names; an array of text pads all to the longest
_MOST_TEXTS = 100_000  # each is a look-up of its own in an HDF5 file


def read_mat(path: Path, options: Options) -> Table:
    """Return the numeric variables of a MAT file up to version 7; a struct's field is "struct.field"."""
    from scipy.io import loadmat, matlab

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects and repeated names, which the hint covers
        if matlab.matfile_version(file)[0] == 1:
            check_elements(file)
        variables = loadmat(file, simplify_cells=True)
    arrays: dict[str, Array] = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            _flatten(name, value, arrays)
    return table_from_arrays(arrays, [], options)


def _flatten(name: str, value: Any, arrays: dict[str, Array]) -> None:
    if isinstance(value, dict):
        for field, inner in value.items():
            _flatten(f"{name}.{field}", inner, arrays)
    elif isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object):
        if len(value) and all(isinstance(inner, str) and len(inner) < _LONGEST_TEXT for inner in value):
            arrays[name] = np.array(list(value))
            return
        check_shape(1, len(arrays) + len(value))
        for index, inner in enumerate(value, 1):
            _flatten(f"{name}{index}", inner, arrays)
    else:
        plain = type(value) is np.ndarray or np.isscalar(value)
        arrays[name] = np.asarray(value if plain else None)


def read_hdf5(path: Path, options: Options) -> Table:
    """Return the numeric variables of a version 7.3 MAT file."""
    import h5py

    datasets, unread, texts = {}, [], {}

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or not isinstance(item, h5py.Dataset):
            return
        if item.size <= _MOST_TEXTS and (words := _texts(item)):
            texts[name.replace("/", ".")] = np.array(words)
            return
        numeric = item.dtype.kind in "biuf" and item.size and _has_numeric_class(item)
        special = "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.parent.attrs
        # Values kept in other files are not this file's to hand out.
        if numeric and not (special or item.external or item.is_virtual):
            datasets[name.replace("/", ".")] = item
        else:
            unread.append(name.replace("/", "."))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        check_bytes(sum(8 * item.size for item in datasets.values()), "unpacks to")
        check_shape(max((max(item.shape, default=1) for item in datasets.values()), default=1), 1)
        arrays = {name: np.asarray(item[()]).T for name, item in datasets.items()}  # MATLAB is column-major
    return table_from_arrays(arrays | texts, unread, options)


def _texts(dataset: Any) -> list[str]:
    """Return the strings of a cell array that holds only those: each is a reference to UTF-16 codes."""
    import h5py

    if h5py.check_ref_dtype(dataset.dtype) is not h5py.Reference or dataset.external or dataset.is_virtual:
        return []
    words = []
    for reference in np.ravel(dataset[()]):
        item = dataset.file[reference] if reference else None
        if not isinstance(item, h5py.Dataset) or item.dtype != np.uint16 or item.size > _LONGEST_TEXT:
            return []
        if _has_numeric_class(item) or item.external or item.is_virtual:
            return []
        words.append(np.ravel(item[()]).astype("<u2").tobytes().decode("utf-16-le", errors="replace"))
    return words


def _has_numeric_class(dataset: Any) -> bool:
    """Whether MATLAB means numbers; it also stores text and objects as integers."""
    if dataset.dtype.kind == "f" or "MATLAB_class" not in dataset.attrs:
        return True
    # MATLAB writes strings of fixed length. Reading a damaged one of variable length can crash HDF5.
    if dataset.attrs.get_id("MATLAB_class").dtype.kind != "S":
        return bool(dataset.dtype != np.uint16)
    return bool(dataset.attrs["MATLAB_class"].decode().startswith(_NUMERIC_CLASSES))

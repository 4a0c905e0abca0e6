"""MATLAB files: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from parsid._types import Array
from parsid.data._reading._arrays import table_from_arrays
from parsid.data._reading._options import Options
from parsid.data._reading._sizes import check_bytes, check_shape
from parsid.data._reading._table import Table

_COMPRESSED = 15  # the type of a zlib element
_HEADER_BYTES = 128
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def read_mat(path: Path, options: Options) -> Table:
    """Return the numeric variables of a MAT file up to version 7; a struct's field is "struct.field"."""
    from scipy.io import loadmat, matlab, whosmat

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects and repeated names, which the hint covers
        if matlab.matfile_version(file)[0] == 1:
            _check_elements(path)
        listing = whosmat(file)
        check_bytes(
            sum(8 * int(np.prod(shape, dtype=float)) for _, shape, kind in listing if kind != "sparse"),
            "unpacks to",
        )
        variables = loadmat(file, simplify_cells=True)
    arrays: dict[str, Array] = {}
    for name, value in variables.items():
        if not name.startswith("__"):
            _flatten(name, value, arrays)
    return table_from_arrays(arrays, [], options)


def _check_elements(path: Path) -> None:
    """Add up the sizes that the variables state, and check that they unpack to no more than that."""
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        total = 0
        while opening := file.read(tag.size):
            kind, size = tag.unpack(opening)
            if kind != _COMPRESSED:
                file.seek(size, 1)
                continue
            check_bytes(size, "claims to hold")
            inflater = zlib.decompressobj()
            left = tag.unpack(inflater.decompress(file.read(size), tag.size))[1]
            total += left
            check_bytes(total, "unpacks to")
            # SciPy trusts what it parses before it reaches the checksum, and damage there can crash it.
            while not inflater.eof:
                piece = inflater.decompress(inflater.unconsumed_tail, 2**24)
                left -= len(piece)
                if left < -tag.size or not (piece or inflater.eof):
                    raise ValueError("a variable is not of its stated size")


def _flatten(name: str, value: Any, arrays: dict[str, Array]) -> None:
    if isinstance(value, dict):
        for field, inner in value.items():
            _flatten(f"{name}.{field}", inner, arrays)
    elif isinstance(value, list) or (type(value) is np.ndarray and value.dtype == object):
        check_shape(1, len(arrays) + len(value))
        for index, inner in enumerate(value, 1):
            _flatten(f"{name}{index}", inner, arrays)
    else:
        plain = type(value) is np.ndarray or np.isscalar(value)
        arrays[name] = np.asarray(value if plain else None)


def read_hdf5(path: Path, options: Options) -> Table:
    """Return the numeric variables of a version 7.3 MAT file."""
    import h5py

    datasets, unread = {}, []

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or not isinstance(item, h5py.Dataset):
            return
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        numeric = kind.startswith(_NUMERIC_CLASSES) and item.dtype.kind in "biuf" and item.size
        special = "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.parent.attrs
        # Values kept in other files are not this file's to hand out.
        if numeric and not (special or item.external or item.is_virtual):
            datasets[name.replace("/", ".")] = item
        else:
            unread.append(name.replace("/", "."))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
        check_bytes(sum(8 * item.size for item in datasets.values()), "unpacks to")
        arrays = {name: np.asarray(item[()]).T for name, item in datasets.items()}  # MATLAB is column-major
    return table_from_arrays(arrays, unread, options)

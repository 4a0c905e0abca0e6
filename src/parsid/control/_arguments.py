"""Copying each sample's arguments to where the kernels read them.

A step can take less time than checking an array does. So the usual cases are only copied, the kernels test
for finite values, and ``name_the_fault`` does the checks afterwards if they refuse.
"""

from collections.abc import Collection, Mapping
from typing import Any, NoReturn

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array

_FLOAT = np.dtype(float)
_NUMBERS = (float, np.float64)


def series(value: Any, name: str, channels: int, gaps: bool = False) -> Array:
    """Return (samples, channels) from that, from one value for each channel, or from one number."""
    array = _checks.floats(value, name, gaps=gaps)
    if array.ndim == 0 or (array.ndim == 1 and channels > 1):
        _checks.vector(np.zeros(array.shape), name, channels)
        return np.broadcast_to(array, (1, channels))
    if len(array) == 0:
        raise ParsidError(f"{name} is empty. Give at least one sample.")
    return _checks.signal(array, name, channels=channels, gaps=gaps)


def load_vector(target: Array, value: Any, name: str, gaps: bool = False) -> None:
    """Copy one value for each channel, or one number, into ``target``."""
    if type(value) is np.ndarray and value.dtype is _FLOAT and value.shape == target.shape:
        target[...] = value
    elif type(value) in _NUMBERS:
        target.fill(value)
    else:
        value = _checks.floats(value, name, gaps=gaps)
        _checks.vector(np.zeros(value.shape), name, len(target))
        target[...] = value.ravel()


def load_rows(first: Array, rows: Array, value: Any, name: str, gaps: bool) -> int:
    """Copy a ``series`` into ``rows``, of which ``first`` is the first, and return how many it fills."""
    usual = type(value) is np.ndarray and value.dtype is _FLOAT
    if usual and value.shape == first.shape:
        first[...] = value
        return 1
    if type(value) in _NUMBERS:
        first.fill(value)
        return 1
    if not (usual and value.shape[1:] == first.shape and len(value)):
        value = series(value, name, len(first), gaps)
    count = min(len(value), len(rows))
    rows[:count] = value[:count]
    return count


def name_the_fault(arguments: Mapping[str, Any], gaps: Collection[str]) -> NoReturn:
    """Raise the error for arguments that a kernel has refused. Those in ``gaps`` may hold NaN."""
    for name, value in arguments.items():
        if value is not None:
            _checks.floats(value, name, gaps=name in gaps)
    raise ParsidError("The observer's estimate has overflowed. Check the measurements, then call reset().")

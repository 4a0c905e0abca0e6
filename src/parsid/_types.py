"""Type names shared by every layer."""

from collections.abc import Callable
from os import PathLike
from typing import Annotated, Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# For kernels that are compiled before their first call: C-ordered arrays, each with its type for Numba.
Vector: TypeAlias = Annotated[Array, "float64[::1]"]
Matrix: TypeAlias = Annotated[Array, "float64[:, ::1]"]
Cube: TypeAlias = Annotated[Array, "float64[:, :, ::1]"]
IndexVector: TypeAlias = Annotated[Array, "int64[::1]"]
IndexMatrix: TypeAlias = Annotated[Array, "int64[:, ::1]"]
FlagMatrix: TypeAlias = Annotated[Array, "boolean[:, ::1]"]
FilePath: TypeAlias = str | PathLike[str]
Progress: TypeAlias = Callable[[str, int, int], None]
"""Called as ``progress(stage, done, total)`` during long work."""

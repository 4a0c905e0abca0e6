"""What the two Hankel solvers share: their records, checked and laid end to end, and their result."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._signals import interpolate_gaps
from parsid.numerics._threads import single_threaded
from parsid.solvers._nuclear._admm import MATRICES_HELD
from parsid.solvers._nuclear._bounds import LinearMap
from parsid.solvers._nuclear._hankel_maps import run_bounds
from parsid.solvers._nuclear._singular import left_svd
from parsid.solvers._result import SolverResult

Factor = TypeVar("Factor")


def _machine_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return 16e9


def once_each(factorise: Callable[[Array], Factor], rows: Array) -> list[Factor]:
    """Return ``factorise`` of each row, calling it once for rows that are equal."""
    distinct = {row.tobytes(): row for row in rows}
    factors = {key: factorise(row) for key, row in distinct.items()}
    return [factors[row.tobytes()] for row in rows]


class HankelRuns:
    """Runs (u, y) as ``u`` (inputs, samples) and ``y`` (outputs, samples), divided at ``bounds``.

    ``y`` has been divided by ``scale``, a power of two, and interpolated where not ``observed``.
    """

    def __init__(self, runs: Sequence[tuple[Any, Any]], block_rows: int) -> None:
        self.block_rows = _checks.integer(block_rows, "block_rows", least=2)
        pairs = [self._checked(u, y) for u, y in runs]
        if len({(u.shape[1], y.shape[1]) for u, y in pairs}) != 1:
            raise ParsidError("Give at least one run, and the same inputs and outputs in every run.")
        self.bounds = run_bounds([len(y) for _, y in pairs])
        self.columns = int(self.bounds[-1]) - len(pairs) * (self.block_rows - 1)
        self.u, self.y = (np.ascontiguousarray(np.concatenate(part).T) for part in zip(*pairs, strict=True))
        self._check_memory()
        self.observed = ~np.isnan(self.y)
        if not self.observed.all():
            if not (seen := self.observed.any(axis=1)).all():
                raise ParsidError(f"Output {seen.argmin()} of y has no samples, only NaN. Leave it out.")
            self.y[:] = np.concatenate([interpolate_gaps(y) for _, y in pairs]).T
        self.scale = 2.0 ** (math.frexp(np.abs(self.y).max())[1] - 1)
        self.y /= self.scale

    def _checked(self, u: Any, y: Any) -> tuple[Array, Array]:
        y = _checks.signal(y, "y", gaps=True)
        u = np.empty((len(y), 0)) if u is None else _checks.signal(u, "u", gaps=True)
        if np.isnan(u).any():
            raise ParsidError("u has missing samples. Fill them first, or use parsid.nuclear, which does.")
        if len(u) != len(y) or y.shape[1] == 0:
            raise ParsidError(
                "u and y must have shapes (samples, inputs) and (samples, outputs), "
                f"not {u.shape} and {y.shape}."
            )
        if len(y) < self.block_rows:
            raise ParsidError(
                f"y has shape (samples, outputs) = {y.shape}, too short for block_rows={self.block_rows}. "
                "Lower block_rows or give a longer record."
            )
        return u, y

    def _check_memory(self) -> None:
        rows, inputs = (self.block_rows * len(signal) for signal in (self.y, self.u))
        needed = 8 * (((MATRICES_HELD + 2) * rows + 4 * inputs) * self.columns + 10 * (rows + inputs) ** 2)
        if needed > 0.75 * _machine_memory():
            raise ParsidError(
                f"A Hankel matrix of {rows} rows and {self.columns} columns needs about {needed / 1e9:.0f} "
                "GB, more than this machine can spare. Lower block_rows, or shorten or decimate the record."
            )

    def split(self, signal: Array) -> tuple[Array, ...]:
        """Return a flat or (outputs, samples) signal as one (samples, outputs) array a run, in y's units."""
        return tuple(np.split(self.scale * signal.reshape(self.y.shape).T, self.bounds[1:-1]))


@dataclass(frozen=True, kw_only=True, eq=False)
class LowRankResult(SolverResult):
    """A result with the matrix whose nuclear norm was minimised; its SVD is computed when first asked for.

    Attributes
    ----------
    gap : float
        The objective is at most this far above the optimum.
    rank : int
        How many singular values survived the last shrinkage; the others are zero to within the tolerance.
    """

    gap: float
    rank: int
    _map: LinearMap = field(repr=False)
    _x: Array = field(repr=False)

    def matrix(self) -> Array:
        """Return the low-rank matrix (rows, columns): row ``lag * outputs + output``, runs side by side."""
        matrix = np.empty(self._map.shape)
        self._map.apply(self._x, matrix)
        return matrix

    @cached_property
    def _svd(self) -> tuple[Array, Array]:
        with single_threaded():
            return left_svd(self.matrix())

    @property
    def left(self) -> Array:
        """The left singular vectors (rows, k) of ``matrix()``, where k is its smaller dimension."""
        return self._svd[0]

    @property
    def singular_values(self) -> Array:
        """The singular values (k,) of ``matrix()``, largest first."""
        return self._svd[1]

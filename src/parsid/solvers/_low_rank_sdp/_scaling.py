"""From the user's matrices to a scaled program in standard form, and from its solution back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.solvers._low_rank_sdp._program import Program
from parsid.solvers._low_rank_sdp._rounds import Iterate
from parsid.solvers._result import SolverResult, Status

MAX_SIZE = 10_000
"""Rows of X plus inequalities; the dual bound takes an eigenvalue of a dense matrix of this size."""


@dataclass(frozen=True, kw_only=True, eq=False)
class SdpResult(SolverResult):
    """The solution X = factor factor', with the evidence for it. ``low_rank_sdp`` describes the fields."""

    factor: Array
    residuals: Array
    infeasibility: float
    dual_bound: float
    multipliers: Array

    @property
    def X(self) -> Array:
        """The (n, n) solution."""
        return self.factor @ self.factor.T


class ScaledProgram:
    """The user's program with its cost, bounds and each constraint of norm 1.

    An inequality becomes an equality with a slack, which is one more diagonal entry of X.
    """

    def __init__(self, cost: Any, constraints: Any, bounds: Any, inequality: Any) -> None:
        cost = _entries(cost, "cost", None)
        self.size = n = cost[0]
        if sparse.issparse(constraints) or not hasattr(constraints, "__len__") or not len(constraints):
            raise ParsidError("constraints must be a list of at least one (n, n) matrix.")
        parts = [_entries(matrix, f"constraints[{k}]", n) for k, matrix in enumerate(constraints)]
        b = _checks.vector(bounds, "bounds", len(parts))
        self._loose = np.flatnonzero(_checks.vector(inequality, "inequality", len(parts)))
        total = _checks.integer(n + len(self._loose), "The rows of X plus the inequalities", most=MAX_SIZE)
        stacked = _symmetric_rows([cost, *parts], total)
        norms = np.sqrt(stacked.multiply(stacked).sum(axis=1))
        if not norms[1:].all():
            raise ParsidError(
                f"The symmetric part of constraints[{norms[1:].argmin()}] is zero. Leave it out."
            )
        self._cost_norm, self._norms = norms[0] or 1.0, norms[1:]
        self._x_unit = np.linalg.norm(b / self._norms) or 1.0
        places = np.arange(n, total) * (total + 1)
        slacks = sparse.csr_array((np.ones(len(places)), (self._loose, places)), (len(b), total**2))
        self.program = Program(
            stacked[[0]].reshape((total, total)) / self._cost_norm,
            sparse.diags_array(1 / self._norms) @ stacked[1:] + slacks,
            b / self._norms / self._x_unit,
        )

    def result(self, point: Iterate, bound: float, rounds: int, status: Status) -> SdpResult:
        Y, unit = point.Y.copy(), self._cost_norm * self._x_unit
        Y[self.size :] = 0.0
        residuals = self.program.linearise(Y).residuals
        residuals[self._loose] = np.maximum(residuals[self._loose], 0.0)
        return SdpResult(
            objective=float(unit * np.vdot(Y, self.program.cost @ Y)),
            iterations=rounds,
            status=status,
            factor=Y[: self.size] * np.sqrt(self._x_unit),
            residuals=residuals * self._norms * self._x_unit,
            infeasibility=float(np.linalg.norm(residuals)),
            dual_bound=float(unit * bound),
            multipliers=point.y * self._cost_norm / self._norms,
        )


Entries = tuple[int, Array, Array, Array]  # a square matrix's size, and its entries' rows, columns and values


def _entries(matrix: Any, name: str, size: int | None) -> Entries:
    if sparse.issparse(matrix):
        matrix = matrix.tocoo()
        rows, columns, values = matrix.row, matrix.col, _checks.floats(matrix.data, name)
    else:
        matrix = _checks.matrix(matrix, name)
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    side = size or max(matrix.shape[0], 1)
    if matrix.shape != (side, side):
        raise ParsidError(f"{name} must have shape ({side}, {side}), not {matrix.shape}.")
    return side, rows.astype(np.int64), columns.astype(np.int64), values


def _symmetric_rows(matrices: list[Entries], size: int) -> Any:
    """Return the symmetric parts, padded to (size, size) and flattened, as the rows of a sparse matrix."""
    rows, columns, values = (np.concatenate(part) for part in list(zip(*matrices, strict=True))[1:])
    owner = np.repeat(np.arange(len(matrices)), [len(matrix[3]) for matrix in matrices])
    places = np.r_[rows * size + columns, columns * size + rows]
    return sparse.csr_array((np.tile(values / 2, 2), (np.tile(owner, 2), places)), (len(matrices), size**2))

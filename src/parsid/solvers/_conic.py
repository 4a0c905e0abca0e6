"""Linear objectives over cones, stacked straight into Clarabel's form.

Experiment design has hundreds of small cones, for which a modelling layer takes longer than the solver.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from parsid._types import Array
from parsid.solvers._result import SolverResult, Status

Term = tuple[Array, Any]
"""Some variables' indices, and the coefficients that multiply them."""

_STATUS = {
    "Solved": Status.SOLVED,
    "AlmostSolved": Status.SOLVED,  # within the reduced tolerances that `minimise` sets
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "MaxIterations": Status.ITERATION_LIMIT,
}


@dataclass(frozen=True, kw_only=True, eq=False)
class ConicResult(SolverResult):
    """The variables, and one multiplier per row: a certificate if the problem is infeasible."""

    x: Array
    multipliers: Array


def pack(matrices: Array) -> Array:
    """Return the lower triangles of (..., n, n) symmetric matrices, scaled to keep inner products."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return matrices[..., rows, columns] * np.where(rows == columns, 1.0, np.sqrt(2))


def unpack(packed: Array) -> Array:
    """Return the symmetric matrices that ``pack`` turns into ``packed``."""
    size = int(np.sqrt(2 * packed.shape[-1]))
    rows, columns = np.tril_indices(size)
    matrices = np.zeros((*packed.shape[:-1], size, size))
    entries = packed / np.where(rows == columns, 1.0, np.sqrt(2))
    matrices[..., rows, columns] = matrices[..., columns, rows] = entries
    return matrices


class ConicProgramme:
    """Constraints of the form  constant + sum(coefficients @ x[indices])  in a cone.

    Each method that adds one returns its rows, for looking up multipliers.
    """

    def __init__(self) -> None:
        self._size = self._rows = 0
        self._cones: list[tuple[str, tuple[int, ...]]] = []
        self._constants: list[Array] = []
        self._entries: list[tuple[Array, Array, Array]] = []

    def variables(self, count: int) -> Array:
        """Return the indices of ``count`` new variables."""
        self._size += count
        return np.arange(self._size - count, self._size)

    def semidefinite_variable(self, size: int) -> Array:
        """Return the indices of a new positive semidefinite matrix, in the order of ``pack``."""
        indices = self.variables(size * (size + 1) // 2)
        self._add("PSDTriangleConeT", (size,), np.zeros(len(indices)), (indices, sparse.eye(len(indices))))
        return indices

    def zero(self, constant: Array, *terms: Term) -> slice:
        """Require every row to vanish. Coefficients are (rows, variables), dense or sparse."""
        return self._add("ZeroConeT", (len(constant),), constant, *terms)

    def nonnegative(self, constant: Array, *terms: Term) -> slice:
        """Require every row to be at least zero."""
        return self._add("NonnegativeConeT", (len(constant),), constant, *terms)

    def semidefinite(self, constant: Array, *terms: Term) -> slice:
        """Require a positive semidefinite matrix. Coefficients are (variables, n, n) and symmetric."""
        packed = [(indices, pack(coefficients).T) for indices, coefficients in terms]
        return self._add("PSDTriangleConeT", (len(constant),), pack(constant), *packed)

    def below_logarithm(self, lower: int, argument: int) -> slice:
        """Require x[lower] <= log x[argument]."""
        term = np.array([lower, argument]), np.array([[1.0, 0.0], [0.0, 0.0], [0.0, 1.0]])
        return self._add("ExponentialConeT", (), np.array([0.0, 1.0, 0.0]), term)

    def _add(self, cone: str, size: tuple[int, ...], constant: Array, *terms: Term) -> slice:
        for indices, coefficients in terms:
            block = sparse.coo_array(coefficients)
            self._entries.append((self._rows + block.row, indices[block.col], -block.data))
        self._cones.append((cone, size))
        self._constants.append(constant)
        self._rows += len(constant)
        return slice(self._rows - len(constant), self._rows)

    def minimise(self, cost: Term, *, tol: float, max_iterations: int) -> ConicResult:
        """Minimise cost[1] @ x[cost[0]]. A solver that stalls within 10,000 ``tol`` counts as solved."""
        import clarabel

        linear = np.zeros(self._size)
        linear[cost[0]] = cost[1]
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter, settings.max_threads = False, max_iterations, 1
        settings.chordal_decomposition_enable = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e4 * tol
        problem = (
            sparse.csc_matrix((self._size, self._size)),
            linear,
            sparse.csc_matrix((values, (rows, columns)), shape=(self._rows, self._size)),
            np.concatenate(self._constants),
            [getattr(clarabel, cone)(*size) for cone, size in self._cones],
        )
        # Callers scale their problems. Clarabel's own scaling blows up the empty rows of a large cone, so it
        # is tried only when the plain settings stall.
        for rescale, regularisation in ((False, 1e-8), (True, 1e-8), (False, 1e-7)):
            settings.equilibrate_enable, settings.dynamic_regularization_enable = rescale, not rescale
            settings.static_regularization_constant = regularisation
            solution = clarabel.DefaultSolver(*problem, settings).solve()
            if str(solution.status) in _STATUS:
                break
        return ConicResult(
            objective=solution.obj_val,
            iterations=solution.iterations,
            status=_STATUS.get(str(solution.status), Status.STALLED),
            x=np.array(solution.x),
            multipliers=np.array(solution.z),
        )

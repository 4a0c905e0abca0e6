"""Facial reduction, for programs with no strictly feasible point.

If W = sum d[k] A[k] is positive semidefinite and b'd = 0, every feasible X has W X = 0. Such a program need
not have multipliers, and the rounds stall on it. With V a basis of the null space of W, the program for Z in
X = V Z V' is the same one without that fault. Here d is called an exposing direction.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from parsid._types import Array
from parsid.solvers._low_rank_sdp._program import Program
from parsid.solvers._low_rank_sdp._rounds import Iterate

_ZERO = 1e-9  # beside matrices of norm 1
_RANK = 1e-5  # eigenvalues of W below this share of the largest are errors of the search
_SEARCH_WORK = (
    10**10
)  # the search takes an eigendecomposition a step, and its steps times n^3 stay below this


def evident_direction(program: Program) -> Array | None:
    """Return the exposing direction of the constraints that are semidefinite and have a bound of zero."""
    signs = np.sign(program.constraints[:, :: program.size + 1].sum(axis=1)) * (abs(program.b) < _ZERO**2)
    for k in signs.nonzero()[0]:
        matrix = signs[k] * program.matrix(k)
        used = np.unique(matrix.indices)
        if (
            matrix.diagonal()[used].min() <= 0
            or np.linalg.eigvalsh(matrix[used][:, used].toarray())[0] < -_ZERO
        ):
            signs[k] = 0.0
    return signs if signs.any() else None


def hidden_direction(program: Program) -> Array | None:
    """Search all combinations of the constraints for an exposing direction whose W has trace 1."""

    def violation(d: Array) -> tuple[float, Array]:
        values, axes = np.linalg.eigh(program.combination(d))
        negative, excess, bound = np.minimum(values, 0.0), values.sum() - 1, program.b @ d
        slope = program.constraints @ ((axes * (negative + excess)) @ axes.T).ravel() + bound * program.b
        return (negative @ negative + excess**2 + bound**2) / 2, slope

    steps = min(_SEARCH_WORK // program.size**3, 2000)
    if not steps:
        return None
    options = {"maxfun": steps, "ftol": 0.0, "gtol": 0.0, "maxcor": 30}
    found = minimize(violation, np.zeros(len(program.b)), jac=True, method="L-BFGS-B", options=options)
    return found.x if found.fun < _ZERO**2 else None


class Face:
    """The program restricted to the null space that ``direction`` exposes; None if nothing is left of it."""

    def __init__(self, whole: Program, direction: Array) -> None:
        self._whole, self._direction = whole, direction
        exposed = whole.combination(direction)
        used = np.flatnonzero(exposed.diagonal() > _ZERO * exposed.diagonal().max())
        values, axes = np.linalg.eigh(exposed[np.ix_(used, used)])
        V = sparse.eye_array(whole.size, format="csc")
        for axis in axes.T[values > _RANK * values[-1]]:
            V = V @ _complement(V[used].T @ axis)
        self._basis, side = V, V.shape[1]
        self.program: Program | None = None
        if not side:
            return
        rows = sparse.vstack(
            [(V.T @ whole.matrix(k) @ V).reshape((1, side**2)) for k in range(len(whole.b))], format="csr"
        )
        norms = np.sqrt(rows.multiply(rows).sum(axis=1))
        self._kept = np.flatnonzero(norms > _RANK)
        self._norms = norms[self._kept]
        if self._kept.size:
            rows = sparse.diags_array(1 / self._norms) @ rows[self._kept]
            self.program = Program(V.T @ whole.cost @ V, rows, whole.b[self._kept] / self._norms)

    def lift(self, point: Iterate) -> Iterate:
        """Return a point of the face as one of the whole program.

        The whole program's bound approaches the face's only as the multipliers go to infinity along the
        exposing direction, so they go as far as rounding lets the bound improve.
        """
        y = np.zeros(len(self._whole.b))
        y[self._kept] = point.y / self._norms
        trials = [y + length * self._direction for length in np.logspace(0, 8, 5)]
        return Iterate(self._basis @ point.Y, max(trials[::-1], key=lambda y: self._whole.dual_bound(y)[0]))


def _complement(vector: Array) -> sparse.csc_array:
    """Return a sparse orthonormal basis of the vectors at right angles to ``vector``.

    Its entries are merged in pairs, as in the Haar transform, so a row of the basis has about log n.
    """
    involved = abs(vector) > _ZERO * abs(vector).max()
    groups = [np.array([i]) for i in np.flatnonzero(involved)]
    columns = [(np.array([i]), np.ones(1)) for i in np.flatnonzero(~involved)]
    while len(groups) > 1:
        first, second, *groups = groups
        a, b = vector[first], vector[second]
        column = np.r_[a / (a @ a), -b / (b @ b)]
        groups.append(np.r_[first, second])
        columns.append((groups[-1], column / np.linalg.norm(column)))
    if not columns:
        return sparse.csc_array((len(vector), 0))
    rows, values = (np.concatenate(part) for part in zip(*columns, strict=True))
    starts = np.cumsum([0, *(len(places) for places, _ in columns)])
    return sparse.csc_array((values, rows, starts), (len(vector), len(columns)))

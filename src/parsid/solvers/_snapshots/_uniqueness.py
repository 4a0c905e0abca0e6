"""Whether the data determine theta, at least locally."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh, orth

from parsid._types import Array
from parsid.solvers._snapshots._gauss_newton import Point, even_weights
from parsid.solvers._snapshots._problem import SnapshotProblem


def weakest_direction(problem: SnapshotProblem, theta: Array, x: Array) -> tuple[float, Array]:
    """Return the Jacobian's smallest singular value and its direction among theta's unknown entries.

    The columns are given length 1 and then the states are projected out, so the value lies in [0, 1]. It is
    zero if the states can make up for some change of theta.
    """
    widened, theta = _with_process_noise(problem, theta, x)
    point = Point(widened, even_weights(widened), theta, x)
    system = point.system()
    normalised = system.reduced / np.outer(system.lengths, system.lengths)
    direction = eigh(normalised, subset_by_index=(0, 0))[1][:, 0]
    # The eigenvalue has lost half the digits, so the Jacobian is applied to its vector instead.
    entries, states = direction / system.lengths, np.zeros(x.shape)
    for _ in range(2):
        states += point.chain.solve(point.descent(point.times(entries, states))[1])
    value = np.sqrt((point.times(entries, states) ** 2 @ point.weights).sum())
    return float(value), direction[widened.free[1] < problem.known.shape[1]]


def _with_process_noise(problem: SnapshotProblem, theta: Array, x: Array) -> tuple[SnapshotProblem, Array]:
    """Return the problem with the state equations' errors as inputs to the states that have few snapshots.

    Such a state can be mixed with the others. That mixes their errors too, which must not count as a misfit.
    """
    n = problem.order
    errors = problem.residuals(theta, problem.regressors(x))[:, :n]
    loose = np.array([not seen.any() or np.linalg.matrix_rank(x[seen]) < n for seen in problem.seen.T])
    if not loose.any() or abs(errors).max() < 1e-9:
        return problem, theta
    noise = orth(errors, rcond=1e-9)
    gains = np.zeros((len(theta), noise.shape[1]))
    unknown = gains.copy()
    unknown[:n][loose] = np.nan
    widened = replace(problem, u=np.hstack([problem.u, noise]), known=np.hstack([problem.known, unknown]))
    return widened, np.hstack([theta, gains])

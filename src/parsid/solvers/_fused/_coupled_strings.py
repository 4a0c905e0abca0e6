"""An active-set method for the element-wise mean filter (A.2.8) of correlated channels without gaps.

A round filters each channel exactly with the others held, which proposes the steps, and then solves for the
levels of all channels together. When a round proposes the steps it was given, no channel can improve, and
since the penalty separates by channel that is the optimum.
"""

import numpy as np

from parsid._types import Array
from parsid.solvers._fused._solve import FusedProblem
from parsid.solvers._fused._step_levels import STEP, find_steps, fit_levels
from parsid.solvers._fused._taut_string import TIE, taut_string

_ROUNDS = 40


def solve_coupled(problem: FusedProblem, max_iterations: int) -> tuple[Array | None, int]:
    """Return the (N, d) optimum, or None if the steps do not settle, and the rounds spent."""
    precision, statistics = problem.precisions[0], np.ascontiguousarray(problem.statistics.T)
    curvature, (size, samples) = precision.diagonal(), statistics.shape
    sums = np.zeros((size, samples + 1))
    np.cumsum(statistics, axis=1, out=sums[:, 1:])
    targets, pulls = statistics / curvature[:, None], problem.weights / curvature
    coupling = precision / curvature[:, None] - np.eye(size)
    x, steps, slack = np.zeros((size, samples)), np.zeros(size * samples, STEP), TIE * pulls
    for rounds in range(1, min(_ROUNDS, max_iterations) + 1):
        for j in range(size):
            x[j] = taut_string(targets[j] - coupling[j] @ x, pulls[j])
        count, settled = find_steps(x, slack, steps)
        fit_levels(sums, precision, problem.weights, steps[:count], x)
        if settled:
            return np.ascontiguousarray(x.T), rounds
    return None, rounds

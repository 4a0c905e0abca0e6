"""Finite-horizon optimal control with an l1 term (Annergren, problem A.4.1)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._threads import single_threaded
from parsid.solvers._mpc._layout import (
    MAX_ITERATIONS,
    STATUSES,
    Rows,
    assemble,
    settings,
    weight_root,
    weights,
)
from parsid.solvers._mpc._riccati import EXACT, ROUGH, ControlProblem
from parsid.solvers._mpc._solve import minimise
from parsid.solvers._result import SolverResult


@dataclass(frozen=True, kw_only=True, eq=False)
class L1ControlResult(SolverResult):
    """The trajectories that ``l1_control`` found.

    Attributes
    ----------
    x : (horizon + 1, n) array
    u, y : (horizon, m) and (horizon, p) arrays
    z, multipliers : (horizon, q) arrays
        E x + F u to within the primal residual, with exact zeros; and the l1 term's subgradient there.
    primal_residual, dual_residual : float
        Relative to the square root of the objective.
    """

    x: Array
    u: Array
    y: Array
    z: Array
    multipliers: Array
    primal_residual: float
    dual_residual: float


@single_threaded()
def l1_control(
    A: Any,
    B: Any,
    C: Any,
    D: Any,
    E: Any,
    F: Any,
    x0: Any,
    *,
    horizon: int,
    weight: Any = 1.0,
    terminal_weight: Any = None,
    method: str = "polish",
    relaxation: float = 1.8,
    start: L1ControlResult | None = None,
    tol: float = 1e-8,
    max_iterations: int = MAX_ITERATIONS,
) -> L1ControlResult:
    """Minimise x[H]' Q x[H] + the sum over k < H of |y[k]|_2^2 + weight |z[k]|_1.

    Here x[k+1] = A x[k] + B u[k], y = C x + D u and z = E x + F u. A may be unstable.

    Parameters
    ----------
    A, B, C, D, E, F : (n, n), (n, m), (p, n), (p, m), (q, n) and (q, m) arrays
        None for D or E means zero.
    x0 : (n,) array
    horizon : int
        H.
    weight : float or (q,) array
    terminal_weight : float, (n,) or (n, n) array, optional
        Q.
    method : {"polish", "admm"}
        ADMM finished by active-set Newton steps, or ADMM alone.
    relaxation : float
        ADMM's over-relaxation, between 0 and 2.
    start : L1ControlResult, optional
        The result for a problem of the same sizes, as a warm start.
    tol : float
        Bound on both relative residuals.
    max_iterations : int
        Cap on ADMM iterations and Newton steps together. The status says whether it was reached.

    Examples
    --------
    >>> result = l1_control(1, 1, 1, 0, 0, 1, [1.0], horizon=3, weight=1.0)
    >>> result.z[:, 0].round(6), round(result.objective, 6), result.converged
    (array([-0.75,  0.  ,  0.  ]), 1.875, True)
    """
    dynamics, outputs, sparse = _matrices(A, B, C, D, E, F)
    n, size = dynamics.shape
    horizon = _checks.integer(horizon, "horizon")
    terminal = weight_root(terminal_weight, "terminal_weight", n) @ np.eye(n, size)
    groups = [
        Rows(sparse, stop=horizon, slope=weights(weight, "weight", len(sparse))),
        Rows(outputs, stop=horizon),
        Rows(terminal, start=horizon, stop=horizon + 1),
    ]
    problem = assemble(dynamics, groups, horizon, horizon, settings(method, relaxation, tol, max_iterations))
    problem.drift[0] = _checks.vector(x0, "x0", n)
    terms, state = problem.terms, problem.state[0]
    kinked = terms["squared"] == 0
    where = terms["stage"][kinked], terms["row"][kinked]
    if start is not None:
        _start_from(start, problem, len(sparse), kinked, where)

    status = STATUSES[minimise(problem)]
    path = problem.path
    z, multipliers = path[:-1] @ sparse.T, np.zeros((horizon, len(sparse)))
    z[where], multipliers[where] = terms["split"][kinked], terms["multiplier"][kinked]
    return L1ControlResult(
        objective=float(state["objective"]),
        iterations=int(state["iterations"]),
        status=status,
        x=path[:, :n].copy(),
        u=path[:-1, n:].copy(),
        y=path[:-1] @ outputs.T,
        z=z,
        multipliers=multipliers,
        primal_residual=float(state["primal"]),
        dual_residual=float(state["dual"]),
    )


def _matrices(A: Any, B: Any, C: Any, D: Any, E: Any, F: Any) -> tuple[Array, Array, Array]:
    """Return [A B], [C D] and [E F]."""
    A = _checks.matrix(A, "A")
    n = len(A)
    A, B, C = _checks.matrix(A, "A", n, n), _checks.matrix(B, "B", rows=n), _checks.matrix(C, "C", columns=n)
    m = B.shape[1]
    if n == 0 or m == 0:
        raise ParsidError(f"B must have at least one state and one input, not shape {B.shape}.")
    F = _checks.matrix(F, "F", columns=m)
    D = np.zeros((len(C), m)) if D is None else _checks.matrix(D, "D", len(C), m)
    E = np.zeros((len(F), n)) if E is None else _checks.matrix(E, "E", len(F), n)
    return np.hstack([A, B]), np.hstack([C, D]), np.hstack([E, F])


def _start_from(
    start: object, problem: ControlProblem, q: int, kinked: Array, where: tuple[Array, Array]
) -> None:
    (stages, n), m = problem.drift.shape, len(problem.free)
    shapes = (stages, n), (stages - 1, m), (stages - 1, q)
    if not isinstance(start, L1ControlResult) or (start.x.shape, start.u.shape, start.z.shape) != shapes:
        raise ParsidError("start must be a result of l1_control for the same horizon and matrix shapes.")
    if np.isfinite(start.objective):
        problem.path[:, :n], problem.path[:-1, n:] = start.x, start.u
        problem.terms["split"][kinked] = start.z[where]
        problem.terms["multiplier"][kinked] = start.multipliers[where]
        problem.state["warm"] = EXACT if start.converged else ROUGH

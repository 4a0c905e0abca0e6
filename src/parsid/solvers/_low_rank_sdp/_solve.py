"""Algorithm 1: accelerated rounds, until a dual bound certifies the objective."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from parsid import _checks
from parsid._errors import ParsidError
from parsid._types import Array
from parsid.numerics._admm import within_tolerance
from parsid.numerics._threads import single_threaded
from parsid.solvers._low_rank_sdp._faces import Face, evident_direction, hidden_direction
from parsid.solvers._low_rank_sdp._program import Program, least_eigenvalue
from parsid.solvers._low_rank_sdp._rounds import Iterate, make_feasible, penalties, solve_round
from parsid.solvers._low_rank_sdp._scaling import ScaledProgram, SdpResult
from parsid.solvers._result import Status, warn_unless_converged

_MARGIN = 1.2
_ROUND_TOL = 0.5
_FEASIBLE = 1e-10
_FACE_SHARE = 0.5  # of the tolerance; the rest is for carrying the bound back to the whole program


class SdpOutcome(NamedTuple):
    point: Iterate
    bound: float
    rounds: int
    status: Status


@single_threaded()
def low_rank_sdp(
    cost: Any,
    constraints: Any,
    bounds: Any,
    *,
    inequality: Any = False,
    rank: int | None = None,
    tol: float = 1e-4,
    max_iterations: int = 10_000,
    seed: int = 0,
) -> SdpResult:
    """Minimise tr(cost X) over positive semidefinite X subject to tr(constraints[k] X) = bounds[k].

    Parameters
    ----------
    cost : (n, n) array or sparse matrix
    constraints : sequence of m such matrices
        Only the symmetric part of a matrix matters.
    bounds : (m,) array
    inequality : bool, or (m,) of them
        Where true, the constraint is tr(constraints[k] X) <= bounds[k].
    rank : int, optional
        Columns of the factor. The default, just over sqrt(2 m), is enough to hold an optimum.
    tol : float
        The relative gap between the objective and the dual bound at which to stop.
    max_iterations : int
        The limit on rounds.
    seed : int
        For the random start.

    Returns
    -------
    result
        ``factor`` (n, rank) and ``X``; ``objective``, ``iterations``, ``status`` and ``converged``; each
        constraint's violation in ``residuals`` (m,) and their relative size in ``infeasibility``; and
        ``dual_bound``, below which no feasible X goes, with the ``multipliers`` (m,) that prove it.

    Examples
    --------
    >>> result = low_rank_sdp(np.diag([3.0, 1.0, 2.0]), [np.eye(3)], [1.0])
    >>> round(result.objective, 3), round(result.dual_bound, 3)
    (1.0, 1.0)
    """
    tol, rounds = (
        _checks.number(tol, "tol", above=0, below=1),
        _checks.integer(max_iterations, "max_iterations"),
    )
    scaled = ScaledProgram(cost, constraints, bounds, inequality)
    program = scaled.program
    enough = min(math.isqrt(2 * len(program.b)) + 2, scaled.size + 1)
    rank = enough if rank is None else _checks.integer(rank, "rank", most=scaled.size + 1)
    rng = np.random.default_rng(_checks.integer(seed, "seed", least=0))
    result = scaled.result(*_solve(program, rng.standard_normal((program.size, rank)), tol, rounds))
    warn_unless_converged(result, "low_rank_sdp" if rank >= enough else f"low_rank_sdp with rank {rank}")
    return result


def _solve(program: Program, start: Array, tol: float, max_iterations: int) -> SdpOutcome:
    """Solve the program, on a face of the cone if it has no strictly feasible point."""
    direction = evident_direction(program)
    if direction is not None and (outcome := _solve_on_face(program, direction, start, tol, max_iterations)):
        return outcome
    outcome = _solve_directly(program, start, tol, max_iterations)
    if (
        outcome.status in (Status.SOLVED, Status.INFEASIBLE)
        or (direction := hidden_direction(program)) is None
    ):
        return outcome
    return _solve_on_face(program, direction, start, tol, max_iterations) or outcome


def _solve_on_face(
    program: Program, direction: Array, start: Array, tol: float, max_iterations: int
) -> SdpOutcome | None:
    """Return None if the face holds no feasible point. The certificate is that of the whole program."""
    face = Face(program, direction)
    if face.program is None:
        return None
    inner = _solve(face.program, start[: face.program.size], _FACE_SHARE * tol, max_iterations)
    point = face.lift(inner.point)
    if np.linalg.norm(program.linearise(point.Y).residuals) > tol:
        return None
    point, bound, solved = _certify(program, point, tol)
    unsolved = Status.STALLED if inner.status is Status.SOLVED else inner.status
    return SdpOutcome(point, bound, inner.rounds, Status.SOLVED if solved else unsolved)


def _solve_directly(program: Program, start: Array, tol: float, max_iterations: int) -> SdpOutcome:
    Y = start / np.sqrt(np.linalg.norm(program.linearise(start).residuals + program.b))
    Y, residuals = make_feasible(program, Y, tol=_FEASIBLE, max_iterations=500)
    if np.linalg.norm(residuals) <= tol:
        return _descend(program, Y, tol, max_iterations)
    status = Status.INFEASIBLE if _separates(program, residuals) else Status.STALLED
    return SdpOutcome(Iterate(Y, 0 * residuals), -np.inf, 0, status)


def _descend(program: Program, Y: Array, tol: float, max_iterations: int) -> SdpOutcome:
    """Run rounds, checking the certificate less and less often because it costs an eigenvalue."""
    point, due, count, limit = (
        Iterate(Y, np.zeros(len(program.b))),
        10,
        0,
        1e8 * np.maximum(np.linalg.norm(Y), 1.0),
    )
    for count, point in enumerate(_rounds(program, Y), start=1):
        if np.linalg.norm(point.Y) > limit:
            raise ParsidError("The objective falls without limit. Add a constraint that bounds X.")
        if count == max_iterations:
            break
        if count == due:
            due += 5 + count // 8
            checked, bound, solved = _certify(program, point, tol)
            if solved:
                return SdpOutcome(checked, bound, count, Status.SOLVED)
    checked, bound, solved = _certify(program, point, tol)
    unsolved = Status.ITERATION_LIMIT if count == max_iterations else Status.STALLED
    return SdpOutcome(checked, bound, count, Status.SOLVED if solved else unsolved)


def _rounds(program: Program, Y: Array) -> Iterator[Iterate]:
    """Yield the solutions of exact rounds, each centred a little beyond the last, while they still move."""
    constraints = program.linearise(Y)
    y = -constraints.gram_solver(np.ones(len(Y)), 1e-4)(constraints.times(program.cost @ Y))
    before, momentum, margin = Y, 0, _MARGIN
    while margin < 1e8:
        centre = Y + momentum / (momentum + 3) * (Y - before)
        penalty = penalties(program, y, margin)
        point = solve_round(program, centre, y, penalty, tol=_ROUND_TOL)
        if point is None:  # too bold a step: drop the momentum, and then raise the penalties
            if not momentum:
                margin, Y = 2 * margin, make_feasible(program, Y, tol=_FEASIBLE, max_iterations=5)[0]
            momentum = 0
            continue
        downhill = np.vdot(penalty[:, None] * (point.Y - centre), point.Y - Y) > 0
        before, (Y, y), momentum = Y, point, momentum + 1 if downhill else 0
        margin = max(_MARGIN, 0.9 * margin)
        yield point
        if np.linalg.norm(Y - before) <= 1e-13 * np.linalg.norm(Y):
            return


def _certify(program: Program, point: Iterate, tol: float) -> tuple[Iterate, float, bool]:
    """Return the point made feasible with its proving multipliers, the bound, and whether that is enough."""
    Y, residuals = make_feasible(program, point.Y, tol=_FEASIBLE, max_iterations=10)
    objective, trace = np.vdot(Y, program.cost @ Y), np.vdot(Y, Y)
    bound, y = program.dual_bound(point.y)
    gap = abs(objective - bound)
    if bound == -np.inf:  # then the optimum's trace is taken to be this point's
        gap = abs(objective + program.b @ y) + trace * abs(least_eigenvalue(program.combination(y, 1.0)))
    # The cost and the bounds have norm 1, so the floor only matters to an optimum of zero.
    close = within_tolerance(gap, max(abs(objective), 1e-6), tol)
    return Iterate(Y, y), bound, bool(close and np.linalg.norm(residuals) <= tol)


def _separates(program: Program, residuals: Array) -> bool:
    """Say whether least-squares residuals are a Farkas certificate that no X is feasible."""
    direction = residuals / np.linalg.norm(residuals)
    value = float(program.b @ direction)
    return value < 0 and least_eigenvalue(program.combination(direction)) > 1e-6 * value

"""Algorithm 2: rounds of the penalised parabolic relaxation, each centred on the last one's solution."""

from dataclasses import dataclass, replace

import numpy as np

from parsid._types import Array, Progress
from parsid.solvers._result import Status
from parsid.solvers._snapshots._problem import SnapshotProblem, SnapshotSolution
from parsid.solvers._snapshots._round import Round, RoundResult

_SIZE = 0.3  # of the states and outputs beside the coefficients; far from this the rounds take short steps
_ROUND_TOL = 1e-2  # a round only has to point the way: tighter solves do not save rounds
_PATIENCE = 10


@dataclass(frozen=True, kw_only=True, eq=False)
class Relaxation(SnapshotSolution):
    """The last round's solution, with every round's exactness gap. Stalled means that a gap remains."""

    gaps: list[float]
    penalties: tuple[float, float]  # on an equation's coefficients, and on a time's state


def relax(
    problem: SnapshotProblem,
    theta: Array,
    x: Array,
    *,
    tol: float,
    max_iterations: int,
    progress: Progress | None,
) -> Relaxation:
    """Run rounds from ``theta`` and ``x`` until the equations hold to ``tol``. The data must be of size 1."""
    n, (m, p) = problem.order, (problem.u.shape[1], problem.y.shape[1])
    small, units = problem.scaled(np.full(n, 1 / _SIZE), np.ones(m), np.full(p, 1 / _SIZE))
    lifted, columns = with_squares(_presolved(small))
    # Each gap relaxes all the equations of its row or of its time, so these make both kinds equally dear.
    rows = np.isnan(lifted.known[:, : lifted.varying]).any(axis=1).sum()
    penalties = max((~problem.seen).any(axis=1).sum(), 1) / max(rows, 1), 1.0
    solver = Round(lifted, *penalties)

    start = np.zeros(lifted.known.shape)
    start[:, columns] = theta / units
    start = np.where(np.isnan(lifted.known), start, lifted.known)
    centre = (
        start,
        lifted.regressors(_SIZE * np.where(problem.seen, problem.snapshots, x))[:, : lifted.varying],
    )
    gaps: list[float] = []
    errors: list[float] = []
    status, last, momentum = Status.ITERATION_LIMIT, None, 0
    while status is Status.ITERATION_LIMIT and len(gaps) < max_iterations:
        result = solver.solve(*centre, tol=_ROUND_TOL)
        theta, x = result.theta[:, columns] * units, result.varying[:, :n] / _SIZE
        gaps.append(result.gap / _SIZE)
        residuals = problem.residuals(theta, problem.regressors(x))
        errors.append(float(np.linalg.norm(residuals) / np.sqrt(problem.active.sum())))
        if errors[-1] <= tol:
            status = Status.SOLVED
        elif len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > 0.98 * min(errors[:-_PATIENCE]):
            status = Status.STALLED
        momentum = momentum + 1 if last is not None and _gaining(result, last) else 0
        centre, last = _extrapolated(result, last or result, momentum / (momentum + 3)), result
        if progress is not None:
            progress("relaxation rounds", len(gaps), max_iterations)
    return Relaxation(
        objective=errors[-1],
        iterations=len(gaps),
        status=status,
        theta=theta,
        x=x,
        gaps=gaps,
        penalties=penalties,
    )


def _gaining(result: RoundResult, last: RoundResult) -> bool:
    """Say whether the gaps are closing but still far from closed; momentum would overshoot the answer."""
    return 0.5 * result.objective < result.violation < last.violation


def _extrapolated(result: RoundResult, last: RoundResult, share: float) -> tuple[Array, Array]:
    return (
        result.theta + share * (result.theta - last.theta),
        result.varying + share * (result.varying - last.varying),
    )


def _presolved(problem: SnapshotProblem) -> SnapshotProblem:
    """Return the problem with those rows of theta known that the complete snapshots settle on their own."""
    regressors, targets = problem.regressors(problem.snapshots), problem.targets(problem.snapshots)
    complete = problem.active & ~np.isnan(targets) & problem.seen.all(axis=1, keepdims=True)
    fitted = replace(problem, active=complete).regress(np.nan_to_num(problem.snapshots))
    known = problem.known.copy()
    for row, free in enumerate(np.isnan(problem.known)):
        used = regressors[np.ix_(complete[:, row], free)]
        if 0 < used.shape[1] < len(used) and np.linalg.cond(used) < 1e4:
            known[row] = fitted[row]
    return replace(problem, known=known)


def with_squares(problem: SnapshotProblem) -> tuple[SnapshotProblem, Array]:
    """Return the problem with every square among its terms, and where theta's columns have gone.

    A cross product is relaxed through the squares of its factors, so they are needed even when unused.
    """
    n, terms = problem.order, [tuple(term) for term in problem.terms.tolist()]
    lifted = list(dict.fromkeys([(i, i) for i in range(n)] + terms)) if terms else []
    inputs = n + len(lifted) + np.arange(problem.u.shape[1])
    columns = np.array([*range(n), *(n + lifted.index(term) for term in terms), *inputs])
    known = np.zeros((len(problem.known), n + len(lifted) + len(inputs)))
    known[:, columns] = problem.known
    return replace(problem, known=known, terms=np.array(lifted, dtype=int).reshape(-1, 2)), columns

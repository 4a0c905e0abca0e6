import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from benchmarks.low_rank_sdp import OPTIMA, read_sdpa
from parsid import ParsidError, ParsidWarning
from parsid.solvers import low_rank_sdp
from parsid.solvers._low_rank_sdp._rounds import penalties, solve_round
from parsid.solvers._low_rank_sdp._scaling import ScaledProgram


def symmetric(rng, n):
    matrix = rng.standard_normal((n, n))
    return matrix + matrix.T


def cut(n, seed=0):
    return symmetric(np.random.default_rng(seed), n), [np.diag(unit) for unit in np.eye(n)], np.ones(n)


@pytest.mark.parametrize("kind", ["fixed trace", "inequalities", "mixed", "definite cost", "no trace bound"])
def test_agrees_with_clarabel_and_proves_its_bound(kind):
    rng, n = np.random.default_rng(1), 8
    matrices = np.array([symmetric(rng, n) for _ in range(9)] + [np.eye(n)])
    cost, factor = symmetric(rng, n), rng.standard_normal((n, n))
    if kind in ("definite cost", "no trace bound"):
        matrices = matrices[:-1]
        cost = np.eye(n) + (kind == "no trace bound") * np.tensordot(rng.standard_normal(9), matrices, 1)
    bounds = np.tensordot(matrices, factor @ factor.T)
    loose = np.arange(len(bounds)) < {"inequalities": 10, "mixed": 5}.get(kind, 0)

    X = cp.Variable((n, n), PSD=True)
    excess = cp.hstack([cp.trace(matrix @ X) for matrix in matrices]) - bounds
    constraints = [excess <= 0, cp.multiply(~loose, excess) == 0]
    optimum = cp.Problem(cp.Minimize(cp.trace(cost @ X)), constraints).solve(solver=cp.CLARABEL)

    result = low_rank_sdp(cost, matrices, bounds, inequality=loose, tol=1e-5)
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    assert result.objective == pytest.approx(np.vdot(cost, result.X))
    assert result.dual_bound == pytest.approx(optimum, rel=1e-5)
    assert result.dual_bound == pytest.approx(-bounds @ result.multipliers)
    assert np.linalg.eigvalsh(cost + np.tensordot(result.multipliers, matrices, 1))[0] > -1e-9
    assert (result.multipliers[loose] > -1e-9).all()
    errors = np.tensordot(matrices, result.X) - bounds
    assert result.residuals == pytest.approx(np.where(loose, np.maximum(errors, 0), errors), abs=1e-11)
    assert result.infeasibility < 1e-9


def test_a_round_solves_the_penalised_parabolic_relaxation():
    n, program = 5, ScaledProgram(*cut(5), False).program
    centre = np.random.default_rng(0).standard_normal((n, 2))
    centre *= np.sqrt(program.b / (centre**2).sum(axis=1))[:, None]
    penalty = penalties(program, np.zeros(n), 3.0)
    found = solve_round(program, centre, np.zeros(n), penalty, tol=1e-10)

    X, Y = cp.Variable((n, n), symmetric=True), cp.Variable((n, 2))
    constraints = [cp.diag(X) == program.b] + [
        X[i, i] + X[j, j] + 2 * sign * X[i, j] >= cp.sum_squares(Y[i] + sign * Y[j])
        for i, j in zip(*np.triu_indices(n), strict=True)
        for sign in ((1, -1) if i != j else (1,))
    ]
    distance = cp.diag(X) - 2 * cp.sum(cp.multiply(Y, centre), axis=1)
    cost = cp.trace(program.cost.toarray() @ X) + penalty @ distance
    cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)
    assert Y.value == pytest.approx(found.Y, abs=1e-4)
    assert X.value == pytest.approx(found.Y @ found.Y.T, abs=1e-4)


@settings(max_examples=15)
@given(seed=st.integers(0, 999), n=st.integers(1, 8), scale=st.sampled_from([1e-8, 1.0, 1e8]))
def test_fixed_trace_gives_the_least_eigenvalue_in_any_units(seed, n, scale):
    cost = symmetric(np.random.default_rng(seed), n)
    result = low_rank_sdp(scale * cost, [sparse.eye_array(n) / scale], [1.0])
    least = np.linalg.eigvalsh(cost)[0]
    assert result.objective / scale**2 == pytest.approx(least, rel=1e-4)
    assert result.dual_bound / scale**2 <= least + 1e-10


@pytest.mark.parametrize("name", ["mcp100", "mcp250-1", "theta1", "gpp100"])
def test_reaches_the_published_optima(name, data_file):
    result = low_rank_sdp(*read_sdpa(data_file(f"sdplib/{name}.dat-s")), tol=1e-3)
    assert -result.objective == pytest.approx(OPTIMA[name], rel=1e-3)
    assert result.dual_bound <= -OPTIMA[name] + 1e-4


@pytest.mark.parametrize("form", ["equality", "inequality", "negated", "hidden", "twice"])
def test_bisection_of_a_ring_has_no_strictly_feasible_point(form):
    ring, ones = np.roll(np.eye(8), 1, axis=0), np.ones((8, 8))
    cost = (2 * np.eye(8) - ring - ring.T) / 4
    balance = {"negated": [-ones], "hidden": [ones - np.eye(8)], "twice": [ones, ones]}.get(form, [ones])
    matrices = np.array([*cut(8)[1], *balance])
    bounds = np.r_[np.ones(8), np.full(len(balance), -8.0 * (form == "hidden"))]
    result = low_rank_sdp(cost, matrices, bounds, inequality=(bounds == 0) & (form == "inequality"))
    assert result.objective == pytest.approx(4 - 2 * np.sqrt(2), rel=1e-6)
    assert result.objective * (1 - 1e-4) <= result.dual_bound <= result.objective
    assert result.dual_bound == pytest.approx(-bounds @ result.multipliers)
    assert np.linalg.eigvalsh(cost + np.tensordot(result.multipliers, matrices, 1))[0] > -1e-7
    assert np.tensordot(matrices, result.X) == pytest.approx(bounds, abs=1e-8)


@settings(max_examples=10)
@given(seed=st.integers(0, 999), rank=st.integers(1, 5))
def test_fixed_trace_in_a_subspace_gives_the_least_eigenvalue_there(seed, rank):
    rng = np.random.default_rng(seed)
    cost, axes = symmetric(rng, 7), np.linalg.qr(rng.standard_normal((7, 7)))[0]
    out, inside = axes[:, :rank], axes[:, rank:]
    result = low_rank_sdp(cost, [np.eye(7), out @ out.T], [1, 0])
    assert result.objective == pytest.approx(np.linalg.eigvalsh(inside.T @ cost @ inside)[0], rel=1e-4)


def test_a_face_without_a_feasible_point_is_not_called_solved():
    with pytest.warns(ParsidWarning):
        assert not low_rank_sdp(np.eye(2), [np.eye(2), np.diag([1.0, 0])], [0, 1]).converged


def test_many_sparse_constraints_that_share_rows():
    n = 125  # the theta number of an odd cycle has a closed form; each edge is given twice
    edges = [sparse.coo_array(([1.0], ([i], [(i + 1) % n])), shape=(n, n)) for i in range(n)]
    result = low_rank_sdp(
        -np.ones((n, n)), [np.eye(n), *edges, *edges], np.eye(2 * n + 1)[0], rank=6, tol=1e-2
    )
    assert -result.objective == pytest.approx(n / (1 + 1 / np.cos(np.pi / n)), rel=1e-2)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"max_iterations": 2}, "iteration limit"), ({"rank": 1}, "rank 1 did not converge")],
)
def test_an_unfinished_solve_warns_and_still_bounds_the_optimum(options, words):
    with pytest.warns(ParsidWarning, match=words):
        result = low_rank_sdp(*cut(10), **options)
    assert not result.converged
    assert result.dual_bound < low_rank_sdp(*cut(10)).objective < result.objective


def test_infeasible_and_unbounded_programs_are_named():
    with pytest.warns(ParsidWarning, match="infeasible"):
        assert low_rank_sdp(np.eye(3), [np.eye(3)], [-1.0]).status == "infeasible"
    with pytest.raises(ParsidError, match="without limit"):
        low_rank_sdp(-np.eye(3), [np.diag([1.0, 0, 0])], [1.0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.ones((2, 3)), [np.eye(2)], [1]), "cost must have shape"),
        ((np.eye(2), [np.eye(3)], [1]), r"constraints\[0\] must have shape"),
        ((np.eye(2), [], []), "at least one"),
        ((np.eye(2), [np.eye(2)], [1, 2]), "bounds must have shape"),
        ((np.eye(2), [[[0, 1], [-1, 0]]], [1]), "is zero"),
        ((sparse.eye_array(2) * np.nan, [np.eye(2)], [1]), "nan"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(ParsidError, match=words):
        low_rank_sdp(*arguments)

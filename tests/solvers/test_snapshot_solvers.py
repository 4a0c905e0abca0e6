import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from benchmarks._snapshot_cases import conic_round, quadratic, regulated, snapshots
from parsid.estimators._snapshots import _starts
from parsid.estimators._snapshots._setup import set_up
from parsid.solvers._snapshots._gauss_newton import Point, even_weights, gauss_newton
from parsid.solvers._snapshots._newton import Bordered, TridiagonalFactor
from parsid.solvers._snapshots._noise import _determinant_slope
from parsid.solvers._snapshots._relaxation import with_squares
from parsid.solvers._snapshots._round import Round
from parsid.solvers._snapshots._uniqueness import weakest_direction


def small(seed=0, noise=0.0):
    data, x, _ = regulated(seed, n=3, p=2, m=1, samples=30)
    x = x + noise * np.random.default_rng(seed).standard_normal(x.shape)
    return set_up(data, snapshots(x, 3), False, None)


def weighted_errors(problem, unknowns):
    count = len(problem.free[0])
    theta, x = problem.with_entries(unknowns[:count]), unknowns[count:].reshape(-1, problem.order)
    point = Point(problem, even_weights(problem), theta, x)
    return (point.errors * np.sqrt(point.weights)).ravel()


@given(seed=st.integers(0, 999), samples=st.integers(1, 6), size=st.integers(1, 4), extra=st.integers(1, 3))
def test_bordered_system_agrees_with_dense_algebra(seed, samples, size, extra):
    rng, inner = np.random.default_rng(seed), samples * size
    time = np.arange(inner) // size
    lag = time[:, None] - time
    root = rng.standard_normal((inner + extra,) * 2)
    root[:inner, :inner] *= (lag == 0) | (lag == 1)
    root[:inner, inner:] = 0.0
    matrix = root @ root.T + np.eye(len(root))
    index = np.arange(samples)
    blocks = matrix[:inner, :inner].reshape(samples, size, samples, size)
    chain = TridiagonalFactor(blocks[index, :, index], blocks[(index + 1) % samples, :, index])
    system = Bordered(
        chain, matrix[:inner, inner:].reshape(samples, size, extra).copy(), matrix[inner:, inner:]
    )
    system.factor()

    right = rng.standard_normal(len(matrix))
    border, rest = system.solve(right[inner:], right[:inner].reshape(samples, size))
    assert np.r_[rest.ravel(), border] == pytest.approx(np.linalg.solve(matrix, right), abs=1e-9)
    assert system.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1])
    inverse, (own, cross) = (
        np.linalg.inv(matrix[:inner, :inner]).reshape(blocks.shape),
        chain.inverse_blocks(),
    )
    assert own == pytest.approx(inverse[index, :, index])
    assert cross[:-1] == pytest.approx(inverse[index[:-1], :, index[1:]])


@pytest.mark.parametrize(("seed", "penalties"), [(0, (1.0, 1.0)), (1, (5.0, 1.0)), (2, (0.3, 2.0))])
def test_linear_round_agrees_with_clarabel(seed, penalties):
    setup = small(seed)
    centre = _starts.resting(setup, 0)
    result = Round(setup.problem, *penalties).solve(*centre, tol=1e-9)
    objective, theta, x, _ = conic_round(setup.problem, *centre, penalties)
    assert result.converged
    assert result.gap > 1e-3
    assert result.objective == pytest.approx(objective, rel=1e-4)
    assert result.theta == pytest.approx(theta, abs=2e-3)
    assert result.varying == pytest.approx(x, abs=2e-3)


@pytest.mark.parametrize("terms", [True, [(0, 1)]])
def test_quadratic_round_agrees_with_clarabel(terms):
    data, x, _ = quadratic(0, n=2, samples=24)
    problem, _ = with_squares(set_up(data, snapshots(x, 6), terms, None).problem)
    theta, x = np.nan_to_num(problem.known), np.nan_to_num(problem.snapshots, nan=0.3)
    varying = problem.regressors(x)[:, : problem.varying]
    result = Round(problem, 2.0, 1.0).solve(theta, varying, tol=1e-9)
    objective, _, x, _ = conic_round(problem, theta, varying, (2.0, 1.0))
    assert result.converged
    assert result.objective == pytest.approx(objective, rel=1e-4)
    assert result.varying[:, :2] == pytest.approx(x, abs=2e-3)


def test_round_centred_near_the_truth_is_exact():
    (data, x, plant), rng = regulated(0, n=3, p=2, m=1, samples=30), np.random.default_rng(0)
    setup = set_up(data, snapshots(x, 3), False, None)
    theta, x = setup.scale(plant), x / setup.x_unit
    near = (
        theta + 1e-3 * rng.normal(size=theta.shape),
        x + 1e-3 * rng.normal(size=x.shape) * ~setup.problem.seen,
    )
    result = Round(setup.problem, 4.0, 1.0).solve(*near, tol=1e-8)
    assert result.gap < 1e-9
    assert result.theta == pytest.approx(theta, abs=1e-6)


def test_gauss_newton_reaches_the_minimum_that_scipy_finds():
    setup = small(noise=0.01)
    problem = setup.problem
    result = gauss_newton(
        problem, *_starts.interpolated(setup, 0), tol=1e-10, max_iterations=50, progress=None
    )
    found = np.r_[result.theta.ravel(), result.x.ravel()]
    reference = least_squares(lambda unknowns: weighted_errors(problem, unknowns), found + 0.01)
    assert result.converged
    assert found == pytest.approx(reference.x, abs=1e-3)


def test_smallest_singular_value_agrees_with_a_dense_jacobian():
    setup = small()
    problem, (theta, x) = setup.problem, _starts.interpolated(setup, 0)
    at = np.r_[theta.ravel(), x.ravel()]
    columns = [weighted_errors(problem, at + unit) - weighted_errors(problem, at) for unit in np.eye(len(at))]
    entries, states = np.hsplit(np.transpose(columns), [theta.size])
    entries = entries / np.linalg.norm(entries, axis=0)
    projected = entries - states @ np.linalg.lstsq(states, entries)[0]
    assert weakest_direction(problem, theta, x)[0] == pytest.approx(np.linalg.svd(projected)[1][-1])


def test_bias_correction_is_the_gradient_of_the_log_determinant():
    setup = small()
    problem, (theta, x) = setup.problem, _starts.interpolated(setup, 0)
    weights = np.linspace(1, 9, 8)

    def half_determinant(step):
        return Point(problem, weights, theta + problem.with_entries(step), x).chain.log_determinant() / 2

    slope = [(half_determinant(step) - half_determinant(-step)) / 2e-6 for step in 1e-6 * np.eye(theta.size)]
    assert _determinant_slope(Point(problem, weights, theta, x)) == pytest.approx(slope, abs=1e-5)

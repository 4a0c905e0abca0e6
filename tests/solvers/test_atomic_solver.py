import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import hankel, toeplitz
from scipy.optimize import least_squares

import parsid
from parsid import ParsidError, ParsidWarning, PoleRegion
from parsid.solvers import atomic_least_squares
from parsid.solvers._atomic._oracles import _net
from parsid.solvers._atomic._refit import ModalProblem, Modes
from parsid.solvers._atomic._region import sector

N = 24


@pytest.fixture(scope="module")
def record():
    rng = np.random.default_rng(0)
    u = rng.choice([-1.0, 1.0], N)
    plant = parsid.Model([[0.5, 0.5], [-0.5, 0.5]], [1, 0.5], [1, 1], 0.3)
    return u, plant.simulate(u)[:, 0] + 0.3 * rng.standard_normal(N)


def lagged(u):
    return toeplitz(np.r_[0, u[:-1]], np.zeros(len(u)))


def dense_atoms(size, radius):
    """Columns of unit Hankel nuclear norm, scaled by an SVD, on a polar grid."""
    angles = np.linspace(1e-4, np.pi - 1e-4, 70)
    poles = np.outer(np.linspace(0.01, radius, 22), np.exp(1j * angles)).ravel()
    powers = poles[:, None] ** np.arange(2 * size - 1)
    waves = np.vstack([powers.real, powers.imag])
    norms = np.linalg.norm([hankel(wave[:size], wave[size - 1 :]) for wave in waves], "nuc", axis=(1, 2))
    return (waves[:, :size] / norms[:, None]).T


def test_optimum_matches_cvxpy_on_a_fine_grid(record):
    u, y = record
    columns = np.column_stack([lagged(u) @ dense_atoms(N, 0.8), u])
    weights = cp.Variable(columns.shape[1])
    reference = cp.Problem(cp.Minimize(cp.sum_squares(columns @ weights - y) / 2), [cp.norm1(weights) <= 2.5])
    reference.solve(solver="CLARABEL")
    options = {"bound": 2.5, "region": PoleRegion(radius=0.8)}
    result = atomic_least_squares(u, y, tol=1e-6, **options)
    assert reference.value * (1 - 5e-3) < result.objective < reference.value * (1 + 1e-5)
    assert result.weights.sum() + abs(result.feedthrough).sum() == pytest.approx(2.5)
    assert abs(result.poles).max() <= 0.8
    published = atomic_least_squares(u, y, method="frank-wolfe", tol=0.05, **options)
    assert 0 <= published.objective - result.objective <= published.gap <= 0.05 * published.objective
    assert published.weights.sum() <= 2.5 * (1 + 1e-12)


def test_runs_with_initial_states_gaps_and_an_offset_match_cvxpy(record):
    u, y = record
    y = y + 4 + 2 * np.r_[0.7 ** np.arange(14), -(0.7 ** np.arange(10))]
    y[[3, 14, 20]] = np.nan
    atoms, known = dense_atoms(14, 0.8), ~np.isnan(y)
    weights, direct, offset = cp.Variable((3, atoms.shape[1])), cp.Variable(), cp.Variable()
    runs = [
        lagged(part) @ atoms[: len(part)] @ weights[0] + atoms[: len(part)] @ weights[run] + direct * part
        for run, part in ((1, u[:14]), (2, u[14:]))
    ]
    misfit = cp.sum_squares((cp.hstack(runs) + offset)[known] - y[known]) / 2
    reference = cp.Problem(
        cp.Minimize(misfit), [cp.sum(cp.max(cp.abs(weights), axis=0)) + cp.abs(direct) <= 3]
    )
    reference.solve(solver="CLARABEL")
    result = atomic_least_squares(
        u,
        y,
        bound=3,
        region=PoleRegion(radius=0.8),
        lengths=[14, 10],
        initial_state=True,
        offset=True,
        tol=1e-6,
    )
    assert reference.value * (1 - 5e-3) < result.objective < reference.value * (1 + 1e-5)
    assert np.nansum((result.fitted[:, 0] - y) ** 2) / 2 == pytest.approx(result.objective)


def test_dast_matches_cvxpy_on_its_own_grid(record):
    u, y = record
    poles = _net(sector(None, 1.0))
    assert 1900 < 2 * len(poles) - (poles.imag == 0).sum() < 2100
    columns = lagged(u) @ ((1 - abs(poles) ** 2) * poles ** np.arange(N)[:, None])
    weights, direct = cp.Variable((2, len(poles))), cp.Variable()
    misfit = cp.sum_squares(columns.real @ weights[0] - columns.imag @ weights[1] + direct * u - y) / 2
    reference = cp.Problem(cp.Minimize(misfit), [cp.sum(cp.norm(weights, axis=0)) + cp.abs(direct) <= 2.5])
    reference.solve(solver="CLARABEL")
    result = atomic_least_squares(u, y, bound=2.5, method="dast", tol=1e-5)
    assert result.objective == pytest.approx(reference.value, rel=2e-5)


@pytest.mark.parametrize("method", ["corrective", "frank-wolfe", "dast"])
def test_impulse_response_reproduces_the_fit_with_several_channels(method):
    u = np.random.default_rng(1).standard_normal((40, 2))
    y = parsid.plants.random_system(3, inputs=2, outputs=3).simulate(u)
    result = atomic_least_squares(u, y, bound=3, method=method, tol=0.05)
    impulse = result.impulse(40)
    expected = [np.einsum("koj,kj->o", impulse[: t + 1], u[t::-1]) for t in range(40)]
    np.testing.assert_allclose(result.fitted, expected, atol=1e-9)
    assert result.objective == pytest.approx(((result.fitted - y) ** 2).sum() / 2)
    assert result.objective < 0.9 * (y**2).sum() / 2


def test_a_noise_level_gives_the_smallest_ball_that_reaches_it(record):
    u, y = record
    result = atomic_least_squares(u, y, noise=0.4, tol=1e-6)
    assert np.sqrt(2 * result.objective / N) == pytest.approx(0.4)
    bounded = atomic_least_squares(u, y, bound=result.bound, tol=1e-6)
    assert bounded.objective == pytest.approx(result.objective, rel=1e-4)
    assert atomic_least_squares(u, y, noise=100).poles.size == 0


def test_the_bound_from_the_data_leaves_about_the_noise():
    rng = np.random.default_rng(2)
    u = rng.standard_normal(300)
    y = parsid.Model(0.8, 1, 1, 0).simulate(u)[:, 0] + 0.1 * rng.standard_normal(300)
    result = atomic_least_squares(u, y)
    assert np.sqrt(2 * result.objective / 300) == pytest.approx(0.1, rel=0.15)
    assert result.bound == pytest.approx(1 / (1 - 0.8**2), rel=0.1)


def test_an_iteration_limit_is_reported(record):
    with pytest.warns(ParsidWarning, match="did not converge"):
        result = atomic_least_squares(*record, bound=3, max_iterations=1)
    assert (result.converged, result.iterations) == (False, 1)


def test_more_poles_per_iteration_descend_faster(record):
    with pytest.warns(ParsidWarning):
        few, many = (
            atomic_least_squares(
                *record, bound=3, method="frank-wolfe", poles_per_iteration=n, max_iterations=20
            )
            for n in (1, 200)
        )
    assert many.objective < few.objective


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bound": 0}, "bound must"),
        ({"bound": 1, "noise": 1}, "not both"),
        ({"method": "frank-wolf"}, "Did you mean"),
        ({"lengths": [5, 5]}, "add up"),
        ({"poles_per_iteration": 4}, "only to"),
        ({"region": 0.9}, "PoleRegion"),
    ],
)
def test_bad_options_are_named(record, options, message):
    with pytest.raises(ParsidError, match=message):
        atomic_least_squares(*record, **options)


def test_refit_reaches_the_optimum_of_a_general_least_squares_solver():
    rng = np.random.default_rng(3)
    u = rng.standard_normal((300, 2))  # longer than one block of the kernel
    A = np.array([[0.6, -0.5, 0], [0.5, 0.6, 0], [0, 0, 0.9]])
    y = parsid.Model(A, rng.standard_normal((3, 2)), rng.standard_normal((2, 3))).simulate(u, [3, 0, -3])
    y += rng.standard_normal(y.shape) * [0.1, 0.5]
    y[::7, 0] = np.nan
    problem = ModalProblem(
        u, y, np.ones((300, 1)), np.array([0, 300]), np.array([True]), sector(None, 1.0), pooling=0
    )
    start = problem.fit(Modes(np.array([0.5 + 0.5j, 0.8]), np.ones((2, 2), dtype=complex)), np.ones(2))
    fit, result = problem.polish(start, 1e-10, 100)

    def residuals(entries):
        A, B, C, x0, offset = np.split(entries, [9, 15, 21, 24])
        model = parsid.Model(A.reshape(3, 3), B.reshape(3, 2), C.reshape(2, 3), y_offset=offset)
        return np.nan_to_num((y - model.simulate(u, x0)) / np.sqrt(fit.variances)).ravel()

    entries = np.concatenate([part.ravel() for part in (*fit.matrices(), fit.gains)])
    assert result.converged
    assert residuals(entries) @ residuals(entries) == pytest.approx(problem.counts.sum())
    assert 2 * least_squares(residuals, entries).cost == pytest.approx(problem.counts.sum(), rel=1e-8)

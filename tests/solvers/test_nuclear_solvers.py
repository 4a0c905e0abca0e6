"""``n2sid_predictor`` and ``nuclear_denoise``, against CVXPY and against each other's common promises."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space, svdvals
from scipy.signal import lfilter

from benchmarks._nuclear_peers import denoise_optimum, hankel, n2sid_optimum
from parsid import ParsidError, ParsidWarning
from parsid.solvers import n2sid_predictor, nuclear_denoise
from parsid.solvers._nuclear import _hankel_runs
from parsid.solvers._nuclear._denoise import METHODS, NuclearProblem, _normal
from parsid.solvers._nuclear._n2sid import N2sidProblem

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
BOTH = pytest.mark.parametrize("Problem", [N2sidProblem, NuclearProblem])


def record(samples=24, inputs=1, outputs=1, *, seed=0, noise=0.1, u=None, missing=()):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((samples, inputs)) if u is None else u
    drive = u if u.size else rng.standard_normal((samples, 1))
    y = lfilter([0, 1], [1, -0.8], drive @ rng.standard_normal((drive.shape[1], outputs)), axis=0)
    y += noise * rng.standard_normal(y.shape)
    y[list(missing), 0] = np.nan
    return u, y


def daisy(data_file, name, samples):
    table = np.loadtxt(data_file(f"daisy/{name}.dat"))[:samples]
    return np.hsplit(table - table.mean(axis=0), 2)


def assert_bracketed(result, optimum, tol):
    """The optimum lies between the result's bounds, which are within ``tol`` of each other."""
    assert result.converged
    assert result.objective - result.gap <= optimum * (1 + 1e-6)
    assert optimum * (1 - 1e-6) <= result.objective <= optimum * (1 + tol)


RUNS = {
    "one channel": [record()],
    "two by two": [record(22, 2, 2)],
    "no input": [record(20, 0, 2)],
    "several runs": [record(14), record(4, seed=1), record(12, seed=2)],
    "no noise": [record(noise=0.0)],
    "constant input": [record(u=np.ones((24, 1)))],
    "zero input": [record(u=np.zeros((24, 1)))],
    "sinusoid": [record(u=np.sin(np.arange(24.0))[:, None])],
    "equal inputs": [record(u=np.tile(record()[0], 2))],
    "late step": [record(u=(np.arange(24) > 21.0)[:, None] * 1.0)],
}
GAPPY = [record(22, 1, 2, missing=[0, 7, 8, 9, 21])]


@pytest.mark.parametrize("name", RUNS)
def test_n2sid_brackets_the_conic_optimum(name):
    result = N2sidProblem(RUNS[name], 4).solve(0.7)
    assert_bracketed(result, n2sid_optimum(RUNS[name], 4, 0.7, solver="CLARABEL"), 1e-4)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("method", ["lhv", "interior-point"])
def test_denoising_brackets_the_conic_optimum(name, method):
    result = NuclearProblem(RUNS[name], 4, method=method).solve(0.3)
    assert_bracketed(result, denoise_optimum(RUNS[name], 4, 0.3, solver="CLARABEL"), 1e-4)


def test_n2sid_leaves_gaps_out_of_the_fit_and_takes_given_regressors():
    filled = [record(22, 1, 2)[1]]
    result = N2sidProblem(GAPPY, 4, regressors=filled).solve(0.7)
    assert_bracketed(result, n2sid_optimum(GAPPY, 4, 0.7, filled, solver="CLARABEL"), 1e-4)
    assert np.isfinite(n2sid_predictor(*GAPPY[0], block_rows=4).predictions[0]).all()


def test_every_method_leaves_gaps_out_of_the_fit():
    optimum = denoise_optimum(GAPPY, 4, 0.3, solver="CLARABEL")
    for method in METHODS:
        result = nuclear_denoise(*GAPPY[0], block_rows=4, gamma=0.3, method=method)
        assert_bracketed(result, optimum, 1e-4)
        assert len(result.inner_iterations) == (
            0 if method in ("lhv", "primal", "interior-point") else result.iterations
        )


@pytest.mark.parametrize("runs", [RUNS["two by two"], GAPPY], ids=["complete", "gaps"])
@pytest.mark.parametrize("weights", ["", "left", "right", "left right"])
def test_weighted_forms_directly_and_by_conjugate_gradients(runs, weights, monkeypatch):
    rng = np.random.default_rng(0)
    options = {
        "left_weight": rng.standard_normal((7, 8)) if "left" in weights else None,
        "right_factor": rng.standard_normal((19, 5)) if "right" in weights else None,
    }
    optimum = denoise_optimum(runs, 4, 0.1, **options, solver="CLARABEL")
    result = NuclearProblem(runs, 4, **options).solve(0.1)
    assert_bracketed(result, optimum, 1e-4)
    misfit = np.nansum((result.outputs[0] - runs[0][1]) ** 2) / 2
    assert 0.1 * result.singular_values.sum() + misfit == pytest.approx(result.objective, rel=1e-6)
    monkeypatch.setattr(_normal, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(_normal, "_SHORT", 0)
    assert_bracketed(NuclearProblem(runs, 4, **options).solve(0.1), optimum, 1e-4)


@pytest.mark.parametrize("kind", ["n2sid", "plain", "left", "instruments"])
def test_normal_equations_of_long_runs_are_solved_exactly(kind):
    runs, rng = (
        [record(1100, 2, 2, missing=range(5, 900, 7)), record(90, 2, 2, seed=1)],
        np.random.default_rng(0),
    )
    options = {} if kind == "plain" else {"left_weight": rng.standard_normal((10, 10))}
    if kind == "instruments":
        options["right_factor"] = hankel([u for u, _ in runs], 5).T
    linear = (N2sidProblem(runs, 5) if kind == "n2sid" else NuclearProblem(runs, 5, **options))._map
    x, image, diagonal = linear.base.copy(), np.empty(linear.shape), 0.3 * linear.weights

    def multiply(x):
        product = diagonal * x
        linear.apply(x, image)
        linear.add_adjoint(image, product)
        return product

    np.testing.assert_allclose(multiply(linear.factorise(diagonal)(multiply(x))), multiply(x), atol=1e-4)


def test_n2sid_reaches_the_known_optimum_of_the_dryer(data_file):
    u, y = daisy(data_file, "dryer", 250)
    assert_bracketed(n2sid_predictor(u, y), 17.45811, 1e-4)
    assert n2sid_predictor(u, y, tol=1e-8).objective == pytest.approx(17.45811, abs=5e-6)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reaches_the_known_optimum_of_the_dryer(data_file, method):
    assert_bracketed(
        nuclear_denoise(*daisy(data_file, "dryer", 250), gamma=0.119, method=method), 4.542184, 1e-4
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_converges_on_the_cd_player_arm(data_file, method):
    u, y = daisy(data_file, "CD_player_arm", 200)
    reference = nuclear_denoise(u, y, gamma=5.298, tol=1e-3)
    result = nuclear_denoise(u, y, gamma=5.298, tol=1e-3, method=method)
    assert result.converged
    assert result.objective == pytest.approx(reference.objective, rel=1e-3)


def test_n2sid_result_holds_the_terms_of_its_objective():
    runs = [record(40, 2, 2), record(30, 2, 2, seed=1)]
    result = N2sidProblem(runs, 5).solve(2.0)
    matrix = hankel(result.predictions, 5)
    for markov, signals in zip((result.markov_u, result.markov_y), zip(*runs, strict=True), strict=True):
        matrix -= sum(np.kron(np.eye(5, k=-lag), markov[lag]) for lag in range(5)) @ hankel(signals, 5)
    misfit = sum(np.sum((y - x) ** 2) for (_, y), x in zip(runs, result.predictions, strict=True))
    assert not result.markov_y[0].any()
    assert svdvals(matrix).sum() + 2 * misfit == pytest.approx(result.objective, rel=1e-6)
    np.testing.assert_allclose(result.singular_values, svdvals(matrix), atol=1e-9)
    assert [len(states) for states in result.states(2)] == [36, 26]
    np.testing.assert_allclose(result.left @ np.vstack(result.states(10)).T, matrix, atol=1e-9)


def test_denoising_has_the_singular_values_of_the_null_space_form():
    u, y = record(60, 2, 2)
    result = nuclear_denoise(u, y, block_rows=5, gamma=0.5)
    expected = svdvals(hankel(result.outputs, 5) @ null_space(hankel([u], 5)))
    np.testing.assert_allclose(result.singular_values, expected, atol=1e-9)


@pytest.mark.parametrize("runs", [[record(60)], GAPPY])
def test_the_largest_gamma_is_about_where_the_matrix_vanishes(runs):
    problem = NuclearProblem(runs, 4)
    gamma = problem.largest_gamma()
    assert problem.solve(gamma, tol=1e-7).singular_values[0] < 1e-3
    assert problem.solve(gamma / 3).singular_values[0] > 0.1


@given(power=st.integers(-120, 120), input_power=st.integers(-120, 120), seed=st.integers(0, 99))
def test_the_optimum_follows_the_units(power, input_power, seed):
    (u, y), scale = record(40, 2, 2, seed=seed), 10.0**power
    scaled = u * [10.0**input_power, 1.0], scale * y
    expected = n2sid_predictor(u, y, block_rows=4).objective * scale
    assert n2sid_predictor(*scaled, block_rows=4, weight=1 / scale).objective / expected == pytest.approx(
        1, 1e-4
    )
    expected = nuclear_denoise(u, y, block_rows=4, gamma=1).objective * scale**2
    assert nuclear_denoise(*scaled, block_rows=4, gamma=scale).objective / expected == pytest.approx(1, 1e-4)


@BOTH
@given(power=st.integers(-10, 10), seed=st.integers(0, 99), noise=st.sampled_from([0.0, 1e-3, 1.0]))
def test_a_loose_tolerance_still_bounds_the_error(Problem, power, seed, noise):
    runs = [record(50, seed=seed, noise=noise, missing=range(3, 50, 4) if seed % 2 else ())]
    loose, tight = (Problem(runs, 5).solve(10.0**power, tol=tol) for tol in (1e-2, 1e-5))
    assert tight.converged
    assert loose.objective - loose.gap <= tight.objective * (1 + 1e-7)
    assert loose.objective <= tight.objective * 1.01


@BOTH
@pytest.mark.parametrize("gain", [0.0, 2.0])
def test_an_optimum_of_zero_is_recognised(Problem, gain):
    u = record(80)[0]
    result = Problem([(u, gain * u)], 5).solve(1.0)
    assert result.converged
    assert result.objective < 1e-20


def test_an_optimum_near_zero_is_found_to_relative_accuracy():
    u, noise = np.random.default_rng(0).standard_normal((2, 80, 1))
    expected = 1e-16 * nuclear_denoise(u, noise, block_rows=5, gamma=1e8).objective
    found = nuclear_denoise(u, 2 * u + 1e-8 * noise, block_rows=5, gamma=1.0).objective
    assert found / expected == pytest.approx(1, 2e-4)
    expected = 1e-8 * n2sid_predictor(u, noise, block_rows=5).objective
    found = n2sid_predictor(u, 2 * u + 1e-8 * noise, block_rows=5, weight=1e8).objective
    assert found / expected == pytest.approx(1, 2e-4)


@BOTH
def test_a_warm_path_gives_the_cold_answers(Problem):
    runs, weights = [record(200, 2, 2)], np.geomspace(0.3, 3, 12)
    problem = Problem(runs, 8)
    warm, cold = [problem.solve(w) for w in weights], [Problem(runs, 8).solve(w) for w in weights]
    np.testing.assert_allclose([r.objective for r in warm], [r.objective for r in cold], rtol=1e-4)
    np.testing.assert_allclose(warm[0].singular_values[0], cold[0].singular_values[0], rtol=1e-6)
    assert problem.solve(weights[-1]).iterations < cold[-1].iterations


@BOTH
def test_memory_is_linear_in_the_length(Problem):
    peaks = []
    for samples in (100, 3000, 30_000):
        runs = [record(samples)]
        tracemalloc.start()
        assert Problem(runs, 8).solve(1.0).converged
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 11 * peaks[1]


def test_the_iteration_limit_is_reported():
    with pytest.warns(ParsidWarning, match="max_iterations"):
        result = n2sid_predictor(*record(80), max_iterations=2)
    assert (result.converged, result.iterations) == (False, 2)
    for method in ("lhv", "interior-point"):
        with pytest.warns(ParsidWarning, match="max_iterations"):
            result = nuclear_denoise(*record(80), gamma=1, method=method, max_iterations=2)
        assert (result.converged, result.iterations) == (False, 2)


def test_flat_lists_are_accepted_and_arrays_are_left_alone():
    u, y = record(80, missing=[5])
    before = y.copy()
    assert n2sid_predictor(list(u[:, 0]), list(y[:, 0])).objective == n2sid_predictor(u, y).objective
    assert nuclear_denoise(None, y, gamma=1).objective == nuclear_denoise(u[:, :0], y, gamma=1).objective
    np.testing.assert_array_equal(y, before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gamma": 0}, "gamma must be"),
        ({"gamma": 1e200}, "Rescale"),
        ({"tol": 0}, "tol must be"),
        ({"max_iterations": 0}, "max_iterations must be"),
        ({"block_rows": 2.5}, "block_rows must be"),
        ({"block_rows": 81}, "too short"),
        ({"block_rows": 45}, "no null space"),
        ({"method": "primel"}, "Did you mean 'primal'"),
        ({"u": np.ones(79)}, "must have shapes"),
        ({"u": np.full(80, np.nan)}, "u has missing samples"),
        ({"y": np.full(80, np.inf)}, "y is inf"),
        ({"y": np.full(80, np.nan)}, "no samples"),
        ({"u": None, "y": np.ones(9000), "method": "bfgs-bb"}, "dense"),
        ({"u": None, "y": np.ones(9000), "method": "interior-point"}, "dense"),
    ],
)
def test_bad_input_is_named(change, message):
    u, y = record(80)
    with pytest.raises(ParsidError, match=message):
        nuclear_denoise(**{"u": u, "y": y, "gamma": 1.0, **change})


def test_bad_set_ups_are_named(monkeypatch):
    with pytest.raises(ParsidError, match="same inputs and outputs"):
        N2sidProblem([record(), record(inputs=2)], 4)
    with pytest.raises(ParsidError, match="as long as that run"):
        N2sidProblem([record()], 4, regressors=[np.ones(5)])
    with pytest.raises(ParsidError, match="left_weight is zero"):
        NuclearProblem([record()], 4, left_weight=np.zeros((4, 4)))
    monkeypatch.setattr(_hankel_runs, "_machine_memory", lambda: 1e5)
    with pytest.raises(ParsidError, match="GB"):
        n2sid_predictor(*record(500))

import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parsid
from parsid.estimators._instruments import WEIGHTINGS, instrument_weights
from parsid.numerics._signals import windows
from parsid.plants import random_system
from parsid.solvers._prediction_error._fit import Run, with_constant
from tests.support import FIRST_ORDER, closed_loop, experiment, innovation_experiment, response_error

METHODS = (*WEIGHTINGS, "plain")


def assert_first_order(model, tol=1e-4):
    assert model.poles() == pytest.approx([0.8], abs=tol)
    assert model.gain().item() == pytest.approx(5, rel=10 * tol)


@pytest.mark.parametrize("method", METHODS)
def test_exact_data_gives_the_plant_whatever_the_offset(method):
    data = experiment()
    model = parsid.nuclear(parsid.Data(data.u, data.y + 1000), method=method)
    assert_first_order(model, 1e-7)
    assert np.isfinite(model.K).all()
    later = experiment(x0=[20], seed=1)
    assert parsid.validate(model, parsid.Data(later.u, later.y + 1000)).fit == pytest.approx([100], abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_noisy_multivariable_plant_is_recovered(method):
    plant = random_system(3, inputs=2, outputs=2, seed=1)
    model = parsid.nuclear(experiment(plant, 300, noise=0.05), max_order=5, method=method, block_rows=8)
    assert model.order == 3
    assert response_error(model, plant) < 0.03


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_the_weighted_matrix_has_the_singular_values_of_its_definition(weighting):
    data, rows = experiment(noise=0.5, samples=80), 4
    Y, U = windows(data.y[rows:], rows).T, with_constant(windows(data.u[rows:], rows)).T
    Z = windows(np.hstack([data.u, data.y])[:-rows], rows).T
    Z, P = Z - Z.mean(axis=1, keepdims=True), np.eye(U.shape[1]) - np.linalg.pinv(U) @ U

    def whitener(M):
        return np.linalg.inv(np.linalg.cholesky(M @ M.T))

    W1 = whitener(Y @ P) if weighting in ("cva", "ivm") else np.eye(rows)
    special = {"ivm": whitener(Z).T, "n4sid": np.linalg.solve(Z @ P @ Z.T, Z), "unweighted": np.eye(2 * rows)}
    expected = W1 @ Y @ P @ Z.T @ special.get(weighting, whitener(Z @ P).T)
    left, right = instrument_weights([Run(data.u, data.y)], rows, weighting)
    found = (Y if left is None else left @ Y) @ right
    assert np.linalg.svd(found)[1] == pytest.approx(np.linalg.svd(expected)[1], rel=1e-3)


@pytest.mark.parametrize("method", ["cva", "plain"])
def test_runs_are_not_joined_and_their_order_does_not_matter(method):
    runs = [experiment(samples=n, x0=[x], seed=n) for n, x in ((30, 20), (50, -20), (5, 1))]
    for ordered in (runs, runs[::-1]):
        assert_first_order(parsid.nuclear(parsid.merge(*ordered), method=method))


@pytest.mark.parametrize("method", ["cva", "plain"])
def test_missing_inputs_and_outputs_are_filled_and_reported(method):
    data = experiment()
    data.y[::5] = data.y[-1] = data.u[3::11] = data.u[0] = np.nan
    model = parsid.nuclear(parsid.Data(data.u, data.y), method=method)
    assert_first_order(model)
    assert model.info["filling"]["missing"] == {"u1": 19, "y1": 41}


@settings(max_examples=5)
@given(seed=st.integers(0, 99), order=st.integers(1, 3), outputs=st.integers(1, 2))
def test_random_gaps_do_not_disturb_exact_data(seed, order, outputs):
    plant, rng = random_system(order, outputs=outputs, seed=seed), np.random.default_rng(seed + 1)
    data = experiment(plant, 250, seed=seed)
    data.u[rng.random(data.u.shape) < 0.1] = data.y[rng.random(data.y.shape) < 0.3] = np.nan
    assert response_error(parsid.nuclear(parsid.Data(data.u, data.y), order), plant) < 1e-3


def test_gaps_cost_little_on_measured_data(data_file):
    table = np.loadtxt(data_file("daisy/dryer.dat"))[120:]
    gappy = np.where(np.random.default_rng(0).random((400, 2)) < [0.1, 0.3], np.nan, table[:400])
    whole, holed = (
        parsid.validate(parsid.nuclear(parsid.Data(*part.T)), parsid.Data(*table[400:].T)).vaf
        for part in (table[:400], gappy)
    )
    assert whole > 97
    assert holed > whole - 2


@pytest.mark.parametrize("before", [1, 7, 50])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_single_step_from_rest_gives_the_gain_and_the_pole(before, gaps):
    u = np.where(np.arange(200) < before, 3.0, 5.0)
    y = FIRST_ORDER.simulate(u, [15]) + 0.02 * np.random.default_rng(0).standard_normal((200, 1))
    if gaps:
        u[3::10] = y[4::5] = np.nan
    assert_first_order(parsid.nuclear(parsid.Data(u, y)), 5e-3)


@pytest.mark.parametrize("method", ["cva", "plain"])
def test_an_unstable_plant_under_feedback_is_not_stabilised(method):
    with pytest.warns(parsid.ParsidWarning, match="unstable"):
        model = parsid.nuclear(closed_loop(), method=method)
    assert model.poles() == pytest.approx([1.1], abs=0.01)
    assert parsid.validate(model, closed_loop(seed=1), horizon=1).fit > 95


def test_data_without_inputs_gives_a_noise_model():
    y = innovation_experiment(parsid.Model(0.8, 0, 1, 0, 0.5), 2000).y
    model = parsid.nuclear(parsid.Data(None, y), max_order=3)
    assert model.poles() == pytest.approx([0.8], abs=0.05)
    assert (model.C @ model.K).item() == pytest.approx(0.5, abs=0.07)


def test_a_free_decay_gives_its_mode_without_instruments():
    k = np.arange(100)
    model = parsid.nuclear(parsid.Data(None, 0.95**k * np.sin(0.5 * k)), max_order=3, method="plain")
    assert np.sort_complex(model.poles()) == pytest.approx(0.95 * np.exp([-0.5j, 0.5j]))


@pytest.mark.parametrize("u", [np.sin(0.3 * np.arange(200)), np.ones(200), np.tile(experiment().u, 2)])
def test_a_poor_input_gives_the_order_asked_for_and_a_warning(u):
    y = FIRST_ORDER.simulate(u.reshape(200, -1)[:, 0])
    with pytest.warns(parsid.ParsidWarning, match="cannot support"):
        assert parsid.nuclear(parsid.Data(u, y), 3).order == 3


def test_a_given_order_is_kept():
    assert parsid.nuclear(experiment(noise=0.1), 4).order == 4


def test_units_do_not_matter():
    data = experiment(random_system(2, outputs=2), noise=0.05)
    first, second = (parsid.nuclear(parsid.Data(data.u, data.y * s), max_order=4) for s in (1, [1e6, 1e-6]))
    assert np.sort_complex(second.poles()) == pytest.approx(np.sort_complex(first.poles()), abs=1e-6)


def test_the_path_trades_rank_for_fit_and_reports_progress():
    calls, data = [], experiment(random_system(4, seed=2), noise=0.1)
    info = parsid.nuclear(data, method="moesp", progress=lambda *call: calls.append(call)).info
    gammas, ranks, errors = zip(
        *((p["gamma"], p["rank"], p["simulation_error"]) for p in info["path"]), strict=True
    )
    assert gammas == tuple(sorted(gammas, reverse=True))
    assert ranks[0] < ranks[-1] == 15
    assert errors[0] > errors[-1]
    assert info["tuning"]["gamma"] in gammas
    assert (len(calls), calls[-1][1]) == (len(gammas), calls[-1][2])
    assert json.loads(json.dumps(info))["solver"]["status"] == "solved"


def test_a_given_gamma_solves_the_published_problem():
    data = experiment(noise=0.2)
    model = parsid.nuclear(data, method="plain", gamma=0.3, block_rows=10, tol=1e-6)
    y = (data.y - data.y.mean()) / data.y.std()
    bare = parsid.solvers.nuclear_denoise(with_constant(data.u), y, block_rows=10, gamma=0.3, tol=1e-6)
    assert model.info["solver"]["objective"] == pytest.approx(bare.objective, rel=1e-5)


def test_reweighting_shrinks_the_dominant_singular_value_less():
    options = {"method": "plain", "block_rows": 10}
    raw, shrunk, reweighted = (
        parsid.nuclear(experiment(noise=0.2), 1, gamma=gamma, reweight=reweight, **options).info[
            "singular_values"
        ]
        for gamma, reweight in ((1e-9, False), (2.0, False), (2.0, True))
    )
    assert shrunk[0] < reweighted[0] < raw[0]
    assert reweighted[1] < 0.05 * raw[1]


def test_feedthrough_can_be_forced_either_way():
    data = experiment(parsid.Model(0.8, 1, 1, 0.5), noise=0.01)
    assert parsid.nuclear(data, 1).D.item() == pytest.approx(0.5, abs=0.01)
    assert not parsid.nuclear(data, 1, feedthrough=False).D.any()


def test_memory_is_linear_in_the_length():
    def peak(samples):
        data = experiment(samples=samples, noise=0.1)
        data.y[::7] = np.nan
        tracemalloc.start()
        parsid.nuclear(parsid.Data(data.u, data.y), 1, gamma=0.01)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(12_000) < 5 * peak(3_000)


def test_doubtful_solutions_warn():
    data = experiment(noise=0.2)
    with pytest.warns(parsid.ParsidWarning, match="leaves rank 0"):
        parsid.nuclear(data, gamma=1e4)
    with pytest.warns(parsid.ParsidWarning, match="did not converge"):
        parsid.nuclear(data, 1, gamma=1.0, tol=1e-9, max_iterations=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"order": order}, "order") for order in (0, 2.5, 500)),
        *(({"gamma": gamma}, "gamma") for gamma in (0, [], [1, -1], np.nan, "large")),
        ({"method": "moseP"}, "Did you mean 'moesp'"),
        ({"block_rows": 60}, "too few"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(parsid.ParsidError, match=message):
        parsid.nuclear(experiment(), **options)

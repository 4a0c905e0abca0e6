import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from parsid import Data, ParsidError, ParsidWarning, QuadraticModel

A, B, C, D, K = [[0.7, 0.2], [-0.3, 0.6]], [[0.3], [0.2]], [[1.0, 0.5]], 0.1, [[0.3], [0.1]]
MODEL = QuadraticModel(A, B, C, D, K, F=[[-0.2, 0.1], [0.1, -0.2]], terms=[(0, 0), (1, 0)], dt=0.5)
U = 0.5 * np.random.default_rng(0).standard_normal(100)


def test_simulation_follows_the_equations():
    x, expected = np.array([1.0, -1.0]), []
    for u in U:
        expected.append(x[0] + 0.5 * x[1] + 0.1 * u)
        x = A @ x + MODEL.B[:, 0] * u + MODEL.F @ [x[0] ** 2, x[0] * x[1]]
    assert MODEL.simulate(U, x0=[1, -1])[:, 0] == pytest.approx(expected)


@given(seed=st.integers(0, 999), horizon=st.sampled_from([1, 2, 5, 500]))
def test_without_products_it_predicts_like_a_linear_model(seed, horizon):
    y = np.random.default_rng(seed).standard_normal(100)
    y[seed % 100] = np.nan
    data = parsid.merge(Data(U, y, 0.5), Data(U[:9], y[:9], 0.5))
    expected = parsid.Model(A, B, C, D, K, dt=0.5).predict(data, horizon, x0=[1, 2])
    assert MODEL.replace(F=np.zeros((2, 2))).predict(data, horizon, x0=[1, 2]) == pytest.approx(expected)


@pytest.mark.parametrize("horizon", [None, 1, 3])
def test_validation_finds_each_runs_initial_state(horizon):
    runs = [Data(U, MODEL.simulate(U, x0), 0.5) for x0 in ([2, -1], [-0.5, 1.5])]
    runs[0].y[[0, 50]] = np.nan
    assert parsid.validate(MODEL, parsid.merge(*runs), horizon).fit == pytest.approx([100], abs=1e-4)


def test_file_round_trip(tmp_path):
    model = MODEL.replace(
        covariance=np.eye(15), noise_covariance=2.0, info={"gaps": [0.1]}, input_names=["v"]
    )
    model.save(tmp_path / "model.json")
    loaded = parsid.load(tmp_path / "model.json")
    assert isinstance(loaded, QuadraticModel)
    for name in model._fields:
        np.testing.assert_equal(getattr(loaded, name), getattr(model, name))
    assert "x[0] x[1]" in repr(loaded)


def test_linearisation_follows_small_deviations_from_an_equilibrium():
    x = MODEL.replace(C=np.eye(2), D=None, K=None, output_names=None).simulate(np.ones(500))[-1]
    u = 1 + 1e-4 * U
    assert MODEL.linearise(x, 1).simulate(u) == pytest.approx(MODEL.simulate(u, x), abs=1e-8)


def test_overflow_warns():
    with pytest.warns(ParsidWarning, match="overflows"):
        MODEL.simulate(U, x0=[-100, 0])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"terms": [(0, 2), (0, 0)]}, "from 0 to 1"),
        ({"terms": []}, "pairs"),
        ({"F": np.eye(3)}, "F must have"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(ParsidError, match=words):
        MODEL.replace(**changes)

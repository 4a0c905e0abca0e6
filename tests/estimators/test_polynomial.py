"""ARX, ARMAX, output-error and Box-Jenkins fits of simulated records."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from scipy.signal import lfilter

import parsid
from parsid import Data, ParsidError, ParsidWarning, PolynomialModel
from tests.support import closed_loop, experiment, innovation_experiment, response_error

POLES, B, C, D = [1, -1.5, 0.7], [0, 0, 1, 0.5], [1, 0.5], [1, -0.9]
CASES = {
    "arx": ({"A": POLES}, {"na": 2, "nb": 2, "nk": 2}),
    "armax": ({"A": POLES, "C": C}, {"na": 2, "nb": 2, "nc": 1, "nk": 2}),
    "oe": ({"F": POLES}, {"nb": 2, "nf": 2, "nk": 2}),
    "bj": ({"F": POLES, "C": C, "D": D}, {"nb": 2, "nc": 1, "nd": 1, "nf": 2, "nk": 2}),
}
every_kind = pytest.mark.parametrize("kind", CASES)


def record(kind, seed=0, samples=800, late=0, noise=0.2):
    rng, parts = np.random.default_rng(seed), {key: [1] for key in "ACDF"} | CASES[kind][0]
    u, e = rng.standard_normal((2, samples + 200))
    y = lfilter(np.r_[np.zeros(late), B], POLES, u)
    y += noise * lfilter(parts["C"], np.convolve(parts["A"], parts["D"]), e)
    return Data(u[200:] + 40, y[200:] - 7)


def truth(late=0):
    return PolynomialModel({"A": POLES, "B": B}, u_offset=40, y_offset=-7).with_delay(late)


@given(st.integers(0, 3), st.integers(1, 4), st.integers(0, 4), st.sampled_from("AF"), st.integers(0, 99))
def test_the_matrices_realise_the_polynomials(poles, nb, nk, letter, seed):
    rng = np.random.default_rng(seed)
    a, c = (np.poly(rng.uniform(-0.8, 0.8, count)) for count in (poles, 2))
    b, (u, e) = np.r_[np.zeros(nk), rng.standard_normal(nb)], rng.standard_normal((2, 40))
    model = PolynomialModel({letter: a, "B": b, "C": c, "D": D})
    y = lfilter(b, a, u) + lfilter(c, np.convolve(D, a if letter == "A" else 1), e)
    assert model.simulate(u)[:, 0] == pytest.approx(lfilter(b, a, u))
    assert y - model.predict(Data(u, y))[:, 0] == pytest.approx(e)


@every_kind
def test_finds_the_plant_its_orders_and_its_operating_point(kind):
    model = getattr(parsid, kind)(record(kind))
    assert model.info["orders"] == CASES[kind][1]
    for key, values in ({"B": B} | CASES[kind][0]).items():
        assert model.polynomials[key] == pytest.approx(values, abs=0.07)
    assert model.simulate(np.full(200, 40.0))[-1] == pytest.approx(-7, abs=0.3)
    assert model.noise_covariance == pytest.approx(0.04, rel=0.15)


@every_kind
def test_exact_data_in_other_units_gives_the_exact_plant(kind):
    data = record(kind, samples=200, noise=0)
    model = getattr(parsid, kind)(Data(data.u * 1e-6, data.y * 1e5), **CASES[kind][1])
    assert model.impulse(40) / 1e11 == pytest.approx(truth().impulse(40), abs=1e-6)


@every_kind
def test_runs_gaps_and_a_long_dead_time(kind):
    rng, runs = np.random.default_rng(1), [record(kind, seed, 500, late=60) for seed in range(2)]
    holes = lambda signal, share: np.where(rng.random(signal.shape) < share, np.nan, signal)  # noqa: E731
    data = parsid.merge(*(Data(holes(run.u, 0.01), holes(run.y, 0.1)) for run in runs))
    model = getattr(parsid, kind)(data, **CASES[kind][1] | {"nk": None})
    assert model.info["orders"]["nk"] == 62 and model.without_delay().order == 2
    assert response_error(model, truth(60), 120) < 0.05


@every_kind
def test_bands_hold_the_truth_as_often_as_they_claim(kind):
    models = (getattr(parsid, kind)(record(kind, seed, 400), **CASES[kind][1]) for seed in range(40))
    bands, step = [model.step_band(30) for model in models], truth().step(30)
    errors = np.array([(band.value - step)[2:] / (band.upper - band.value)[2:] for band in bands])
    assert 1.96 * np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.2)


@every_kind
def test_a_single_step_gives_the_gain(kind):
    u, plant = np.r_[np.zeros(3), np.ones(200)], parsid.Model(0.9, 0.07, 1, 0).with_delay(12)
    y = plant.simulate(u)[:, 0] + 0.002 * np.random.default_rng(0).standard_normal(len(u))
    assert getattr(parsid, kind)(Data(u + 30, y + 20)).gain() == pytest.approx(0.7, rel=0.02)
    assert getattr(parsid, kind)(Data(u[3:], y[3:], u_before=0)).gain() == pytest.approx(0.7, rel=0.02)


def test_arx_is_least_squares():
    data = record("armax")
    u, y = data.u[:, 0], data.y[:, 0]
    rows = np.column_stack([-y[2:-1], -y[1:-2], u[1:-2], u[:-3], np.ones(len(y) - 3)])
    for offsets in (True, False):
        expected = np.linalg.lstsq(rows[:, : 4 + offsets], y[3:])[0]
        found = parsid.arx(data, 2, 2, 2, offsets=offsets).polynomials
        assert np.r_[found["A"][1:], found["B"][2:]] == pytest.approx(expected[:4], abs=1e-9)


def test_oe_is_at_the_minimum_that_scipy_finds():
    data = record("oe", noise=1.0)
    u, y = data.u[:-1, 0] - 40, data.y[1:, 0]
    errors = lambda x: lfilter([0, *x[:2]], [1, *x[2:4]], u, zi=x[4:6])[0] + x[6] - y  # noqa: E731
    expected = least_squares(errors, [*B[2:], *POLES[1:], 0, 0, -7]).x
    found = parsid.oe(data, 2, 2, 2).polynomials
    assert np.r_[found["B"][2:], found["F"][1:]] == pytest.approx(expected[:4], abs=1e-3)


@pytest.mark.parametrize("kind", ["arx", "armax"])
def test_outputs_are_coupled_through_a(kind):
    A = np.stack([np.eye(2), [[-0.7, 0.2], [-0.3, -0.5]]], axis=-1)
    b = np.array([[[0.5, 0, 0, 0], [0, 0, 0, 2]], [[0, 0, -1, 0], [0, 1, 0, 0]]])
    plant = PolynomialModel({"A": A, "B": b, "C": [[1, 0.5 * (kind == "armax")]] * 2}, y_offset=[5, -3])
    data = innovation_experiment(plant, 1500, noise=0.1)
    model = getattr(parsid, kind)(Data(data.u, data.y * [1, 100]))
    assert model.info["orders"]["nk"] == [[0, 3], [2, 1]]
    assert model.impulse(20) / [[1], [100]] == pytest.approx(plant.impulse(20), abs=0.02)
    assert model.simulate(np.zeros((60, 2)))[-1] / [1, 100] == pytest.approx([5, -3], abs=0.05)
    band = model.step_band(20, probability=0.9999)
    assert (np.abs(band.value - plant.step(20) * [[1], [100]]) <= band.upper - band.value + 1e-9).all()


@pytest.mark.parametrize("kind", ["oe", "bj"])
def test_each_path_has_its_own_poles(kind):
    plant = parsid.ProcessModel(
        [[2, -1], [1, 3]], [[[5], [12]], [[3], [8]]], [[0, 4], [9, 2]], y_offset=[5, -3]
    )
    model = getattr(parsid, kind)(experiment(plant, 600, noise=0.02))
    assert model.info["orders"]["nk"] == [[1, 5], [10, 3]]
    assert model.polynomials["F"][..., 1] == pytest.approx(
        -np.exp(-1 / np.array([[5, 12], [3, 8]])), abs=0.01
    )
    assert model.simulate(np.zeros((200, 2)))[-1] == pytest.approx([5, -3], abs=0.01)


@pytest.mark.parametrize("fit", [lambda d: parsid.arx(d, 0, 3, 0), lambda d: parsid.oe(d, 3, 0, 0)])
def test_a_finite_impulse_response(fit):
    plant = PolynomialModel({"B": [1, 2, -1]}, u_offset=3, y_offset=9)
    data = experiment(plant)
    assert fit(data).simulate(data.u)[3:] == pytest.approx(data.y[3:])


def test_a_time_series():
    y = 5 + lfilter(C, POLES, np.random.default_rng(0).standard_normal(2000))
    for model, key in ((parsid.armax(Data(None, y)), "A"), (parsid.bj(Data(None, y), nc=1, nd=2), "D")):
        assert model.polynomials[key] == pytest.approx(POLES, abs=0.05)
        assert model.polynomials["C"] == pytest.approx(C, abs=0.05)
        assert model.y_offset == pytest.approx(5, abs=0.4)


def test_feedback_is_not_taken_for_a_feedthrough_and_an_unstable_pole_is_reported():
    with pytest.warns(ParsidWarning, match="unstable"):
        model = parsid.armax(closed_loop(1000, noise=0.3))
    assert model.info["orders"]["nk"] == 1 and model.poles()[0] == pytest.approx(1.1, abs=0.03)


def test_box_and_jenkins_gas_furnace(data_file):
    model = parsid.bj(parsid.read(data_file("benchmarks/gas_furnace.csv"), 0, 1), 3, 0, 2, 1, 3)
    for key, known in {"B": [0, 0, 0, -0.53, -0.38, -0.52], "F": [1, -0.55], "D": [1, -1.53, 0.63]}.items():
        assert model.polynomials[key] == pytest.approx(known, abs=0.006)
    assert model.noise_covariance == pytest.approx(0.057, abs=0.001)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: parsid.arx(data, 1.5), "na must be a whole number"),
        (lambda data: parsid.arx(data, 1, [1, 2]), "nb must be one number or have shape"),
        (lambda data: parsid.arx(data, 0, 0), "nothing to fit"),
        (lambda data: parsid.arx(data, 30, 30, 1), "too few"),
        (lambda data: parsid.oe(data, 1, 1, 500), "too few"),
        (lambda data: parsid.armax(data[:6]), "too few"),
        (lambda data: parsid.oe(Data(None, data.y)), "needs an input"),
        (lambda data: PolynomialModel({"A": [2, 1]}), "start with 1"),
        (lambda data: PolynomialModel({"A": POLES, "B": B, "F": POLES}), "not both"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ParsidError, match=message):
        call(record("arx", samples=50))


def test_a_fit_that_stops_early_warns():
    with pytest.warns(ParsidWarning, match="did not converge"):
        parsid.armax(record("bj"), 3, 3, 3, 1, tol=1e-14, max_iterations=1)

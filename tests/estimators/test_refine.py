import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal

import parsid
from parsid import Data, Model, ParsidError, ParsidWarning, refine
from parsid.plants import random_system
from tests.support import FIRST_ORDER, closed_loop, experiment, innovation_experiment, response_error

ROUGH = Model(0.5, 3, 1, 0)


@pytest.mark.parametrize("focus", ["simulation", "prediction"])
def test_the_optimum_and_covariance_match_scipy(focus):
    data = innovation_experiment(FIRST_ORDER.replace(K=0.4 * (focus == "prediction")), 2000, noise=0.3)
    u, y = data.u[:, 0], data.y[:, 0]

    def errors(theta):
        a, b, level, x0, k = *theta[:4], theta[4:].sum()
        return y - level - signal.lfilter([0, 1], [1, k - a], b * u + k * (y - level), zi=[x0])[0]

    found = optimize.least_squares(errors, [0.7, 1, 0, 0, 0.1][: 4 + (focus == "prediction")], xtol=1e-13)
    model = refine(ROUGH, data, focus=focus, tol=1e-10)
    np.testing.assert_allclose([model.A.item(), model.impulse(2)[1].item()], found.x[:2], rtol=1e-5)
    deviation = np.sqrt(np.linalg.inv(found.jac.T @ found.jac)[0, 0] * np.mean(found.fun**2))
    assert (model.pole_band().upper - model.poles()).real.item() == pytest.approx(1.96 * deviation, rel=0.02)


@given(st.integers(1, 4), st.integers(1, 2), st.integers(1, 2), st.integers(0, 100))
def test_exact_data_is_recovered_from_a_perturbed_start(order, inputs, outputs, seed):
    plant = random_system(order, inputs=inputs, outputs=outputs, seed=seed)
    start = plant.replace(A=0.97 * plant.A, B=2 * plant.B, y_offset=5)
    assert response_error(refine(start, experiment(plant)), plant) < 1e-5


def test_the_noise_model_is_fitted_only_when_there_is_one():
    assert not refine(ROUGH, experiment(samples=500, noise=0.3)).K.any()
    model = refine(ROUGH, innovation_experiment(FIRST_ORDER.replace(K=0.5), 2000))
    assert (model.C @ model.K).item() == pytest.approx(0.5, abs=0.06)
    assert model.noise_covariance.item() == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("focus", ["auto", "simulation", "prediction"])
def test_gaps_and_several_runs(focus):
    first, second = experiment(samples=80, x0=20), experiment(samples=120, x0=-20, seed=1)
    first.y[::5], second.y[-1], second.u[4::13] = np.nan, np.nan, np.nan
    assert response_error(refine(ROUGH, parsid.merge(first, second), focus=focus), FIRST_ORDER) < 1e-4


def test_stability_is_imposed_only_on_request():
    with pytest.warns(ParsidWarning, match="unstable"):
        free = refine(Model(1.3, 1, 1, 0), closed_loop())
    assert free.poles().item() == pytest.approx(1.1, abs=0.01)
    assert 0.99 < refine(free, closed_loop(), stable=True, focus="prediction").poles().item() < 1
    with pytest.raises(ParsidError, match="cannot be simulated"):
        refine(free, closed_loop(), focus="simulation")


def test_a_binding_stability_limit_still_reaches_the_constrained_optimum():
    data = experiment(Model(np.diag([1.01, 0.5]), [1, 1], [0.2, 1]), 150, noise=0.01)
    model = refine(Model(np.diag([0.95, 0.3]), [1, 1], [1, 1]), data, stable=True, focus="simulation")

    def loss(pole):
        columns = [signal.lfilter([0, 1], [1, -a], data.u[:, 0]) for a in (1 - 1e-6, pole)]
        columns += [a ** np.arange(150) for a in (1 - 1e-6, pole, 1.0)]
        return np.linalg.lstsq(np.transpose(columns), data.y[:, 0], rcond=None)[1].item()

    best = optimize.minimize_scalar(loss, bounds=(0, 0.99))
    np.testing.assert_allclose(model.poles(), [1, best.x], atol=2e-3)


def test_huber_loss_resists_outliers():
    data = experiment(samples=400, noise=0.05)
    data.y[np.random.default_rng(1).choice(400, 11)] += 30
    errors = [response_error(refine(ROUGH, data, loss=loss), FIRST_ORDER) for loss in ("huber", "squared")]
    assert errors[0] < min(0.01, errors[1] / 10)


@pytest.mark.parametrize(("K", "focus"), [(0.0, "auto"), (0.6, "prediction"), (0.6, "simulation")])
def test_bands_cover_the_truth(K, focus):
    plant, hits = FIRST_ORDER.replace(K=K), 0
    for seed in range(150):
        model = refine(plant, innovation_experiment(plant, 300, noise=0.5, seed=seed), focus=focus)
        band = model.step_band(20)
        hits += np.mean(((band.lower <= plant.step(20)) & (plant.step(20) <= band.upper))[1:])
    assert 0.88 <= hits / 150 <= 0.99


def test_dead_time_feedthrough_and_output_only_models():
    late = FIRST_ORDER.replace(D=0.5).with_delay(12)
    model = refine(ROUGH.with_delay(12), experiment(late), feedthrough=True)
    assert model.delay == (12,)
    assert response_error(model, late) < 1e-6
    series = innovation_experiment(Model(0.8, None, 1, K=0.8), 3000)
    assert refine(Model(0.3, None, 1, K=0.1), series).poles().item() == pytest.approx(0.8, abs=0.04)


def test_units_of_signals_and_states_do_not_matter():
    plant, T = random_system(2, outputs=2), np.array([1e-7, 1e5])
    data = experiment(plant, noise=0.1)
    other = plant.replace(A=T[:, None] * plant.A / T, B=T[:, None] * plant.B, C=T[:, None] * plant.C / T)
    np.testing.assert_allclose(
        refine(other, Data(data.u, data.y * T)).poles(), refine(plant, data).poles(), rtol=1e-4
    )


def test_an_iteration_limit_is_reported():
    with pytest.warns(ParsidWarning, match="did not converge"):
        model = refine(Model(-0.5, 1, 1), experiment(noise=0.1), focus="simulation", max_iterations=1)
    assert model.info["solver"]["status"] == "iteration limit"


def test_a_start_with_a_pole_at_exactly_one_moves():
    assert refine(Model(1, 1, 1), experiment(noise=0.05)).poles() == pytest.approx([0.8], abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_test_is_read_from_rest_even_if_the_start_is_wrong(seed):
    u = np.r_[40.0, np.full(150, 41.0)]
    y = Model(0.95, 0.1, 1).simulate(u - 40)[:, 0] + 0.02 * np.random.default_rng(seed).standard_normal(151)
    assert refine(Model(0.9, 1, 1), Data(u, 7 + y)).gain().item() == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("option", ["stable", "feedthrough"])
def test_a_word_is_not_taken_for_true(option):
    with pytest.raises(ParsidError, match=f"{option} must be True or False"):
        refine(ROUGH, experiment(), **{option: "no"})


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_a_long_record_takes_the_same_steps_without_keeping_its_jacobian(loss, monkeypatch):
    plant = random_system(3, inputs=2, outputs=2, seed=1)
    start, data = plant.replace(A=0.7 * plant.A), experiment(plant, noise=0.1)
    kept = refine(start, data, loss=loss)
    monkeypatch.setattr("parsid.solvers._prediction_error._problem._KEPT_ENTRIES", 0)
    formed = refine(start, data, loss=loss)
    assert formed.info["solver"] == kept.info["solver"]
    np.testing.assert_array_equal(formed.A, kept.A)


RESONANCE = Model([[0.82, 0.33], [-0.33, 0.82]], [0, 0.4], [1, 0])


def coloured(d, seed=0, samples=1500):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-1.0, 1.0], samples // 3), 3)
    return Data(u, RESONANCE.simulate(u)[:, 0] + signal.lfilter([0.1], d, rng.standard_normal(samples)))


@pytest.mark.parametrize("pole", [0.9, 1.0])
def test_noise_with_its_own_pole_does_not_bias_the_plant(pole):
    models = [refine(RESONANCE, coloured([1, -pole], seed)) for seed in range(20)]
    truth, bands = RESONANCE.step(40)[-1], [model.step_band(40) for model in models]
    assert sum((band.lower[-1] < truth < band.upper[-1]).item() for band in bands) >= 17
    assert np.mean([band.value[-1] for band in bands]) == pytest.approx(truth.item(), rel=0.01)
    assert np.median([model.disturbance.d[0, 1] for model in models]) == pytest.approx(-pole, abs=0.01)
    assert parsid.validate(models[0], coloured([1, -pole], seed=99), 1).passed


def test_the_kind_of_disturbance_can_be_chosen():
    data = coloured([1, -0.9])
    gain, own = (refine(RESONANCE, data, disturbance=kind) for kind in ("gain", "filter"))
    assert (gain.K.any(), gain.disturbance, own.K.any()) == (True, None, False)
    assert own.noise_covariance.item() == pytest.approx(0.01, rel=0.1)
    with pytest.raises(ParsidError, match="fits no disturbance"):
        refine(RESONANCE, data, focus="simulation", disturbance="filter")


def test_a_drift_with_gaps_in_both_signals_and_two_runs():
    runs = [coloured([1, -1], seed, 600) for seed in (0, 1)]
    runs[0].y[200:330], runs[1].u[7::40] = np.nan, np.nan
    model = refine(RESONANCE.replace(A=0.9 * RESONANCE.A), parsid.merge(*runs))
    assert response_error(model, RESONANCE) < 0.03

"""The prediction-error fit of physical parameters."""

import itertools

import numpy as np
import pytest
from scipy.signal import lfilter

import parsid
from parsid import design

U = design.prbs(400, hold=3)


def noisy(model, u=U, size=0.05, seed=0, x0=None):
    y = model.simulate(u, x0)
    return parsid.Data(u, y + size * np.random.default_rng(seed).standard_normal(y.shape), model.dt)


def room(theta):
    resistance, capacity = theta
    if min(theta) <= 0:
        raise ValueError("not physical")
    return -1 / (resistance * capacity), 1 / capacity, 1


def test_fir_fit_is_least_squares_with_its_covariance():
    data = noisy(design.FIR([1, -2]).model())
    fit = design.fit_parameters(design.FIR([0, 0]), data, from_rest=True)
    regressors = np.c_[np.r_[0, U[:-1, 0]], np.r_[0, 0, U[:-2, 0]]]
    expected, (squares,), *_ = np.linalg.lstsq(regressors, data.y[:, 0])
    np.testing.assert_allclose(fit.parameters, expected, rtol=1e-8)
    np.testing.assert_allclose(
        fit.covariance, squares / 398 * np.linalg.inv(regressors.T @ regressors), rtol=1e-6
    )


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_physical_parameters_from_runs_with_gaps_and_unknown_starts(unit):
    truth = design.GreyBox(room, {"R": 2 * unit, "C": 50 / unit}, dt=10, continuous=True)
    runs = [noisy(truth.model(), size=0.01 * unit, seed=k, x0=x0 * unit) for k, x0 in enumerate((20, -20))]
    runs[0].y[::5] = np.nan
    fit = design.fit_parameters(truth.at(truth.parameters * [5, 0.3]), parsid.merge(*runs), bounds=(0, None))
    assert (abs(fit.parameters - truth.parameters) < 3 * fit.standard_errors).all()
    assert (fit.standard_errors < 0.01 * truth.parameters).all()
    assert fit.structure.noise_covariance[0, 0] == pytest.approx(1e-4 * unit**2, rel=0.15)


def test_noise_model_and_correlated_outputs_reach_the_predicted_covariance():
    free, noise = {"A": True, "B": True, "K": True}, np.array([[1, 0.08], [0.08, 0.01]])
    truth = design.StateSpace(0.8, 1, [[1], [0.5]], K=[[0.3, 0.4]], free=free, noise_variance=noise)
    model, rng = truth.model(), np.random.default_rng(1)
    u, e = rng.standard_normal((5000, 1)), rng.multivariate_normal([0, 0], noise, 5000)
    y = model.simulate(u) + parsid.Model(model.A, model.K, model.C, np.eye(2)).simulate(e)
    fit = design.fit_parameters(truth.at([0.5, 2, 0, 0]), parsid.Data(u, y))
    expected = np.sqrt(np.diag(np.linalg.inv(5000 * design.information_matrix(truth))))
    np.testing.assert_allclose(fit.standard_errors, expected, rtol=0.1)
    assert (abs(fit.parameters - truth.parameters) < 3.5 * expected).all()


def test_dead_time_with_an_unknown_past():
    truth = design.OutputError([1], [-0.8], delay=12)
    fit = design.fit_parameters(truth.at([0.3, -0.3]), noisy(truth.model(), size=0)[50:])
    np.testing.assert_allclose(fit.parameters, [1, -0.8], rtol=1e-7)
    assert fit.model.delay == (11,)


def test_an_offset_can_be_a_parameter():
    structure = design.GreyBox(lambda p: parsid.Model(p[0], 1, 1, u_offset=2, y_offset=p[1]), [0.5, 0])
    fit = design.fit_parameters(structure, noisy(structure.model([0.8, 30]), size=0))
    np.testing.assert_allclose(fit.parameters, [0.8, 30], rtol=1e-7)


def test_bounds_hold_and_are_named():
    data = noisy(design.OutputError([1], [-0.8]).model())
    fit = design.fit_parameters(design.OutputError([0.5], [-0.5]), data, bounds={"f1": (-0.7, None)})
    assert fit.at_bounds == ("f1",)
    assert -0.7 <= fit.parameters[1] < -0.6999


def test_a_product_of_two_unknowns_is_named():
    product = design.GreyBox(lambda p: (p[0], p[1] * p[2], 1), {"a": 0.5, "k": 1, "g": 3})
    with pytest.warns(parsid.ParsidWarning, match="parameters k and g cannot be told apart"):
        fit = design.fit_parameters(product, noisy(parsid.Model(0.8, 1, 1)))
    assert fit.parameters[1:].prod() == pytest.approx(1, abs=0.01)
    assert np.isinf(fit.standard_errors).tolist() == [False, True, True]


def test_the_iteration_limit_is_reported():
    with pytest.warns(parsid.ParsidWarning, match="did not converge"):
        fit = design.fit_parameters(
            design.OutputError([5], [0.5]), noisy(parsid.Model(0.8, 1, 1)), max_iterations=2
        )
    assert not fit.converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"structure": parsid.Model(0.5, 1, 1)}, "parsid.refine"),
        ({"structure": design.OutputError([1], [-3])}, "diverge"),
        ({"bounds": (2, 3)}, "b1 starts at 1"),
        ({"bounds": {"f": (0, 1)}}, "Did you mean 'f1'"),
        ({"bounds": [1, 2, 3]}, "bounds must be"),
        ({"data": parsid.Data([1, 2], [1, 2])}, "too few"),
        ({"data": parsid.Data(U * np.nan, U)}, "u1 is empty"),
        ({"data": parsid.Data(U, U, dt=2)}, "sample time"),
    ],
)
def test_bad_fits_are_explained(changes, message):
    arguments = {"structure": design.OutputError([1], [-0.5]), "data": parsid.Data(U, U), **changes}
    with pytest.raises(parsid.ParsidError, match=message):
        design.fit_parameters(**arguments)


def house(theta):
    inner, outer, air, wall = theta
    A = [[-1 / (inner * air), 1 / (inner * air)], [1 / (inner * wall), -(1 / inner + 1 / outer) / wall]]
    return A, [1 / air, 0], [1, 0]


@pytest.mark.parametrize("factors", list(itertools.product([0.1, 10], repeat=4)))
def test_a_house_is_found_from_ten_times_off_without_bounds(factors):
    truth = design.GreyBox(house, [2e-3, 8e-3, 2e6, 2e7], dt=900, continuous=True)
    data = noisy(truth.model(), 1500 * (1 + design.prbs(1000, hold=20)), x0=[15, 12])
    fit = design.fit_parameters(truth.at(truth.parameters * factors), data)
    np.testing.assert_allclose(fit.parameters, truth.parameters, rtol=0.03)


def test_a_parameter_that_runs_away_is_named():
    leaky = design.GreyBox(room, {"R": 2.0, "C": 50.0}, continuous=True)
    with pytest.warns(parsid.ParsidWarning, match="took R from 2 to"):
        design.fit_parameters(leaky, noisy(parsid.Model(1.002, 0.02, 1), size=0.001))


@pytest.mark.parametrize("gain", [lambda k: k, lambda k: 1 / k])
def test_a_sign_changes_if_the_data_insists(gain):
    lag = design.GreyBox(lambda p: (-p[0], gain(p[1]), 1), {"rate": 0.5, "k": 2.0}, continuous=True)
    fit = design.fit_parameters(lag, noisy(lag.model([0.2, -1])))
    np.testing.assert_allclose(fit.parameters, [0.2, -1], rtol=0.02)
    assert "insists on the other sign" in repr(fit)


@pytest.mark.parametrize("from_rest", [False, True])
def test_a_black_box_gets_the_offsets_that_the_data_needs(from_rest):
    data = noisy(design.OutputError([0.2], [-0.8]).model())
    data = parsid.Data(data.u + 40, data.y + 20)
    fit = design.fit_parameters(design.OutputError([1], [-0.5]), data, from_rest=from_rest)
    assert fit.model.gain().item() == pytest.approx(1, abs=0.02)
    assert fit.model.simulate([40] * 100)[-1] == pytest.approx(20, abs=0.02)


def test_a_physical_structure_keeps_absolute_values_and_says_when_they_are_wrong():
    truth = design.GreyBox(room, {"R": 2.0, "C": 50.0}, dt=10, continuous=True)
    data = noisy(truth.model(), U + 10, x0=20)
    fit = design.fit_parameters(truth, data)
    assert not fit.model.y_offset.any() and fit.standard_errors[0] < 1e-3
    warm = parsid.Data(data.u, data.y + 30, 10)
    with pytest.warns(parsid.ParsidWarning, match="offsets=True"):
        design.fit_parameters(truth, warm)
    assert design.fit_parameters(truth, warm, offsets=True).parameters == pytest.approx([2, 50], rel=0.02)


@pytest.mark.parametrize("guess", [3.0, 8.0, 12.0])
def test_a_dead_time_between_samples_is_a_parameter(guess):
    def lag(theta):
        gain, constant, dead = theta
        return parsid.ContinuousModel(-1 / constant, gain / constant, 1, 0, dead)

    fine = parsid.Model(np.exp(-0.01), 2 * (1 - np.exp(-0.01)), 1).with_delay(73)  # ten times as fast
    u = design.prbs(400, hold=10)
    data = parsid.Data(u, fine.simulate(np.repeat(u, 10))[::10])
    fit = design.fit_parameters(design.GreyBox(lag, [1, 20, guess]), data)
    np.testing.assert_allclose(fit.parameters, [2, 10, 7.3], rtol=1e-7)
    np.testing.assert_allclose(fit.model.simulate(u), data.y, atol=1e-6)


def test_a_long_dead_time_in_a_grey_box_is_a_shift():
    late = design.GreyBox(lambda p: parsid.Model(p[0], p[1], 1).with_delay(150), [0.5, 2])
    fit = design.fit_parameters(late, noisy(late.model([0.8, 1])))
    assert (fit.model.delay, fit.model.covariance.shape) == ((150,), (4, 4))
    np.testing.assert_allclose(fit.parameters, [0.8, 1], rtol=0.02)


def test_the_table_and_the_bands_give_the_same_errors():
    truth = design.FIR([1, -2, 0.5])
    fit = design.fit_parameters(truth, noisy(truth.model()))
    band = fit.model.impulse_band(4)
    np.testing.assert_allclose((band.upper - band.value)[1:, 0, 0], 1.96 * fit.standard_errors, rtol=1e-3)
    name, value, error, start = repr(fit).splitlines()[3].split()
    assert (name, float(value), start) == ("b2", pytest.approx(fit.parameters[1], rel=1e-5), "-2")
    assert float(error) == pytest.approx(fit.standard_errors[1], rel=0.06)


def test_errors_allow_for_coloured_noise_and_a_filter_lowers_them():
    truth, scores = design.OutputError([1], [-0.8]), []
    for seed in range(30):
        drift = lfilter([0.2], [1, -0.9], np.random.default_rng(seed).standard_normal((400, 1)), axis=0)
        data = parsid.Data(U, truth.model().simulate(U) + drift)
        plain = design.fit_parameters(truth, data)
        scores.append((plain.parameters - truth.parameters) / plain.standard_errors)
    assert 0.7 < np.std(scores) < 1.4
    filtered = design.fit_parameters(truth, data, disturbance=True)
    assert filtered.standard_errors[0] < 0.7 * plain.standard_errors[0]
    assert filtered.structure.model().disturbance == filtered.model.disturbance is not None


def test_missing_inputs_and_outliers():
    truth = design.OutputError([1], [-0.8], delay=4)
    data = noisy(truth.model())
    data.u[10::23], data.y[[30, 100, 250]] = np.nan, 40
    fit = design.fit_parameters(truth.at([0.5, -0.5]), data, loss="huber")
    np.testing.assert_allclose(fit.parameters, truth.parameters, rtol=0.03)

"""The prediction-error fit of physical parameters."""

import numpy as np
import pytest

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
        ({"data": parsid.Data([1, np.nan], [1, 2])}, "parsid.fill"),
        ({"data": parsid.Data(U, U, dt=2)}, "sample time"),
    ],
)
def test_bad_fits_are_explained(changes, message):
    arguments = {"structure": design.OutputError([1], [-0.5]), "data": parsid.Data(U, U), **changes}
    with pytest.raises(parsid.ParsidError, match=message):
        design.fit_parameters(**arguments)

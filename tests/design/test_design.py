"""Optimal spectra against closed forms, CVXPY and the equivalence theorem."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import parsid
from benchmarks.design import least_input_power
from examples import design_disturbances, design_frequency
from parsid import design

LAG = design.OutputError(b=[0.1], f=[-0.9], noise_variance=0.01)
HESSIAN = np.array([[222, 15.2], [15.2, 1.08]])
REJECTION = design.Ellipsoid(HESSIAN, gamma=1000)
QUANTILE = stats.chi2.ppf(0.95, 2)
W = (np.arange(2000) + 0.5) * np.pi / 2000
MIXER = design.OutputError([[[1.0], [0.5]]], [[[-0.7], [0.3]]], noise_variance=0.1)


def worst_ratio(plan, hessian, gamma):
    """Return the largest application cost on the confidence ellipsoid, over the acceptable one."""
    quantile = stats.chi2.ppf(0.95, len(hessian))
    return np.linalg.eigvals(plan.covariance @ hessian).real.max() * quantile * gamma / 2


def test_output_disturbance_example():
    plan = design.design_input(LAG, application=REJECTION, samples=100, probability=0.95)
    assert (plan.power, plan.white_power) == pytest.approx((2.7338, 26.05), rel=3e-4)
    assert worst_ratio(plan, HESSIAN, 1000) == pytest.approx(1, abs=1e-4)
    assert plan.spectrum(W).mean() == pytest.approx(plan.power, rel=1e-6)


def test_white_noise_of_the_stated_length_succeeds_as_often():
    taps, rng = design.FIR([1, 2, 3, 4], noise_variance=1), np.random.default_rng(0)
    hessian = linalg.toeplitz(0.6 ** np.arange(4))
    plan = design.design_input(taps, design.Ellipsoid(hessian, 100), samples=1000)
    white = np.eye(4) / (plan.white_samples * plan.power)
    errors = [rng.multivariate_normal(np.zeros(4), each, 200_000) for each in (plan.covariance, white)]
    designed, rival = (np.mean((e @ hessian * e).sum(axis=1) / 2 > 0.01) for e in errors)
    assert rival == pytest.approx(designed, rel=0.1)
    assert plan.white_samples < 0.7 * 1000 * plan.white_power / plan.power


def test_a_dead_time_on_one_path_adds_no_parameter():
    plant = parsid.ProcessModel([[2], [1]], [[[10]], [[4]]], [[1], [30]], noise_covariance=np.eye(2))
    assert np.linalg.matrix_rank(design.information_matrix(plant), rtol=1e-9) == 4  # two gains and two lags


@pytest.mark.parametrize(
    ("name", "hessian"), [("B.3.2", HESSIAN), ("B.3.3", [[0.884, 0.056], [0.056, 0.004]])]
)
@pytest.mark.parametrize("scalar", [False, True])
def test_a_cost_function_gives_the_printed_hessian(name, hessian, scalar):
    structure, application = design_disturbances.CASES[name]
    if scalar:
        application = design.Ellipsoid(lambda theta, f=application.hessian: np.sum(f(theta) ** 2), 1000)
    plan = design.design_input(structure, application, samples=100)
    assert plan.power == pytest.approx(
        design.design_input(LAG, design.Ellipsoid(hessian, 1000), samples=100).power, rel=5e-3
    )


@given(st.floats(0, 5), st.floats(0.1, 5), st.floats(-1, 1))
def test_two_taps_need_the_larger_diagonal_entry(first, second, correlation):
    cross = correlation * np.sqrt(first * second)
    application = design.Ellipsoid([[first, cross], [cross, second]], 100)
    plan = design.design_input(design.FIR([1, 1], noise_variance=1), application, samples=100)
    assert plan.power == pytest.approx(QUANTILE / 2 * max(first, second), rel=1e-5)


@pytest.mark.parametrize("w", [0.0, 0.4, 2.0, np.pi])
def test_least_output_power_is_a_sinusoid(w):
    plan = design_frequency.plan_for(w, "output_power")
    frequencies, powers = plan.lines
    assert plan.power == pytest.approx(QUANTILE * 0.01, rel=1e-3)
    assert frequencies[np.argmax(powers)] == pytest.approx(w, abs=1e-3)


@given(st.floats(-0.9, 0.9), st.floats(0, np.pi))
@settings(max_examples=15)
def test_least_input_power_follows_the_closed_form(f, w):
    plan = design_frequency.plan_for(w, "power", design.OutputError([1], [f], noise_variance=0.01))
    assert plan.power == pytest.approx(QUANTILE * 0.01 * least_input_power(f, w), rel=1e-3)


@pytest.mark.parametrize("objective", ["power", "output_power"])
def test_time_domain_form_agrees_with_a_fine_multisine(objective):
    plant, root = (
        design.OutputError([1, 0.5], [-1.2, 0.6], noise_variance=0.1),
        np.random.default_rng(1).normal(size=(4, 3)),
    )
    exact, lines = (
        design.design_input(
            plant, design.Ellipsoid(root @ root.T, 50), samples=200, objective=objective, spectrum=kind
        )
        for kind in (design.TimeDomainSpectrum(), design.MultisineSpectrum())
    )
    assert 1 - 1e-5 <= getattr(lines, objective) / getattr(exact, objective) < 1.002
    assert worst_ratio(exact, root @ root.T, 50) == pytest.approx(1, abs=1e-4)


def test_fir_spectrum_agrees_with_the_kyp_lemma_in_cvxpy():
    order = 5
    lags, Q = cp.Variable(order + 1), cp.Variable((order, order), symmetric=True)
    white = design.information_matrix(LAG)
    parts = [
        design.information_matrix(LAG, lambda w, k=k: 2 + 2 * np.cos(k * w)) - 2 * white
        for k in range(1, order + 1)
    ]
    information = lags[0] * white + sum(lags[k + 1] * part for k, part in enumerate(parts))
    A, B, C = np.eye(order, k=-1), np.eye(order, 1), lags[None, 1:]
    kyp = cp.bmat([[Q - A.T @ Q @ A, C.T - A.T @ Q @ B], [C - B.T @ Q @ A, lags[0] - B.T @ Q @ B]])
    best = cp.Problem(cp.Minimize(lags[0]), [kyp >> 0, information >> QUANTILE * 5 * HESSIAN]).solve(
        cp.CLARABEL
    )
    plan = design.design_input(LAG, REJECTION, samples=100, spectrum=design.FIRSpectrum(order))
    assert plan.power == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("kind", [None, design.FIRSpectrum(6), design.AutoregressiveSpectrum(4)])
def test_two_inputs_meet_the_requirement_with_the_spectrum_they_report(kind):
    hessian = linalg.toeplitz([2, 1, 0.5, 0.2])
    plan = design.design_input(MIXER, design.Ellipsoid(hessian, 100), samples=300, spectrum=kind)
    assert worst_ratio(plan, hessian, 100) == pytest.approx(1, abs=1e-4)
    assert plan.power < plan.white_power
    np.testing.assert_allclose(
        300 * design.information_matrix(MIXER, plan.spectrum) @ plan.covariance, np.eye(4), atol=2e-3
    )


@pytest.mark.parametrize("kind", [design.FIRSpectrum(6), design.AutoregressiveSpectrum(4)])
def test_the_spectral_factor_is_stable_and_minimum_phase(kind):
    plan = design.design_input(MIXER, design.StepAccuracy(), samples=300, spectrum=kind)
    factor = plan.spectral_factor()
    response = factor.frequency_response(W)
    np.testing.assert_allclose(response @ response.conj().mT, plan.spectrum(W), rtol=1e-6, atol=1e-9)
    assert abs(factor.poles()).max() < 1
    assert abs(np.linalg.eigvals(factor.A - factor.B @ np.linalg.solve(factor.D, factor.C))).max() <= 1


def test_a_long_autoregression_is_nearly_optimal():
    plan = design.design_input(LAG, REJECTION, samples=100, spectrum=design.AutoregressiveSpectrum(10))
    assert 2.734 < plan.power < 1.05 * 2.734


@pytest.mark.parametrize("objective", ["D", "A", "E"])
def test_classical_criteria_agree_with_cvxpy(objective):
    w = np.linspace(0, np.pi, 12)
    q = np.exp(-1j * w)
    gradient = np.stack([q / (1 - 0.5 * q), -(q**2) / (1 - 0.5 * q) ** 2], axis=1)
    powers = cp.Variable(len(w), nonneg=True)
    total = sum(powers[k] * np.outer(g, g.conj()).real for k, g in enumerate(gradient))
    criterion = {"D": cp.log_det(total), "A": -cp.tr_inv(total), "E": cp.lambda_min(total)}[objective]
    best = cp.Problem(cp.Maximize(criterion), [cp.sum(powers) <= 2]).solve(cp.CLARABEL)
    plant, lines = design.OutputError([1], [-0.5], noise_variance=1), design.MultisineSpectrum(w)
    values = np.linalg.eigvalsh(
        design.design_input(plant, samples=1, objective=objective, max_power=2, spectrum=lines).covariance
    )
    reached = {"D": -np.log(values).sum(), "A": -values.sum(), "E": 1 / values.max()}[objective]
    assert reached == pytest.approx(best, rel=1e-5)


def test_shortest_experiment_trades_length_for_power():
    plan = design.design_input(LAG, REJECTION, max_power=1)
    assert (plan.samples, plan.binding) == (274, ("max_power",))


@pytest.mark.parametrize("kind", [None, design.FIRSpectrum(25)])
def test_bounds_on_the_spectrum_hold(kind):
    bounds = {"min_spectrum": 0.5, "max_spectrum": lambda w: 60 / (1 + w), "max_output_spectrum": 40}
    plan = design.design_input(LAG, REJECTION, samples=100, spectrum=kind, **bounds)
    density = plan.spectrum(W)[:, 0, 0]
    assert density.min() > 0.49
    assert (density * (1 + W)).max() < 60.1
    assert (density * abs(LAG.model().frequency_response(W)[:, 0, 0]) ** 2).max() < 40.1
    assert worst_ratio(plan, HESSIAN, 1000) == pytest.approx(1, abs=1e-4)


def test_limit_on_output_power_costs_input_power():
    plan = design.design_input(LAG, REJECTION, samples=100, max_output_power=1.0)
    assert (plan.output_power, plan.binding) == (pytest.approx(1.0, rel=1e-5), ("max_output_power",))
    assert plan.power > 2.8


def test_weights_shift_power_to_the_cheap_input():
    even, priced = (
        design.design_input(
            MIXER, design.Ellipsoid(np.eye(4) + 1, 100), samples=100, weight=w, spectrum=design.FIRSpectrum(0)
        )
        for w in (None, [100, 1])
    )
    assert priced.input_powers[0] < even.input_powers[0]
    assert priced.input_powers @ [100, 1] < even.input_powers @ [100, 1]


def test_several_applications_all_hold():
    other = np.diag([400.0, 0.0])
    plan = design.design_input(LAG, [REJECTION, design.Ellipsoid(other, 1000)], samples=100)
    assert max(worst_ratio(plan, hessian, 1000) for hessian in (HESSIAN, other)) == pytest.approx(1, abs=1e-4)


def test_feedback_runs_an_unstable_plant_and_counts_its_noise():
    free = {"A": True, "B": True}
    plant = design.StateSpace(1.1, 1, 1, K=1.1, free=free, noise_variance=0.01)
    plan = design.design_input(plant, design.Ellipsoid(np.eye(2), 2000), samples=200, controller=0.6)
    r, y, u = plan.signal(20_000)[:, 0], 0.0, []
    for value, noise in zip(r, 0.1 * np.random.default_rng(0).standard_normal(len(r)), strict=True):
        u.append(value - 0.6 * y)
        y = 1.1 * y + u[-1] + noise
    assert np.mean(np.square(u)) == pytest.approx(plan.power, rel=0.02)
    assert worst_ratio(plan, np.eye(2), 2000) == pytest.approx(1, abs=1e-4)


def test_noise_in_the_loop_can_be_enough():
    plan = design.design_input(
        design.FIR([1], noise_variance=1), design.Ellipsoid(1, 1), samples=1000, controller=0.5
    )
    assert not plan.signal().any()
    assert plan.power == pytest.approx(0.25 / 0.75)


@pytest.mark.parametrize(("u_unit", "y_unit"), [(1e6, 1), (1e-6, 1e6), (1, 1e-9)])
@pytest.mark.parametrize("kind", [None, design.MultisineSpectrum(), design.FIRSpectrum(5)])
def test_units_do_not_matter(u_unit, y_unit, kind):
    plant = design.OutputError([0.1 * y_unit / u_unit], [-0.9], noise_variance=0.01 * y_unit**2)
    scale = np.array([u_unit / y_unit, 1])
    plan = design.design_input(
        plant, design.Ellipsoid(HESSIAN * np.outer(scale, scale), 1000), samples=100, spectrum=kind
    )
    assert plan.power / u_unit**2 == pytest.approx(
        design.design_input(LAG, REJECTION, samples=100, spectrum=kind).power, rel=1e-6
    )


def test_a_model_works_in_any_coordinates_with_dead_time():
    structure = design.OutputError([1, 0.5], [-1.2, 0.6], delay=8, noise_variance=0.1, dt=0.5)
    core, T = structure.model().without_delay(), np.array([[1e3, 2], [0.5, 1e-2]])
    model = core.replace(
        A=np.linalg.solve(T, core.A @ T), B=np.linalg.solve(T, core.B), C=core.C @ T, u_offset=40
    )
    expected = design.design_input(structure, design.StepAccuracy(), samples=5000)
    plan = design.design_input(model.with_delay(7), design.StepAccuracy(), samples=5000)
    assert plan.power == pytest.approx(expected.power, rel=5e-3)
    assert np.mean((plan.signal() - 40) ** 2) == pytest.approx(plan.power)


def test_the_shortest_experiment_on_a_model_holds_a_cycle_of_each_line():
    plan = design.design_input(
        parsid.Model(0.9, 1, 0.1, noise_covariance=0.01), design.StepAccuracy(0.3), max_power=10
    )
    assert plan.samples < 50
    assert plan.lines[0].min() * plan.samples >= 2 * np.pi * (1 - 1e-9)


def test_the_cost_of_a_model_receives_models():
    model = parsid.Model(0.9, 1, 0.1, noise_covariance=0.01)
    plan = design.design_input(model, design.Ellipsoid(lambda other: other.gain() - 1, 100), samples=1000)
    assert plan.power == pytest.approx(QUANTILE * 0.01 * 100 / 1000, rel=0.05)
    assert plan.check(plan.signal()).margin > 0.9
    assert plan.check(np.full(1000, np.sqrt(plan.power))).margin < 0.01  # a constant passes for an offset


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"max_power": 1, "max_output_power": 100},
            "max_power binds. Within the limits it takes 274 samples",
        ),
        ({"max_power": 100, "max_spectrum": 4}, "max_spectrum binds"),
        ({"max_power": 1, "min_spectrum": 2}, "max_power and min_spectrum bind"),
        ({"max_power": 1e-3, "controller": 5}, "noise that is fed back"),
        ({"spectrum": design.MultisineSpectrum([0])}, "more frequencies"),
        ({"spectrum": design.MultisineSpectrum([4])}, "Nyquist"),
        ({"spectrum": design.MultisineSpectrum(), "max_spectrum": 9}, "no density"),
        ({"spectrum": design.TimeDomainSpectrum(), "controller": 1}, "open loop"),
        ({"spectrum": "fir"}, "spectrum must be"),
        ({"max_iterations": 2}, "did not converge"),
        ({"objective": "powr"}, "Did you mean 'power'"),
        ({"objective": "D"}, "Give a limit"),
        ({"objective": "D", "max_power": 1, "weight": 2}, "no effect"),
        ({"samples": None}, "give samples"),
        ({"probability": 1}, "probability"),
        ({"max_power": -1}, "positive"),
        ({"max_spectrum": lambda w: -w}, "zero or positive"),
        ({"application": None}, "Give an application"),
        ({"application": HESSIAN}, "write Ellipsoid"),
        ({"application": design.Ellipsoid(np.eye(3), 1)}, "2 parameters: b1, f1"),
        ({"application": design.Ellipsoid([[1, 2], [2, 1]], 1)}, "positive semidefinite"),
        ({"application": design.Ellipsoid(np.zeros((2, 2)), 1)}, "depends on no parameter"),
        ({"application": design.Ellipsoid(lambda theta: theta @ theta, 1)}, "not least"),
        ({"application": design.Ellipsoid(lambda theta: theta, 1)}, "not least"),
        ({"application": design.Ellipsoid(lambda theta: None, 1)}, "must return"),
    ],
)
def test_impossible_requests_are_explained(options, message):
    with pytest.raises(parsid.ParsidError, match=message):
        design.design_input(LAG, **{"application": REJECTION, "samples": 100, **options})


def test_no_input_helps_a_noise_parameter():
    plant = design.TransferFunction([1], c=[0.5], noise_variance=1)
    with pytest.raises(parsid.ParsidError, match="the length binds"):
        design.design_input(plant, design.Ellipsoid(np.eye(2), 1000), samples=100)


@pytest.mark.parametrize("gamma", [1e-40, 1e40])
def test_the_power_is_proportional_to_gamma_over_a_vast_range(gamma):
    taps = design.OutputError(b=[1, 0.5], f=[], noise_variance=1)
    plan = design.design_input(taps, design.Ellipsoid(np.diag([0, 2]), gamma), samples=100)
    assert plan.power / gamma == pytest.approx(0.059915, rel=1e-4)


@pytest.mark.parametrize(("gamma", "power"), [(1e300, 1), (1e-300, 1), (1, 1e300), (1, 1e-300)])
def test_sizes_that_would_overflow_are_refused(gamma, power):
    with pytest.raises(parsid.ParsidError, match="out of all proportion"):
        design.design_input(
            design.FIR([1], noise_variance=1), design.Ellipsoid([[1]], gamma), max_power=power
        )

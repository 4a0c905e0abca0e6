"""The scenario approach, and designs for MPC."""

import numpy as np
import pytest
from scipy import optimize, stats

import parsid
from examples import design_tank as tank
from parsid import design

TAPS = design.FIR([3, -2], noise_variance=1)
QUANTILE = stats.chi2.ppf(0.95, 2)


def quartic(theta):
    change = theta - [3, -2]
    return change.sum() ** 2 + 100 * change[1] ** 4


def box(rng, count):
    return TAPS.parameters + rng.uniform(-0.3, 0.3, (count, 2))


def test_fixed_scenarios_agree_with_a_linear_programme():
    points = box(np.random.default_rng(0), 200)
    costs, changes = np.array([quartic(point) for point in points]), points - [3, -2]
    rows = np.vstack([np.c_[(changes**2).sum(axis=1), 2 * changes.prod(axis=1)], [[1, 1], [1, -1]]])
    best = optimize.linprog([1, 0], -rows, -np.r_[QUANTILE * costs, 0, 0], bounds=(None, None)).fun
    for cost in (costs, quartic):
        plan = design.design_input(TAPS, design.Scenarios(cost, 100, parameters=points), samples=100, jobs=1)
        assert plan.power == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("cost", [quartic, lambda theta: abs(theta - [3, -2]).sum() / 20])
def test_default_scenarios_keep_the_confidence_ellipse_acceptable(cost):
    plan = design.design_input(TAPS, design.Scenarios(cost, 100), samples=100, jobs=1)
    turn = np.linspace(0, 2 * np.pi, 200)
    edge = TAPS.parameters + (np.linalg.cholesky(QUANTILE * plan.covariance) @ [np.cos(turn), np.sin(turn)]).T
    assert 0.2 < 100 * max(map(cost, edge)) < 1.05


def test_workers_do_not_change_the_result():
    application, calls = (
        design.Scenarios(lambda theta: (theta.sum() - 1) ** 4, 100, count=60, sampler=box),
        [],
    )
    one = design.design_input(
        TAPS, application, samples=100, jobs=1, progress=lambda *call: calls.append(call)
    )
    assert design.design_input(TAPS, application, samples=100, jobs=2).power == one.power
    assert design.design_input(TAPS, application, samples=100, jobs=1, seed=1).power != one.power
    assert calls[-1] == ("Scenarios", 60, 60)


def test_infinite_costs_are_reported():

    blowing_up = design.Scenarios(
        lambda theta: np.inf if theta[0] > 3.2 else quartic(theta), 100, sampler=box
    )
    with pytest.warns(parsid.ParsidWarning, match="not finite in"):
        design.design_input(TAPS, blowing_up, samples=100, jobs=1)


@pytest.mark.parametrize("variables", [1, 7, 37])
def test_scenario_count_is_the_least_that_the_bound_allows(variables):
    count = design.scenario_count(variables, violation=0.02, probability=0.99)
    assert (
        stats.binom.cdf(variables - 1, count, 0.02) <= 0.01 < stats.binom.cdf(variables - 1, count - 1, 0.02)
    )


def test_one_call_improves_control_of_the_nonlinear_tank():
    result = design.design_for_mpc(
        tank.STRUCTURE.at([0.1, 0.1, 0.1, 0.1, 0.5, 0.5, 3, 3]),
        tank.REFERENCE,
        mpc=tank.MPC,
        scenarios=30,
        data=tank.measure(tank.white(0.2, 400, seed=0), seed=0),
        experiment=lambda u: tank.measure(u, seed=1).y,
        bounds=tank.BOUNDS,
        from_rest=True,
        samples=400,
        jobs=1,
    )
    assert result.plan.white_power > 5 * result.plan.power
    assert result.performance.loss(tank.STRUCTURE.model(), result.final.model) < 0.01


def test_the_controllers_limits_enter_the_cost():
    plant = design.OutputError([0.1], [-0.9], noise_variance=0.01)
    free, limited = (
        design.design_for_mpc(
            plant, np.ones(40), mpc={"move_weight": 0.01, "u_bounds": bounds}, samples=200
        ).plan
        for bounds in (None, (-1.5, 1.5))
    )
    assert limited.power < 0.5 * free.power


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mpc": {"horizn": 3}}, "Did you mean 'horizon'"),
        ({"sampels": 3}, "Did you mean 'samples'"),
        ({"reference": np.zeros(10)}, "tracked without error"),
        ({"reference": np.ones((10, 2))}, "reference must have shape"),
        ({"from_rest": True}, "are for fitting"),
    ],
)
def test_bad_requests_for_mpc_are_explained(options, message):
    with pytest.raises(parsid.ParsidError, match=message):
        design.design_for_mpc(
            design.FIR([1], noise_variance=1), **{"reference": np.ones(10), "samples": 50, **options}
        )

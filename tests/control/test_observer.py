import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsid import MPC, Model, ParsidError, ParsidWarning, simulate_closed_loop
from parsid.plants import QuadrupleTank

LAG = Model(0.8, 1, 1, 0, u_offset=3, y_offset=20)
MODELS = {
    "lag": LAG,
    "innovation gain": LAG.replace(K=0.5, noise_covariance=1e-4),
    "noise-free fit": LAG.replace(K=0.5, noise_covariance=0),
    "direct term": LAG.replace(D=0.5),
    "dead time": LAG.with_delay(8),
    "integrator": Model(1, 1, 1, 0),
    "double integrator": Model([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0]),
    "unreachable integrator": Model(np.diag([0.8, 1]), [1, 0], [1, 1]),
    "unstable": Model(1.2, 1, 1, 0),
    "spare input": Model(0.8, [[1, 2]], 1),
    "tank": QuadrupleTank().linearise(),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_disturbances_and_gain_errors_leave_no_offset(model):
    mpc, plant = MPC(model, 25, move_weight=0.1), model.replace(B=1.2 * model.B)
    run = simulate_closed_loop(
        mpc, plant, model.y_offset + 1, samples=500, input_disturbance=0.3, output_disturbance=-0.2
    )
    np.testing.assert_allclose(run.y[-1], model.y_offset + 1, atol=1e-5)


def test_terminal_cost_leaves_no_offset():
    mpc = MPC(LAG, 3, move_weight=1, terminal_weight=50)
    run = simulate_closed_loop(mpc, LAG, 25, samples=200, input_disturbance=0.3, output_disturbance=1)
    assert run.y[-1, 0] == pytest.approx(25)


def test_an_offset_remains_when_asked_and_a_higher_rate_removes_it_sooner():
    def error(**options):
        run = simulate_closed_loop(MPC(LAG, move_weight=1, **options), LAG, samples=60, input_disturbance=0.3)
        return abs(run.y[-1, 0] - 20)

    assert error(offset_free=False) > 0.1 > error(observer_rate=0.1) > 100 * error(observer_rate=0.5)


def test_without_disturbances_the_observer_is_the_models_own_predictor():
    model, x = LAG.replace(K=0.5), 1.0
    mpc = MPC(model, move_weight=1, offset_free=False)
    mpc.reset(x=x)
    for y in 20 + np.random.default_rng(0).standard_normal(10):
        u = mpc.step(y)[0]
        x = 0.8 * x + (u - 3) + 0.5 * (y - 20 - x)
        assert mpc.estimate[0] == pytest.approx(x)
        assert mpc.plan.y[1, 0] == pytest.approx(20 + x)


def test_first_measurement_sets_the_state():
    model = Model([[0.9, 0.2], [0, 0.7]], [0, 1], np.eye(2))
    planned = MPC(model, move_l1=0.1).solve([2, -1], 0).u[0]
    np.testing.assert_allclose(MPC(model, move_l1=0.1).step([2, -1]), planned, atol=1e-7)


def test_missing_measurements_are_bridged_by_prediction():
    def inputs(gaps):
        mpc, x = MPC(LAG, move_weight=1), 2.0
        for k in range(12):
            yield (u := mpc.step(np.nan if k in gaps else 20 + x, 25)[0])
            x = 0.8 * x + u - 3

    np.testing.assert_allclose(list(inputs({3, 4, 9})), list(inputs(())))


def test_solve_neither_uses_nor_changes_the_observer():
    used, untouched = MPC(LAG, move_weight=1), MPC(LAG, move_weight=1)
    for y in (20, 22, 21):
        assert used.step(y) == pytest.approx(untouched.step(y))
        assert used.solve(1, 7).cost == pytest.approx(MPC(LAG, move_weight=1).solve(1, 7).cost)


@given(st.integers(0, 10**6), st.booleans())
def test_closed_loop_does_not_depend_on_units(seed, identified):
    def inputs(x, u, y):
        tank = MODELS["tank"]
        model = Model(
            x[:, None] * tank.A / x,
            x[:, None] * tank.B / u,
            y[:, None] * tank.C / x,
            K=0.3 * identified * x[:, None] * tank.C.T / y,
            noise_covariance=np.diag([1e-3, 4e-3] * y**2) if identified else None,
            u_offset=u * tank.u_offset,
            y_offset=y * tank.y_offset,
        )
        costs = {"move_l1": 0.1 / u, "output_weight": y**-2, "terminal_weight": x**-2, "soft_weight": 50 / y}
        mpc = MPC(model, u_bounds=(0, 10 * u), y_bounds=(None, 16 * y), **costs)
        scenario = {"samples": 30, "x0": x, "noise_std": 0.03 * y, "input_disturbance": 0.5 * u}
        return simulate_closed_loop(mpc, model, y * [17, 14], **scenario).u / u

    units = np.split(10 ** np.random.default_rng(seed).uniform(-6, 6, 8), [4, 6])
    np.testing.assert_allclose(inputs(*units), inputs(np.ones(4), np.ones(2), np.ones(2)), atol=1e-5)


def test_a_hidden_unstable_state_stops_step_but_not_solve():
    mpc = MPC(Model(np.diag([0.8, 1.1]), [1, 1], [1, 0]))
    assert mpc.solve([1, 1], 0).converged
    with pytest.raises(ParsidError, match="no output shows"):
        mpc.step(0)


def test_the_default_horizon_reaches_past_the_dead_time():
    model = LAG.with_delay(25)
    run = simulate_closed_loop(MPC(model, move_l1=0.01), model, 21, samples=100)
    assert run.y[-1] == pytest.approx([21], abs=0.01)


def test_feedback_warns_of_an_input_that_acts_only_beyond_the_horizon():
    model = Model(0.8, [[1, 2]], 1, input_names=["fast", "slow"]).with_delay([0, 9])
    assert MPC(model, 10).solve(np.zeros(model.order), [0, 0], 1.0).converged
    with pytest.warns(ParsidWarning, match="with slow: .* after 10 sample"):
        MPC(model, 10).step(0.0, 1.0)
    assert MPC(model, 11, move_weight=1).step(0.0, 1.0).all()

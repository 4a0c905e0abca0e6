"""What a controller meets on a plant: start-up, manual mode, retuning and instability."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from benchmarks._control_cases import random_mpc_problem
from benchmarks._control_plants import TASKS, pendulum
from parsid import MPC, Model, ParsidError, ParsidWarning, simulate_closed_loop
from parsid.plants import QuadrupleTank

TANK = QuadrupleTank().linearise()
METHODS = pytest.mark.parametrize("method", ["auto", "polish"])
AT_REST = {
    "dead time": (Model(0.9, 0.2, 1, 0).with_delay(5), [3], [6]),
    "wrong gain": (Model(0.9, 0.2, 1, 0).with_delay(5), [3], [7.5]),
    "direct term": (Model(0.9, 0.2, 1, 0.5, 0.3, u_offset=1, y_offset=20), [3], [22]),
    "slow": (Model(0.9999, 1e-4, 1, 0), [3], [5]),
    "integrator under load": (Model(1, 0.1, 1, 0).with_delay(2), [3], [6]),
    "unstable": (Model(1.1, 1, 1, 0), [3], [6]),
    "tank": (TANK, [6, 7], [11, 17]),
    "column": (TASKS["Wood-Berry column"].model, [0.2, -0.1], [1, 2]),
}


@pytest.mark.parametrize("through", ["reset", "applied"])
@pytest.mark.parametrize("case", AT_REST)
def test_a_plant_at_rest_is_taken_over_without_a_bump(case, through):
    model, u, y = AT_REST[case]
    mpc = MPC(model, 40, move_weight=1)
    if through == "reset":
        mpc.reset(u_prev=u)
    inputs = [mpc.step(y, y, applied=u if through == "applied" else None) for _ in range(30)]
    np.testing.assert_allclose(inputs, np.tile(u, (30, 1)), atol=1e-7)


@pytest.mark.parametrize("first", [[np.nan, np.nan], [np.nan, 0]])
def test_a_start_with_measurements_missing_has_no_bump_either(first):
    u = np.array([6.0, 7.0])
    y, mpc = TANK.y_offset + TANK.gain() @ (u - TANK.u_offset), MPC(TANK, move_weight=1)
    mpc.reset(u_prev=u)
    np.testing.assert_allclose([mpc.step(y + first, y), mpc.step(y, y)], [u, u], atol=1e-7)


@pytest.mark.parametrize("u_prev", [None, 0])
@pytest.mark.parametrize(("dt", "horizon"), [(0.02, 50), (0.05, 30), (0.1, 40)])
def test_a_released_pendulum_is_balanced(dt, horizon, u_prev):
    model = pendulum(dt)
    mpc = MPC(model, horizon, move_weight=0.01, u_bounds=(-3, 3))
    mpc.reset(u_prev=u_prev)
    run = simulate_closed_loop(mpc, model, samples=int(10 / dt), x0=[0, 0, 0.1, 0], noise_std=1e-4)
    assert run.converged
    assert np.abs(run.y[:, 1]).max() < 0.11
    assert np.abs(run.y[-1]).max() < 2e-3


@METHODS
def test_a_valve_held_shut_causes_no_wind_up(method):
    def peak(told):
        mpc, y, acting, outputs = MPC(Model(0.95, 0.05, 1, 0), move_weight=1, method=method), 0.0, 0.0, []
        for k in range(250):
            u = mpc.step(y, 1.0, applied=acting if told else None)[0]
            acting = u if k >= 100 else 0.0
            outputs.append(y := 0.95 * y + 0.05 * acting)
        assert y == pytest.approx(1, abs=1e-3)
        return max(outputs)

    assert peak(told=True) <= 1.1 < 3 < peak(told=False)


def test_moves_are_limited_from_the_applied_input_and_nan_means_as_commanded():
    mpc = MPC(TANK, move_weight=1, move_bounds=(-0.1, 0.1))
    first = mpc.step(TANK.y_offset, TANK.y_offset + 5)
    np.testing.assert_allclose(mpc.step(TANK.y_offset, TANK.y_offset + 5, [2, np.nan]), [2.1, first[1] + 0.1])


DIVERGENT = {
    "wrong sign": (Model(0.9, 0.1, 1, 0), {"move_weight": 1}, Model(0.9, -0.1, 1, 0), 0),
    "unknown dead time": (
        Model(0.9, 0.1, 1, 0),
        {"move_weight": 0.01},
        Model(0.9, 0.1, 1, 0).with_delay(8),
        0,
    ),
    "too weak": (
        pendulum(),
        {"horizon": 20, "move_weight": 1, "u_bounds": (-0.1, 0.1)},
        None,
        [0, 0, 0.1, 0],
    ),
    "inverted zero": (Model(np.diag([0.5, 0.8]), [1, 1], [-2, 1], 0.05), {"horizon": 1}, None, 0),
}


@pytest.mark.parametrize("case", DIVERGENT)
def test_a_diverging_loop_is_reported(case):
    model, options, plant, x0 = DIVERGENT[case]
    with pytest.warns(ParsidWarning, match="diverging"):
        run = simulate_closed_loop(MPC(model, **options), plant or model, 1.0, samples=200, x0=x0)
    assert run.diverged


def test_step_warns_of_divergence_once_until_reset():
    mpc, y = MPC(Model(1.2, 1, 1, 0), move_weight=1, u_bounds=(-1, 1)), 10.0
    with pytest.warns(ParsidWarning, match="diverging") as caught:
        for _ in range(80):
            y = 1.2 * y + mpc.step(y)[0]
    assert len(caught) == 1 and mpc.diverging
    mpc.reset()
    assert not mpc.diverging


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-4, 0.1])
@pytest.mark.parametrize("load", ["step", "ramp", "huge"])
@pytest.mark.parametrize("lags", [1, 4])
def test_loads_and_saturation_are_not_divergence(lags, load, noise):
    model = Model(0.9 * np.eye(lags) + 0.1 * np.eye(lags, k=-1), 0.1 * np.eye(lags)[0], np.eye(lags)[-1])
    since = np.arange(-300.0, 700).clip(0)
    acting = {"step": since > 0, "ramp": since / 1000, "huge": 1e4 * (since > 0)}[load]
    mpc = MPC(model, 30, move_weight=1, u_bounds=(-2, 2))
    assert not simulate_closed_loop(mpc, model, input_disturbance=acting, noise_std=noise).diverged


def test_assigning_to_an_option_names_update():
    mpc = MPC(TANK)
    for name in ("u_bounds", "move_l1", "horizon"):
        with pytest.raises(ParsidError, match="update"):
            setattr(mpc, name, (-1, 1))


@given(st.integers(0, 10**6), st.sampled_from(["auto", "polish"]))
def test_an_updated_controller_plans_like_a_new_one(seed, method):
    model, options, arguments = random_mpc_problem(seed)
    mpc, rng = MPC(model, **options, method=method), np.random.default_rng(seed)
    for _ in range(4):
        mpc.solve(*arguments)
        size = rng.uniform(0.3, 2)
        choices = {"u_bounds": (model.u_offset - size, model.u_offset + size), "move_bounds": (-size, size)}
        choices |= {"move_l1": size, "move_weight": size, "input_weight": size}
        changes = {
            name: value if rng.random() < 0.7 else None
            for name, value in choices.items()
            if rng.random() < 0.5
        }
        mpc.update(**changes)
        options |= changes
        updated, new = mpc.solve(*arguments), MPC(model, **options, method=method).solve(*arguments)
        assert updated.status == new.status
        assert not new.converged or updated.cost == pytest.approx(new.cost, rel=1e-6, abs=1e-9)


@METHODS
def test_update_keeps_the_estimates_the_plan_and_the_warm_start(method):
    mpc, y = MPC(TANK, 30, move_l1=0.5, u_bounds=(0, 9), method=method), TANK.y_offset
    mpc.step(y, y + 2)
    cold = mpc.plan.iterations
    untouched = pickle.loads(pickle.dumps(mpc))
    mpc.update(u_bounds=(0.1, 9), move_l1=0.501)
    np.testing.assert_array_equal(mpc.estimate, untouched.estimate)
    np.testing.assert_array_equal(mpc.plan.u, untouched.plan.u)
    y = y + TANK.C @ mpc.estimate
    np.testing.assert_allclose(
        mpc.step(y, TANK.y_offset + 2), untouched.step(y, TANK.y_offset + 2), atol=0.01
    )
    assert mpc.plan.iterations <= untouched.plan.iterations + 2 < cold


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"u_bounds": (2, 1)}, "lower bound 2"), ({"horizon": 5}, "new MPC"), ({"u_bound": 1}, "Did you mean")],
)
def test_a_refused_update_changes_nothing(changes, message):
    mpc = MPC(Model(0.8, 1, 1, 0), u_bounds=(-1, 1))
    with pytest.raises(ParsidError, match=message):
        mpc.update(move_bounds=(-0.1, 0.1), **changes)
    mpc.update(move_l1=0.1)
    assert mpc.step(0.0, 3.0) == 1


def test_systems_of_scipy_and_python_control_are_accepted():
    control = pytest.importorskip("control")
    pole = np.exp(-0.1)
    model, sampled = Model(pole, 2 * (1 - pole), 1, 0, dt=0.5), ([2 * (1 - pole)], [1, -pole])
    wanted = simulate_closed_loop(MPC(model, move_weight=1), model, 1.0, samples=20).u
    continuous = [
        signal.lti([2], [5, 1]),
        signal.lti([], [-0.2], 0.4),
        control.tf(2, [5, 1]),
        control.ss(-0.2, 1, 0.4, 0),
    ]
    for system in (
        *continuous,
        signal.dlti(*sampled, dt=0.5),
        control.tf(*sampled, 0.5),
        model.to_control(),
        model.to_scipy(),
    ):
        mpc = MPC(system, move_weight=1, dt=0.5 if any(system is each for each in continuous) else None)
        np.testing.assert_allclose(simulate_closed_loop(mpc, system, 1.0, samples=20).u, wanted, atol=1e-9)
    matrix = control.tf([[[1], [2]], [[0], [3]]], [[[5, 1], [2, 3, 1]], [[1], [1]]], inputs=["steam", "feed"])
    mpc = MPC(matrix, dt=1, disturbances="feed")
    np.testing.assert_allclose(mpc.model.gain(), [[1, 2], [0, 3]], atol=1e-12)
    assert (mpc.input_names, mpc.disturbance_names) == (("steam",), ("feed",))
    for system, message in (
        (continuous[0], "Give dt"),
        (control.tf([1, 0], 1), "state-space"),
        (control.frd([1], [1]), "state-space"),
    ):
        with pytest.raises(ParsidError, match=message):
            MPC(system)

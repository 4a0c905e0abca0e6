"""Measured disturbances, input and terminal costs, and the two forms of the problem."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks._control_c import run_task
from benchmarks._control_cases import mpc_optimum, random_mpc_problem
from benchmarks._control_plants import TASKS, pendulum
from parsid import MPC, Disturbance, Model, ParsidError, simulate_closed_loop
from parsid.plants import QuadrupleTank

METHODS = pytest.mark.parametrize("method", ["auto", "polish"])
ROOM = Model(0.9, [[0.1, 0.2]], 1, u_offset=[10, 3], y_offset=20, input_names=["ambient", "heater"])
COLD_SNAP = np.repeat([10.0, 4.0], [30, 50])


def planner(mpc):
    return mpc._engine.ready().method


@METHODS
@pytest.mark.parametrize("seed", range(8))
def test_input_weights_and_targets_agree_with_cvxpy(seed, method):
    model, options, arguments = random_mpc_problem(seed)
    options |= {"input_weight": 1 + np.arange(model.n_inputs), "input_target": model.u_offset + 0.4}
    options |= {"y_bounds": (-1e3, 1e3)}
    plan = MPC(model, **options, method=method).solve(*arguments)
    assert plan.cost == pytest.approx(mpc_optimum(model, options, *arguments)[0], rel=1e-6)


def test_a_spare_input_goes_to_its_target():
    model = Model(0.8, [[1, 2]], 1)
    mpc = MPC(model, move_weight=1, input_weight=[0, 1], input_target=[0, 0.5])
    run = simulate_closed_loop(mpc, model, 3.0, samples=200, input_disturbance=0.2)
    assert (run.y[-1, 0], run.u[-1, 1]) == pytest.approx((3, 0.5))


@METHODS
def test_the_input_at_rest_is_a_target_that_leaves_no_offset(method):
    def error(**options):
        mpc = MPC(ROOM, disturbances="ambient", input_weight=1, method=method, **options)
        return (
            simulate_closed_loop(mpc, ROOM, 22, samples=300, input_disturbance=0.3, disturbances=5).y[-1, 0]
            - 22
        )

    assert abs(error(input_target="rest")) < 1e-7 and abs(error()) > 0.1


@METHODS
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (QuadrupleTank().linearise(), {"move_weight": 1}),
        (QuadrupleTank().linearise(), {"input_weight": 0.1, "input_target": [5, 9]}),
        (pendulum(), {"move_weight": 0.1}),
        (Model(0.9, 0.1, 1, 0).with_delay(6), {"move_weight": 0.5}),
        (Model(0.8, [[1, 2]], 1), {"move_weight": 1}),
        (ROOM, {"disturbances": "ambient", "move_weight": 1, "input_weight": 0.3}),
    ],
)
def test_the_automatic_terminal_cost_makes_a_short_horizon_act_as_an_endless_one(model, options, method):
    arguments = np.ones(model.order), 1.0, model.y_offset + 1, 7 if "disturbances" in options else None
    short = MPC(model, 2, terminal_weight="auto", method=method, **options).solve(*arguments)
    np.testing.assert_allclose(short.u, MPC(model, 1500, **options).solve(*arguments).u[:2], rtol=1e-4)


def test_the_automatic_terminal_cost_needs_a_plant_that_can_be_stabilised():
    with pytest.raises(ParsidError, match="do not reach"):
        MPC(Model(np.diag([0.8, 1.1]), [1, 0], [1, 1]), terminal_weight="auto")


@METHODS
def test_feed_forward_beats_feedback_and_a_forecast_beats_both(method):
    def error(measured, preview):
        plant = ROOM.with_delay([0, 3])
        mpc = MPC(plant, 20, disturbances=["ambient"], move_weight=0.01, method=method)
        x, outputs = np.zeros(plant.order), []
        for k, ambient in enumerate(COLD_SNAP):
            outputs.append(y := plant.C @ x + 20)
            shown = (COLD_SNAP[k:] if preview else ambient) if measured else None
            x = plant.A @ x + plant.B @ ([ambient, *mpc.step(y, 20, disturbances=shown)] - plant.u_offset)
        if measured:
            mpc.reset()
            run = simulate_closed_loop(mpc, plant, 20, disturbances=COLD_SNAP, preview=preview)
            np.testing.assert_allclose(run.y, outputs, atol=1e-7)
        return np.sum((np.array(outputs) - 20) ** 2)

    assert error(False, False) > 2 * error(True, False) > 100 * error(True, True)


@METHODS
def test_the_plan_is_the_models_response_to_the_forecast(method):
    model, forecast = ROOM.replace(D=[[0.3, 0]]), np.array([8.0, 9, 12, 11])
    plan = MPC(model, 6, disturbances=[0], move_l1=0.1, method=method).solve(1, 3, 21, forecast)
    acting = np.column_stack([np.r_[forecast, 11, 11], plan.u])
    np.testing.assert_allclose(plan.y, model.simulate(acting, x0=1), atol=1e-8)


def test_a_missing_disturbance_is_held_and_a_function_plant_gets_every_input():
    told, held = (MPC(ROOM, disturbances="ambient", move_weight=1) for _ in range(2))
    for shown in (7.0, np.nan, None, [7, np.nan]):
        assert held.step(21.0, 20.0, disturbances=shown) == pytest.approx(
            told.step(21.0, 20.0, disturbances=7.0)
        )
    pair = (lambda x, u: 0.9 * x + 0.1 * (u[0] - 10) + 0.2 * (u[1] - 3), lambda x: x + 20)
    runs = [simulate_closed_loop(told, plant, disturbances=COLD_SNAP, x0=0).u for plant in (pair, ROOM)]
    np.testing.assert_allclose(*runs, atol=1e-9)


@given(st.integers(0, 10**6))
def test_both_forms_run_the_same_closed_loop(seed):
    rng = np.random.default_rng(seed)
    model = Model(
        np.diag(rng.uniform(0.3, 0.95, 3)),
        *(rng.standard_normal(shape) for shape in [(3, 3), (2, 3)]),
        D=rng.standard_normal((2, 3)) * rng.integers(2),
        K=0.05 * rng.standard_normal((3, 2)),
        u_offset=[1, 2, 3],
        disturbance=Disturbance([1], [1, -0.8]) if rng.integers(2) else None,
    )
    options = {"disturbances": [1], "move_l1": 0.1, "move_weight": 0.5, "u_bounds": ([0, 2], [2, 4])}
    options |= {"y_bounds": (-1, 1), "soft_weight": 5, "input_weight": 0.1, "input_target": "rest"}
    options["terminal_weight"] = [0, 2, "auto"][rng.integers(3)]
    scenario = {
        "disturbances": 2 + rng.standard_normal(20),
        "preview": bool(rng.integers(2)),
        "noise_std": 0.1,
    }
    reference = rng.standard_normal((20, 2))
    dense, staged = (MPC(model, 8, method=method, **options) for method in ("auto", "polish"))
    runs = [simulate_closed_loop(mpc, model, reference, **scenario).u for mpc in (dense, staged)]
    assert (planner(dense), planner(staged)) == ("active-set", "polish")
    np.testing.assert_allclose(*runs, atol=1e-5)


@pytest.mark.parametrize("name", TASKS)
def test_standard_plants_take_the_dense_form_and_agree_with_the_staged_one(name):
    task = TASKS[name].with_l1()
    dense, staged = (MPC(task.model, **task.options, method=method) for method in ("auto", "polish"))
    np.testing.assert_allclose(run_task(task, dense)[1], run_task(task, staged)[1], atol=1e-4)
    np.testing.assert_allclose(dense.plan.y, staged.plan.y, atol=1e-4)
    assert planner(dense) == "active-set"


def test_the_form_follows_the_shape_of_the_problem():
    lag = Model(0.8, 1, 1, 0)
    assert planner(MPC(lag, 500, move_l1=1)) == "polish"
    assert planner(MPC(lag, 500, control_horizon=5, move_l1=1)) == "active-set"
    assert planner(MPC(lag, move_l1=1, max_iterations=20)) == "polish"
    assert planner(MPC(Model(0.8, [[1, 2]], 1))) == "polish"  # nothing decides between the inputs
    assert planner(MPC(Model(0.8, [[1, 2]], 1), move_l1=0.1)) == "active-set"


def test_what_the_dense_form_cannot_finish_is_left_to_the_staged_one():
    def crippled():
        mpc = MPC(ROOM, disturbances=0, move_l1=0.1)
        mpc._begin_feedback()
        mpc._engine.ready().problem.counts[4] = 1  # its cap on iterations
        return mpc

    mpc, staged = crippled(), MPC(ROOM, disturbances=0, move_l1=0.1, method="polish")
    runs = [simulate_closed_loop(each, ROOM, 22, samples=10).u for each in (mpc, staged)]
    np.testing.assert_allclose(*runs, atol=1e-7)
    for y in (20.0, 20.5):
        assert mpc.step(y, 22.0, disturbances=8.0) == pytest.approx(staged.step(y, 22.0, disturbances=8.0))
    assert mpc.plan.converged and planner(mpc) == "polish"
    assert crippled().solve(0, 3, 22).cost == pytest.approx(staged.solve(0, 3, 22).cost)
